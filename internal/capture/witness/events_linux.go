package witness

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// events tells of what happens to the areas' files, and to no others. inotify says that a
// file was written, opened or closed. fanotify, which takes privilege, also says by whom.
type events struct {
	// Descriptors, or -1. Writes have their own, so that we can wait for the rest alone.
	opens, writes, fanotify, wake int
	watches                       map[watch]*area
	marked                        map[inode]*area
	unnotified                    atomic.Int32 // areas that raise no events
	buf                           [4096]byte
}

type watch struct{ inotify, id int }

type inode struct{ device, number uint64 }

// marks is how the system watches an area.
type marks struct {
	notified bool // every write, open and close raises an event
	withPIDs bool // and those for writes name the process
	watches  []watch
	inode    inode
}

const fanotifyMask = unix.FAN_MODIFY | unix.FAN_OPEN

func openEvents(privileged bool) *events {
	e := &events{opens: -1, writes: -1, fanotify: -1, watches: map[watch]*area{}, marked: map[inode]*area{}}
	e.wake, _ = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK) // each is -1 on failure
	if !CanDescribe() {
		return e
	}
	e.opens, _ = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if privileged {
		e.fanotify, _ = unix.FanotifyInit(unix.FAN_CLASS_NOTIF|unix.FAN_CLOEXEC|unix.FAN_NONBLOCK|unix.FAN_UNLIMITED_MARKS,
			unix.O_RDONLY|unix.O_LARGEFILE|unix.O_CLOEXEC|unix.O_NONBLOCK)
	}
	if e.fanotify < 0 {
		e.writes, _ = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	}
	return e
}

func (e *events) sources() (inUse, improve string) {
	switch {
	case !CanDescribe():
		return "none", "mount /proc for this container, so that processes can be named"
	case e.opens < 0:
		return "none", "inotify is refused; allow it, or raise the sysctl fs.inotify.max_user_instances"
	case e.missesSome():
		improve = "some areas are not watched; raise the sysctl fs.inotify.max_user_watches"
	case e.fanotify < 0:
		improve = "beside other writers, commits at synchronous=NORMAL are often missed; run auditw as root or with CAP_SYS_ADMIN, or use synchronous=FULL"
	}
	if e.fanotify < 0 {
		return "locks", improve
	}
	return "fanotify", improve
}

func (e *events) missesSome() bool { return e.unnotified.Load() > 0 }

// written is the file that an area's commits are written to.
func written(a *area) string {
	if a.Tapped {
		return a.Path + "-wal"
	}
	return a.Path
}

func (e *events) add(a *area) {
	a.marks = marks{notified: true}
	var st unix.Stat_t
	if e.fanotify >= 0 && unix.Stat(written(a), &st) == nil {
		a.inode = inode{st.Dev, st.Ino}
		a.withPIDs = e.marked[a.inode] == nil && unix.FanotifyMark(e.fanotify, unix.FAN_MARK_ADD, fanotifyMask, unix.AT_FDCWD, written(a)) == nil
	}
	e.addWatch(a, e.opens, a.Path, unix.IN_OPEN|unix.IN_CLOSE_WRITE|unix.IN_ATTRIB|unix.IN_MOVE_SELF)
	switch {
	case a.withPIDs:
		e.marked[a.inode] = a
	case e.writes >= 0:
		e.addWatch(a, e.writes, written(a), unix.IN_MODIFY)
	default:
		e.addWatch(a, e.opens, written(a), unix.IN_MODIFY)
	}
	if !a.notified {
		e.unnotified.Add(1)
	}
}

func (e *events) addWatch(a *area, inotify int, path string, mask uint32) {
	id, err := unix.InotifyAddWatch(inotify, path, mask|unix.IN_MASK_ADD)
	// Two areas that are links to one file would get the same watch.
	if w := (watch{inotify, id}); err == nil && (e.watches[w] == nil || e.watches[w] == a) {
		e.watches[w], a.watches = a, append(a.watches, w)
	} else {
		a.notified = false
	}
}

// hearWrites turns the events for writes to an area's WAL off, or on again. The file is named by our descriptor, as its path may lead elsewhere by now.
func (e *events) hearWrites(a *area, on bool) {
	path := fmt.Sprint("/proc/self/fd/", a.wal.Fd())
	change, mask := uint(unix.FAN_MARK_REMOVE), uint32(unix.IN_DELETE_SELF) // a watch must ask for something
	if on {
		change, mask = unix.FAN_MARK_ADD, unix.IN_MODIFY
	}
	if a.withPIDs {
		_ = unix.FanotifyMark(e.fanotify, change, unix.FAN_MODIFY, unix.AT_FDCWD, path) // the mark is there, so it takes no more memory
	} else {
		_, _ = unix.InotifyAddWatch(a.watches[len(a.watches)-1].inotify, path, mask) // nor does the watch
	}
}

