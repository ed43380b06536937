package tap

import (
	"fmt"
	"os"
	"strings"
	"time"

	"afterlook/formats/wal"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/inuse"
)

// A tap's stamp is the database file's stamp alone when the file holds every
// commit. Otherwise the last frame's number, salt and checksum follow it.

func frameStamp(frames uint32, salt wal.Salt, sum wal.Checksum) string {
	return fmt.Sprintf("%d %x %x%08x", frames, salt, sum[0], sum[1])
}

// Unchanged reports whether a database is as it was when Finish returned since, without connecting to it.
func Unchanged(path, since string) bool {
	// The WAL first: its commits reach the database before it is emptied.
	if log, err := os.Stat(path + "-wal"); err == nil && log.Size() > 0 {
		return false
	}
	info, err := os.Stat(path)
	return err == nil && disk.Stamp(info) == since
}

// resume, called holding a pin, skips what the stamp shows to be known.
func (t *Tap) resume(since string) error {
	x, err := t.index()
	if err != nil {
		return err
	}
	info, err := t.file.Stat()
	if err != nil {
		return err
	}
	t.watch = watch{info, x}
	file, frame, partial := strings.Cut(since, " ")
	if t.Resumed = file == disk.Stamp(info); !t.Resumed || !partial {
		return nil
	}
	var frames uint32
	_, _ = fmt.Sscan(frame, &frames) // 0 if it is not ours
	f := make(wal.Frame, wal.FrameHeaderSize)
	if t.Resumed = frames > 0 && frames <= x.Frames; t.Resumed {
		_, err := t.wal.ReadAt(f, wal.FrameOffset(frames, x.PageSize))
		t.Resumed = err == nil && f.Salt() == x.Salt && frameStamp(frames, f.Salt(), f.Checksum()) == frame
	}
	if t.Resumed {
		t.copied = wal.Index{Frames: frames, Salt: x.Salt}
	}
	return nil
}

// Finish queues the last commits, and returns a stamp for the state after them, or "" if it has none.
func (t *Tap) Finish() string {
	// If we turn out to be the last connection, closing would checkpoint, and so spoil the stamp.
	if x, ok := t.step(); ok && x.Backfilled < x.Frames && t.alone() {
		t.checkpoint()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.end()
	// At the front, the file stays still until its stamp has settled.
	still := false
	for try := 0; try < 50 && !still && t.err == nil; try++ {
		if still = inuse.TryLock(t.shm, inuse.Shared, readLock(front)); !still {
			time.Sleep(busyInterval)
		}
	}
	t.copy()
	info, err := t.file.Stat()
	if t.err == nil {
		t.err = t.checkFile()
	}
	if !still || err != nil || t.err != nil {
		return ""
	}
	if x := t.copied; x.Backfilled < x.Frames {
		return disk.SettledStamp(info) + " " + frameStamp(x.Frames, x.Salt, x.Checksum)
	}
	return disk.SettledStamp(info)
}
