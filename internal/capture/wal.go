package capture

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/tap"
)

// Commit is one transaction of a database, as it was seen.
type Commit = tap.Commit

// maxTaps is how many idle databases can be kept tapped, at three descriptors each, with room left for shadows and scratch files.
var maxTaps = sync.OnceValue(func() int {
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) != nil {
		return 0
	}
	return int(min(files.Cur, 1<<20)) / 5
})

// walReader reads an area through a tap, for as long as it has a WAL.
type walReader struct {
	area   *Area
	tap    *tap.Tap
	shared atomic.Pointer[tap.Tap] // the same, for other goroutines
	// leftover is a WAL that belongs to a file which was replaced.
	leftover fs.FileInfo
	// overwritten says that the tap saw a write that was not SQLite's, which is not logged yet.
	overwritten bool
	// full says that the tap ended because its queue did, which is not logged yet.
	full bool
}

// Tapped reports whether each commit is being captured from a WAL.
func (w *walReader) Tapped() bool { return w.tap != nil }

// Unlocked reports whether an area's application is known, or declared, to want the file to itself.
func Unlocked(a *control.Area, settings *control.Settings) bool {
	return a.Exclusive || slices.ContainsFunc(settings.Exclusive, func(pattern string) bool {
		matched, _ := path.Match(path.Clean(pattern), a.Name) // a name need not be a sound pattern
		return matched || pattern == a.Name
	})
}

func (w *walReader) unlocked() bool { return Unlocked(&w.area.Area, w.area.log.Settings()) }

// locking says when a tap may take locks. A passing look takes none of its own accord, unless it has failed without.
func (w *walReader) locking(mode Mode, failed bool) tap.Locking {
	switch {
	case w.area.unlocked() || w.area.Kind != record.SQLite:
		return tap.Never
	case mode.Follow && tap.Running() < maxTaps() || failed:
		return tap.Always
	}
	return tap.Beside
}

// readWAL taps the database and reads it while the application goes on writing.
// The file alone may be torn by checkpoints, but every page that they write is
// also in the tap's queue, which is laid over it.
func (w *walReader) readWAL(dst *mirror, mode Mode, failed bool) (stamp string, err error) {
	a := w.area
	if err := w.checkLeftover(); err != nil {
		return "", err
	}
	options := tap.Options{Locking: w.locking(mode, failed), ScratchDir: a.db.Path(), Since: a.Stamp, Interval: a.log.Settings().PollInterval}
	if w.tap, err = tap.Open(a.path, options); err != nil {
		return "", w.tapError(err)
	}
	w.shared.Store(w.tap)
	defer func() {
		if err != nil {
			w.untap()
		}
	}()
	if !w.tap.Resumed || !dst.untouched {
		file, err := w.tap.File()
		if err == nil {
			_, err = dst.copyFrom(file)
		}
		if err != nil {
			return "", err
		}
	}
	if err := w.tap.Poll(); err != nil {
		return "", w.tapError(err)
	}
	state := w.tap.State()
	if state.Disturbed {
		return "", errChanging
	}
	a.Exclusive = a.Exclusive || state.Exclusive
	if mode.Follow || state.Joined {
		w.tap.Configure(options.Locking, a.log.Settings().MaxQueue)
	} else {
		stamp = w.tap.Finish()
		defer w.untap()
	}
	for range w.tap.Backlog().Commits {
		if _, err := w.tap.Next(dst); err != nil {
			return "", err
		}
	}
	return stamp, nil
}

func (w *walReader) tapError(err error) error {
	if errors.Is(err, tap.ErrLost) {
		return errChanging
	}
	return w.area.unreadable(w.area.ifMissing(err))
}

func (w *walReader) checkLeftover() error {
	a := w.area
	if w.leftover == nil {
		return nil
	}
	log, err := os.Stat(a.path + "-wal")
	if err == nil && os.SameFile(log, w.leftover) && !tap.Connected(a.path) {
		return fault.Busyf("%s was replaced or overwritten while its -wal file held commits, and opening it would mix the two\n"+
			"stop the application; if the file is damaged, run: dumpr --repair\n"+
			"if it is another file, and that WAL belongs to the old one, run: rm %s %s", a.Name, say.Word(a.path+"-wal"), say.Word(a.path+"-shm"))
	}
	w.leftover = nil
	return nil
}

// Drain logs each commit that the tap has seen. If the tap has lost track, it
// is closed, and the next Catch compares contents.
func (w *walReader) Drain() error {
	a, began := w.area, time.Now()
	lost := w.tap.Poll()
	state := w.tap.State()
	err := w.logQueue()
	if err == nil && state.Disturbed {
		err = w.recheck()
		lost, state = w.tap.Poll(), w.tap.State()
	}
	if err == nil && state.Exclusive && !a.Exclusive {
		a.Exclusive = true
		err = a.announceExclusive()
	}
	if err == nil && lost == nil {
		if !state.Disturbed {
			a.Checked = began
		}
		return nil
	}
	w.overwritten, w.full = errors.Is(lost, tap.ErrOverwritten), errors.Is(lost, tap.ErrFull)
	w.untap()
	if err == nil && !errors.Is(lost, tap.ErrLost) {
		return a.unreadable(lost)
	}
	return err
}

// recheck tells a file that was only touched from one that was overwritten.
func (w *walReader) recheck() error {
	a := w.area
	if err := a.OpenShadow(); err != nil {
		return err
	}
	if err := w.tap.Recheck(a.shadow.Reader(), func() error { return a.log.Yield(a) }); err != nil {
		return err
	}
	return w.logQueue()
}

func (w *walReader) logQueue() error {
	a, commits := w.area, w.tap.Backlog().Commits
	if commits == 0 {
		return nil
	}
	if err := a.OpenShadow(); err != nil {
		return err
	}
	defer a.discard()
	a.Stamp = ""
	for range commits {
		commit, err := w.tap.Next(a.after)
		if err != nil {
			return err
		}
		if err := a.logChange(commit, false, true); err != nil {
			return err
		}
		a.pace.active = commit.Seen
		if err := a.log.Yield(a); err != nil {
			return err
		}
	}
	return nil
}

// finish logs the tap's last commits and closes it, leaving a stamp that spares the next reader a comparison.
func (w *walReader) finish() error {
	if w.tap != nil && w.tap.State().Disturbed {
		if err := w.Drain(); err != nil {
			return err
		}
	}
	if w.tap == nil {
		return nil
	}
	defer w.untap()
	began := time.Now()
	stamp := w.tap.Finish()
	if err := w.logQueue(); err != nil {
		return err
	}
	w.area.Stamp = stamp
	if stamp != "" {
		w.area.Checked = began
	}
	return nil
}

// untap lets go of the database at once.
func (w *walReader) untap() {
	if w.tap != nil {
		w.shared.Store(nil)
		w.leftover, w.tap = w.tap.Close(), nil
	}
}