func (e *events) remove(a *area) {
	for _, w := range a.watches {
		_, _ = unix.InotifyRmWatch(w.inotify, uint32(w.id)) // it goes by itself with its file
		delete(e.watches, w)
	}
	if a.withPIDs {
		_ = unix.FanotifyMark(e.fanotify, unix.FAN_MARK_REMOVE, fanotifyMask, unix.AT_FDCWD, written(a))
		delete(e.marked, a.inode)
	}
	if !a.notified {
		e.unnotified.Add(-1)
	}
}

// read hands over every event that was raised before the call, and reports whether some were lost.
func (e *events) read(take func(*area, event)) (lost bool) {
	ne := binary.NativeEndian
	// Closes come first, so that none is seen before the writes that preceded it.
	for _, inotify := range []int{e.opens, e.writes} {
		lost = !e.each(inotify, func(b []byte) (size int, ok bool) {
			mask := ne.Uint32(b[4:])
			if a := e.watches[watch{inotify, int(int32(ne.Uint32(b)))}]; a != nil {
				take(a, event{wrote: mask&unix.IN_MODIFY != 0, opened: mask&unix.IN_OPEN != 0, closed: mask&unix.IN_CLOSE_WRITE != 0,
					moved: mask&(unix.IN_ATTRIB|unix.IN_MOVE_SELF) != 0})
			}
			return unix.SizeofInotifyEvent + int(ne.Uint32(b[12:])), mask&unix.IN_Q_OVERFLOW == 0
		}) || lost
	}
	return !e.each(e.fanotify, func(b []byte) (size int, ok bool) {
		mask, fd, pid := ne.Uint64(b[8:]), int(int32(ne.Uint32(b[16:]))), int(ne.Uint32(b[20:]))
		var st unix.Stat_t
		ok = fd >= 0 && unix.Fstat(fd, &st) == nil
		if a := e.marked[inode{st.Dev, st.Ino}]; ok && a != nil {
			take(a, event{wrote: mask&unix.FAN_MODIFY != 0, opened: mask&unix.FAN_OPEN != 0, pid: pid})
		}
		_ = unix.Close(fd)
		return int(ne.Uint32(b)), ok
	}) || lost
}

// each visits the events that wait in a descriptor, and reports whether all was well.
func (e *events) each(fd int, visit func([]byte) (size int, ok bool)) bool {
	// More than fit in a queue: past this, they come faster than they can be read.
	const maxReads = 256
	all := true
	for range maxReads {
		if fd < 0 {
			return true
		}
		n, err := unix.Read(fd, e.buf[:])
		if err != nil {
			return all && errors.Is(err, unix.EAGAIN)
		}
		for at := 0; at < n; {
			size, ok := visit(e.buf[at:n])
			at, all = at+size, all && ok
		}
		if n < len(e.buf)/2 {
			return all
		}
	}
	return false
}

// wait returns once there is an event, or after the timeout unless that is negative. Writes count only if asked for.
func (e *events) wait(timeout time.Duration, writes bool) {
	if e.wake < 0 && timeout < 0 {
		timeout = closeAfter // as nothing can interrupt it
	}
	var limit *unix.Timespec
	if timeout >= 0 {
		limit = new(unix.NsecToTimespec(int64(timeout)))
	}
	fds := []unix.PollFd{{Fd: int32(e.wake)}, {Fd: int32(e.opens)}, {Fd: int32(max(e.writes, e.fanotify))}}
	for i := range fds {
		fds[i].Events = unix.POLLIN
	}
	if !writes {
		fds = fds[:2]
	}
	_, _ = unix.Ppoll(fds, limit, nil) // an early look does no harm
	if fds[0].Revents != 0 && writes {
		_, _ = unix.Read(e.wake, make([]byte, 8))
	}
}

func (e *events) interrupt() { _, _ = unix.Write(e.wake, binary.NativeEndian.AppendUint64(nil, 1)) }

func (e *events) close() {
	for _, fd := range []int{e.opens, e.writes, e.fanotify, e.wake} {
		_ = unix.Close(fd)
	}
}

// preferThread asks that this thread run as soon as it is woken: evidence lasts microseconds. Anyone
// may ask for a short time slice, which newer kernels reward with that. Priority takes privilege.
func preferThread() {
	attr, err := unix.SchedGetAttr(0, 0)
	if err != nil || attr.Policy != unix.SCHED_NORMAL {
		return
	}
	attr.Runtime, attr.Flags = uint64(100*time.Microsecond), unix.SCHED_FLAG_RESET_ON_FORK
	_ = unix.SchedSetAttr(0, attr, 0)
	attr.Nice -= 15
	_ = unix.SchedSetAttr(0, attr, 0)
}
