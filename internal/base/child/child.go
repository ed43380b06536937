// Package child runs a user's command as a shell would, with our standard streams and signals.
package child

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"afterlook/internal/base/say"
)

// The statuses that shells give.
const (
	notExecutable = 126
	notFound      = 127
	killed        = 128 // plus the signal's number
)

const (
	// reapAfter leaves time for any library that started a program of its own to wait for that.
	reapAfter = 100 * time.Millisecond
	// stopPatience is how long processes that are stopped get to end by themselves.
	stopPatience = 2 * time.Second
)

// Command is a command that has been found.
type Command struct {
	// Start starts the process. It may be replaced before Run.
	Start func(*exec.Cmd) error

	cmd     *exec.Cmd
	signals chan os.Signal
	earlier []int // our children from before it started, which are not its own
}

// Find looks a command up. If that fails, it says why, and returns nil and the status to exit with.
func Find(report *say.Reporter, args []string) (*Command, int) {
	cmd := exec.Command(args[0], args[1:]...)
	if errors.Is(cmd.Err, exec.ErrDot) { // the user's PATH says so
		cmd.Err = nil
	}
	if _, err := exec.LookPath(args[0]); err != nil && !errors.Is(err, exec.ErrDot) {
		return nil, refuse(report, args[0], err)
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	return &Command{Start: (*exec.Cmd).Start, cmd: cmd, signals: make(chan os.Signal, 8)}, 0
}

func refuse(report *say.Reporter, name string, err error) int {
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		report.Warn("%s: command not found; for a line of shell, use: sh -c 'LINE'", name)
		return notFound
	}
	report.Warn("%s cannot be run: %v", name, err)
	return notExecutable
}

// Run runs the command, with env added to ours, and returns its status. From
// now until Close, signals go to it, so that what follows its end is not cut short.
func (c *Command) Run(report *say.Reporter, env ...string) int {
	return c.RunUntil(context.Background(), report, env...)
}

// RunUntil is Run, but stops the command and all that it started once ctx ends.
//
// The command's orphans become our children, so that they can be told from
// anyone else's processes. Like an init, it waits for those that end.
func (c *Command) RunUntil(ctx context.Context, report *say.Reporter, env ...string) int {
	for _, s := range passedOn() {
		if !signal.Ignored(s) { // under nohup, the command must inherit that
			signal.Notify(c.signals, s)
		}
	}
	ended := make(chan os.Signal, 1)
	signal.Notify(ended, syscall.SIGCHLD)
	defer signal.Stop(ended)
	adoptOrphans()
	if ctx.Done() != nil {
		c.earlier = children()[os.Getpid()]
	}
	c.cmd.Env = append(os.Environ(), env...)
	if err := c.Start(c.cmd); err != nil {
		return refuse(report, c.cmd.Args[0], err)
	}
	var orphans <-chan time.Time
	for stop := ctx.Done(); ; {
		whom := c.cmd.Process.Pid
		select {
		case s := <-c.signals:
			if !fromTerminal(s) {
				_ = c.cmd.Process.Signal(s) // it may have just ended
			}
		case <-stop:
			c.Stop()
			stop = nil
		case <-ended:
			if orphans == nil {
				orphans = time.After(reapAfter)
			}
		case <-orphans:
			whom, orphans = -1, nil
		}
		if status, done := c.reap(whom); done {
			return status
		}
	}
}

// passedOn lists the signals that are meant for the command. With no terminal, those of job control
// are too: servers such as gunicorn take them as orders, and they would stop us instead.
func passedOn() []os.Signal {
	signals := []os.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGWINCH, syscall.SIGALRM}
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return append(signals, syscall.SIGTTIN, syscall.SIGTTOU)
	}
	_ = tty.Close() // nothing was written
	return signals
}

// reap collects children that have ended: one, or with -1 all. It reports whether the command is among them.
func (c *Command) reap(whom int) (status int, done bool) {
	for {
		var s syscall.WaitStatus
		pid, _ := syscall.Wait4(whom, &s, syscall.WNOHANG, nil)
		switch {
		case pid <= 0:
			return 0, false
		case pid == c.cmd.Process.Pid && s.Signaled():
			return killed + int(s.Signal()), true
		case pid == c.cmd.Process.Pid:
			return s.ExitStatus(), true
		}
	}
}

// Stop ends what is left of a command that RunUntil ran, and of all that it started: with SIGTERM, and if they linger, SIGKILL.
func (c *Command) Stop() {
	if c.cmd.Process == nil {
		return
	}
	told := map[int]bool{}
	for began := time.Now(); time.Since(began) < 2*stopPatience; time.Sleep(10 * time.Millisecond) {
		left := c.descendants()
		if len(left) == 0 {
			break
		}
		for _, pid := range left {
			if time.Since(began) > stopPatience {
				_ = syscall.Kill(pid, syscall.SIGKILL)
			} else if !told[pid] {
				told[pid] = syscall.Kill(pid, syscall.SIGTERM) == nil
			}
		}
	}
	_ = c.cmd.Process.Kill() // where the system does not list processes
}

// descendants lists our children and theirs, parents first, so that a shell does not go on to its next line.
func (c *Command) descendants() []int {
	all := children()
	found := slices.DeleteFunc(all[os.Getpid()], func(pid int) bool { return slices.Contains(c.earlier, pid) })
	for i := 0; i < len(found); i++ {
		found = append(found, all[found[i]]...)
		delete(all, found[i])
	}
	return found
}

// Close gives signals their usual effect again.
func (c *Command) Close() { signal.Stop(c.signals) }

// fromTerminal reports whether a terminal has sent the signal to the command as well as to us.
func fromTerminal(s os.Signal) bool {
	if s != syscall.SIGINT && s != syscall.SIGQUIT && s != syscall.SIGWINCH {
		return false
	}
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer tty.Close()
	group, err := unix.IoctlGetInt(int(tty.Fd()), unix.TIOCGPGRP)
	return err == nil && group == syscall.Getpgrp()
}
