// Package walfile reads a SQLite WAL beside its database, with no trail to lean on.
// It takes no lock, and changes and creates no file.
package walfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/formats/wal"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/rowdiff"
)

// WAL is a log and its database file.
type WAL struct {
	log, db *os.File
	opened  fs.FileInfo // the database file
	header  wal.Header
	frames  []frame // all that the file has room for
	end     ending
}

// Open finds the committed part of the log at path, which must be its database's name followed by -wal.
func Open(path string) (_ *WAL, err error) {
	database, named := strings.CutSuffix(path, "-wal")
	if !named {
		return nil, fault.Usagef("%s is a WAL, which can be read only beside its database; name it as the database's file followed by -wal", path)
	}
	w := &WAL{}
	defer func() {
		if err != nil {
			w.Close()
		}
	}()
	if w.log, err = os.Open(path); err != nil {
		return nil, err
	}
	if w.db, err = os.Open(database); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s holds only the pages that changed, and its database %s is missing; put the two side by side", path, database)
	} else if err != nil {
		return nil, err
	}
	if w.opened, err = w.db.Stat(); err != nil {
		return nil, err
	}
	if err = w.scan(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return w, nil
}

// Close closes both files.
func (w *WAL) Close() {
	_, _ = w.log.Close(), w.db.Close() // they were only read
}

// Latest returns the database as of the log's last commit. Call Still after reading it.
func (w *WAL) Latest() *io.SectionReader {
	v := &view{WAL: w, latest: map[uint32]uint32{}}
	for i, f := range w.frames[:w.end.committed] {
		v.latest[f.page] = uint32(i + 1)
	}
	return v.reader(w.end.committed)
}

// Still returns an error if a checkpoint has written to the database file since Open.
func (w *WAL) Still() error {
	now, err := w.db.Stat()
	if err == nil && (now.Size() != w.opened.Size() || !now.ModTime().Equal(w.opened.ModTime())) {
		return w.moved()
	}
	return err
}

func (w *WAL) moved() error {
	return fault.Busyf("%s was checkpointed while it was being read; copy it and its -wal file, and read the copies", w.db.Name())
}

// Read emits each committed transaction as rows, numbered from 1, says on
// standard error what the log cannot tell and where it ends, and closes the files.
func (w *WAL) Read(report *say.Reporter, emit func(*record.Record) error) error {
	defer w.Close()
	if err := w.checkDatabase(); err != nil {
		return err
	}
	lost, err := w.overwritten()
	if err != nil {
		return err
	}
	r := reading{say: report, WAL: w, emit: emit, differ: rowdiff.New(""), area: filepath.Base(w.db.Name()),
		before: view{WAL: w, latest: map[uint32]uint32{}, lost: lost}}
	overwritten := len(lost)
	for first, i := 0, 0; i < w.end.committed; i++ {
		if f := w.frames[i]; f.padding {
			first = i + 1
		} else if f.commit != 0 {
			if err := r.transaction(first, i+1); err != nil {
				return err
			}
			first = i + 1
		}
	}
	return r.account(overwritten)
}

func (w *WAL) checkDatabase() error {
	start := make([]byte, sqlitefile.HeaderSize)
	n, err := w.db.ReadAt(start, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	} else if n == 0 {
		return nil
	}
	h, err := sqlitefile.ParseHeader(start[:n])
	if err != nil {
		return fmt.Errorf("%s: %w; put a sound, unencrypted copy of the database beside the WAL", w.db.Name(), err)
	} else if len(w.frames) > 0 && h.PageSize != w.header.PageSize {
		return fault.Damagedf("%s has pages of %d bytes and %s of %d; put the WAL beside its own database",
			w.log.Name(), w.header.PageSize, w.db.Name(), h.PageSize)
	}
	return nil
}

func (r *reading) account(overwritten int) error {
	name := r.log.Name()
	r.say.Info("%s: %s in %s", name, say.Count(r.serial, "committed transaction"), say.Count(r.end.committed, "frame"))
	if r.serial > 0 {
		r.say.Info("a WAL records no times and no users, and serials only count its commits; earlier history was checkpointed away")
	}
	if r.incomplete > 0 && overwritten > 0 {
		r.say.Warn("a checkpoint seems to have overwritten the before-images of %s in %s", say.Count(overwritten, "page"), r.db.Name())
	}
	if r.incomplete > 0 {
		r.say.Warn("rows are missing from %s; each has a gap record that says why", say.Count(r.incomplete, "transaction"))
	}
	switch account := r.end.describe(r.header.PageSize); {
	case r.end.stranded > 0:
		return fault.Damagedf("%s is damaged: %s\nSQLite would discard the %s from there on too; look for another copy of the file",
			name, account, say.Count(r.end.stranded, "commit"))
	case r.end.ordinary():
		r.say.Info("%s", account)
	default:
		r.say.Warn("%s", account)
	}
	return nil
}
