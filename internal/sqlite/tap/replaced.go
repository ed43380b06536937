package tap

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/wal"
	"afterlook/internal/base/inuse"
)

var (
	errReplaced    = fmt.Errorf("%w: the file was replaced or deleted", ErrLost)
	errOverwritten = fmt.Errorf("%w: something other than SQLite wrote to the file", ErrLost)
)

// watch is what the tap last saw of the database file.
type watch struct {
	info  fs.FileInfo
	index wal.Index // read before info
}

// checkFile notices when the database changes in any way but by a checkpoint.
func (t *Tap) checkFile() error {
	info, err := os.Stat(t.path)
	if err != nil || !os.SameFile(info, t.watch.info) {
		return errReplaced
	}
	last := t.watch
	t.watch = watch{info, t.copied}
	if info.Size() == last.info.Size() && info.ModTime().Equal(last.info.ModTime()) {
		if last.index == t.copied && !stillNamed(t.shm) {
			return fmt.Errorf("%w: its -shm file was deleted", ErrLost)
		}
		return nil
	}
	was := last.index
	now, err := t.index()
	if err == nil && was.Attempted <= was.Backfilled && now.Salt == was.Salt && now.Attempted == was.Attempted && now.Backfilled == was.Backfilled {
		return errOverwritten
	}
	return err
}

func stillNamed(f *os.File) bool {
	open, err := f.Stat()
	named, _ := os.Stat(f.Name())
	return err == nil && os.SameFile(open, named)
}

// abandon disconnects from a file that is no longer the one that the WAL
// belongs to. Had we not been connected, the application's last close would have
// removed that WAL; left behind, it would corrupt the new file.
func (t *Tap) abandon() {
	inuse.Unlock(t.shm, inuse.All)
	replaced := errors.Is(t.err, errReplaced)
	if !replaced && t.spent() {
		return // an ordinary close has nothing to copy into the file, and removes the WAL if it is the last
	}
	alone := replaced && inuse.LockHeld(t.file, inuse.Connection) == inuse.Unlocked && !Connected(t.path)
	if alone {
		t.checkpoint() // into the old file, which may live on under another name
	}
	t.connMu.Lock()
	if t.conn != nil {
		_, _ = t.conn.Config(sqlite3.DBCONFIG_NO_CKPT_ON_CLOSE, true)
	}
	t.connMu.Unlock()
	t.disconnect()
	if !alone || !inuse.TryLock(t.shm, inuse.Exclusive, inuse.Byte(wal.OpenLock)) || !t.spent() {
		return
	}
	for _, f := range []*os.File{t.wal, t.shm} {
		if stillNamed(f) {
			_ = os.Remove(f.Name()) // Leftover tells of one that stays
		}
	}
}

// spent reports whether every frame of the WAL has been checkpointed.
func (t *Tap) spent() bool {
	x, err := t.index()
	return err == nil && x.Backfilled >= x.Frames
}

// Leftover returns, after Close, the WAL of a file that was replaced, if that WAL could not be removed.
func (t *Tap) Leftover() fs.FileInfo {
	if !errors.Is(t.err, errReplaced) && !errors.Is(t.err, errOverwritten) {
		return nil
	}
	if named, err := os.Stat(t.path + "-wal"); err == nil && os.SameFile(named, t.walInfo) && named.Size() > 0 {
		return named
	}
	return nil
}

// Overwritten reports, after Close, whether the tap ended because something other than SQLite wrote to the file.
func (t *Tap) Overwritten() bool { return errors.Is(t.err, errOverwritten) }

// Connected reports whether any connection has the WAL database at path open.
func Connected(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	return inuse.LockHeld(f, inuse.Connection) != inuse.Unlocked
}
