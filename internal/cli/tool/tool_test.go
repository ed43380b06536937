package tool

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/urfave/cli/v2"

	"afterlook/internal/base/fault"
)

// sample is a tool whose commands write down what they were given.
func sample(given *string) Tool {
	action := func(c *cli.Context) error {
		*given = fmt.Sprintf("%s root=%q keys=%q force=%t %q", c.Command.Name, c.String("root"), c.StringSlice("key"), c.Bool("force"), c.Args().Slice())
		if c.IsSet("last") {
			*given += fmt.Sprint(" last=", c.Int("last"))
		}
		return Exclusive(c, "force", "mode")
	}
	flags := func() []cli.Flag {
		return []cli.Flag{
			&cli.StringSliceFlag{Name: "key", Aliases: []string{"k"}, Usage: "a [key]'s `COLUMN`"},
			&cli.IntFlag{Name: "last", Aliases: []string{"n"}},
			&cli.BoolFlag{Name: "force", Aliases: []string{"f"}, Usage: `.overwrite C:\…`},
			&cli.StringFlag{Name: "mode", Usage: "do it this `WAY`: stop, skip or force"},
		}
	}
	return Tool{Examples: []string{"sample add 'a b'"}, MoreExamples: []string{"sample archive drop old"}, App: &cli.App{Name: "sample", Usage: "stand in for a tool", Writer: io.Discard,
		Commands: []*cli.Command{
			{Name: "add", Usage: "add files", Flags: flags(), Action: action},
			{Name: "hold", ArgsUsage: "-- COMMAND", Flags: flags(), Action: action},
			{Name: "list", ArgsUsage: "dumps|marks", Action: action},
			{Name: "archive", Subcommands: []*cli.Command{{Name: "drop", Flags: flags(), Action: action}}},
		}}}
}

func TestFlagsMayStandAnywhere(t *testing.T) {
	for line, want := range map[string]string{
		"add|a|--force|b|-C|x":          `add root="x" keys=[] force=true ["a" "b"]`,
		"-C|x|archive|drop|-|--key=a,b": `drop root="x" keys=["a,b"] force=false ["-"]`,
		"add|-k| a |f|--key|--help":     `add root="" keys=[" a " "--help"] force=false ["f"]`,
		"add|--|git|--force|--|--help":  `add root="" keys=[] force=false ["git" "--force" "--" "--help"]`,
		"add|help|list":                 `add root="" keys=[] force=false ["help" "list"]`,
		"archive|drop|a|-k=b":           `drop root="" keys=["b"] force=false ["a"]`,
		"add|-fka=b|-n010|-C/srv":       `add root="/srv" keys=["a=b"] force=true [] last=10`,
		"add|-force|-key|a":             `add root="" keys=["a"] force=true []`,
		"hold|-f|sync|disk":             `hold root="" keys=[] force=true ["sync" "disk"]`,
		"hold|--|rm|-f|x":               `hold root="" keys=[] force=false ["rm" "-f" "x"]`,
	} {
		var got string
		if err := sample(&got).run(strings.Split(line, "|")); err != nil || got != want {
			t.Errorf("%s: %v\ngot  %s\nwant %s", line, err, got, want)
		}
	}
}

func TestWrongUsageSaysWhy(t *testing.T) {
	for line, want := range map[string]string{
		"":                        "name a command: add, hold, list, archive",
		"ad":                      `no command "ad"`,
		"ad --force":              `no command "ad"`,
		"archive x":               "use one of: drop",
		"add --forse":             "the nearest is --force",
		"add --mode":              "needs a value",
		"add --mode a --mode b":   "given twice",
		"-C a add -C b":           "given twice",
		"add --force=false":       "takes no value",
		"add -forse":              "there is no flag -forse",
		"add --last 1e3":          `whole number, not "1e3"`,
		"add --root=":             "-C is empty",
		"help ad":                 `no command "ad"`,
		"hold rm -f x":            "put -- before the command",
		"hold git log -- x":       "put -- before the command",
		"add --force --mode skip": "cannot be used together",
		"--generate fish":         "man, bash or zsh",
	} {
		if err := sample(new(string)).run(strings.Fields(line)); fault.StatusOf(err) != fault.Usage || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", line, err, want)
		}
	}
}

