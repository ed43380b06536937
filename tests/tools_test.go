package tests

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"afterlook/internal/cli/tool"
)

func TestEveryCommandExplainsItself(t *testing.T) {
	for _, name := range tool.Names {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.sh(name + " --generate bash | bash -e")
			var generated []string
			for _, what := range []string{"man", "bash", "zsh"} {
				generated = append(generated, strings.ReplaceAll(s.sh(name+" --generate "+what), `\-`, "-"))
			}
			s.explains(name, generated)
			if left, _ := os.ReadDir(s.dir); len(left) > 0 {
				t.Errorf("it left %v", left)
			}
		})
	}
}

// explains checks a command's help and refusals, then those of the commands under it.
func (s site) explains(command string, generated []string) {
	name, _, _ := strings.Cut(command, " ")
	if got := s.sh(command + " --version"); !regexp.MustCompile(`^` + name + ` \(Afterlook\) \S+$`).MatchString(got) {
		s.Errorf("%s: the version is %q", command, got)
	}
	if stdout, stderr, status := s.try(command + " --no-such-flag"); status != 2 || stdout != "" || !strings.Contains(stderr, name+" --help") {
		s.Errorf("%s: an unknown flag gives status %d, %q and %q", command, status, stdout, stderr)
	}
	help := s.sh(command + " -q --help")
	options, examples := section(help, "Options:"), section(help, "Examples:")
	if !strings.Contains(examples, command) || !strings.Contains(section(help, "Exit status:"), "5 busy") {
		s.Errorf("the help lacks examples or exit statuses:\n%s", help)
	}
	for _, flag := range longFlag.FindAllString(options, -1) {
		if slices.ContainsFunc(generated, func(text string) bool { return !strings.Contains(text, flag[1:]) }) {
			s.Errorf("%s %s is in the help, but not in the manual page and both completions", command, flag)
		}
	}
	if commands := section(help, "Commands"); commands != "" {
		for line := range strings.Lines(commands) {
			s.explains(command+" "+strings.Fields(line)[0], generated)
		}
		return
	}
	for _, example := range regexp.MustCompile(command+` [^|&\n]*`).FindAllString(examples, -1) {
		own, _, _ := strings.Cut(example, " -- ")
		for _, flag := range longFlag.FindAllString(own, -1) {
			if !strings.Contains(options, flag) {
				s.Errorf("the example %q has a flag that %s lacks", example, command)
			}
		}
	}
}

var longFlag = regexp.MustCompile(` --[a-z-]+`)

// section returns the lines under a heading of the help.
func section(help, heading string) string {
	_, text, _ := strings.Cut(help, "\n"+heading)
	_, text, _ = strings.Cut(text, "\n")
	text, _, _ = strings.Cut(text, "\n\n")
	return text
}

func TestAuditfilterLinksNoSQLiteAndNoS3Client(t *testing.T) {
	s := newSite(t)
	heavy := regexp.MustCompile(`go-sqlite3|minio-go`)
	modules := func(name string) []string {
		return heavy.FindAllString(s.sh(`go version -m "$(command -v `+name+`)"`), -1)
	}
	if found := modules("auditfilter"); found != nil {
		t.Errorf("auditfilter links %v", found)
	}
	if found := strings.Join(modules("auditw"), " "); !strings.Contains(found, "sqlite") || !strings.Contains(found, "minio") {
		t.Errorf("auditw links only %q, so this test looks for the wrong modules", found)
	}
	// Smaller clients, too, show among the packages.
	packages := func(name string) string {
		return site{t, ".."}.sh("go list -deps ./" + name + " | { grep -iE 'sqlite|minio|aws|net/http' || true; }")
	}
	if found := packages("auditfilter"); found != "" {
		t.Errorf("auditfilter links\n%s", found)
	}
	if found := packages("auditcat"); !strings.Contains(found, "sqlite") || !strings.Contains(found, "minio") {
		t.Errorf("the check is blind: of auditcat it finds only\n%s", found)
	}
}

func TestInstalledToolsDoTheMainJob(t *testing.T) {
	s := newSite(t)
	tree, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("TREE", tree+"/..")
	t.Setenv("BIN", bin)
	s.sh(`mkdir tree work && ln -s "$BIN" tree/bin && cp -R "$TREE"/{Makefile,README.md,packaging,docs,examples} tree && shop make work/shop.db 50`)
	const makeFlags = ` -C tree -o build DESTDIR="$PWD/a stage" PREFIX=/usr`
	s.sh("make install" + makeFlags)
	s.sh(`cd "a stage/usr/share" && test -s man/man1/dumpr.1 -a -s bash-completion/completions/auditw -a -s zsh/site-functions/_ctlfile`)
	s.sh(`cd work && ln -s "$BIN/shop" app && (PATH="$PWD/../a stage/usr/bin" &&
		ctlfile init shop.db && dumpw && auditw --user ann -- ./app load shop.db 5 && dumpr --to copy && auditcat | applylog --to copy)`)
	s.want(`shop sql work/copy/shop.db 'SELECT count(*) FROM orders'`, "55")
	s.sh("make uninstall" + makeFlags)
	s.want(`find "a stage" -type f`, "")
}
