package tap

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"time"

	"afterlook/formats/wal"
	"afterlook/internal/base/inuse"
)

const (
	front  = 0
	noSlot = -1
	// writerPatience is how long a writer may take to publish its commit in the index.
	writerPatience = time.Second
)

var (
	writeLock = inuse.Byte(wal.WriteLock)
	openLock  = inuse.Byte(wal.OpenLock)
	readLocks = inuse.Range{Start: wal.ReadLock, Len: wal.Readers}
)

func readLock(slot int) inuse.Range { return inuse.Byte(wal.ReadLock + slot) }

// index is a wal-index, the -shm file, that we have open as a connection does.
type index struct {
	file   *os.File
	slot   int       // the read lock held
	header wal.Index // as last read
}

// openIndex opens and pins an index, or returns nil if that cannot be done now. One that no
// connection has open is stale: it is made anew if mayReset says that its WAL is empty and unused.
func openIndex(path string, mayReset func() bool) *index {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil
	}
	x := &index{file: f, slot: noSlot}
	valid := inuse.LockHeld(f, openLock) == inuse.Shared
	if !valid && inuse.TryLock(f, inuse.Exclusive, openLock) && mayReset() && f.Truncate(0) == nil {
		_, err := f.WriteAt(wal.EmptyIndex(), 0)
		valid = err == nil
	}
	if valid && inuse.TryLock(f, inuse.Shared, openLock) && x.read() {
		x.pin()
	}
	if x.slot == noSlot || !x.read() {
		x.close()
		return nil
	}
	return x
}

func (x *index) close() {
	inuse.Unlock(x.file, inuse.All) // a child between fork and exec shares the descriptor
	_ = x.file.Close()              // nothing in it outlives its connections
}

// read reads the header, waiting out a writer who is changing it. It reports false if that writer died there.
func (x *index) read() bool {
	var b [wal.IndexSize]byte
	for try, writing := 1, true; try < int(writerPatience/shortPause); try++ {
		if _, err := x.file.ReadAt(b[:], 0); err != nil && !errors.Is(err, io.EOF) {
			return false
		}
		if header, ok := wal.ParseIndex(b[:]); ok {
			x.header = header
			return true
		}
		if !writing {
			return false
		}
		writing = x.writing()
		if try > 3 {
			time.Sleep(shortPause)
		}
	}
	return false
}

func (x *index) writing() bool { return inuse.LockHeld(x.file, writeLock) != inuse.Unlocked }

// spent reports whether every frame of the WAL has been checkpointed.
func (x *index) spent() bool { return x.header.Backfilled >= x.header.Frames }

// put sets one of the header's numbers.
func (x *index) put(at int, n uint32) error {
	_, err := x.file.WriteAt(binary.NativeEndian.AppendUint32(nil, n), int64(at))
	return err
}

// harmless reports whether the lock that we hold is a pin which keeps no checkpoint from finishing.
func (x *index) harmless() bool { return x.slot > front && x.header.Marks[x.slot] == wal.UnusedMark }

// pin moves to the pin that holds checkpoints back least.
func (x *index) pin() {
	if x.harmless() {
		return
	}
	// Readers take the locks from the first, so the last is the least missed.
	for slot := wal.Readers - 1; slot > front; slot-- {
		// A mark may be changed only under the exclusive lock, and stays as it is while we share the lock.
		if inuse.TryLock(x.file, inuse.Exclusive, readLock(slot)) {
			if x.put(wal.MarksAt+4*slot, wal.UnusedMark) == nil {
				x.header.Marks[slot] = wal.UnusedMark
			}
			inuse.TryLock(x.file, inuse.Shared, readLock(slot))
			x.moveTo(slot)
			return
		}
	}
	// Readers have them all. Share the newest, which holds back nothing that they do not, until one comes free.
	for slot := wal.Readers - 1; slot > front; slot-- {
		if (x.slot <= front || x.header.Marks[slot] > x.header.Marks[x.slot]) && inuse.TryLock(x.file, inuse.Shared, readLock(slot)) {
			x.moveTo(slot)
		}
	}
}

// moveTo ends the old lock only once the new one is held: with neither, the
// application could restart the WAL over frames that we have not copied.
func (x *index) moveTo(slot int) {
	if x.slot != noSlot && x.slot != slot {
		inuse.Unlock(x.file, readLock(x.slot))
	}
	x.slot = slot
}
