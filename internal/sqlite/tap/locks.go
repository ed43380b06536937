package tap

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"afterlook/internal/base/inuse"
	"afterlook/internal/sqlite/conn"
)

// exclusiveAfter is at how many looks running, a short pause apart, another process must be seen to want
// the file to itself. An ordinary connection looks the same for a moment, as it opens and as it closes.
const exclusiveAfter = 80

// locks is a tap's place among the application's connections. It has three states:
//
//  1. Apart: no lock at all.
//  2. Anchored: the shared lock on the database, so that the WAL is not removed. This is all that
//     can be had while the WAL holds frames that no connection has indexed.
//  3. Joined: that, the index, and one of its read locks.
type locks struct {
	policy    Locking
	file      *os.File
	log       *logReader
	anchored  bool
	index     *index // nil unless joined
	alone     bool   // joined, and no other connection was seen at the last look
	wanted    int    // at how many looks running another process has been seen to want the file to itself
	exclusive bool
}

// settle joins at the start, and meanwhile finds out whether the application would mind.
func (l *locks) settle() error {
	if err := l.log.open(); err != nil {
		return err
	}
	for {
		if err := errors.Join(l.join(), l.makeWay()); err != nil || l.wanted == 0 {
			return err
		}
		time.Sleep(shortPause)
	}
}

// join takes as many of the locks as the policy and the other connections allow.
func (l *locks) join() error {
	if l.index != nil || l.policy == Never {
		return nil
	}
	inUse := conn.IndexInUse(l.file.Name())
	if !inUse && l.policy == Beside {
		return nil
	}
	if !l.anchored {
		if !l.anchor() {
			return nil
		}
		if conn.Mode(l.file.Name()) != conn.WAL { // there, this lock would hold up commits
			return fmt.Errorf("%w: the database has left WAL mode", ErrLost)
		}
	}
	if l.log.file != nil && !stillNamed(l.log.file) {
		return nil // the scan has to finish with that one first
	}
	if !inUse {
		if info, err := os.Stat(l.log.path); err == nil && info.Size() > 0 {
			return nil
		}
		if conn.CreateSidecar(l.file.Name(), "-wal") != nil || conn.CreateSidecar(l.file.Name(), "-shm") != nil {
			l.leave() // the application could not use files of ours, so it must be left to make and remove its own
			l.policy = Beside
			return nil //nolint:nilerr // the WAL can still be read
		}
	}
	if err := l.log.open(); err != nil || l.log.file == nil {
		return err
	}
	l.index = openIndex(l.file.Name()+"-shm", func() bool {
		info, err := l.log.file.Stat()
		return err == nil && info.Size() == 0 && !inuse.OpenForWriting(l.log.file)
	})
	return nil
}

// anchor takes the shared lock on the database, unless a writer is waiting to have it alone.
func (l *locks) anchor() bool {
	l.anchored = l.anchored || inuse.LockHeld(l.file, inuse.Pending) == inuse.Unlocked && inuse.TryLock(l.file, inuse.Shared, inuse.Connection)
	return l.anchored
}

// confirm, called after a join and a scan, gives the index up again unless it has every commit that the scan found.
func (l *locks) confirm() bool {
	x, at := l.index, l.log.at
	for deadline := time.Now().Add(busyFor); x != nil; time.Sleep(shortPause) {
		writing := x.writing()
		if x.read() && (at.Frames == 0 || x.header.Salt == at.Salt && x.header.Frames >= at.Frames) {
			return true
		}
		if !writing || time.Now().After(deadline) {
			l.closeIndex()
			break
		}
	}
	return false
}

