package capture

import (
	"cmp"
	"errors"
	"io"
	"os"
	"time"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/sqlite/rowdiff"
)

// lockedRead bounds how long a reader's lock may hold up the commits of a rollback-journal database.
const lockedRead = 400 * time.Millisecond

// database is the kind of a SQLite database.
type database struct {
	area   *Area
	differ *rowdiff.Differ
}

func (k *database) hasWAL() bool { return conn.Mode(k.area.path) == conn.WAL }
func (k *database) forget()      { k.differ = nil }

func (*database) paging(before, after io.ReaderAt) paging {
	return paging{size: cmp.Or(conn.PageSize(after), conn.PageSize(before), flatPageSize)}
}

// rows refuses a database that has become unsound, unless t accepts it, which keeps its last good state at the head.
func (k *database) rows(t *transaction) error {
	a := k.area
	if k.differ == nil {
		k.differ = rowdiff.New(a.db.Path())
	}
	change := rowdiff.Change{Before: a.shadow.Reader(), After: a.after.Reader(), Pages: t.changed, Check: !t.accept}
	err := k.differ.Diff(change, rowdiff.Sink{Emit: t.keepRow, Label: t.claim})
	t.unsound = !t.accept && errors.Is(err, record.ErrDamaged)
	return err
}

func (k *database) suspicion(t *transaction) (what, cause string) {
	var before, after [sqlitefile.HeaderSize]byte
	err := errors.Join(overlay.ReadPadded(k.area.shadow, before[:], 0), overlay.ReadPadded(k.area.after, after[:], 0))
	was, _ := sqlitefile.ParseHeader(before[:]) // an empty file counts as zero
	now, unsound := sqlitefile.ParseHeader(after[:])
	// SQLite only raises the counters. Lower ones are what a lost file looks like once the application has made a new one.
	wentBack := now.SchemaCookie < was.SchemaCookie || !was.WAL && now.ChangeCounter < was.ChangeCounter
	// Without a WAL, each commit alters the header. A rollback may leave free pages changed, but never rows.
	noCommit := t.rows.Size() > 0 && unsound == nil && !now.WAL && before == after
	switch {
	case err == nil && wentBack && !t.accept && t.begin.Attribution == record.Unknown:
		return "was emptied, or replaced by a new or older database", "the real one was lost"
	case err == nil && noCommit || k.area.overwritten:
		return "was changed by something other than SQLite", "it is damage"
	}
	return "", ""
}

func (k *database) read(dst *mirror, f *os.File, mode Mode, waited time.Duration) (string, bool, error) {
	read := k.readUnlocked
	if waited > patience/6 && k.area.pace.read < lockedRead {
		read = k.readLocked
	}
	stamp, ok, err := read(dst, f)
	if err == nil && ok && !mode.Accept && dst.size > 0 && !conn.IsDatabase(dst) {
		err = k.area.unreadable(fault.Damagedf("it does not start as a SQLite database does"))
	}
	return stamp, ok, err
}

// readUnlocked reads a rollback-journal database without a lock, since even a
// reader's would fail the commit of an application that has no busy timeout.
// SQLite writes the file only under its exclusive lock, so a file that was free
// of that lock and of a hot journal, and did not change, is a committed state.
func (k *database) readUnlocked(dst *mirror, f *os.File) (string, bool, error) {
	if inuse.LockHeld(f, inuse.Connection) == inuse.Exclusive {
		return "", false, nil
	}
	since, _, ok, err := dst.copyFile(f)
	if err != nil || !ok || inuse.LockHeld(f, inuse.Connection) == inuse.Exclusive {
		return "", false, err
	}
	if conn.HasJournal(f.Name()) && inuse.LockHeld(f, inuse.Reserved) == inuse.Unlocked {
		return k.readLocked(dst, f) // its writer died; SQLite rolls it back for any reader
	}
	// A rollback may have come and gone since the last look at the stamp.
	info, err := f.Stat()
	return since, err == nil && disk.Stamp(info) == since && !k.hasWAL(), err
}

// readLocked reads as a SQLite reader, which holds up commits.
func (k *database) readLocked(dst *mirror, f *os.File) (string, bool, error) {
	db, err := conn.OpenBare(f.Name())
	if err != nil {
		return "", false, k.area.unreadable(err)
	}
	defer db.Close()
	if err := db.BusyTimeout(patience / 3); err != nil {
		return "", false, err
	}
	if err := conn.Classify(db.Exec("BEGIN; PRAGMA schema_version")); fault.StatusOf(err) == fault.Busy {
		return "", false, nil
	} else if err != nil {
		return "", false, k.area.unreadable(err)
	}
	since, _, ok, err := dst.copyFile(f)
	return since, ok && !k.hasWAL(), err
}
