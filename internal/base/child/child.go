// Package child runs a user's command as a shell would, with our standard streams and signals.
package child

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"

	"afterlook/internal/base/say"
)

// The statuses that shells give.
const (
	notExecutable = 126
	notFound      = 127
	killed        = 128 // plus the signal's number
)

// Command is a command that has been found.
type Command struct {
	cmd     *exec.Cmd
	signals chan os.Signal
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
	return &Command{cmd: cmd, signals: make(chan os.Signal, 8)}, 0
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
	for _, s := range []os.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2} {
		if !signal.Ignored(s) { // under nohup, the command must inherit that
			signal.Notify(c.signals, s)
		}
	}
	c.cmd.Env = append(os.Environ(), env...)
	if err := c.cmd.Start(); err != nil {
		return refuse(report, c.cmd.Args[0], err)
	}
	done := make(chan struct{})
	go func() {
		_ = c.cmd.Wait() // ProcessState says how it ended
		close(done)
	}()
	for {
		select {
		case s := <-c.signals:
			if s != syscall.SIGINT && s != syscall.SIGQUIT || !inForeground() {
				_ = c.cmd.Process.Signal(s) // it may have just ended
			}
		case <-done:
			status := c.cmd.ProcessState.Sys().(syscall.WaitStatus)
			if status.Signaled() {
				return killed + int(status.Signal())
			}
			return status.ExitStatus()
		}
	}
}

// Close gives signals their usual effect again.
func (c *Command) Close() { signal.Stop(c.signals) }

// inForeground reports whether a terminal sends its keys' signals to the command as well as to us.
func inForeground() bool {
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer tty.Close()
	group, err := unix.IoctlGetInt(int(tty.Fd()), unix.TIOCGPGRP)
	return err == nil && group == syscall.Getpgrp()
}
