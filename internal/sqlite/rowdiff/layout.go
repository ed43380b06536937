package rowdiff

import (
	"slices"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
)

// Where a column's value comes from, if not from a field of the record.
const (
	fromRowid   = -1
	fromDefault = -2
)

// column is a column that row images have: any but a virtual generated one.
type column struct {
	name      string
	field     int          // its place in the stored record
	real      bool         // REAL affinity, under which SQLite stores whole numbers as integers
	generated bool         // stored, but computed
	fallback  record.Value // its value in rows older than the column
}

// layout is how a table's records become rows.
type layout struct {
	names        []string // of all columns, virtual ones too
	columns      []column
	key          []int // into columns; empty if no key is declared
	withoutRowid bool
}

func (l *layout) keyIsRowid() bool {
	return len(l.key) == 0 || l.columns[l.key[0]].field == fromRowid
}

// index returns the place of a named column in images, or -1.
func (l *layout) index(name string) int {
	return slices.IndexFunc(l.columns, func(c column) bool { return c.name == name })
}

// image returns a cell as SELECT would give it, valid until the next call, or nil for an absent one.
func (s *side) image(l *layout, p place) (record.Row, error) {
	if p.absent() {
		return nil, nil
	}
	fields, err := s.fields(p)
	if err != nil {
		return nil, err
	}
	s.row = slices.Grow(s.row[:0], len(l.columns))[:len(l.columns)]
	for i := range l.columns {
		c, out := &l.columns[i], &s.row[i]
		switch out.Name = c.name; {
		case c.field == fromRowid:
			out.Value = record.IntValue(p.cell().Rowid)
		case c.field == fromDefault || c.field >= len(fields):
			out.Value = c.fallback
		case c.real && fields[c.field].Class == record.Integer:
			out.Value = record.RealValue(float64(fields[c.field].Int))
		default:
			out.Value = fields[c.field]
		}
	}
	return s.row, nil
}

// layoutOf describes a table when its rows are first needed, so that quiet tables cost nothing.
func (d *Differ) layoutOf(t *table) (l *layout, err error) {
	if t.layout != nil {
		return t.layout, nil
	}
	switch t.kind {
	case fullText:
		if l, err = d.probe.describe(t.content); err == nil {
			l, err = fullTextLayout(t.module, l)
		}
	case rtree, opaque, foreign:
		l = t.module.layout()
	default:
		l, err = d.probe.describe(t.Object)
	}
	if err == nil {
		t.layout = l
	}
	return l, err
}

// FieldNames names the fields of a table's stored records, in their order.
// A field that only holds the place of the rowid, or that repeats another, has no name.
func FieldNames(table sqlitefile.Object) ([]string, error) {
	var p probe
	defer p.close()
	l, err := p.describe(table)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, c := range l.columns {
		if c.field >= 0 {
			names = append(names, make([]string, max(0, c.field+1-len(names)))...)
			names[c.field] = c.name
		}
	}
	return names, nil
}
