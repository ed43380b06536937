package witness

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"afterlook/formats/wal"
)

// descriptor is a file that a process has open.
type descriptor struct {
	pid int
	fd  string
}

// fileLocks finds who holds a lock that belongs to an open file, as those of some Go
// drivers do. The system names no process for it, but lists it under that file's descriptor.
type fileLocks struct {
	descriptors []descriptor // of the wal-index
	searched    time.Time
}

// fileLockHolder returns the one process that holds the WAL's write lock in that way, or -1.
func (a *area) fileLockHolder() int {
	var st unix.Stat_t
	if unix.Fstat(int(a.shm.Fd()), &st) != nil {
		return -1
	}
	pid := a.holderAmongKnown(st.Ino)
	if pid < 0 && (a.searched.Before(a.opened) || a.searched.Before(a.listed)) {
		a.findDescriptors(&st)
		pid = a.holderAmongKnown(st.Ino)
	}
	return pid
}

func (a *area) holderAmongKnown(inode uint64) int {
	lock, holder := fmt.Sprintf(":%d %d ", inode, wal.WriteLock), -1
	for _, d := range a.descriptors {
		for line := range strings.Lines(readProc(d.pid, "fdinfo/"+d.fd)) {
			switch {
			case !strings.Contains(line, "OFDLCK") || !strings.Contains(line, " WRITE ") || !strings.Contains(line, lock):
			case holder > 0 && holder != d.pid: // a parent and its child share the open file
				return -1
			default:
				holder = d.pid
			}
		}
	}
	return holder
}

// findDescriptors looks among the file's known holders, and the newest processes, which the census may not have met.
func (a *area) findDescriptors(index *unix.Stat_t) {
	const newest = 64
	a.searched = time.Now()
	var pids []int
	for _, p := range a.list {
		pids = append(pids, p.PID)
	}
	for _, d := range a.descriptors {
		pids = append(pids, d.pid)
	}
	load, _ := os.ReadFile("/proc/loadavg")
	last, _ := strconv.Atoi(strings.TrimSpace(string(load[strings.LastIndexByte(string(load), ' ')+1:])))
	for pid := max(last-newest, 1); pid <= last; pid++ {
		if unix.Tgkill(pid, pid, 0) == nil { // a process, not one of its other threads
			pids = append(pids, pid)
		}
	}
	slices.Sort(pids)
	a.descriptors = nil
	for _, pid := range slices.Compact(pids) {
		for _, fd := range descriptorsOf(pid, index) {
			a.descriptors = append(a.descriptors, descriptor{pid, fd})
		}
	}
}

// descriptorsOf returns those by which a process has a file open, as far as a quick look shows.
func descriptorsOf(pid int, file *unix.Stat_t) (fds []string) {
	const maxDescriptors = 256
	dir := "/proc/" + strconv.Itoa(pid) + "/fd/"
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries[:min(len(entries), maxDescriptors)] {
		var st unix.Statx_t
		err := unix.Statx(unix.AT_FDCWD, dir+entry.Name(), unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &st)
		if err == nil && st.Ino == file.Ino && unix.Mkdev(st.Dev_major, st.Dev_minor) == file.Dev {
			fds = append(fds, entry.Name())
		}
	}
	return fds
}

func hasOpen(pid int, path string) bool {
	var st unix.Stat_t
	return unix.Stat(path, &st) == nil && len(descriptorsOf(pid, &st)) > 0
}
