package sqlrows

import (
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
)

// shape is what the records of a bulk change have in common, worked out once.
//
// Such a record is made by one statement, whose WHERE clause is its check. If that changes no row, or fails,
// it has done nothing, and the record takes the ordinary way, which finds out why.
type shape struct {
	table   string // as the records name it
	op      record.Op
	columns []string
	changed []bool

	t      *table   // nil if the records must take the ordinary way
	places []int    // of the images' columns in t
	tested []int    // the columns of the before-image that the statement compares, in its order
	set    []int    // and those of the after-image that it writes
	key    []string // the present names of the key's columns
	sql    string
}

// shapesKept is how many shapes are remembered: a job often alternates between a few.
const shapesKept = 8

// bulk is the fast way to make the row changes to which nothing special applies.
type bulk struct {
	*pass
	write  *writer
	shapes []*shape
	// The serial and the generation of the schema for which the shapes hold.
	shapedIn, schema uint64

	args []record.Value
	rec  record.Record
	row  stored
}

func image(rec *record.Record) record.Row {
	if rec.Op == record.Insert {
		return rec.After
	}
	return rec.Before
}

func (s *shape) fits(rec *record.Record) bool {
	row := image(rec)
	if rec.Op != s.op || rec.Table != s.table || len(row) != len(s.columns) || rec.Op == record.Update && len(rec.After) != len(row) {
		return false
	}
	for i := range row {
		if row[i].Name != s.columns[i] || rec.Op == record.Update && (rec.After[i].Name != row[i].Name || row[i].Value.Equal(rec.After[i].Value) == s.changed[i]) {
			return false
		}
	}
	return true
}

// try makes a change if it is a plain one, and finds its row as the record expects.
func (b *bulk) try(rec *record.Record) (done bool, err error) {
	if o := &b.opts; o.Written || o.JSON || o.Script || o.Dump || len(b.alters.records) > 0 || len(rec.Omitted) > 0 || rec.OldRowid != nil || o.History.Touched(rec.Key) {
		return false, nil
	}
	s, err := b.shapeOf(rec)
	if err != nil || s.t == nil || len(rec.Key) != len(s.key) || len(b.write.moved.indexes) > 0 {
		return false, err
	}
	t, c := s.t, change{n: b.n, op: rec.Op, table: s.t}
	rowid := rec.Rowid
	if t.aliased || t.key == nil {
		rowid = &rec.Key[0].Value.Int
	}
	if t.rowid != "" && rowid == nil {
		return false, nil
	}
	b.args = b.args[:0]
	for _, i := range s.set {
		b.args = append(b.args, rec.After[i].Value)
	}
	for _, i := range s.tested {
		b.args = append(b.args, rec.Before[i].Value)
	}
	if t.rowid != "" && (rec.Op != record.Insert || !t.aliased) {
		b.args = append(b.args, record.IntValue(*rowid))
	}
	if rec.Op == record.Delete && len(t.parents) > 0 { // if the row turns out to stay, noting its key does no harm
		if err := b.write.leaving(&c, b.stored(s, rec.Before, rowid), nil); err != nil {
			return false, err
		}
	}
	if err := b.db.Exec(s.sql, b.args...); err != nil || b.db.Conn.Changes() != 1 {
		if rejected(err) {
			err = nil
		}
		return false, err
	}
	if rec.Op == record.Insert && len(t.childOf) > 0 {
		if err := b.write.arrived(&c, b.stored(s, rec.After, rowid), nil); err != nil {
			return false, err
		}
	}
	return true, b.applied(&c, b.cutDown(s, rec))
}

func (b *bulk) stored(s *shape, image record.Row, rowid *int64) *stored {
	b.row = stored{values: slices.Grow(b.row.values[:0], len(image))[:len(image)], rowid: rowid}
	for i, at := range s.places {
		b.row.values[at] = image[i].Value
	}
	return &b.row
}

// cutDown returns a record in present names, and if it is an update, cut down to the columns that it changed.
func (b *bulk) cutDown(s *shape, rec *record.Record) *record.Record {
	m := &b.rec
	m.Key, m.Before, m.After, m.Rowid = m.Key[:0], m.Before[:0], m.After[:0], rec.Rowid
	for i, name := range s.key {
		m.Key = append(m.Key, record.Column{Name: name, Value: rec.Key[i].Value})
	}
	for i, at := range s.places {
		if s.changed[i] && rec.Op != record.Insert {
			m.Before = append(m.Before, record.Column{Name: s.t.columns[at].name, Value: rec.Before[i].Value})
		}
	}
	for _, i := range s.set {
		m.After = append(m.After, record.Column{Name: s.t.columns[s.places[i]].name, Value: rec.After[i].Value})
	}
	if rec.Op == record.Insert {
		m.Before = nil
	}
	if rec.Op == record.Delete {
		m.After = nil
	}
	return m
}

