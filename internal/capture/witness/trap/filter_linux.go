package trap

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"afterlook/formats/wal"
	"afterlook/internal/capture/witness"
)

// architectures are this machine's own, and the 32-bit one whose programs it also runs.
var architectures = map[string][2]uint32{
	"amd64": {unix.AUDIT_ARCH_X86_64, unix.AUDIT_ARCH_I386},
	"arm64": {unix.AUDIT_ARCH_AARCH64, unix.AUDIT_ARCH_ARM},
}

// program holds each pwrite of a frame header's length, and each write, which older builds of SQLite use.
func program() []unix.SockFilter {
	const (
		number, architecture, length = 0, 4, 32 // in struct seccomp_data
		write32, pwrite32            = 4, 181
	)
	load := func(offset uint32) unix.SockFilter {
		return unix.SockFilter{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: offset}
	}
	skip := func(value uint32, ifEqual, otherwise uint8) unix.SockFilter {
		return unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: value, Jt: ifEqual, Jf: otherwise}
	}
	own := architectures[runtime.GOARCH]
	return []unix.SockFilter{
		load(architecture),
		skip(own[0], 0, 3),
		load(number), skip(unix.SYS_PWRITE64, 5, 0), skip(unix.SYS_WRITE, 4, 7),
		skip(own[1], 0, 6),
		load(number), skip(pwrite32, 1, 0), skip(write32, 0, 3),
		load(length), skip(wal.FrameHeaderSize, 0, 1),
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_USER_NOTIF},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
}

// supported says why a filter would not work here.
func supported() error {
	var name unix.Utsname
	var major, minor int
	_ = unix.Uname(&name) // without a version, the kernel counts as too old
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	scope, _ := os.ReadFile("/proc/sys/kernel/yama/ptrace_scope")
	var probe [wal.FrameHeaderSize]byte
	_, unreadable := readMemory(os.Getpid(), uint64(uintptr(unsafe.Pointer(&probe))))
	switch level := strings.TrimSpace(string(scope)); {
	case architectures[runtime.GOARCH] == [2]uint32{}:
		return errors.New("that takes an amd64 or arm64 machine")
	case major < 5 || major == 5 && minor < 8:
		return errors.New("that takes Linux 5.8 or later")
	case !witness.CanDescribe():
		return errors.New("/proc is not mounted for this container")
	case unreadable != nil || level == "3" || level == "2" && os.Geteuid() != 0:
		return errors.New("this system does not let a process read its children's memory")
	}
	return nil
}

// install puts the filter on the calling thread, and returns the descriptor to listen on.
// Without privilege, that takes giving up the gaining of privileges, which is done only if insist is set.
func install(insist bool) (*os.File, error) {
	filter := program()
	try := func(flags uintptr) (uintptr, unix.Errno) {
		p := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
		flags |= unix.SECCOMP_FILTER_FLAG_NEW_LISTENER | unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW
		fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags, uintptr(unsafe.Pointer(&p)))
		return fd, errno
	}
	if may, _ := unix.PrctlRetInt(unix.PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0); may == 0 && insist && !privileged() {
		_ = unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) // or the filter is refused
	}
	fd, errno := try(unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV)
	if errno == unix.EINVAL {
		fd, errno = try(0)
	}
	switch errno {
	case 0:
		return os.NewFile(fd, "seccomp"), nil
	case unix.EBUSY:
		return nil, errors.New("another program already listens to this process's system calls, and there can be only one")
	}
	return nil, fmt.Errorf("this system refuses a seccomp filter: %w", errno)
}

func privileged() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) != 0
}

// header is what a held call is about to write.
type header [wal.FrameHeaderSize]byte

func readMemory(thread int, address uint64) (h header, err error) {
	local, remote := unix.Iovec{Base: &h[0]}, unix.RemoteIovec{Base: uintptr(address), Len: len(h)}
	local.SetLen(len(h))
	_, _, errno := unix.RawSyscall6(unix.SYS_PROCESS_VM_READV, uintptr(thread), uintptr(unsafe.Pointer(&local)), 1, uintptr(unsafe.Pointer(&remote)), 1, 0) // see await
	if errno != 0 {
		return h, errno
	}
	return h, nil
}
