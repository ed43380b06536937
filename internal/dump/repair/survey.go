package repair

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/progress"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/rowdiff"
)

// plainPageSize is what a file that is not a database is compared in.
const plainPageSize = 4096

// survey sorts the pages in which a live file differs from the logged one.
//
// A WAL database keeps no count of its commits, so they are told from damage
// by what they leave: every commit changes at least one page that stays well
// formed in its old role, if only the parent of the pages whose role changed.
type survey struct {
	pageSize int
	all      pageList
	changed  pageList // those that a commit could have left
	broken   int      // how many no commit could have left
	tables   bool     // one of the changed is not an index's
	counted  bool     // each commit counts in the header, and that is as it was logged

	owners     *rowdiff.Ownership // of the logged file; nil unless that is a database
	now        sqlitefile.File
	was, is    sqlitefile.Page
	sameHeader bool
}

// pageList counts pages, and names the first few.
type pageList struct {
	count int
	first []string
}

func (p pageList) String() string {
	text := strings.Join(p.first, ", ")
	if more := p.count - len(p.first); more > 0 {
		text += " and " + say.Count(more, "more page")
	}
	return text
}

func (s *survey) list(to *pageList, page int64) {
	const named = 6
	if to.count++; to.count > named {
		return
	}
	name := fmt.Sprintf("page %d", page)
	if s.owners == nil {
		name += fmt.Sprintf(" (from byte %d)", (page-1)*plainPageSize)
	} else if page <= int64(s.owners.File.Pages) {
		name += fmt.Sprintf(" (%s)", s.owners.Of(uint32(page)))
	}
	to.first = append(to.first, name)
}

func compare(report *say.Reporter, kind record.Kind, live, logged *io.SectionReader) (*survey, error) {
	s := &survey{pageSize: plainPageSize}
	if kind == record.SQLite {
		if err := s.openDatabase(live, logged); err != nil && !errors.Is(err, record.ErrDamaged) {
			return nil, err
		}
	}
	return s, eachDifference(report, live, logged, s.pageSize, func(offset int64, is, was []byte) error {
		page := offset/int64(s.pageSize) + 1
		s.list(&s.all, page)
		switch s.judge(page, is, was) {
		case broken:
			s.broken++
		case changed:
			s.list(&s.changed, page)
			s.tables = s.tables || !s.inIndex(page)
		}
		return nil
	})
}

func (s *survey) openDatabase(live, logged *io.SectionReader) error {
	owners, err := rowdiff.Owners(logged)
	if err != nil || owners.File.Pages == 0 {
		return err
	}
	header := owners.File.Header
	header.StatedPages = 0 // so that a file of any length is taken
	if s.now, err = header.File(whole(padded{live}, max(live.Size(), logged.Size()))); err != nil {
		return err
	}
	var is, was [sqlitefile.HeaderSize]byte
	_, _ = live.ReadAt(is[:], 0) // the comparison reports a failure
	_, _ = logged.ReadAt(was[:], 0)
	s.owners, s.pageSize, s.sameHeader = owners, header.PageSize, is == was
	s.counted = s.sameHeader && !header.WAL
	return nil
}

// onlyDamage reports whether no commit can explain the differences. An index never changes without its table or the schema.
func (s *survey) onlyDamage() bool {
	return s.changed.count == 0 || s.counted || !s.tables && s.broken == 0
}

func (s *survey) inIndex(page int64) bool {
	if s.owners == nil {
		return false
	}
	object := s.owners.Of(uint32(page)).Object
	return object != nil && object.Type == "index"
}

type verdict int

const (
	harmless verdict = iota // the bytes that differ hold no data
	broken
	changed
)

// judge takes a page as it is, or nil if it cannot be read, and as it was.
func (s *survey) judge(page int64, is, was []byte) verdict {
	switch {
	case is == nil:
		return broken
	case s.owners == nil:
		return changed
	case page > int64(s.owners.File.Pages) && s.sameHeader:
		return harmless
	case page > int64(s.owners.File.Pages):
		return changed
	case page == 1 && !s.sameHeader:
		if _, err := sqlitefile.ParseHeader(is); err != nil {
			return broken
		}
		return changed
	case len(is) < len(was):
		return broken
	}
	switch s.owners.Of(uint32(page)).Role {
	case sqlitefile.BTree:
		return s.judgeTree(uint32(page))
	case sqlitefile.Overflow:
		const link = 4 // a commit that changes it changes the row's cell too
		if !bytes.Equal(is[:link], was[:link]) || overlay.IsZero(is) {
			return broken
		}
		return changed
	}
	return harmless
}

func (s *survey) judgeTree(page uint32) verdict {
	if s.owners.File.ReadPage(page, &s.was) != nil {
		return changed
	}
	if s.now.ReadPage(page, &s.is) != nil || s.is.Check() != nil || s.is.Kind.Table() != s.was.Kind.Table() ||
		slices.ContainsFunc(s.is.AppendChildren(nil), func(child uint32) bool { return !s.now.Has(child) }) {
		return broken
	}
	same := func(a, b sqlitefile.Cell) bool {
		return a.Rowid == b.Rowid && a.Size == b.Size && a.Overflow == b.Overflow && a.Child == b.Child && a.Offset == b.Offset && bytes.Equal(a.Local, b.Local)
	}
	if s.is.Kind == s.was.Kind && s.is.Right == s.was.Right && slices.EqualFunc(s.is.Cells, s.was.Cells, same) {
		return harmless
	}
	return changed
}

// padded reads zeros past a file's end.
type padded struct{ io.ReaderAt }

func (p padded) ReadAt(b []byte, offset int64) (int, error) {
	return len(b), overlay.ReadPadded(p.ReaderAt, b, offset)
}

// eachDifference visits the pages in which two files differ. Each is cut where
// its file ends, and the live one is nil if the disk cannot read it.
func eachDifference(report *say.Reporter, live, logged *io.SectionReader, pageSize int, visit func(offset int64, is, was []byte) error) error {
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
