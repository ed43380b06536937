// Package drift finds the pages in which a live file differs from the logged one, and tells damage from a commit.
package drift

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/progress"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/rowdiff"
)

// plainPageSize is what a file that is not a database is compared in.
const plainPageSize = 4096

// Untouched reports whether nothing has written to an area's file since it was logged, so that any difference is damage.
// It is for a file that has no WAL or journal with anything in it.
func Untouched(file fs.FileInfo, a *control.Area) bool {
	return disk.SameWrite(disk.Stamp(file), a.Stamp)
}

// Report sorts the pages in which a live file differs from the logged one.
//
// A WAL database keeps no count of its commits, so they are told from damage
// by what they leave: every commit changes at least one page that stays well
// formed in its old role, if only the parent of the pages whose role changed.
type Report struct {
	PageSize int
	All      Pages
	Changed  Pages              // those that a commit could have left
	Owners   *rowdiff.Ownership // of the logged file; nil unless that is a database

	broken  int  // how many no commit could have left
	tables  bool // one of the changed is not an index's
	inUse   bool // one of all is a table's or an index's
	counted bool // each commit counts in the header, and that is as it was logged

	now        sqlitefile.File
	was, is    sqlitefile.Page
	sameHeader bool
}

// Pages counts pages, and names the first few.
type Pages struct {
	Count int
	first []string
}

func (p Pages) String() string {
	text := strings.Join(p.first, ", ")
	if more := p.Count - len(p.first); more > 0 {
		text += " and " + say.Count(more, "more page")
	}
	return text
}

// List adds a page to a list.
func (r *Report) List(to *Pages, page int64) {
	const named = 6
	if to.Count++; to.Count > named {
		return
	}
	name := fmt.Sprintf("page %d", page)
	if r.Owners == nil {
		name += fmt.Sprintf(" (from byte %d)", (page-1)*plainPageSize)
	} else if page <= int64(r.Owners.File.Pages) {
		name += fmt.Sprintf(" (%s)", r.Owners.Of(uint32(page)))
	}
	to.first = append(to.first, name)
}

// Compare reads both files whole.
func Compare(report *say.Reporter, kind record.Kind, live, logged *io.SectionReader) (*Report, error) {
	r := &Report{PageSize: plainPageSize}
	if kind == record.SQLite {
		if err := r.openDatabase(live, logged); err != nil && !errors.Is(err, record.ErrDamaged) {
			return nil, err
		}
	}
	return r, EachDifference(report, live, logged, r.PageSize, func(offset int64, is, was []byte) error {
		page := offset/int64(r.PageSize) + 1
		r.List(&r.All, page)
		r.inUse = r.inUse || r.object(page) != ""
		switch r.judge(page, is, was) {
		case broken:
			r.broken++
		case changed:
			r.List(&r.Changed, page)
			r.tables = r.tables || r.object(page) != "index"
		}
		return nil
	})
}

func (r *Report) openDatabase(live, logged *io.SectionReader) error {
	owners, err := rowdiff.Owners(logged)
	if err != nil || owners.File.Pages == 0 {
		return err
	}
	header := owners.File.Header
	header.StatedPages = 0 // so that a file of any length is taken
	if r.now, err = header.File(io.NewSectionReader(padded{live}, 0, max(live.Size(), logged.Size()))); err != nil {
		return err
	}
	var is, was [sqlitefile.HeaderSize]byte
	_, _ = live.ReadAt(is[:], 0) // the comparison reports a failure
	_, _ = logged.ReadAt(was[:], 0)
	r.Owners, r.PageSize, r.sameHeader = owners, header.PageSize, is == was
	r.counted = r.sameHeader && !header.WAL
	return nil
}

// OnlyDamage reports whether no commit can explain the differences. An index never changes without its table or the schema.
func (r *Report) OnlyDamage() bool {
	return r.Changed.Count == 0 || r.counted || !r.tables && r.broken == 0
}

