// Package tap copies each commit out of a live WAL before SQLite can overwrite it.
// It takes part in SQLite's locking by itself, with no connection, so it recovers nothing and needs no key.
//
// Where it can, a tap joins the application's connections. It shares their lock on
// the database, so that the last of them leaves the WAL in place, and holds one
// of the wal-index's read locks at all times, hand over hand:
//
//   - The front, lock 0, stops checkpoints from copying frames, and lets the WAL
//     restart only if there are none to copy. Taken when every frame has been
//     queued, it ensures that a restart loses nothing.
//   - A pin, any other lock, stops the WAL from restarting. Its mark is set to
//     unused, so that it holds no checkpoint back.
//
// So the tap pins while there are frames to checkpoint, and moves to the front
// the moment that the application's own checkpoint has finished. The WAL then
// restarts just as it would alone. The tap never takes the write lock, which would
// fail any transaction that reads before it writes.
//
// Where it cannot join, as beside an application that wants the file to itself, a tap
// holds nothing and reads the WAL by its checksums. It may then miss commits, but
// never unawares: it ends with [ErrLost] unless it can prove that it has them all.
package tap

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"time"

	"afterlook/formats/wal"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/conn"
)

// ErrLost is matched when a tap can no longer vouch for the commits to come. Those it has queued are good.
var ErrLost = errors.New("lost track of the WAL")

// Locking says when a tap joins the application's connections.
type Locking int

// The choices, from the least intrusive.
const (
	Never  Locking = iota
	Beside         // once another connection has the WAL open
	Always         // making the WAL and its index, if there are none
)

// Options says how to tap a database.
type Options struct {
	Locking    Locking
	ScratchDir string
	// Since is what Finish last returned, or "".
	Since string
	// Interval is the time between looks while nothing is urgent. If it is zero, the tap looks only when it is polled.
	Interval time.Duration
}

// Tap follows one database. Any goroutine may call Wake, and one at a time the rest.
type Tap struct {
	// Resumed reports that the queue holds every change since the stamp given to Open, so the file need not be read.
	Resumed bool

	path        string
	file        *os.File
	checksummed bool
	queue       queue
	clock       clock

	mu    sync.Mutex // guards the rest
	log   logReader
	locks locks
	watch watch
	err   error
	ended bool
}

// Open starts a tap. The queue starts with the frames that the WAL already holds.
func Open(path string, o Options) (*Tap, error) {
	t := &Tap{path: path, queue: queue{dir: o.ScratchDir}}
	var err error
	if o.Locking != Never {
		t.file, err = os.OpenFile(path, os.O_RDWR, 0)
	}
	if t.file == nil { // we may still be able to read it
		o.Locking = Never
		t.file, err = os.Open(path)
	}
	if err != nil {
		return nil, err
	}
	t.log = logReader{path: path + "-wal", queue: &t.queue}
	t.locks = locks{policy: o.Locking, file: t.file, log: &t.log}
	t.clock.start(o.Interval, t.tick)
	t.mu.Lock()
	err = t.attach(o.Since)
	t.mu.Unlock()
	if err == nil {
		err = t.Poll()
	}
	if err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func (t *Tap) attach(since string) error {
	if err := t.locks.settle(); err != nil {
		return err
	}
	info, err := t.file.Stat()
	if err != nil {
		return err
	}
	t.watch.info = info
	if x := t.locks.index; x != nil {
		t.watch.index = x.header
	} else {
		disk.SettledStamp(info) // only the stamp can show that a WAL came and went
	}
	t.checksummed = conn.Checksummed(t.file)
	if err := t.log.open(); err != nil {
		return err
	}
	t.Resumed = t.log.resume(since, info)
	return nil
}

// File reads the database file itself. A page that a checkpoint changes meanwhile is in the queue after the next Poll.
func (t *Tap) File() (*io.SectionReader, error) {
	info, err := t.file.Stat()
	if err != nil {
		return nil, err
	}
	return io.NewSectionReader(t.file, 0, info.Size()), nil
}

// Poll queues everything committed so far.
func (t *Tap) Poll() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.ended {
		t.look()
		t.plan()
	}
	return t.err
}

// look queues new commits, and takes the locks that suit the state of the WAL.
func (t *Tap) look() {
	if t.err != nil {
		return
	}
	was := t.log.at
	t.err = t.copy()
	grew := t.log.at.Frames != was.Frames || t.log.at.Salt != was.Salt
	t.clock.looked(t.log.at, t.locks.index, grew)
	if grew {
		t.locks.alone, t.locks.wanted = false, 0
	} else if t.err == nil {
		t.err = t.locks.makeWay()
	}
	if t.err == nil {
		t.err = t.checkFile()
	}
	if t.err != nil { // nothing more will be copied, so nothing is worth holding back
		t.locks.release()
	}
}

