package capture

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"afterlook/internal/base/disk"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/journal"
)

const (
	// commitTime is how long a commit that is under way is waited for.
	commitTime = 150 * time.Millisecond
	// hurryAfter is how long a database's stamp is given to settle. After that its change counter has to do.
	hurryAfter = 100 * time.Millisecond
	// lockAfter is the least time for which unlocked reads are tried before one with a reader's lock.
	lockAfter = 2 * time.Second
	// longRead is the size from which commits are likely to come during a read of the whole file.
	longRead = 16 << 20
)

const (
	errNeverRests unsteady = "commits faster than it can be read, and reading it under a lock would hold up its application for longer than max-read-lock\n" +
		"to allow that, run: ctlfile set max-read-lock=10s\nto need no lock, switch the database to PRAGMA journal_mode=WAL"
	errOvertaken unsteady = "keeps changing while it is read; try again when its writer pauses, or switch it to PRAGMA journal_mode=WAL"
	errNoJournal unsteady = "is locked by an application that keeps no journal on disk, so a commit cannot be told from half a transaction\n" +
		"try again when it has let go, or have it use PRAGMA journal_mode=WAL"
)

// rollbackReader reads a database that has a rollback journal. It writes nothing and takes no lock,
// since even a reader's would fail the commit of an application that has no busy timeout. In order of choice, it reads:
//
//  1. Only the pages that the journals of the new commits name.
//  2. The whole file, between two commits.
//  3. The whole file across commits, and then the pages that their journals name.
//  4. Past an open transaction, with the old pages from its journal.
//  5. As a last resort, the whole file under a reader's lock, for no longer than max-read-lock.
//     A follower, for which nobody is waiting, puts that off for half of max-lag.
type rollbackReader struct {
	area     *Area
	journals atomic.Pointer[journal.Collector]
	from     uint32        // the change counter of the logged state
	pass     time.Duration // how long the last read of the whole file took
	// overtaken is since when commits have spoilt every read of the whole file, or zero.
	overtaken time.Time
	// wasOpen says that the logged state was read past an open transaction.
	wasOpen bool
	// unproved is the last logged moment, if it was known by less than a settled stamp and a read of the whole file.
	unproved *moment
}

// moment is a database between two commits.
type moment struct {
	stamp   string
	size    int64
	counter uint32
	settled bool
	seen    time.Time
}

func (m moment) same(other moment) bool { return m.stamp == other.stamp && m.counter == other.counter }

// between describes the database, and reports whether no transaction had written to it without having ended.
// SQLite writes the file only under its exclusive lock, and, in case we cannot see that, only while it has a hot journal.
func between(f *os.File) (moment, bool) {
	look := func() (moment, bool) {
		info, err := f.Stat()
		if err != nil {
			return moment{}, false
		}
		return moment{disk.Stamp(info), info.Size(), journal.Counter(f), disk.Settled(info), time.Now()}, true
	}
	first, ok := look()
	if !ok || lockedOut(f) || journal.Hot(f.Name()) && inuse.LockHeld(f, inuse.Reserved) == inuse.Unlocked {
		return first, false
	}
	second, ok := look()
	return first, ok && first.same(second)
}

func lockedOut(f *os.File) bool { return inuse.LockHeld(f, inuse.Connection) == inuse.Exclusive }

// await is between, but waits for a commit to end.
func await(f *os.File, patience time.Duration) (moment, bool) {
	for began := time.Now(); ; time.Sleep(200 * time.Microsecond) {
		if m, ok := between(f); ok || time.Since(began) >= patience {
			return m, ok
		}
	}
}

// current reports whether the file holds nothing new. A state that is unproved counts as new once there is time to prove it.
func (r *rollbackReader) current(info fs.FileInfo) bool {
	a, stamp := r.area, disk.Stamp(info)
	if m := r.unproved; m != nil {
		if m.stamp != stamp || time.Since(m.seen) > max(2*time.Second, 20*r.pass) {
			return false
		}
		if m.settled {
			return true
		}
		f, err := os.Open(a.path)
		if err != nil {
			return false
		}
		defer f.Close()
		now, ok := between(f)
		m.settled = ok && now.same(*m) && now.settled
		return now.same(*m)
	}
	return a.Stamp == stamp || len(a.Stamp) > len(stamp) && a.Stamp == hotStamp(stamp, a.path)
}

