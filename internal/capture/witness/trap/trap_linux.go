package trap

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// Trap is a filter with its listener.
type Trap struct {
	commands chan *exec.Cmd
	started  chan error
	socket   *os.File // to the listener
}

// Set starts a listener that adds to the given reports. It fails, and says why, if the filter
// cannot be had; or, unless insist is set, if that would keep the command from using sudo and its like.
func Set(reports string, insist bool) (*Trap, error) {
	if err := supported(); err != nil {
		return nil, err
	}
	t := &Trap{commands: make(chan *exec.Cmd), started: make(chan error)}
	var filter *os.File
	// A filter is inherited from the thread that forks, so this one has it and the rest of us do not.
	go func() {
		runtime.LockOSThread() // for good: nothing else may run on it
		var err error
		filter, err = install(insist)
		t.started <- err
		for cmd := range t.commands {
			t.started <- cmd.Start()
		}
	}()
	err := <-t.started
	if err == nil {
		err = errors.Join(t.startListener(filter, reports), filter.Close())
	}
	if err != nil {
		t.Close()
		return nil, err
	}
	go serveMemory(t.socket)
	return t, nil
}

func (t *Trap) startListener(filter *os.File, reports string) error {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	_ = unix.SetNonblock(pair[0], true) // so that closing it ends a read
	t.socket = os.NewFile(uintptr(pair[0]), "listener")
	theirs := os.NewFile(uintptr(pair[1]), "auditw")
	listener := exec.Cmd{Path: "/proc/self/exe", Args: []string{listenerName, reports}, Dir: "/", Env: []string{},
		ExtraFiles: []*os.File{filter, theirs}, SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
	if err := errors.Join(listener.Start(), theirs.Close()); err != nil {
		return fmt.Errorf("its listener did not start: %w", err)
	}
	if _, err := t.socket.Read(make([]byte, 1)); err != nil {
		return fmt.Errorf("its listener did not start: %w", listener.Wait())
	}
	return listener.Process.Release()
}

// Start starts a command under the filter.
func (t *Trap) Start(cmd *exec.Cmd) error {
	t.commands <- cmd
	return <-t.started
}

// Close ends the reports. Processes that have the filter go on unharmed.
func (t *Trap) Close() {
	close(t.commands)
	_ = t.socket.Close() // it may be nil
}

// serveMemory reads for the listener where, as on Ubuntu, only a process's ancestors may read its memory.
// A question is a thread and an address. The answer is the header, or one byte for an errno.
func serveMemory(socket *os.File) {
	for question := make([]byte, 16); ; {
		if _, err := socket.Read(question); err != nil {
			return
		}
		h, err := readMemory(int(binary.NativeEndian.Uint64(question)), binary.NativeEndian.Uint64(question[8:]))
		answer := h[:]
		if errno, failed := errors.AsType[unix.Errno](err); failed {
			answer = []byte{byte(errno)}
		}
		_, _ = socket.Write(answer) // the listener does not wait for ever
	}
}
