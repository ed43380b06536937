// Package tap copies each commit out of a live WAL before SQLite can overwrite it.
//
// A tap holds one of the wal-index's read locks at all times, hand over hand:
//
//   - The front, lock 0, stops checkpoints from copying frames, and lets the WAL
//     restart only if there are none to copy. Taken when every frame has been
//     queued, it ensures that a restart loses nothing.
//   - A pin, any other lock, stops the WAL from restarting. One whose mark is
//     unused holds no checkpoint back.
//
// So the tap pins while there are frames to checkpoint, and moves to the front
// the moment that the application's own checkpoint has finished. The WAL then
// restarts just as it would alone, and the tap needs no write lock, which would
// fail any transaction that reads before it writes.
package tap

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"

	"afterlook/formats/wal"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/conn"
)

// ErrLost is matched when a tap can no longer vouch for the commits to come. Those it has queued are good.
var ErrLost = errors.New("lost track of the WAL")

// database is the connection's own descriptor, so it is the same file whatever happens to the name.
type database interface {
	io.ReaderAt
	syscall.Conn
	Stat() (fs.FileInfo, error)
}

// Tap follows one database.
type Tap struct {
	// Resumed reports that the queue holds every change since the stamp given to Open, so the file need not be read.
	Resumed bool

	path     string
	conn     *sqlite3.Conn // makes us a connection, so that the application's last close leaves the WAL in place
	file     database
	wal, shm *os.File
	walInfo  fs.FileInfo
	queue    queue
	observer Observer
	stop     chan struct{}
	connMu   sync.Mutex // guards conn, which is nil once closed

	mu     sync.Mutex // guards the rest
	slot   int        // the read lock held
	copied wal.Index  // the index as of the last frame queued
	watch  watch
	err    error
	ended  bool // the locks are no longer the loop's to change
}

// Open starts a tap that looks at an idle database once each interval. since is what Finish last returned, or "".
// The queue starts with the frames that the WAL already holds.
func Open(path, scratchDir, since string, interval time.Duration, observer Observer) (*Tap, error) {
	conn, err := conn.OpenBare(path)
	if err != nil {
		return nil, err
	}
	t := &Tap{path: path, conn: conn, observer: observer, slot: -1, stop: make(chan struct{}), queue: queue{dir: scratchDir}}
	if err := t.attach(since); err != nil {
		t.Close()
		return nil, err
	}
	go t.run(interval)
	return t, nil
}

// touch makes SQLite open the WAL, and recover its index if need be, without parsing the schema.
func (t *Tap) touch() error {
	t.connMu.Lock()
	defer t.connMu.Unlock()
	if t.conn == nil {
		return ErrLost
	}
	return conn.Classify(t.conn.Exec("PRAGMA schema_version"))
}

func (t *Tap) attach(since string) error {
	if err := t.touch(); err != nil {
		return err
	}
	pointer, err := t.conn.FileControl("main", sqlite3.FCNTL_FILE_POINTER)
	if err != nil {
		return err
	}
	if wrapped, ok := pointer.(vfs.FileUnwrap); ok {
		pointer = wrapped.Unwrap()
	}
	file, ok := pointer.(database)
	if !ok {
		return errors.New("the SQLite driver does not expose its file")
	}
	t.file = file
	if t.wal, err = os.Open(t.path + "-wal"); err == nil {
		t.shm, err = os.OpenFile(t.path+"-shm", os.O_RDWR, 0)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return fault.Busyf("%w: the database is leaving WAL mode; try again", ErrLost)
	} else if err != nil {
		return err
	}
	if t.walInfo, err = t.wal.Stat(); err != nil {
		return err
	}
	for deadline := time.Now().Add(conn.BusyTimeout); t.slot < 0; {
		x, err := t.index()
		if err != nil {
			return err
		}
		t.pin(x)
		if t.slot < 0 && time.Now().After(deadline) {
			return fault.Busyf("no read lock on its WAL came free; try again")
		}
	}
	if err := t.resume(since); err != nil {
		return err
	}
	return t.Poll()
}

