package inuse

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

type fileID struct{ device, inode uint64 }

// file is a file that is looked for. If it is replaced during the scan, its
// inode can go straight to an unrelated one, which only its birth tells apart.
type file struct {
	path string
	born int64 // 0 if the file system does not say
}

// identify makes do with cached attributes, since a dead network mount must not hang the scan.
func identify(path string) (id fileID, born int64, ok bool) {
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_INO|unix.STATX_BTIME, &st) != nil {
		return id, 0, false
	}
	if st.Mask&unix.STATX_BTIME != 0 {
		born = time.Unix(st.Btime.Sec, int64(st.Btime.Nsec)).UnixNano()
	}
	return fileID{unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino}, born, true
}

// Scan is By for many files at the cost of one.
func Scan(paths ...string) map[string][]Process {
	wanted := map[fileID]file{}
	for _, path := range paths {
		var st syscall.Stat_t
		if id, born, ok := identify(path); ok {
			wanted[id] = file{path, born}
		} else if syscall.Stat(path, &st) == nil { // without statx, locks can still be seen
			wanted[fileID{st.Dev, st.Ino}] = file{path: path}
		}
	}
	found := map[string][]Process{}
	note := func(pid int, id fileID) {
		f, ok := wanted[id]
		path := f.path
		if ok && pid != os.Getpid() && !slices.ContainsFunc(found[path], func(p Process) bool { return p.PID == pid }) {
			name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
			found[path] = append(found[path], Process{pid, strings.TrimSpace(string(name))})
		}
	}
	if len(wanted) > 0 {
		scanLocks(note)
		scanDescriptors(wanted, note)
	}
	return found
}

// scanLocks sees the SQLite connections of other users, whose descriptors are hidden.
func scanLocks(note func(int, fileID)) {
	locks, _ := os.ReadFile("/proc/locks")
	for line := range strings.Lines(string(locks)) {
		var pid int
		var major, minor uint32
		var inode uint64
		if f := strings.Fields(line); len(f) > 5 && f[1] == "POSIX" {
			if _, err := fmt.Sscanf(f[4]+" "+f[5], "%d %x:%x:%d", &pid, &major, &minor, &inode); err == nil && pid > 0 {
				note(pid, fileID{unix.Mkdev(major, minor), inode})
			}
		}
	}
}

func scanDescriptors(wanted map[fileID]file, note func(int, fileID)) {
	for _, process := range names("/proc") {
		pid, err := strconv.Atoi(process)
		if err != nil || pid == os.Getpid() {
			continue
		}
		dir := "/proc/" + process + "/fd/"
		for _, fd := range names(dir) {
			id, born, _ := identify(dir + fd)
			if f, ok := wanted[id]; ok && (born == f.born || born == 0 || f.born == 0) {
				note(pid, id)
			}
		}
	}
}

// writes goes by the mode of a descriptor's link, which shows how it was opened.
func (p Process) writes(path string) bool {
	target, err := os.Stat(path)
	dir := fmt.Sprintf("/proc/%d/fd/", p.PID)
	return err == nil && slices.ContainsFunc(names(dir), func(fd string) bool {
		if link, err := os.Lstat(dir + fd); err != nil || link.Mode()&0o200 == 0 {
			return false
		}
		open, err := os.Stat(dir + fd)
		return err == nil && os.SameFile(target, open)
	})
}

func names(dir string) []string {
	f, err := os.Open(dir)
	if err != nil {
		return nil
	}
	defer f.Close()
	list, _ := f.Readdirnames(0)
	return list
}

func parentOf(pid int) (parent int, alive bool) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// The name, in brackets, may hold anything; the state and the parent follow it.
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if err != nil || len(fields) < 2 {
		return 0, syscall.Kill(pid, 0) != syscall.ESRCH //nolint:errorlint // a bare errno
	}
	parent, _ = strconv.Atoi(string(fields[1]))
	return parent, true
}

// askKernel takes a read lease and gives it straight back. The kernel refuses one while the file is open for
// writing, even by another user or in another container. Only root and the file's owner may ask.
func askKernel(f *os.File) (open, known bool) {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	if err == nil {
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK) // it is ours to drop
		return false, true
	}
	// Network file systems also refuse leases that they cannot honour.
	var fs unix.Statfs_t
	local := unix.Fstatfs(int(f.Fd()), &fs) == nil && !slices.Contains(network, uint32(fs.Type))
	return true, errors.Is(err, unix.EAGAIN) && local
}

var network = []uint32{unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC}
