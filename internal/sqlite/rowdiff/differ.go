// Package rowdiff derives the exact row and schema changes between two images of a SQLite database.
//
// A Differ knows each table page's parent. From the changed pages it climbs to
// the roots, then descends both images along those paths alone, so that a commit
// costs what it changed, whatever the size of the database.
package rowdiff

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
)

// Change is one step of a database. Either image may be an empty file.
type Change struct {
	Before, After *io.SectionReader
	// Pages are those whose bytes differ, ascending, at After's page size. Nil means unknown.
	Pages []uint32
	// Check also proves the structure of the changed pages that hold no rows. It reads every interior page.
	Check bool
	// Partial says that reading some pages of the images gives a *sqlitefile.Damage, because their
	// contents are not known. What depends on them is a gap, and not an error.
	Partial bool
}

// Sink takes what a Differ finds.
type Sink struct {
	// Label, which may be nil, is given what the change put into afterlook_context, before any Emit.
	Label func(record.Label)
	// Emit takes schema, row and gap records, in an order in which they can be applied.
	// It may fill in other fields, but a record and its values are valid only during the call.
	Emit func(*record.Record) error
}

// Differ compares successive images of one database: each Before must be the last After, or Reset must come between.
type Differ struct {
	scratchDir string
	pages      pageMap
	catalog    *catalog // of the last After; nil when nothing is known
	header     sqlitefile.Header
	size       int64

	*workspace // only during Diff
}

