// Package tests drives the built tools from outside, as users do.
package tests

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// bin is the directory of the built tools. TestMain puts it on PATH.
var bin string

func TestMain(m *testing.M) {
	status, err := withTools(m.Run)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func withTools(run func() int) (int, error) {
	if bin = os.Getenv("AFTERLOOK_TEST_BIN"); bin == "" {
		dir, err := os.MkdirTemp("", "afterlook-bin-")
		if err != nil {
			return 0, err
		}
		defer func() { _ = os.RemoveAll(dir) }()
		bin = dir
		mains, _ := filepath.Glob("../*/main.go")
		args := []string{"build", "-trimpath", "-tags=faults", "-ldflags=-s -w", "-o", bin + "/", "../examples/shop"}
		for _, main := range mains {
			args = append(args, filepath.Dir(main))
		}
		if out, err := exec.Command("go", args...).CombinedOutput(); err != nil {
			return 0, fmt.Errorf("building the tools: %w\n%s", err, out)
		}
	}
	if err := os.Setenv("PATH", bin+string(os.PathListSeparator)+os.Getenv("PATH")); err != nil {
		return 0, err
	}
	if err := os.Unsetenv("AFTERLOOK_ROOT"); err != nil {
		return 0, err
	}
	return run(), nil
}

// site is a scratch directory in which a test types shell lines.
type site struct {
	*testing.T
	dir string
}

func newSite(t *testing.T) site { return site{t, t.TempDir()} }

func (s site) path(name string) string { return filepath.Join(s.dir, name) }

func (s site) command(line string) *exec.Cmd {
	cmd := exec.Command("bash", "-o", "pipefail", "-c", line)
	cmd.Dir = s.dir
	return cmd
}

// try runs a shell line and returns what it printed, and its exit status.
func (s site) try(line string) (stdout, stderr string, status int) {
	s.Helper()
	var out, errs bytes.Buffer
	cmd := s.command(line)
	cmd.Stdout, cmd.Stderr = &out, &errs
	err := cmd.Run()
	if cmd.ProcessState == nil {
		s.Fatal(err)
	}
	if strings.Contains(errs.String(), "goroutine ") {
		s.Fatalf("%s: panic\n%s", line, &errs)
	}
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

// sh runs a shell line that must succeed, and returns its output without the last line break.
func (s site) sh(line string) string {
	s.Helper()
	stdout, stderr, status := s.try(line)
	if status != 0 {
		s.Fatalf("%s: exit status %d\n%s", line, status, stderr)
	}
	return strings.TrimSuffix(stdout, "\n")
}

// want runs a shell line that must succeed and print exactly this.
func (s site) want(line, output string) {
	s.Helper()
	if got := s.sh(line); got != output {
		s.Fatalf("%s:\ngot  %s\nwant %s", line, got, output)
	}
}

// fails runs a shell line that must exit with a status, and say each of some words.
func (s site) fails(line string, status int, words ...string) {
	s.Helper()
	_, stderr, got := s.try(line)
	for _, word := range words {
		if !strings.Contains(stderr, word) {
			s.Fatalf("%s: did not say %q\n%s", line, word, stderr)
		}
	}
	if got != status {
		s.Fatalf("%s: exit status %d, want %d\n%s", line, got, status, stderr)
	}
}

// example returns the absolute path of a file in examples/.
func example(t *testing.T, name string) string {
	path, err := filepath.Abs(filepath.Join("..", "examples", name))
	if err != nil {
		t.Fatal(err)
	}
	return path
}
