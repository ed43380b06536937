package trap

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"afterlook/formats/wal"
	"afterlook/internal/capture/witness"
)

// The descriptors that the listener is started with.
const (
	filterFD = 3
	socketFD = 4
)

// notification and response are the kernel's struct seccomp_notif and seccomp_notif_resp.
type notification struct {
	id         uint64
	thread, _  uint32
	_, _       uint32
	_          uint64
	fd, data   uint64
	_, _, _, _ uint64
}

type response struct {
	id       uint64
	_        int64
	_, flags uint32
}

type listener struct {
	socket  int // to auditw, or -1 once the run is over
	reports *witness.Reports
}

func listen(reports string) int {
	signal.Ignore()
	_ = os.WriteFile("/proc/self/comm", []byte(listenerName), 0)
	closeInherited()
	r, err := witness.AppendReports(reports)
	if err != nil {
		return 1
	}
	runtime.LockOSThread()
	// This has the kernel switch straight between us and the caller. Older kernels do without.
	_, _, _ = unix.Syscall(unix.SYS_IOCTL, filterFD, unix.SECCOMP_IOCTL_NOTIF_SET_FLAGS, unix.SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP)
	if _, err := unix.Write(socketFD, []byte{0}); err != nil {
		return 1
	}
	l := listener{socket: socketFD, reports: r}
	for l.next() {
	}
	return 0
}

// closeInherited lets go of the pipes and locks that auditw was started with, for which others may be waiting.
func closeInherited() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name())
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); fd > socketFD && err == nil && flags&unix.FD_CLOEXEC == 0 {
			_ = unix.Close(fd)
		}
	}
}

// next lets one call go on, and reports false when there can be no more.
func (l *listener) next() bool {
	fds := [...]unix.PollFd{{Fd: filterFD, Events: unix.POLLIN}, {Fd: int32(l.socket)}}
	await(&fds)
	if fds[1].Revents != 0 {
		l.hangUp()
	}
	if fds[0].Revents&unix.POLLIN == 0 {
		return fds[0].Revents&unix.POLLHUP == 0
	}
	var call notification
	if _, _, errno := unix.RawSyscall(unix.SYS_IOCTL, filterFD, unix.SECCOMP_IOCTL_NOTIF_RECV, uintptr(unsafe.Pointer(&call))); errno != 0 {
		return true // a signal took the call back
	}
	if l.socket >= 0 {
		l.report(&call)
	}
	answer := response{id: call.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
	for errno := unix.EINTR; errno == unix.EINTR; { // otherwise it fails only if the caller has gone
		_, _, errno = unix.RawSyscall(unix.SYS_IOCTL, filterFD, unix.SECCOMP_IOCTL_NOTIF_SEND, uintptr(unsafe.Pointer(&answer)))
	}
	return true
}

// await polls. The command waits for us at each frame, so while frames follow closely
// the system calls here are raw: Go's scheduler would wake another thread for each.
func await(fds *[2]unix.PollFd) {
	soon := unix.NsecToTimespec(int64(time.Millisecond))
	n, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(fds)), uintptr(len(fds)), uintptr(unsafe.Pointer(&soon)), 0, 0, 0)
	if n == 0 || errno != 0 {
		_, _ = unix.Poll(fds[:], -1) // after a failure, there are no events
	}
}

func (l *listener) hangUp() {
	l.reports.Missed()
	_ = l.reports.Close()
	l.socket = -1
}

// report tells of a call that writes the header of a commit frame.
func (l *listener) report(call *notification) {
	thread := int(call.thread)
	h, err := readMemory(thread, call.data)
	if errors.Is(err, unix.EPERM) {
		h, err = l.askAuditw(thread, call.data)
	}
	if err == nil && wal.Frame(h[:]).Commit() == 0 || errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EFAULT) {
		return
	}
	file, unnamed := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", thread, int32(call.fd)))
	switch {
	case l.socket < 0, errors.Is(unnamed, unix.ENOENT), unnamed == nil && !strings.HasSuffix(file, "-wal"):
	case err != nil || unnamed != nil:
		l.reports.Missed()
	default:
		l.reports.Commit(thread, h[:])
	}
}

// askAuditw has auditw read the header. If that is stopped or gone, the reports end, so that the command can go on.
func (l *listener) askAuditw(thread int, address uint64) (h header, err error) {
	const patience = 2000 // milliseconds
	ne := binary.NativeEndian
	n, err := unix.Write(l.socket, ne.AppendUint64(ne.AppendUint64(nil, uint64(thread)), address))
	for fds := []unix.PollFd{{Fd: int32(l.socket), Events: unix.POLLIN}}; err == nil || errors.Is(err, unix.EINTR); {
		if n, err = unix.Poll(fds, patience); err == nil {
			break
		}
	}
	if err == nil && n > 0 {
		n, err = unix.Read(l.socket, h[:])
	}
	switch {
	case err == nil && n == len(h):
		return h, nil
	case err == nil && n == 1:
		return h, unix.Errno(h[0])
	}
	l.hangUp()
	return h, unix.EPIPE
}
