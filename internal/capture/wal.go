package capture

import (
	"errors"
	"fmt"
	"os"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/sqlite/tap"
)

// inWAL reports whether SQLite would open the file with a WAL.
func (a *Area) inWAL() bool {
	if a.Kind != record.SQLite {
		return false
	}
	f, err := os.Open(a.path)
	if err != nil {
		return false
	}
	defer f.Close()
	const readVersion = 19
	var version [1]byte
	if _, err := f.ReadAt(version[:], readVersion); err != nil || !conn.IsDatabase(f) {
		return false
	}
	log, err := os.Stat(a.path + "-wal")
	return version[0] == 2 || err == nil && log.Size() > 0
}

// readWAL taps the database and reads it while the application goes on writing.
// The file alone may be torn by checkpoints, but every page that they write is
// also in the tap's queue, which is laid over it.
func (a *Area) readWAL(dst *canvas) (err error) {
	if err := a.checkLeftover(); err != nil {
		return err
	}
	if a.tap, err = tap.Open(a.path, a.db.Path(), a.Stamp, a.log.Settings().PollInterval, &a.watchers); err != nil {
		return a.unreadable(err)
	}
	a.watchers.tap.Store(a.tap)
	if !a.tap.Resumed || !dst.verify { // only an untouched shadow can be resumed from
		file, err := a.tap.File()
		if err == nil {
			_, err = a.paint(dst, file)
		}
		if err != nil {
			return err
		}
	}
	if err := a.tap.Poll(); err != nil {
		return a.unreadable(err)
	}
	for range a.tap.Backlog().Commits {
		if _, err := a.tap.Next(dst); err != nil {
			return err
		}
	}
	return nil
}

func (a *Area) unreadable(err error) error {
	if fault.StatusOf(err) == fault.Damaged {
		return a.damaged(err)
	}
	return fmt.Errorf("%s: %w", a.Name, err)
}

func (a *Area) checkLeftover() error {
	if a.leftover == nil {
		return nil
	}
	log, err := os.Stat(a.path + "-wal")
	if err == nil && os.SameFile(log, a.leftover) && !tap.Connected(a.path) {
		return fault.Busyf("%s was replaced or overwritten while its -wal file held commits, and opening it would mix the two\n"+
			"stop the application; if the file is damaged, run: dumpr --repair\n"+
			"if it is another file, and that WAL belongs to the old one, run: rm %s %s", a.Name, say.Word(a.path+"-wal"), say.Word(a.path+"-shm"))
	}
	a.leftover = nil
	return nil
}

// Drain logs each commit that the tap has seen. If the tap has lost track, it
// is closed, and the next Catch compares contents.
func (a *Area) Drain() error {
	began := time.Now()
	lost := a.tap.Poll()
	err := a.logQueue()
	if err == nil && lost == nil {
		a.Checked = began
		return nil
	}
	a.untap()
	if err == nil && !errors.Is(lost, tap.ErrLost) {
		return a.unreadable(lost)
	}
	return err
}

func (a *Area) logQueue() error {
	commits := a.tap.Backlog().Commits
	if commits == 0 {
		return nil
	}
	if err := a.OpenShadow(); err != nil {
		return err
	}
	defer a.drop()
	a.Stamp = ""
	defer func() { a.logging = Commit{} }()
	for range commits {
		var err error
		if a.logging, err = a.tap.Next(a.after); err != nil {
			return err
		}
		if err := a.commit(a.logging.Seen, false, true); err != nil {
			return err
		}
		if err := a.log.Breathe(a); err != nil {
			return err
		}
	}
	return nil
}

// Finish logs the tap's last commits and closes it, leaving a stamp that spares the next reader a comparison.
func (a *Area) Finish() error {
	if a.tap == nil {
		return nil
	}
	defer a.untap()
	began := time.Now()
	since := a.tap.Finish()
	if err := a.logQueue(); err != nil {
		return err
	}
	a.Stamp = since
	if since != "" {
		a.Checked = began
	}
	return nil
}

// untap lets go of the database at once.
func (a *Area) untap() {
	if a.tap != nil {
		a.watchers.tap.Store(nil)
		a.tap.Close()
		a.leftover, a.overwritten, a.tap = a.tap.Leftover(), a.overwritten || a.tap.Overwritten(), nil
	}
}
