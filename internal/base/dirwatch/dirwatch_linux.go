package dirwatch

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	renames = unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVED_FROM | unix.IN_MOVED_TO
	always  = renames | unix.IN_MOVE_SELF | unix.IN_ONLYDIR
	// pause follows each batch of events. The kernel merges repeats meanwhile, so a busy application does not pay to wake us at each write.
	pause = time.Millisecond
)

// Watcher watches directories through inotify.
type Watcher struct {
	fd   int
	file *os.File // fd, in the runtime's poller
	done chan struct{}

	mu      sync.Mutex
	watched map[string]bool
	dirs    map[int32][]string // by watch descriptor; one directory may have several paths
}

// New starts a watcher, which calls tell on a goroutine of its own.
func New(tell func(Event)) (*Watcher, error) {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("inotify_init", err)
	}
	w := &Watcher{fd: fd, file: os.NewFile(uintptr(fd), "inotify"), done: make(chan struct{}), watched: map[string]bool{}, dirs: map[int32][]string{}}
	go w.read(tell)
	return w, nil
}

// Add watches a directory. It is cheap if that is watched already, and must be repeated after one is removed and made again.
func (w *Watcher) Add(dir string) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.watched[dir] {
		return nil
	}
	wd, err := unix.InotifyAddWatch(w.fd, dir, always|unix.IN_MODIFY)
	if err != nil {
		return &os.PathError{Op: "watch", Path: dir, Err: err}
	}
	w.watched[dir], w.dirs[int32(wd)] = true, append(w.dirs[int32(wd)], dir)
	return nil
}

// TellOfWrites turns the events for writes in a watched directory off, or on again. Each one costs the writer some time.
func (w *Watcher) TellOfWrites(dir string, tell bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	mask := uint32(always)
	if tell {
		mask |= unix.IN_MODIFY
	}
	if w.watched[dir] {
		w.control(func(fd int) { _, _ = unix.InotifyAddWatch(fd, dir, mask) }) // it has just gone, and an event will say so
	}
}

// control uses the descriptor unless it is closed, and keeps Close from giving it away meanwhile.
func (w *Watcher) control(use func(fd int)) {
	if raw, err := w.file.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) })
	}
}

// Close returns once tell will not be called again.
func (w *Watcher) Close() {
	_ = w.file.Close() // it was only read
	<-w.done
}

func (w *Watcher) read(tell func(Event)) {
	defer close(w.done)
	buf := make([]byte, 64<<10)
	for {
		n, err := w.file.Read(buf)
		if err != nil {
			return
		}
		for _, event := range w.decode(buf[:n]) {
			tell(event)
		}
		time.Sleep(pause)
	}
}

func (w *Watcher) decode(batch []byte) (events []Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(batch) >= unix.SizeofInotifyEvent {
		wd, mask := int32(binary.NativeEndian.Uint32(batch)), binary.NativeEndian.Uint32(batch[4:])
		end := unix.SizeofInotifyEvent + int(binary.NativeEndian.Uint32(batch[12:]))
		name := string(bytes.TrimRight(batch[unix.SizeofInotifyEvent:end], "\x00"))
		batch = batch[end:]
		if mask&unix.IN_Q_OVERFLOW != 0 {
			events = append(events, Event{})
		}
		for _, dir := range w.dirs[wd] {
			events = append(events, Event{filepath.Join(dir, name), name == "" || mask&renames != 0, name == "" || mask&unix.IN_ISDIR != 0})
		}
		if mask&(unix.IN_IGNORED|unix.IN_MOVE_SELF) != 0 {
			w.forget(wd)
		}
	}
	return slices.Compact(events)
}

// forget drops the watch on a directory that is no longer at its path.
func (w *Watcher) forget(wd int32) {
	for _, dir := range w.dirs[wd] {
		delete(w.watched, dir)
	}
	delete(w.dirs, wd)
	w.control(func(fd int) { _, _ = unix.InotifyRmWatch(fd, uint32(wd)) }) // the kernel may have done it
}
