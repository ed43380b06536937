package capture

import (
	"bytes"
	"errors"
	"io"
	"os"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/conn"
)

const (
	// patience is how long a file that keeps changing is read again before it counts as busy.
	patience = 3 * time.Second
	minReads = 4
	// lockedRead bounds how long a reader's lock may hold up the commits of a rollback-journal database.
	lockedRead = 400 * time.Millisecond
)

// read makes dst hold the live file as it stood at one moment, and returns a
// stamp for that moment, or "". Without a WAL, the file has to hold still for it.
func (a *Area) read(dst *canvas, mode Mode) (string, error) {
	began := time.Now()
	for try := 1; try <= minReads || time.Since(began) < patience; try++ {
		read := a.readFlat
		if a.Kind == record.SQLite {
			if a.inWAL() {
				return "", a.readWAL(dst)
			}
			read = a.readUnlocked
			if time.Since(began) > patience/6 && a.pace.read < lockedRead {
				read = a.readLocked
			}
		}
		since, ok, err := a.withLive(dst, read)
		if err == nil && ok && a.Kind == record.SQLite && !mode.Accept && dst.size > 0 && !conn.IsDatabase(dst) {
			err = a.damaged(errors.New("it does not start as a SQLite database does"))
		}
		if err != nil || ok {
			return since, err
		}
		if err := a.log.Breathe(a); err != nil {
			return "", err
		}
		time.Sleep(5 * time.Millisecond)
	}
	return "", fault.Busyf("%s is locked, or keeps changing while it is read; try again when its writer pauses", a.Name)
}

// reader is one try at a steady read.
type reader func(dst *canvas, f *os.File) (since string, ok bool, err error)

func (a *Area) withLive(dst *canvas, read reader) (string, bool, error) {
	f, err := os.Open(a.path)
	if errors.Is(err, os.ErrNotExist) {
		return "", false, &missingFile{a.Name}
	} else if err != nil {
		return "", false, err
	}
	defer f.Close()
	return read(dst, f)
}

// readOnce paints the file, and reports whether its stamp proves that nothing wrote to it meanwhile.
func (a *Area) readOnce(dst *canvas, f *os.File) (since string, size int64, ok bool, err error) {
	info, err := f.Stat()
	if err != nil {
		return "", 0, false, err
	}
	since = disk.SettledStamp(info)
	began := time.Now()
	if _, err := a.paint(dst, io.NewSectionReader(f, 0, info.Size())); err != nil {
		return "", 0, false, err
	}
	a.pace.read = time.Since(began)
	if info, err = f.Stat(); err != nil {
		return "", 0, false, err
	}
	return since, info.Size(), disk.Stamp(info) == since, nil
}

// readFlat also accepts the start of a file that only grows, if a second reading agrees.
func (a *Area) readFlat(dst *canvas, f *os.File) (string, bool, error) {
	since, size, ok, err := a.readOnce(dst, f)
	if err != nil || ok || size <= dst.size {
		return since, ok, err
	}
	if differed, err := a.paint(dst, io.NewSectionReader(f, 0, dst.size)); err != nil || differed {
		return "", false, err
	}
	return "", true, dst.Truncate(a.wholeRecords(dst))
}

// wholeRecords is how much of a growing file ends with a record.
func (a *Area) wholeRecords(dst *canvas) int64 {
	end := dst.size
	switch a.Kind {
	case record.Fixed:
		end -= end % int64(a.Length)
	case record.CSV, record.JSONL:
		tail := make([]byte, min(end, paintSize))
		if overlay.ReadPadded(dst, tail, end-int64(len(tail))) == nil {
			if at := bytes.LastIndexByte(tail, '\n') + 1; at > 0 {
				if at < len(tail) && tail[at] == 0 { // the other half of a UTF-16 line end
					at++
				}
				end -= int64(len(tail) - at)
			}
		}
	}
	return max(end, min(a.Size, dst.size))
}

// readUnlocked reads a rollback-journal database without a lock, since even a
// reader's would fail the commit of an application that has no busy timeout.
// SQLite writes the file only under its exclusive lock, so a file that was free
// of that lock and of a hot journal, and did not change, is a committed state.
func (a *Area) readUnlocked(dst *canvas, f *os.File) (string, bool, error) {
	if inuse.LockHeld(f, inuse.Connection) == inuse.Exclusive {
		return "", false, nil
	}
	since, _, ok, err := a.readOnce(dst, f)
	if err != nil || !ok || inuse.LockHeld(f, inuse.Connection) == inuse.Exclusive {
		return "", false, err
	}
	if conn.HasJournal(a.path) && inuse.LockHeld(f, inuse.Reserved) == inuse.Unlocked {
		return a.readLocked(dst, f) // its writer died; SQLite rolls it back for any reader
	}
	// A rollback may have come and gone since the last look at the stamp.
	info, err := f.Stat()
	return since, err == nil && disk.Stamp(info) == since && !a.inWAL(), err
}

// readLocked reads as a SQLite reader, which holds up commits.
func (a *Area) readLocked(dst *canvas, f *os.File) (string, bool, error) {
	db, err := conn.OpenBare(a.path)
	if err != nil {
		return "", false, a.unreadable(err)
	}
	defer db.Close()
	if err := db.BusyTimeout(patience / 3); err != nil {
		return "", false, err
	}
	if err := conn.Classify(db.Exec("BEGIN; PRAGMA schema_version")); fault.StatusOf(err) == fault.Busy {
		return "", false, nil
	} else if err != nil {
		return "", false, a.unreadable(err)
	}
	since, _, ok, err := a.readOnce(dst, f)
	return since, ok && !a.inWAL(), err
}