// index reads the wal-index's header, waiting out a writer who is changing it.
func (t *Tap) index() (wal.Index, error) {
	var b [wal.IndexSize]byte
	for try := 1; try < 200; try++ {
		if _, err := t.shm.ReadAt(b[:], 0); err != nil && !errors.Is(err, io.EOF) {
			return wal.Index{}, err
		}
		if x, ok := wal.ParseIndex(b[:]); ok {
			return x, nil
		}
		if try%50 == 0 { // the writer died there
			if err := t.touch(); err != nil {
				return wal.Index{}, err
			}
		} else if try > 3 {
			time.Sleep(200 * time.Microsecond)
		}
	}
	return wal.Index{}, fault.Busyf("%w: its index stays unreadable", ErrLost)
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
	if t.ended {
		return t.err
	}
	t.copy()
	if t.err == nil {
		t.err = t.checkFile()
	}
	return t.err
}

// copy queues the frames up to the last commit.
func (t *Tap) copy() {
	if t.err != nil {
		return
	}
	x, err := t.index()
	from := t.copied.Frames
	if x.Salt != t.copied.Salt {
		from = 0
	}
	if err == nil && x.Frames < from {
		err = fmt.Errorf("%w: it went back from frame %d to %d", ErrLost, from, x.Frames)
	}
	if err == nil && x.Frames > from {
		err = t.enqueue(x, from)
	}
	t.err = err
	if err == nil {
		t.copied = x
	}
}

// enqueue queues the frames after from, up to the index's last: all of them, or none.
func (t *Tap) enqueue(x wal.Index, from uint32) error {
	var commits []Commit
	c := Commit{Salt: x.Salt, First: from + 1, PageSize: x.PageSize, Seen: time.Now()}
	frameSize := wal.FrameHeaderSize + x.PageSize
	for from < x.Frames {
		b := newBatch(min(int(x.Frames-from), batchSize/frameSize) * frameSize)
		_, err := t.wal.ReadAt(*b.frames, wal.FrameOffset(from+1, x.PageSize))
		if errors.Is(err, io.EOF) {
			err = fmt.Errorf("%w: it is shorter than its index says", ErrLost)
		}
		for at := 0; at < b.size && err == nil; at += frameSize {
			from++
			f := wal.Frame((*b.frames)[at:])
			if f.Salt() != x.Salt || f.Page() == 0 || from == x.Frames && (f.Commit() == 0 || f.Checksum() != x.Checksum) {
				err = fmt.Errorf("%w: frame %d is not what its index says", ErrLost, from)
			}
			if f.Commit() != 0 {
				c.Last, c.Checksum = from, f.Checksum()
				commits = append(commits, c)
				c.First = from + 1
			}
		}
		if err := errors.Join(err, t.queue.stage(b)); err != nil {
			t.queue.discard()
			return err
		}
	}
	t.observer.Saw(commits)
	t.queue.publish(commits)
	return nil
}

// Backlog says what waits in the queue.
func (t *Tap) Backlog() Backlog { return t.queue.backlog() }

// Next writes the pages of the oldest commit in the queue to dst, and drops it.
func (t *Tap) Next(dst overlay.Target) (Commit, error) { return t.queue.next(dst) }

func (t *Tap) end() {
	if !t.ended {
		t.ended = true
		close(t.stop)
	}
}

// Close lets go of the database, and drops the queue.
func (t *Tap) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.end()
	if t.shm != nil {
		if errors.Is(t.err, errReplaced) || errors.Is(t.err, errOverwritten) {
			t.abandon()
		}
		inuse.Unlock(t.shm, inuse.All)
	}
	t.disconnect()
	_, _ = t.wal.Close(), t.shm.Close() // they were only read, and may be nil
	t.queue.close()
}

func (t *Tap) disconnect() {
	t.connMu.Lock()
	defer t.connMu.Unlock()
	if t.conn != nil {
		_ = t.conn.Close() // if its checkpoint fails, the WAL stays for the next connection
		t.conn = nil
	}
}

// checkpoint copies what it can into the database, and waits for no one.
func (t *Tap) checkpoint() {
	t.connMu.Lock()
	defer t.connMu.Unlock()
	if t.conn != nil {
		_, _, _ = t.conn.WALCheckpoint("main", sqlite3.CHECKPOINT_PASSIVE) // the index shows how far it got
	}
}