// ProvesDamage reports whether it is certain that there was no commit, and that data has changed all the same.
// Only a rollback can change a free page unannounced.
func (r *Report) ProvesDamage() bool { return r.counted && r.inUse }

// object returns the type of what a page belonged to, or "".
func (r *Report) object(page int64) string {
	if r.Owners == nil || r.Owners.Of(uint32(page)).Object == nil {
		return ""
	}
	return r.Owners.Of(uint32(page)).Object.Type
}

type verdict int

const (
	harmless verdict = iota // the bytes that differ hold no data
	broken
	changed
)

// judge takes a page as it is, or nil if it cannot be read, and as it was.
func (r *Report) judge(page int64, is, was []byte) verdict {
	switch {
	case is == nil:
		return broken
	case r.Owners == nil:
		return changed
	case page > int64(r.Owners.File.Pages) && r.sameHeader:
		return harmless
	case page > int64(r.Owners.File.Pages):
		return changed
	case page == 1 && !r.sameHeader:
		if _, err := sqlitefile.ParseHeader(is); err != nil {
			return broken
		}
		return changed
	case len(is) < len(was):
		return broken
	}
	switch r.Owners.Of(uint32(page)).Role {
	case sqlitefile.BTree:
		return r.judgeTree(uint32(page))
	case sqlitefile.Overflow:
		const link = 4 // a commit that changes it changes the row's cell too
		if !bytes.Equal(is[:link], was[:link]) || overlay.IsZero(is) {
			return broken
		}
		return changed
	}
	return harmless
}

func (r *Report) judgeTree(page uint32) verdict {
	if r.Owners.File.ReadPage(page, &r.was) != nil {
		return changed
	}
	if r.now.ReadPage(page, &r.is) != nil || r.is.Check() != nil || r.is.Kind.Table() != r.was.Kind.Table() ||
		slices.ContainsFunc(r.is.AppendChildren(nil), func(child uint32) bool { return !r.now.Has(child) }) {
		return broken
	}
	same := func(a, b sqlitefile.Cell) bool {
		return a.Rowid == b.Rowid && a.Size == b.Size && a.Overflow == b.Overflow && a.Child == b.Child && a.Offset == b.Offset && bytes.Equal(a.Local, b.Local)
	}
	if r.is.Kind == r.was.Kind && r.is.Right == r.was.Right && slices.EqualFunc(r.is.Cells, r.was.Cells, same) {
		return harmless
	}
	return changed
}

// padded reads zeros past a file's end.
type padded struct{ io.ReaderAt }

func (p padded) ReadAt(b []byte, offset int64) (int, error) {
	return len(b), overlay.ReadPadded(p.ReaderAt, b, offset)
}

// EachDifference visits the pages in which two files differ. Each is cut where
// its file ends, and the live one is nil if the disk cannot read it.
func EachDifference(report *say.Reporter, live, logged *io.SectionReader, pageSize int, visit func(offset int64, is, was []byte) error) error {
	const batch = 256 << 10
	size := max(live.Size(), logged.Size())
	bar := progress.Start(report, "comparing", size)
	defer bar.Done()
	is, was := make([]byte, batch), make([]byte, batch)
	for start := int64(0); start < size; start += batch {
		if err := overlay.ReadPadded(logged, was, start); err != nil {
			return err
		}
		batchErr := overlay.ReadPadded(live, is, start)
		for at := 0; at < batch && start+int64(at) < size; at += pageSize {
			offset := start + int64(at)
			page := func(b []byte, f *io.SectionReader) []byte {
				return b[at:][:max(min(int64(pageSize), f.Size()-offset), 0)]
			}
			got, want := page(is, live), page(was, logged)
			if batchErr != nil {
				if err := overlay.ReadPadded(live, got, offset); errors.Is(err, syscall.EIO) {
					got = nil
				} else if err != nil {
					return err
				}
			}
			if got != nil && bytes.Equal(got, want) {
				continue
			}
			if err := visit(offset, got, want); err != nil {
				return err
			}
		}
		bar.Add(batch)
	}
	return nil
}