func (t *Tap) copy() error {
	if t.locks.index != nil {
		if err := t.locks.follow(); err != nil || t.locks.index != nil {
			return err
		}
	}
	// Joining comes first: from then on the WAL cannot restart, so the scan leaves no gap.
	if err := t.locks.join(); err != nil {
		return err
	}
	if err := t.log.scan(t.fileUnchanged); err != nil || !t.locks.confirm() {
		return err
	}
	info, err := t.file.Stat()
	if err != nil {
		return err
	}
	t.watch.info, t.watch.index = info, t.locks.index.header
	return t.locks.follow()
}

// Configure has the tap join sooner, or never again. It also sets how many
// bytes may wait in the queue behind the oldest commit. A new tap has no such limit.
func (t *Tap) Configure(locking Locking, limit int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if locking == Never {
		t.locks.leave()
		t.locks.policy = Never
	} else if t.locks.policy != Never {
		t.locks.policy = max(t.locks.policy, locking)
	}
	t.log.limit = limit
}

// State is what a tap has found out about its database.
type State struct {
	// Joined says that its locks keep SQLite from overwriting a commit that it has not copied.
	Joined bool
	// Exclusive says that an application wanted the file to itself, so the tap takes no more locks.
	Exclusive bool
	// Disturbed says that the file changed without a checkpoint. Later commits are withheld until Recheck.
	Disturbed bool
}

// State is as of the last look.
func (t *Tap) State() State {
	t.mu.Lock()
	defer t.mu.Unlock()
	return State{Joined: t.locks.index != nil, Exclusive: t.locks.exclusive, Disturbed: t.log.written != nil && t.err == nil}
}

// Backlog says what waits in the queue.
func (t *Tap) Backlog() Backlog { return t.queue.backlog() }

// Next writes the pages of the oldest commit in the queue to dst, as a checkpoint would, and drops it.
func (t *Tap) Next(dst overlay.Target) (Commit, error) {
	if t.checksummed {
		dst = checksumming{dst}
	}
	return t.queue.next(dst)
}

// checksumming is a target that takes whole pages, and gives each its checksum.
type checksumming struct{ overlay.Target }

func (c checksumming) WriteAt(page []byte, off int64) (int, error) {
	conn.SetChecksum(page)
	return c.Target.WriteAt(page, off)
}

// Finish queues the last commits, and returns a stamp for the state after them, or "" if it has none.
func (t *Tap) Finish() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.end()
	t.look()
	t.checkpoint() // or Close would, and so spoil the stamp
	for range 3 {
		info, err := t.file.Stat()
		if err != nil {
			break
		}
		t.mu.Unlock() // so that the locks keep out of the application's way
		stamp := disk.SettledStamp(info)
		t.mu.Lock()
		t.look()
		x := t.locks.index
		if t.err != nil || t.log.written != nil || x == nil && !t.fileUnchanged() {
			break
		}
		if disk.StampAt(t.path) != stamp {
			continue
		}
		if t.log.at.Frames == 0 || x != nil && x.spent() {
			return stamp
		}
		return stamp + " " + frameStamp(t.log.at)
	}
	return ""
}

func (t *Tap) end() {
	t.ended = true
	t.clock.stop()
}

// Close lets go of the database, and drops the queue. If nobody else is there, it tidies up as SQLite's last connection does.
// It returns the WAL of a file that was replaced or overwritten, if that WAL could not be removed.
func (t *Tap) Close() (leftover fs.FileInfo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.end()
	joined, replaced := t.locks.index != nil, errors.Is(t.err, errReplaced)
	// Had we not been there, the application's last close would have checkpointed and removed the WAL.
	// Left behind, it would corrupt a new file. The old one may live on under another name.
	if joined && (!replaced || !Connected(t.path)) {
		if t.log.written == nil && (t.err == nil || replaced || errors.Is(t.err, ErrFull)) {
			t.backfill()
		}
		t.awaitRemover()
		t.locks.removeSidecars()
	}
	if joined && (replaced || errors.Is(t.err, ErrOverwritten)) && stillNamed(t.log.file) {
		if info, err := t.log.file.Stat(); err == nil && info.Size() > wal.HeaderSize {
			leftover = info
		}
	}
	t.locks.leave()
	t.log.close()
	_ = t.file.Close() // whatever was written to it has been synced
	t.queue.close()
	return leftover
}