func TestHelpIsAboutTheCommandAskedFor(t *testing.T) {
	for line, want := range map[string]string{
		"--help":            "sample - stand in for a tool",
		"help add":          "sample add - add files",
		"add x --force -h":  "sample add - add files",
		"help archive drop": "sample archive drop - ",
		"archive help":      "sample archive - ",
		"archive --help":    "sample archive - ",
		"archive drop -h":   "sample archive drop - ",
	} {
		var help strings.Builder
		tool := sample(nil)
		tool.Writer = &help
		if err := tool.run(strings.Fields(line)); err != nil || !strings.HasPrefix(help.String(), want) || strings.Count(help.String(), "--help, -h") > 1 {
			t.Errorf("%s: %v\n%s", line, err, &help)
		}
	}
}

func TestACommandShowsItsOwnExamples(t *testing.T) {
	for line, want := range map[string]string{"-h": "sample add 'a b'", "add -h": "sample add 'a b'", "archive drop -h": "sample archive drop old"} {
		var help strings.Builder
		tool := sample(nil)
		tool.Writer = &help
		if err := tool.run(strings.Fields(line)); err != nil || !strings.Contains(help.String(), "Examples:\n  "+want+"\n\n") {
			t.Errorf("%s: %v\n%s", line, err, &help)
		}
	}
}

func TestErrorsBecomeStatuses(t *testing.T) {
	defer func() { Say.Out = os.Stderr }()
	for _, c := range []struct {
		err    error
		pager  bool
		status int
		says   string
	}{
		{nil, false, 0, ""},
		{fmt.Errorf("run: %w", Exit(9)), false, 9, ""},
		{&os.PathError{Op: "write", Path: os.Stdout.Name(), Err: syscall.EPIPE}, true, 0, ""},
		{&os.PathError{Op: "write", Path: os.Stdout.Name(), Err: syscall.EPIPE}, false, 1, "broken pipe"},
		{fmt.Errorf("archive: %w", syscall.EPIPE), true, 1, "broken pipe"},
		{&os.PathError{Op: "mkdir", Path: "x", Err: syscall.EACCES}, false, 1, "owner and mode"},
		{fmt.Errorf("write: %w", syscall.ENOSPC), false, 1, "make room"},
		{fault.Usagef("no"), false, 2, "see sample --help"},
	} {
		var said strings.Builder
		tool := sample(nil)
		Say.Out, tool.Pager = &said, c.pager
		if status := tool.report(c.err); status != c.status || !strings.Contains(said.String(), c.says) || c.says == "" && said.Len() > 0 {
			t.Errorf("%v: status %d, and it says %q", c.err, status, &said)
		}
	}
}

// through gives what the sample generates to a program, and returns its output.
func through(t *testing.T, what, more string, program ...string) string {
	var text strings.Builder
	tool := sample(nil)
	tool.prepare()
	if err := tool.generate(&text, what); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(program[0], program[1:]...)
	cmd.Stdin = strings.NewReader(text.String() + more)
	out, err := cmd.CombinedOutput()
	if errors.Is(err, exec.ErrNotFound) {
		t.Skip(err)
	} else if err != nil {
		t.Fatalf("%v\n%s\n%s", err, out, &text)
	}
	return strings.TrimSpace(string(out))
}

func TestBashCompletes(t *testing.T) {
	for line, want := range map[string]string{
		"a":                     "add archive",
		"-C x archive ''":       "drop",
		"archive drop a --f":    "--force",
		"add --mode s":          "stop skip",
		"add --mode = s":        "stop skip",
		"add --mode =":          "stop skip force",
		"add --key ''":          "",
		"list m":                "marks",
		"add -- some-command -": "",
	} {
		script := "COMP_WORDS=(sample " + line + `); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _sample; echo "${COMPREPLY[*]}"`
		if got := through(t, "bash", script, "bash"); got != want {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
}

func TestZshIsGivenEachFlag(t *testing.T) {
	const stub = `_arguments() { print -rl -- "$@" }; _afterlook_sample_archive_drop`
	got := through(t, "zsh", stub, "zsh", "-f")
	for _, want := range []string{`*-k[a \[key\]'s COLUMN]:COLUMN:_files`, "--mode=[", ":WAY:(stop skip force)"} {
		if !strings.Contains(got, want) {
			t.Errorf("no %s in\n%s", want, got)
		}
	}
}

func TestTheManualPageRenders(t *testing.T) {
	got := strings.Join(strings.Fields(through(t, "man", "", "groff", "-man", "-Tutf8", "-ww", "-P-cbou")), " ")
	for _, want := range []string{"sample - stand in for a tool", "sample archive drop [options]", "--key, -k COLUMN", `.overwrite C:\…`, "sample add 'a b'", "5 busy"} {
		if !strings.Contains(got, want) || strings.Contains(got, "warning:") {
			t.Errorf("want %q, and no warning, in\n%s", want, got)
		}
	}
}
