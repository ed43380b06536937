// Package inspect reports how an area uses its space, and decodes single pages.
package inspect

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/capture/writer"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/sqlite/rowdiff"
	"afterlook/internal/sqlite/walfile"
	"afterlook/internal/store"
)

// Options say what to print.
type Options struct {
	Page *int64 // the page to decode; nil for the report on space
	JSON bool
}

// inspection holds its output back until the image is known to have stood still.
type inspection struct {
	Options
	area *control.Area
	out  bytes.Buffer
}

// Run inspects the live file, with its WAL, taking no lock. If the application
// writes to the file meanwhile, it logs pending changes and inspects the shadow.
func Run(db *store.DB, typed string, options Options, out io.Writer) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	in := inspection{Options: options}
	if in.area, err = db.FindArea(c, typed); err != nil {
		return err
	}
	path, err := db.AreaPath(in.area.Name)
	if err != nil {
		return err
	}
	if err = in.live(path); fault.StatusOf(err) == fault.Busy {
		in.out.Reset()
		err = in.shadow(db)
	}
	if fault.StatusOf(err) == fault.Damaged {
		err = fmt.Errorf("%s: %w\nrun ctlfile verify --deep, then dumpr --repair", in.area.Name, err)
	}
	_, failed := in.out.WriteTo(out)
	return errors.Join(err, failed)
}

func (in *inspection) live(path string) error {
	before, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is missing; bring it back with: dumpr && auditcat | applylog", in.area.Name)
	} else if err != nil {
		return err
	} else if in.area.Kind != record.SQLite {
		return in.plain(before.Size())
	}
	was := disk.SettledStamp(before)
	hot := conn.HasJournal(path)
	if !hot {
		err = in.withWAL(path)
	}
	if hot || disk.StampAt(path) != was {
		return fault.Busyf("%s is being written", in.area.Name)
	}
	return err
}

func (in *inspection) withWAL(path string) error {
	w, err := walfile.Open(path + "-wal")
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, record.ErrDamaged) { // SQLite ignores a log with a bad header
		return in.file(path)
	} else if err != nil {
		return err
	}
	defer w.Close()
	return in.image(w.Latest())
}

func (in *inspection) shadow(db *store.DB) (err error) {
	session, err := writer.Open(db)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, session.Finish(context.Background())) }()
	c, release, err := session.Pin(in.area.Name)
	if err != nil {
		return err
	}
	defer release()
	db.Say.Info("%s is being written, so this is how it stood at serial %d", in.area.Name, c.Head.Serial)
	return in.file(db.ShadowPath(in.area.Name))
}

func (in *inspection) file(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	return in.image(io.NewSectionReader(f, 0, info.Size()))
}

func (in *inspection) image(db *io.SectionReader) error {
	owners, err := rowdiff.Owners(db)
	if err != nil {
		return err
	} else if in.Page != nil {
		return in.page(owners)
	}
	return in.space(owners)
}

func (in *inspection) printf(format string, args ...any) { fmt.Fprintf(&in.out, format, args...) }