// hotStamp is the stamp of a database that was read past its journal, since a commit changes only the journal.
func hotStamp(stamp, path string) string { return stamp + " " + disk.StampAt(path+"-journal") }

// collector returns the area's collector of journals, starting one if need be.
func (r *rollbackReader) collector() *journal.Collector {
	if r.journals.Load() == nil {
		r.journals.Store(journal.NewCollector(r.area.path))
	}
	return r.journals.Load()
}

func (r *rollbackReader) close() {
	if c := r.journals.Swap(nil); c != nil {
		c.Close()
	}
	r.unproved = nil
}

func (r *rollbackReader) read(dst *mirror, f *os.File, mode Mode, waited time.Duration) (reading, error) {
	a := r.area
	info, err := f.Stat()
	if err != nil {
		return reading{}, err
	}
	if !mode.paced && waited < hurryAfter {
		disk.SettledStamp(info)
	}
	followed, first := a.followed != nil && os.SameFile(a.followed, info), dst.untouched
	if first {
		r.from, r.wasOpen = journal.Counter(dst), strings.Contains(a.Stamp, " ") // as a hotStamp does
	}
	wait := commitTime
	if a.Exclusive {
		wait = freeRead
	}
	now, ok := await(f, wait)
	if !ok {
		r.overtaken = time.Time{} // it rests, if only within a transaction
		return r.readPast(dst, f, mode, waited)
	}
	whole := !followed || !first || now.counter == r.from
	if !whole {
		now, err = r.patch(dst, f, r.from, nil)
		whole = errors.Is(err, errChanging)
	}
	proved := whole
	if whole {
		now, proved, err = r.readWhole(dst, f, r.mayLock(mode, waited))
	}
	if err != nil {
		return reading{}, err
	}
	r.overtaken = time.Time{}
	got := reading{single: followed && now.counter == r.from+1, unproved: &now}
	if got.single && a.Exclusive { // such an application counts only its first commit
		_, got.single = r.collector().Between(f, r.from, now.counter)
	}
	if r.collector().Forget(f, now.counter) {
		got.single = false
	}
	if proved && now.settled {
		got.stamp, got.unproved = now.stamp, nil
	}
	return got, nil
}

// mayLock reports whether a read without a lock has been tried for long enough, and one with it would be short enough.
func (r *rollbackReader) mayLock(mode Mode, waited time.Duration) bool {
	settings := r.area.log.Settings()
	if r.overtaken.IsZero() || r.area.unlocked() || r.pass >= settings.MaxReadLock {
		return false
	}
	if mode.paced {
		return time.Since(r.overtaken) >= max(lockAfter, settings.MaxLag/2)
	}
	return min(waited, time.Since(r.overtaken)) >= lockAfter
}

// readWhole reports whether the file held still throughout, so that the result owes nothing to journals.
func (r *rollbackReader) readWhole(dst *mirror, f *os.File, mayLock bool) (now moment, still bool, err error) {
	limit := r.area.log.Settings().MaxReadLock
	lock := mayLock && lockShared(f)
	if lock {
		dst.deadline = time.Now().Add(limit)
		defer func() { dst.deadline = time.Time{} }()
		defer inuse.Unlock(f, inuse.Connection)
	} else if max(dst.size, r.area.Size) > longRead || r.pass > hurryAfter {
		defer r.collector().Watch(f)()
	}
	wait := commitTime
	if lock {
		wait = 0
	}
	start, ok := await(f, wait)
	if !ok {
		return now, false, errChanging
	}
	began := time.Now()
	written, err := dst.copyFrom(io.NewSectionReader(f, 0, start.size))
	r.pass = time.Since(began)
	if err != nil {
		return now, false, err
	}
	if now, ok = between(f); ok && now.same(start) {
		return start, true, nil
	}
	err = errChanging
	if !lock && written.listed() {
		// What differed is read again too: it may be from a transaction that was rolled back.
		now, err = r.patch(dst, f, start.counter, written)
	}
	if !errors.Is(err, errChanging) {
		return now, false, err
	}
	if r.overtaken.IsZero() {
		r.overtaken = began
	}
	if r.pass >= limit {
		return now, false, errNeverRests
	}
	return now, false, errOvertaken
}