func (b *bulk) shapeOf(rec *record.Record) (*shape, error) {
	// A later serial may know a table by other names.
	if b.schema != b.write.generation || b.shapedIn != b.serial && b.opts.History.HasSchemaChanges() {
		b.shapes = b.shapes[:0]
	}
	b.shapedIn, b.schema = b.serial, b.write.generation
	for _, s := range b.shapes {
		if s.fits(rec) {
			return s, nil
		}
	}
	s := &shape{table: rec.Table, op: rec.Op}
	for i, c := range image(rec) {
		s.columns = append(s.columns, c.Name)
		s.changed = append(s.changed, rec.Op != record.Update || i >= len(rec.After) || !c.Value.Equal(rec.After[i].Value))
	}
	if !s.fits(rec) {
		return s, nil
	}
	b.shapes = slices.Insert(b.shapes[:min(len(b.shapes), shapesKept-1)], 0, s)
	names, err := b.follow(rec.Table)
	if err != nil {
		return nil, err
	}
	t, err := b.write.table(names.Table)
	if err != nil || t == nil || t.module != "" || t.storage != nil || len(t.formulas)+len(t.generated) > 0 {
		return s, err
	}
	feeds, err := b.write.search.feeds(t)
	if len(feeds) == 0 && s.resolve(t, names, rec.Key) && !s.bearsOnForeignKey(t) {
		s.t = t
		s.write()
	}
	return s, err
}

// resolve finds the records' columns in a table, and reports whether they are all that a statement needs.
func (s *shape) resolve(t *table, names *history.Names, key record.Row) bool {
	for _, logged := range s.columns {
		name, dropped := names.Column(logged)
		at := t.column(name)
		if at < 0 || dropped || names.Swapped(logged) != 0 || t.columns[at].collate != "" || slices.Contains(s.places, at) {
			return false
		}
		s.places = append(s.places, at)
	}
	for _, c := range key {
		name, _ := names.Column(c.Name)
		s.key = append(s.key, name)
	}
	whole := len(s.places) == len(t.columns)
	if t.key == nil {
		return t.isRowid(key) && (whole || s.op == record.Update)
	}
	for _, name := range t.key {
		if i := slices.Index(s.places, t.column(name)); i < 0 && !t.aliased || i >= 0 && s.op == record.Update && s.changed[i] {
			return false
		}
	}
	return slices.Equal(s.key, t.key) && (whole || s.op == record.Update) && (!t.aliased || key[0].Value.Class == record.Integer)
}

func (s *shape) bearsOnForeignKey(t *table) bool {
	sets := func(name string) bool {
		i := slices.Index(s.places, t.column(name))
		return i >= 0 && s.changed[i]
	}
	return s.op == record.Update && (slices.ContainsFunc(t.parents, func(k *foreignKey) bool { return slices.ContainsFunc(k.to, sets) }) ||
		slices.ContainsFunc(t.childOf, func(k *foreignKey) bool { return slices.ContainsFunc(k.from, sets) }))
}

// write writes the statement. Its parameters are the values to set, the values to test, and the rowid.
func (s *shape) write() {
	t := s.t
	var names, tests []string
	for i, at := range s.places {
		if s.changed[i] && s.op != record.Delete {
			s.set, names = append(s.set, i), append(names, t.columns[at].quoted)
		}
	}
	for i, at := range s.places {
		c := t.columns[at]
		isKey := slices.Contains(t.key, c.name)
		if s.op == record.Insert || isKey && t.aliased || !s.changed[i] && !isKey && t.key != nil {
			continue
		}
		s.tested = append(s.tested, i)
		value := "?" + strconv.Itoa(len(s.set)+len(s.tested))
		tests = append(tests, "+"+c.quoted+" IS "+value+" COLLATE BINARY")
		if c.untyped {
			tests = append(tests, "typeof("+c.quoted+")=typeof("+value+")")
		}
		if isKey && t.rowid == "" {
			tests = append(tests, c.quoted+"="+value)
		}
	}
	if t.rowid != "" {
		tests = append(tests, t.rowid+"=?")
	}
	where := " WHERE " + strings.Join(tests, " AND ")
	switch {
	case s.op == record.Delete:
		s.sql = "DELETE FROM " + t.quoted + where
	case s.op == record.Insert:
		if t.rowid != "" && !t.aliased {
			names = append(names, t.rowid)
		}
		s.sql = t.insertSQL(names)
	case len(names) > 0:
		s.sql = "UPDATE" + t.orAbort() + " " + t.quoted + " SET " + strings.Join(names, "=?,") + "=?" + where
	default:
		s.t = nil
	}
}
