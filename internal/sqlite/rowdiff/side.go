package rowdiff

import (
	"errors"
	"fmt"
	"slices"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
)

// side is one of the two images, with the buffers that reading it needs.
type side struct {
	sqlitefile.File
	damageIsGap bool // damage here is a gap, and not an error

	cache  [16]sqlitefile.Page // so that scoping and comparing read a page once
	cached [16]uint32
	oldest int

	rowPages []uint32 // the pages in each scope, one scope after another
	page     []byte
	payload  []byte
	values   []record.Value
	row      record.Row
}

// place is a cell of one side. Its zero value is a row that is absent.
type place struct {
	page  *sqlitefile.Page
	index int
}

func (p place) absent() bool           { return p.page == nil }
func (p place) cell() *sqlitefile.Cell { return &p.page.Cells[p.index] }

func (s *side) begin(damageIsGap bool) {
	s.damageIsGap, s.rowPages = damageIsGap, s.rowPages[:0]
	clear(s.cached[:])
}

// large reports whether a change has made the buffers too large to be worth keeping.
func (s *side) large() bool {
	const worthKeeping = 1 << 20
	return cap(s.payload) > worthKeeping || cap(s.rowPages) > worthKeeping/4
}

// classify turns damage into trouble, if on this side it only makes a gap.
func (s *side) classify(err error) error {
	if damage, ok := errors.AsType[*sqlitefile.Damage](err); ok && s.damageIsGap {
		return troublef("%v", damage)
	}
	return err
}

func (s *side) damagef(page uint32, format string, args ...any) error {
	return s.classify(&sqlitefile.Damage{Page: page, Reason: fmt.Sprintf(format, args...)})
}

// read returns a b-tree page. It is valid until a few more have been read.
func (s *side) read(number uint32) (*sqlitefile.Page, error) {
	if at := slices.Index(s.cached[:], number); at >= 0 && number != 0 {
		return &s.cache[at], nil
	}
	at := s.oldest
	s.oldest, s.cached[at] = (at+1)%len(s.cache), 0
	if err := s.ReadPage(number, &s.cache[at]); err != nil {
		return nil, s.classify(err)
	}
	s.cached[at] = number
	return &s.cache[at], nil
}

func (s *side) pageBuffer() []byte {
	s.page = slices.Grow(s.page[:0], s.PageSize)[:s.PageSize]
	return s.page
}

func (s *side) schemaTree() tree {
	if s.Pages == 0 {
		return tree{}
	}
	return tree{id: schemaTree, root: sqlitefile.SchemaRoot}
}

// fields returns a cell's stored values, valid until the next call.
func (s *side) fields(p place) ([]record.Value, error) {
	payload, err := s.Payload(p.cell(), &s.payload)
	if err == nil {
		s.values, err = s.AppendValues(s.values[:0], p.page.Number, payload)
	}
	return s.values, s.classify(err)
}

// find returns the stored values of the row with this rowid, or nil.
func (s *side) find(root uint32, rowid int64) ([]record.Value, error) {
	for number, depth := root, 0; depth < sqlitefile.MaxDepth; depth++ {
		p, err := s.read(number)
		if err != nil {
			return nil, err
		}
		switch at, found := p.Search(rowid); {
		case p.Kind.Leaf() && found:
			return s.fields(place{p, at})
		case p.Kind.Leaf():
			return nil, nil
		case at < len(p.Cells):
			number = p.Cells[at].Child
		default:
			number = p.Right
		}
	}
	return nil, s.damagef(root, "its b-tree is too deep")
}
