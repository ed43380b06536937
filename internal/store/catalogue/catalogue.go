// Package catalogue knows which dumps there are, which of them, laid over each
// other, give an area, and which serials they and the trail can still give.
package catalogue

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"syscall"

	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/internal/base/progress"
	"afterlook/internal/store"
)

// Entry is one dump.
type Entry struct {
	store.File
	// Header is nil if it cannot be read.
	Header *dump.Header
	// Err is why the dump cannot be used, as far as is known. It names the file.
	Err error

	areas   map[string]*dump.Area
	damaged map[string]bool // areas that damage was found in
	checked bool
	pipe    *dump.Reader // of a dump that can be read only once
}

// Catalogue is a list of dumps, oldest first. Those without a header come before all others.
type Catalogue []*Entry

// FileName returns the name that a dump has in a store. Names sort by serial.
func FileName(h *dump.Header) string {
	return fmt.Sprintf("%012d-%s-%s-%x%s", h.Serial, h.Created.UTC().Format("20060102T150405Z"), h.Kind, h.ID[:4], store.DumpSuffix)
}

// List reads the header of each of a source's dumps. One that is plainly damaged, or another database's, has its Err set.
func List(src store.Source) (Catalogue, error) {
	files, err := src.Dumps()
	if err != nil {
		return nil, err
	}
	// Dumps outlive a lost trail, so do without the control file if need be.
	c, controlErr := src.Control()
	var list Catalogue
	for _, file := range files {
		e := Load(file)
		switch {
		case errors.Is(e.Err, fs.ErrNotExist): // pruned since it was listed
			continue
		case e.Err != nil && !IsDamage(e.Err):
			return nil, e.Err
		case e.Err == nil && controlErr == nil && e.Header.Database != c.Database:
			e.Err = record.Damagedf("%s belongs to database %s, not %s; move it away", e.Path, e.Header.Database, c.Database)
		}
		list = append(list, e)
	}
	list.Sort()
	return list, nil
}

// Sort puts the dumps in order.
func (c Catalogue) Sort() {
	slices.SortStableFunc(c, func(a, b *Entry) int {
		x, y := cmp.Or(a.Header, &dump.Header{}), cmp.Or(b.Header, &dump.Header{})
		return cmp.Or(cmp.Compare(x.Serial, y.Serial), x.Created.Compare(y.Created))
	})
}

// IsDamage reports whether an error is the fault of one dump, so that another may serve.
func IsDamage(err error) bool {
	return errors.Is(err, record.ErrDamaged) || errors.Is(err, record.ErrLimit) || errors.Is(err, syscall.EIO)
}

// Load reads a dump's header and, where that is cheap, looks whether its end is there.
func Load(file store.File) *Entry {
	e := &Entry{File: file}
	in, err := file.Open()
	if err != nil {
		e.Err = err
		return e
	}
	defer in.Close()
	r, err := dump.NewReader(in)
	if err == nil {
		e.setHeader(r.Header)
		if local, ok := in.(fs.File); ok {
			err = checkSeal(r.Header, local)
		}
	}
	e.Err = e.name(err)
	return e
}

func checkSeal(h *dump.Header, file fs.File) error {
	info, err := file.Stat()
	if at, ok := file.(io.ReaderAt); ok && err == nil {
		return dump.CheckSeal(h, at, info.Size())
	}
	return err
}

// LoadPipe reads the header of a dump that can be read only once.
func LoadPipe(name string, in io.Reader) *Entry {
	e := &Entry{File: store.File{Path: name}}
	r, err := dump.NewReader(in)
	e.Err = e.name(err)
	if err == nil {
		e.setHeader(r.Header)
		e.pipe = r
	}
	return e
}

func (e *Entry) setHeader(h *dump.Header) {
	e.Header, e.areas, e.damaged = h, map[string]*dump.Area{}, map[string]bool{}
	for i := range h.Areas {
		e.areas[h.Areas[i].Name] = &h.Areas[i]
	}
}

func (e *Entry) name(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", e.Path, err)
}

// Area returns what the dump says about an area, or nil if it does not hold it or cannot be used for it.
func (e *Entry) Area(name string) *dump.Area {
	if e.Err != nil || e.damaged[name] {
		return nil
	}
	return e.areas[name]
}

// MarkDamaged takes the dump out of later chains for one area.
func (e *Entry) MarkDamaged(area string) { e.damaged[area] = true }

// Read is [dump.Reader.Read]. Damage that it finds takes the dump, or the one area, out of later chains.
func (e *Entry) Read(bar *progress.Bar, wanted func(*dump.Area) bool, visit func(dump.Extent) error) error {
	var visitErr error
	err := e.read(bar, wanted, func(x dump.Extent) error {
		visitErr = visit(x)
		return visitErr
	})
	if visitErr != nil {
		return &VisitorError{Err: visitErr}
	}
	if err == nil && (wanted == nil || !slices.ContainsFunc(e.Header.Areas, func(a dump.Area) bool { return !wanted(&a) })) {
		e.checked = true
	}
	if damage, ok := errors.AsType[*dump.Damage](err); ok && damage.Area != "" {
		e.MarkDamaged(damage.Area)
	} else if IsDamage(err) {
		e.Err = e.name(err)
	}
	return e.name(err)
}

// Checked reports whether a Read has checked every byte.
func (e *Entry) Checked() bool { return e.checked }

// VisitorError wraps an error of the visitor's own, such as a failed write, which is no fault of the dump.
type VisitorError struct{ Err error }

func (h *VisitorError) Error() string { return h.Err.Error() }

func (h *VisitorError) Unwrap() error { return h.Err }

func (e *Entry) read(bar *progress.Bar, wanted func(*dump.Area) bool, visit func(dump.Extent) error) error {
	if r := e.pipe; r != nil {
		// There is no second reading, and the writer should not be cut off, so check it all.
		e.pipe = nil
		err := r.Read(nil, func(x dump.Extent) error {
			bar.Add(int64(len(x.Data)))
			if wanted != nil && !wanted(x.Area) {
				return nil
			}
			return visit(x)
		})
		e.checked = err == nil
		return err
	}
	if e.Open == nil {
		return errors.New("it cannot be read twice; save it to a file first")
	}
	in, err := e.Open()
	if err != nil {
		return err
	}
	defer in.Close()
	r, err := dump.NewReader(io.TeeReader(in, bar))
	if err != nil {
		return err
	}
	if r.Header.ID != e.Header.ID {
		return errors.New("it was replaced while it was being read; run the command again")
	}
	return r.Read(wanted, visit)
}

// Verify checks every byte of the dump, and the checksum of each area that it holds whole. The bar may be nil.
func (e *Entry) Verify(bar *progress.Bar) error {
	if e.Err != nil {
		return e.Err
	}
	return e.Read(bar, nil, func(dump.Extent) error { return nil })
}
