package tap

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"afterlook/formats/wal"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/conn"
)

var (
	// ErrOverwritten ends a tap whose file holds something that no commit put there.
	ErrOverwritten = fmt.Errorf("%w: something other than SQLite wrote to the file", ErrLost)

	errReplaced = fmt.Errorf("%w: the file was replaced or deleted", ErrLost)
)

// watch is what the tap last saw of the database file while it was joined, or else at its start.
type watch struct {
	info  fs.FileInfo
	index wal.Index // read before info
}

func (w watch) matches(info fs.FileInfo) bool {
	return info.Size() == w.info.Size() && info.ModTime().Equal(w.info.ModTime())
}

func (t *Tap) fileUnchanged() bool {
	info, err := t.file.Stat()
	return err == nil && t.watch.matches(info)
}

// awaitRemover gives whoever has just deleted or moved the database a moment to do the same to
// its WAL: "rm app.db*" fails if a file that the shell listed is gone. A new file under the name ends the wait.
func (t *Tap) awaitRemover() {
	const patience = 100 * time.Millisecond
	for stillNamed(t.log.file) && disk.StampAt(t.path) == "" {
		info, err := t.file.Stat()
		if err != nil || disk.SinceChange(info).Abs() > patience {
			return
		}
		time.Sleep(shortPause)
	}
}

// checkFile notices when the database is replaced, and, while joined, when it changes in any way but by a checkpoint.
func (t *Tap) checkFile() error {
	info, err := os.Stat(t.path)
	if err != nil || !os.SameFile(info, t.watch.info) {
		return errReplaced
	}
	x, last := t.locks.index, t.watch
	if x != nil {
		t.watch = watch{info, x.header}
	}
	if last.matches(info) {
		return nil
	}
	if conn.Checksummed(t.file) != t.checksummed {
		return fmt.Errorf("%w: page checksums were turned on or off", ErrLost)
	}
	if x == nil {
		return nil
	}
	now := *x // the file may have changed after the look read the index
	if !now.read() || checkpointed(last.index, x.header) || checkpointed(last.index, now.header) {
		return nil
	}
	if !stillNamed(t.log.file) { // by an application whose locks we cannot see, as it closed
		return errOverrun
	}
	// It may only have been touched. The contents will tell, apart from the pages that the WAL hides.
	if t.log.written == nil {
		t.log.written = map[uint32]bool{}
		t.queue.withhold(true)
		for frame := x.header.Backfilled + 1; frame <= t.log.at.Frames; frame++ {
			f, _ := t.log.frameHeader(t.log.at, frame) // page 0 excuses nothing
			t.log.written[f.Page()] = true
		}
	}
	return nil
}

// checkpointed reports whether a checkpoint may have written to the database between two states of its index.
func checkpointed(was, now wal.Index) bool {
	if was.Attempted > was.Backfilled {
		return true
	} else if now.Salt != was.Salt {
		was = wal.Index{}
	}
	return now.Attempted != was.Attempted || now.Backfilled != was.Backfilled
}

// Recheck decides about a Disturbed file by comparing it with state, which must have every commit that Next can give.
// If only its times changed, the tap goes on. Otherwise it ends with ErrOverwritten. yield is called as the work proceeds.
func (t *Tap) Recheck(state *io.SectionReader, yield func() error) error {
	const chunk = 256 << 10
	info, err := t.file.Stat()
	if err != nil {
		return err
	}
	size := int64(max(conn.PageSize(state), 512))
	have, want := make([]byte, chunk), make([]byte, chunk)
	differs := func(page uint32) bool {
		_ = t.Poll() // a page that a checkpoint has just written is in the queue by now
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.err == nil && !t.log.written[page] {
			t.err = ErrOverwritten
			t.locks.release()
		}
		return t.err != nil
	}
	for off := int64(0); off < state.Size(); off += chunk {
		if err := errors.Join(overlay.ReadPadded(state, want, off), overlay.ReadPadded(t.file, have, off), yield()); err != nil {
			return err
		}
		for at := int64(0); at < min(chunk, state.Size()-off); at += size {
			if !bytes.Equal(have[at:at+size], want[at:at+size]) && differs(uint32((off+at)/size+1)) {
				return nil
			}
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.look()
	// A write that came during the comparison has to be looked at again.
	if x := t.locks.index; t.err == nil && (x == nil || t.watch.matches(info) || x.header.Backfilled > 0 && t.clock.busy()) {
		t.log.written = nil
		t.queue.withhold(false)
	}
	return nil
}