// workspace is what one comparison needs. Differs share them, so that an idle database costs only its page map.
type workspace struct {
	change        Change
	sink          Sink
	before, after side
	probe         probe

	pairs          []pair
	virtualChanged bool // one of the pairs is a virtual table with changed pages
	byKey, inOrder sorter
	out            output
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

func newWorkspace(c Change, sink Sink, scratchDir string) *workspace {
	w := workspaces.Get().(*workspace)
	w.change, w.sink, w.byKey.Dir, w.inOrder.Dir = c, sink, scratchDir, scratchDir
	w.before.begin(true)
	w.after.begin(c.Partial)
	return w
}

func (w *workspace) free() {
	if w.before.large() || w.after.large() {
		w.before, w.after, w.out = side{}, side{}, output{}
	}
	w.byKey.Reset()
	w.inOrder.Reset()
	w.probe.close()
	w.change, w.sink = Change{}, Sink{}
	workspaces.Put(w)
}

// New returns a Differ that spills into scratchDir, or into the system's scratch directory if that is empty.
func New(scratchDir string) *Differ { return &Differ{scratchDir: scratchDir} }

// Reset forgets the last image. The next Diff reads all of its Before's tables.
func (d *Differ) Reset() { d.catalog, d.pages = nil, pageMap{} }

// All emits a database's schema as creates, and every row as an insert.
func All(db *io.SectionReader, emit func(*record.Record) error) error {
	return New("").Diff(Change{Before: io.NewSectionReader(db, 0, 0), After: db}, Sink{Emit: emit})
}

// Diff reports the changes from c.Before to c.After. An error matches [record.ErrDamaged]
// if After is corrupt, and may come after some records have been emitted.
func (d *Differ) Diff(c Change, sink Sink) error {
	d.workspace = newWorkspace(c, sink, d.scratchDir)
	err := d.diff()
	if err != nil {
		d.Reset()
	}
	if t, ok := errors.AsType[trouble](err); ok {
		err = d.gap("", t)
	}
	d.pages.endChange()
	d.free()
	d.workspace = nil
	return err
}

func (d *Differ) diff() error {
	if err := d.open(); err != nil {
		return err
	}
	d.probe.encoding = d.after.Encoding
	if d.after.Pages == 0 {
		d.probe.encoding = d.before.Encoding
	}
	old := d.catalog
	if err := d.readSchema(); err != nil {
		return err
	}
	if err := d.pairTables(old); err != nil {
		return err
	}
	for i := range d.pairs {
		if err := d.scopePair(&d.pairs[i]); err != nil {
			return err
		}
	}
	d.virtualChanged = slices.ContainsFunc(d.pairs, func(p pair) bool { return p.table().module != nil && !p.scopes[0].empty() })
	d.header, d.size = d.after.Header, d.change.After.Size()
	return d.report(old)
}

// open reads the headers, and leaves the catalog and the page map describing Before, with the changes marked.
func (d *Differ) open() (err error) {
	c := &d.change
	if d.catalog != nil && c.Before.Size() != d.size {
		d.Reset()
	}
	known, last := d.catalog != nil && d.size > 0, d.header
	if known && c.Pages != nil && (len(c.Pages) == 0 || c.Pages[0] != 1) && c.After.Size() > 0 {
		d.after.File, err = last.File(c.After)
	} else {
		d.after.File, err = sqlitefile.Open(c.After)
	}
	if err == nil && c.Check {
		err = check(&d.after.File, c.Pages)
	}
	if err != nil {
		return d.after.classify(err)
	}
	if known {
		d.before.File, err = last.File(c.Before)
	} else {
		d.before.File, err = sqlitefile.Open(c.Before)
	}
	if err != nil {
		return d.before.classify(err)
	}
	return d.markChanges()
}

func (d *Differ) markChanges() (err error) {
	before, after, cold := &d.before, &d.after, d.catalog == nil
	if cold {
		if d.catalog, err = readCatalog(before, nil); err != nil {
			return err
		}
		d.catalog.number(&d.pages)
	}
	alike := d.change.Pages != nil && before.PageSize == after.PageSize &&
		before.Reserved == after.Reserved && before.Encoding == after.Encoding
	if !alike {
		d.pages.forget()
	}
	d.pages.grow(max(before.Pages, after.Pages))
	if !alike {
		return nil
	}
	if cold {
		if err := d.survey(); err != nil {
			return err
		}
	}
	for _, page := range d.change.Pages {
		d.pages.markChanged(page)
	}
	for page := after.Pages + 1; page <= before.Pages; page++ {
		d.pages.markChanged(page)
	}
	return nil
}

// errDiffers ends a comparison that only asks whether there is a difference.
var errDiffers = errors.New("differs")

// differs reports whether any row of a scoped rowid tree changed.
func (d *Differ) differs(s *scope) (bool, error) {
	err := d.mergeByRowid(s, d.before.Encoding == d.after.Encoding, func(_, _ place) error { return errDiffers })
	if errors.Is(err, errDiffers) {
		return true, nil
	}
	return false, err
}

// readSchema replaces the catalog if a row of sqlite_schema changed. The schema
// cookie would not do: a replaced file or a hand edit can leave it as it was.
func (d *Differ) readSchema() error {
	if !d.pages.fresh && d.pages.clean(sqlitefile.SchemaRoot, schemaTree) {
		return nil
	}
	s, err := d.scope(d.before.schemaTree(), d.after.schemaTree())
	if err != nil {
		return err
	} else if s.trouble != nil {
		return s.trouble
	}
	changed, err := d.differs(&s)
	if changed {
		d.catalog, err = readCatalog(&d.after, d.catalog)
	}
	return err
}

// pairTables lists the tables that may have changed, each with its earlier self.
func (d *Differ) pairTables(old *catalog) (err error) {
	d.pairs = d.pairs[:0]
	switch {
	case old != d.catalog:
		d.pairs, err = d.match(old, d.catalog)
		d.catalog.number(&d.pages)
	case d.pages.fresh:
		for _, t := range old.tables {
			d.pairs = append(d.pairs, pair{old: t, new: t})
		}
	default:
		for _, id := range d.pages.dirtyTrees {
			if t := old.byTree[id]; t != nil {
				d.pairs = append(d.pairs, pair{old: t, new: t})
			}
		}
		slices.SortFunc(d.pairs, func(a, b pair) int { return a.new.index - b.new.index })
		d.pairs = slices.CompactFunc(d.pairs, func(a, b pair) bool { return a.new == b.new })
	}
	return err
}

// trouble is a reason why rows cannot be derived, other than damage in After. It becomes a gap.
type trouble struct{ reason string }

func (t trouble) Error() string { return t.reason }

func troublef(format string, args ...any) error { return trouble{fmt.Sprintf(format, args...)} }

func (d *Differ) gap(table string, why error) error {
	return d.sink.Emit(&record.Record{Type: record.TypeGap, Table: table, Reason: why.Error()})
}

// gapForTable turns trouble with one table into a gap.
func (d *Differ) gapForTable(t *table, err error) error {
	if why, ok := errors.AsType[trouble](err); ok {
		return d.gap(t.Name, why)
	}
	return err
}
