package tests

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"afterlook/examples/shop/workload"
)

// manual returns the text of each page, by its path.
func manual(t *testing.T) map[string]string {
	pages := map[string]string{}
	for _, pattern := range []string{"../README.md", "../docs/*.md", "../docs/*/*.md"} {
		found, _ := filepath.Glob(pattern)
		for _, page := range found {
			text, err := os.ReadFile(page)
			if err != nil {
				t.Fatal(err)
			}
			pages[page] = string(text)
		}
	}
	return pages
}

// TestDocs runs the sh blocks of each page, in order and in one shell, in a directory that holds only shop.db.
func TestDocs(t *testing.T) {
	for page, text := range manual(t) {
		script := shellBlocks(text)
		if strings.TrimSpace(script) == "" {
			continue
		}
		t.Run(strings.TrimSuffix(filepath.Base(page), ".md"), func(t *testing.T) {
			t.Parallel()
			s := newSite(t)
			if err := workload.Make(s.path("shop.db"), 200); err != nil {
				t.Fatal(err)
			}
			const locate = `trap 'echo "$0:$LINENO: exit status $? from $BASH_COMMAND"' ERR; `
			s.session(os.Getenv("PATH"), "bash", "-e", "-o", "pipefail", "-c", locate+script, page)
		})
	}
}

var callsMake = regexp.MustCompile(`(?m)(^|&&|;|sudo)\s*make\b`)

// shellBlocks blanks all but a page's sh blocks, so that the shell's line
// numbers are the page's. Blocks that call make need the source tree, and go too.
func shellBlocks(page string) string {
	lines := strings.Split(page, "\n")
	script := make([]string, len(lines))
	for i := 0; i < len(lines); i++ {
		indent, language, fenced := strings.Cut(lines[i], "```")
		if !fenced || strings.TrimSpace(indent) != "" {
			continue
		}
		start := i + 1
		for i++; i < len(lines) && strings.TrimSpace(lines[i]) != "```"; i++ {
			script[i] = strings.TrimPrefix(lines[i], indent)
		}
		if strings.TrimSpace(language) != "sh" || callsMake.MatchString(strings.Join(script[start:i], "\n")) {
			clear(script[start:i])
		}
	}
	return strings.Join(script, "\n")
}

func TestShellBlocks(t *testing.T) {
	page := []string{"text", "```sh", "shop make a 1", "```", "```shell", "ssh", "```", "```sh", "cd x && make", "```", "  ```sh", "  two", "  ```"}
	want := make([]string, len(page))
	want[2], want[11] = "shop make a 1", "two"
	if got := strings.Split(shellBlocks(strings.Join(page, "\n")), "\n"); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

// session runs a script that must succeed, with none of the developer's environment
// but this PATH. It ends what the script left running, and returns all that was printed.
func (s site) session(path, shell string, args ...string) string {
	s.Helper()
	home := s.TempDir()
	log, err := os.Create(filepath.Join(home, "log")) // a pipe would be held open by what runs in the background
	if err != nil {
		s.Fatal(err)
	}
	defer log.Close()
	ctx, cancel := context.WithTimeout(s.Context(), 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, shell, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = s.dir, log, log, &syscall.SysProcAttr{Setpgid: true}
	cmd.Env = []string{"PATH=" + path, "HOME=" + home, "TMPDIR=" + home, "USER=" + os.Getenv("USER"), "TZ=UTC"}
	err = cmd.Run()
	if cmd.Process != nil {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // mostly there is nothing left
	}
	output, _ := os.ReadFile(log.Name())
	if err != nil || strings.Contains(string(output), "goroutine ") {
		s.Fatalf("%v\n%s", err, output[max(len(output)-8000, 0):])
	}
	return string(output)
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	for page, text := range manual(t) {
		for _, m := range link.FindAllStringSubmatch(text, -1) {
			target := page
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(page), m[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if m[2] != "" && !hasHeading(target, m[2]) {
				t.Errorf("%s: %s has no heading #%s", page, target, m[2])
			}
		}
	}
}

func hasHeading(page, anchor string) bool {
	text, _ := os.ReadFile(page)
	punctuation := regexp.MustCompile(`[^\w -]`)
	for line := range strings.Lines(string(text)) {
		words := strings.TrimSpace(punctuation.ReplaceAllString(strings.ToLower(line), ""))
		if line[0] == '#' && strings.ReplaceAll(words, " ", "-") == anchor {
			return true
		}
	}
	return false
}
