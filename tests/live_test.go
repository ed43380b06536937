package tests

import (
	"bufio"
	"bytes"
	"io"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// process is a command that runs beside the test.
type process struct {
	site
	cmd    *exec.Cmd
	stderr bytes.Buffer
}

// start runs a simple command in the background, until it is stopped or the test ends.
func (s site) start(line string) *process {
	s.Helper()
	p := &process{site: s, cmd: s.command("exec " + line)}
	p.launch()
	return p
}

// startGroup runs a pipeline in the background. Killing it kills all of its processes at once.
func (s site) startGroup(line string) *process {
	s.Helper()
	p := &process{site: s, cmd: s.command(line)}
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	p.launch()
	return p
}

func (p *process) launch() {
	p.Helper()
	p.cmd.Stderr = &p.stderr
	if err := p.cmd.Start(); err != nil {
		p.Fatal(err)
	}
	p.Cleanup(p.kill)
}

func (p *process) signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

func (p *process) kill() {
	if p.cmd.SysProcAttr != nil && p.cmd.ProcessState == nil {
		_ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL)
	}
	p.signal(syscall.SIGKILL)
	p.wait()
}

// wait returns the exit status.
func (p *process) wait() int {
	if p.cmd.ProcessState == nil {
		_ = p.cmd.Wait()
	}
	return p.cmd.ProcessState.ExitCode()
}

// stop asks the process to end, which it must do cleanly.
func (p *process) stop() {
	p.Helper()
	p.signal(syscall.SIGTERM)
	if status := p.wait(); status != 0 {
		p.Fatalf("%s: exit status %d\n%s", p.cmd, status, &p.stderr)
	}
}

// until repeats a shell line until it succeeds. The deadline only keeps a broken test from hanging.
func (s site) until(line string) {
	s.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; {
		stdout, stderr, status := s.try(line)
		if status == 0 {
			return
		} else if time.Now().After(deadline) {
			s.Fatalf("%s never succeeded\n%s%s", line, stdout, stderr)
		}
	}
}

// follow starts a follower, and returns once it is capturing.
func (s site) follow() *process {
	s.Helper()
	p := s.start("auditw -q --follow")
	s.until(`ctlfile status --json | grep '"following": *true'`)
	return p
}

// client is a sqlite3 shell that stays connected.
type client struct {
	*process
	in  io.WriteCloser
	out *bufio.Reader
}

func (s site) connect(file string) *client { return s.connectWith("sqlite3", file) }

func (s site) connectWith(shell, file string) *client {
	s.Helper()
	c := &client{process: &process{site: s, cmd: s.command("exec " + shell + " -bail -cmd '.timeout 60000' " + file)}}
	c.in, _ = c.cmd.StdinPipe()
	out, _ := c.cmd.StdoutPipe()
	c.out = bufio.NewReader(out)
	c.launch()
	return c
}

// do runs SQL, and returns what it printed.
func (c *client) do(sql string) string {
	c.Helper()
	const done = "--done--\n"
	_, err := io.WriteString(c.in, sql+";\n.print "+done)
	var printed string
	for err == nil && !strings.HasSuffix(printed, done) {
		var line string
		line, err = c.out.ReadString('\n')
		printed += line
	}
	if err != nil {
		c.wait()
		c.Fatalf("%.200s: %v\n%s", sql, err, &c.stderr)
	}
	return strings.TrimSpace(strings.TrimSuffix(printed, done))
}

func (c *client) close() {
	_ = c.in.Close()
	c.wait()
}

// inApp is the command that runs SQL in app.db, waiting for any lock. The shell sees the SQL in double quotes.
func inApp(sql string) string { return `sqlite3 -cmd '.timeout 60000' app.db "` + sql + `"` }

// openShop makes app.db, with so many orders, a database with a dump.
func (s site) openShop(orders string) site {
	s.Helper()
	s.sh("shop make app.db " + orders + " && ctlfile init app.db && dumpw")
	return s
}

// rebuilds checks that a dump and the trail give these files, byte for byte. Nothing else may have them open.
func (s site) rebuilds(files ...string) {
	s.Helper()
	s.sh("rm -rf copy && dumpr --to copy && auditcat | applylog --to copy")
	for _, file := range files {
		s.sh("cmp " + file + " copy/" + file)
	}
}

// begins checks one jq expression of each transaction, joined by spaces.
func (s site) begins(expression, want string) {
	s.Helper()
	s.want(`auditcat --format json | jq -r 'select(.type == "begin") | `+expression+`' | paste -sd' ' -`, want)
}
