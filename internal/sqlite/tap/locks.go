package tap

import (
	"time"

	"afterlook/formats/wal"
	"afterlook/internal/base/inuse"
)

const (
	front = 0

	busyInterval = time.Millisecond       // between looks while commits are arriving
	busyFor      = 100 * time.Millisecond // after the last of them
	// largeWAL is where the tap stops trusting the application's checkpoints to bound the WAL.
	largeWAL   = 64 << 20
	forceEvery = 250 * time.Millisecond
)

func readLock(slot int) inuse.Range { return inuse.Byte(wal.ReadLock + slot) }

// run keeps the tap's lock out of the application's way until the tap ends.
func (t *Tap) run(interval time.Duration) {
	var last wal.Index
	active, forced := time.Now(), time.Now()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-t.stop:
			return
		case <-timer.C:
		}
		x, ok := t.step()
		if !ok {
			return
		}
		grew := x.Frames != last.Frames || x.Salt != last.Salt
		if grew {
			last, active = x, time.Now()
		}
		busy := time.Since(active) < busyFor
		large := wal.FrameOffset(x.Frames, x.PageSize) > largeWAL
		switch {
		case x.Backfilled >= x.Frames:
		case x.Attempted == x.Frames && t.awaitCheckpoint():
		case large && busy && time.Since(forced) > forceEvery:
			t.force()
			forced = time.Now()
		case !busy && time.Since(forced) > forceEvery && t.alone():
			// The application's last close would have done this, had we not been there.
			t.checkpoint()
			forced = time.Now()
		}
		if busy {
			timer.Reset(min(busyInterval, interval))
		} else {
			timer.Reset(interval)
		}
	}
}

// alone reports whether the tap is the only connection.
func (t *Tap) alone() bool {
	return t.Poll() == nil && inuse.LockHeld(t.file, inuse.Connection) == inuse.Unlocked
}

// step queues new commits and takes the lock that suits the WAL's state.
func (t *Tap) step() (wal.Index, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended {
		return wal.Index{}, false
	}
	t.copy()
	x := t.copied
	switch {
	case t.err != nil:
	case x.Backfilled < x.Frames:
		t.pin(x)
	case t.slot != front && inuse.TryLock(t.shm, inuse.Shared, readLock(front)):
		t.settleAtFront()
	}
	if t.err == nil {
		t.err = t.checkFile()
	}
	if t.err != nil { // nothing more will be copied, so nothing is worth holding back
		inuse.Unlock(t.shm, inuse.All)
	}
	return t.copied, t.err == nil
}

// pin moves to the pin that holds checkpoints back least.
func (t *Tap) pin(x wal.Index) {
	tried := [wal.Readers]bool{front: true}
	for range wal.Readers - 1 {
		best := -1
		for slot := wal.Readers - 1; slot > front; slot-- {
			if !tried[slot] && (best < 0 || x.Marks[slot] > x.Marks[best]) {
				best = slot
			}
		}
		if t.slot > front && x.Marks[t.slot] >= x.Marks[best] {
			return
		}
		tried[best] = true
		if inuse.TryLock(t.shm, inuse.Shared, readLock(best)) {
			t.moveTo(best)
			return
		}
	}
}

// moveTo ends the old lock only once the new one is held: with neither, the
// application could restart the WAL over frames that we have not copied.
func (t *Tap) moveTo(slot int) {
	if t.slot >= 0 {
		inuse.Unlock(t.shm, readLock(t.slot))
	}
	t.slot = slot
}

// settleAtFront, called holding a pin and the front, keeps one of them.
func (t *Tap) settleAtFront() {
	// Frames checkpointed before we got the front are protected only by the pin.
	t.copy()
	if t.err == nil && t.copied.Backfilled >= t.copied.Frames {
		t.moveTo(front)
	} else {
		inuse.Unlock(t.shm, readLock(front))
	}
}

// awaitCheckpoint, if a checkpoint is running, queues for the front behind it. The
// application's next commit follows within microseconds, and restarts the WAL only if the pin has gone by then.
func (t *Tap) awaitCheckpoint() bool {
	if inuse.LockHeld(t.shm, readLock(front)) != inuse.Exclusive || inuse.WaitLock(t.shm, inuse.Shared, readLock(front)) != nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.ended && t.slot != front {
		t.settleAtFront()
	}
	return true
}

// force bounds a WAL whose application never checkpoints, or whose writers
// never pause together. Only here does the tap take the write lock, for the
// last few frames, and only when no reader would make that futile.
func (t *Tap) force() {
	before, ok := t.step()
	if !ok {
		return
	}
	t.checkpoint()
	after, ok := t.step()
	if !ok || after.Salt != before.Salt || after.Backfilled >= after.Frames || after.Backfilled < before.Frames {
		return
	}
	t.checkpoint()
	write := inuse.Byte(wal.WriteLock)
	for deadline := time.Now().Add(forceEvery); !inuse.TryLock(t.shm, inuse.Exclusive, write); time.Sleep(20 * time.Microsecond) {
		if time.Now().After(deadline) {
			return
		}
	}
	defer inuse.Unlock(t.shm, write)
	t.checkpoint()
	t.step()
}