// follow queues the commits that the index has, and takes the read lock that suits it. It gives up an index that cannot be read.
func (l *locks) follow() error {
	x := l.index
	for atFront := false; ; atFront = true {
		if !x.read() {
			l.closeIndex()
			return nil
		}
		if err := l.log.copyIndexed(x.header); err != nil {
			return err
		}
		switch {
		case !x.spent():
			if atFront {
				inuse.Unlock(x.file, readLock(front))
			}
			x.pin()
		case atFront:
			x.moveTo(front)
		case x.slot != front && inuse.TryLock(x.file, inuse.Shared, readLock(front)):
			continue // frames checkpointed before we got the front are protected only by the pin
		}
		return nil
	}
}

// makeWay lets go for an application that does not share the index: one in
// locking_mode=EXCLUSIVE, which waits for our lock, or one whose locks we cannot see.
func (l *locks) makeWay() error {
	if l.policy == Never {
		return nil
	}
	x, locked := l.index, inuse.LockHeld(l.file, inuse.Database) != inuse.Unlocked
	var indexed bool
	if x != nil {
		indexed = inuse.LockHeld(x.file, openLock) != inuse.Unlocked
	} else if locked {
		indexed = conn.IndexInUse(l.file.Name())
	}
	// If it set that mode before its first read it never opens the index. If after, it waits at the pending byte.
	switch {
	case !locked || !l.anchored && (indexed || !stillNamed(l.log.file)),
		indexed && inuse.LockHeld(l.file, inuse.Pending) == inuse.Unlocked:
		l.wanted = 0
	case l.wanted < exclusiveAfter:
		l.wanted++
	default:
		l.leave()
		l.policy, l.exclusive, l.wanted = Never, true, 0
	}
	l.alone = l.index != nil && !locked && !indexed
	if !l.alone {
		return nil
	}
	if !stillNamed(l.log.file) || !stillNamed(x.file) {
		return fmt.Errorf("%w: its -wal or -shm file was deleted", ErrLost)
	}
	// A connection that has just come holds the write lock until the index has its commit.
	if before := x.header; l.log.hasNews() && !x.writing() && x.read() && x.header == before {
		l.closeIndex()
	}
	return nil
}

// unused reports whether nobody else has the WAL open, even without a lock.
func (l *locks) unused() bool {
	return l.index != nil && stillNamed(l.index.file) && stillNamed(l.log.file) && inuse.LockHeld(l.file, inuse.Database) == inuse.Unlocked &&
		inuse.LockHeld(l.index.file, inuse.All) == inuse.Unlocked && !inuse.OpenForWriting(l.log.file)
}

// removeSidecars removes a WAL that is spent and unused, under the lock that keeps new connections from opening it.
func (l *locks) removeSidecars() {
	x := l.index
	if !l.unused() || !x.read() || !x.spent() || !inuse.TryLock(l.file, inuse.Exclusive, inuse.Connection) {
		return
	}
	l.anchored = true
	if inuse.TryLock(x.file, inuse.Exclusive, openLock) && x.read() && x.spent() && !l.log.beyond(x.header) {
		if stillNamed(x.file) && stillNamed(l.log.file) {
			_, _ = os.Remove(x.file.Name()), os.Remove(l.log.path) // one that stays does no harm
		}
	}
}

// release drops the locks that hold anything back. It keeps the index open, for Close.
func (l *locks) release() {
	if l.index != nil {
		inuse.Unlock(l.index.file, readLocks)
		l.index.slot = noSlot
	}
	if l.anchored {
		inuse.Unlock(l.file, inuse.All)
	}
	l.anchored, l.alone = false, false
}

func (l *locks) closeIndex() {
	if l.index != nil {
		l.index.close()
	}
	l.index, l.alone = nil, false
}

func (l *locks) leave() {
	l.closeIndex()
	l.release()
}

// stillNamed reports whether an open file, which may be nil, is the one that has its name.
func stillNamed(f *os.File) bool {
	open, err := f.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(f.Name())
	return !errors.Is(err, fs.ErrNotExist) && (err != nil || os.SameFile(open, named))
}

// Connected reports whether any connection has the WAL database at path open.
func Connected(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	return inuse.LockHeld(f, inuse.Connection) != inuse.Unlocked
}
