package capture

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/tap"
)

// walReader reads an area through a tap, for as long as it has a WAL.
type walReader struct {
	area *Area
	tap  *tap.Tap
	// leftover is a WAL that belongs to a file which was replaced.
	leftover fs.FileInfo
	// overwritten says that the tap saw a write that was not SQLite's, which is not logged yet.
	overwritten bool
}

// Tapped reports whether each commit is being captured.
func (w *walReader) Tapped() bool { return w.tap != nil }

// readWAL taps the database and reads it while the application goes on writing.
// The file alone may be torn by checkpoints, but every page that they write is
// also in the tap's queue, which is laid over it.
func (w *walReader) readWAL(dst *mirror) (err error) {
	a := w.area
	if err := w.checkLeftover(); err != nil {
		return err
	}
	if w.tap, err = tap.Open(a.path, a.db.Path(), a.Stamp, a.log.Settings().PollInterval, &a.watchers); err != nil {
		return a.unreadable(err)
	}
	a.watchers.tap.Store(w.tap)
	if !w.tap.Resumed || !dst.verify { // only an untouched shadow can be resumed from
		file, err := w.tap.File()
		if err == nil {
			_, err = dst.copyFrom(file)
		}
		if err != nil {
			return err
		}
	}
	if err := w.tap.Poll(); err != nil {
		return a.unreadable(err)
	}
	for range w.tap.Backlog().Commits {
		if _, err := w.tap.Next(dst); err != nil {
			return err
		}
	}
	return nil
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
	a := w.area
	began := time.Now()
	lost := w.tap.Poll()
	err := w.logQueue()
	if err == nil && lost == nil {
		a.Checked = began
		return nil
	}
	w.untap()
	if err == nil && !errors.Is(lost, tap.ErrLost) {
		return a.unreadable(lost)
	}
	return err
}

func (w *walReader) logQueue() error {
	a := w.area
	commits := w.tap.Backlog().Commits
	if commits == 0 {
		return nil
	}
	if err := a.OpenShadow(); err != nil {
		return err
	}
	defer a.discard()
	a.Stamp = ""
	defer func() { a.logging = Commit{} }()
	for range commits {
		var err error
		if a.logging, err = w.tap.Next(a.after); err != nil {
			return err
		}
		if err := a.logChange(a.logging.Seen, false, true); err != nil {
			return err
		}
		if err := a.log.Yield(a); err != nil {
			return err
		}
	}
	return nil
}

// Finish logs the tap's last commits and closes it, leaving a stamp that spares the next reader a comparison.
func (w *walReader) Finish() error {
	a := w.area
	if w.tap == nil {
		return nil
	}
	defer w.untap()
	began := time.Now()
	since := w.tap.Finish()
	if err := w.logQueue(); err != nil {
		return err
	}
	a.Stamp = since
	if since != "" {
		a.Checked = began
	}
	return nil
}

// untap lets go of the database at once.
func (w *walReader) untap() {
	a := w.area
	if w.tap != nil {
		a.watchers.tap.Store(nil)
		w.tap.Close()
		w.leftover, w.overwritten, w.tap = w.tap.Leftover(), w.overwritten || w.tap.Overwritten(), nil
	}
}
