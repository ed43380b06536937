package tap

import (
	"errors"
	"maps"
	"slices"

	"afterlook/formats/wal"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/conn"
)

// maxBackfill is how many pages a checkpoint of ours keeps track of. A larger WAL is left to the application.
const maxBackfill = 1 << 20

// checkpoint does what the application's last close would have done, had we not been there.
func (t *Tap) checkpoint() {
	if t.err == nil && t.log.written == nil {
		t.backfill()
		t.look()
	}
}

// backfill copies the WAL into the database if nobody else has it open. These are the steps of SQLite's passive checkpoint:
//
//  1. Take the checkpoint lock, and the front, which keeps out readers that would ignore the WAL.
//  2. Read the index, and then see that there is no reader. One that comes later
//     has all these frames in its snapshot, and so reads their pages from the WAL.
//  3. Sync the WAL, write the pages, and sync the database. A crash meanwhile is mended from the WAL.
//  4. Only then say so in the index, which lets the WAL restart.
func (t *Tap) backfill() {
	x := t.locks.index
	if x == nil || !x.read() || x.spent() || !t.locks.anchor() || !t.locks.unused() {
		return
	}
	if x.slot == front || x.slot == noSlot {
		x.pin()
	}
	checkpointLock := inuse.Byte(wal.CheckpointLock)
	if x.slot <= front || !inuse.TryLock(x.file, inuse.Exclusive, checkpointLock) {
		return
	}
	defer inuse.Unlock(x.file, checkpointLock)
	if !inuse.TryLock(x.file, inuse.Exclusive, readLock(front)) {
		return
	}
	defer inuse.Unlock(x.file, readLock(front))
	if !x.read() || x.spent() || !t.locks.unused() || t.log.beyond(x.header) {
		return
	}
	if t.writeBack(x) == nil { // otherwise the WAL stays for the next connection
		_ = x.put(wal.BackfilledAt, x.header.Frames)
	}
}

var errUndecided = errors.New("only the application knows whether its pages have checksums")

func (t *Tap) writeBack(x *index) error {
	// Each page once, as its last frame has it.
	end, last := endOf(x.header), map[uint32]uint32{}
	var pages uint32
	for frame := x.header.Backfilled + 1; frame <= end.Frames; frame++ {
		f, ok := t.log.frameHeader(end, frame)
		if !ok || f.Page() == 0 || len(last) > maxBackfill {
			return errBadFrame
		}
		last[f.Page()], pages = frame, f.Commit()
	}
	if pages == 0 || !t.log.holds(end) {
		return errBadFrame
	}
	page, size := make([]byte, end.PageSize), int64(end.PageSize)
	read := func(frame uint32) error {
		_, err := t.log.file.ReadAt(page, wal.FrameOffset(frame, end.PageSize)+wal.FrameHeaderSize)
		return err
	}
	if frame := last[1]; frame != 0 {
		err := overlay.ReadPadded(t.file, page, 0)
		had := conn.RoomForChecksums(page)
		if errors.Join(err, read(frame)) != nil || had != conn.RoomForChecksums(page) {
			return errUndecided
		}
	}
	if err := errors.Join(x.put(wal.AttemptedAt, end.Frames), t.log.file.Sync()); err != nil {
		return err
	}
	var dst overlay.Target = t.file
	if t.checksummed {
		dst = checksumming{dst}
	}
	for _, number := range slices.Sorted(maps.Keys(last)) {
		if number > pages {
			break
		}
		if err := read(last[number]); err != nil {
			return err
		}
		if _, err := dst.WriteAt(page, int64(number-1)*size); err != nil {
			return err
		}
	}
	if err := dst.Truncate(int64(pages) * size); err != nil {
		return err
	}
	return t.file.Sync()
}