// lockShared takes a reader's lock as SQLite does, without getting in before a writer who is waiting.
func lockShared(f *os.File) bool {
	for began := time.Now(); time.Since(began) < commitTime; time.Sleep(200 * time.Microsecond) {
		if inuse.LockHeld(f, inuse.Pending) == inuse.Unlocked && inuse.TryLock(f, inuse.Shared, inuse.Connection) {
			return true
		}
	}
	return false
}

// patch brings dst, which is right but for some extents and the commits since a value of the change counter, up to a moment between commits.
func (r *rollbackReader) patch(dst *mirror, f *os.File, from uint32, doubted extents) (moment, error) {
	const tries = 5
	for range tries {
		start, ok := await(f, commitTime)
		if !ok || start.counter-from > 1<<16 {
			break
		}
		changes, ok := r.collector().Between(f, from, start.counter)
		if !ok {
			break
		}
		wanted := slices.Clone(doubted)
		for _, page := range changes.Pages {
			wanted = append(wanted, extent{(int64(page) - 1) * changes.PageSize, int64(page) * changes.PageSize})
		}
		wanted = append(wanted, extent{min(int64(changes.Kept)*changes.PageSize, dst.size), start.size})
		written, err := dst.copyExtents(io.NewSectionReader(f, 0, start.size), wanted)
		if err != nil {
			return start, err
		}
		if now, ok := between(f); ok && now.same(start) {
			return start, nil
		}
		if !written.listed() {
			break
		}
		doubted = append(doubted, written...)
	}
	return moment{}, errChanging
}

// readPast reads a database whose transaction is open, or whose application keeps it locked.
func (r *rollbackReader) readPast(dst *mirror, f *os.File, mode Mode, waited time.Duration) (reading, error) {
	a, locked := r.area, lockedOut(f)
	if locked && !journal.Exists(a.path) {
		if err := a.refuseUnjournalled(mode, waited); err != nil {
			return reading{}, err
		}
	}
	a.Exclusive = a.Exclusive || locked && keepsLock(f)
	stamp, err := dst.copyFile(f)
	if err != nil {
		return reading{}, err
	}
	return pastJournal(dst, f, stamp)
}

// refuseUnjournalled is for a database that is locked and has no journal. It lets it pass only if the operator has insisted for a while.
func (a *Area) refuseUnjournalled(mode Mode, waited time.Duration) error {
	if !mode.Accept || waited < lockAfter {
		return errNoJournal
	}
	a.log.Warn("%s is locked by an application that keeps no journal on disk, so it is taken as it stands, even if that is half a transaction", a.Name)
	return nil
}

// keepsLock reports whether a database stays locked after a commit, as it does under locking_mode=EXCLUSIVE.
// Its application may go on committing meanwhile, but unlike any other it does not raise the change counter.
func keepsLock(f *os.File) bool {
	counter := journal.Counter(f)
	if !journal.Finished(f.Name()) {
		return false
	}
	_, free := await(f, commitTime)
	return !free && journal.Finished(f.Name()) && journal.Counter(f) == counter
}

// pastJournal takes any open transaction out of dst, which was read from f while that had a stamp.
func pastJournal(dst overlay.Target, f *os.File, stamp string) (reading, error) {
	got := reading{stamp: hotStamp(stamp, f.Name())}
	hot, err := journal.ReadPast(f.Name(), dst)
	if !hot {
		got.stamp = stamp
	}
	if info, statErr := f.Stat(); errors.Is(err, journal.ErrEnded) || statErr != nil || disk.Stamp(info) != stamp {
		err = errChanging
	}
	return got, err
}
