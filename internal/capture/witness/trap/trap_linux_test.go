package trap

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"afterlook/internal/capture/witness"
)

// wanted is not on a stack, which could move.
var wanted = header{1, 2, 3, 23: 4}

func TestAuditwReadsWhatTheListenerMayNot(t *testing.T) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Close(pair[1]) }()
	reports, err := witness.CreateReports(filepath.Join(t.TempDir(), "run"))
	if err != nil {
		t.Fatal(err)
	}
	auditw := os.NewFile(uintptr(pair[0]), "listener")
	go serveMemory(auditw)
	l := listener{socket: pair[1], reports: reports}
	address := uint64(uintptr(unsafe.Pointer(&wanted)))
	if got, err := l.askAuditw(os.Getpid(), address); got != wanted || err != nil {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := l.askAuditw(os.Getpid(), 8); !errors.Is(err, unix.EFAULT) {
		t.Errorf("a bad address gives %v", err)
	}
	_ = auditw.Close()
	if _, err := l.askAuditw(os.Getpid(), address); err == nil || l.socket >= 0 {
		t.Errorf("without auditw it gives %v, and goes on asking", err)
	}
}
