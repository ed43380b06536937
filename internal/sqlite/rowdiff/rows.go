package rowdiff

import (
	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

// maxRowBytes is the most that a record's key and images may hold, leaving room for its other fields. Tests lower it.
var maxRowBytes = record.MaxSize - 1<<20

// comparison is how to read the two sides of one table. Both layouts give the same columns.
type comparison struct {
	table    string
	old, new *layout
	scope    *scope
	alike    bool // equal cells hold equal values
}

// output is the memory that each row record uses again.
type output struct {
	record   record.Record
	key      record.Row
	rowid    int64
	keyBytes []byte
	nulled   record.Row
}

// compare returns how to compare a pair's rows, under the later table's columns.
func (d *Differ) compare(p *pair) (c comparison, err error) {
	t := p.table()
	c = comparison{table: t.Name, scope: &p.scopes[0], alike: d.before.Encoding == d.after.Encoding}
	if c.new, err = d.layoutOf(t); err != nil {
		return c, err
	}
	c.old = c.new
	if p.alteration != nil {
		c.old, c.alike = p.alteration.earlier, c.alike && !p.alteration.rewritten
	}
	return c, nil
}

// changedRows emits a pair's row changes.
func (d *Differ) changedRows(p *pair) error {
	t := p.table()
	if p.scopes[0].empty() && p.scopes[1].empty() {
		return nil
	}
	switch t.kind {
	case context:
		return nil
	case rtree:
		return d.confine(t, d.rtreeRows(p))
	case opaque:
		return d.confine(t, d.opaqueRows(p))
	}
	c, err := d.compare(p)
	if err != nil {
		return d.confine(t, err)
	}
	found := func(before, after place) error { return d.emitCells(&c, before, after) }
	if c.new.keyIsRowid() {
		return d.confine(t, d.mergeByRowid(c.scope, c.alike, found))
	}
	return d.confine(t, d.mergeByKey(&c, found))
}

func (d *Differ) emitCells(c *comparison, before, after place) error {
	var size int
	var rowid int64
	for _, p := range [...]place{before, after} {
		if !p.absent() {
			size, rowid = size+int(p.cell().Size), p.cell().Rowid
		}
	}
	if size > maxRowBytes {
		return d.tooLarge(c.table, c.new, rowid, size)
	}
	old, err := d.before.image(c.old, before)
	if err != nil {
		return err
	}
	row, err := d.after.image(c.new, after)
	if err != nil {
		return err
	}
	return d.emitRow(c.table, c.new, rowid, old, row)
}

func (d *Differ) tooLarge(table string, l *layout, rowid int64, size int) error {
	if l.withoutRowid {
		return d.gap(table, troublef("a changed row is too large for a record: its images hold %s", say.Bytes(int64(size))))
	}
	return d.gap(table, troublef("rowid %d is too large for a record: its images hold %s", rowid, say.Bytes(int64(size))))
}

// emitRow emits the change from one image to the other, if there is one.
func (d *Differ) emitRow(table string, l *layout, rowid int64, before, after record.Row) error {
	o, op, latest := &d.out, record.Update, after
	switch {
	case before.Equal(after):
		return nil
	case before == nil:
		op = record.Insert
	case after == nil:
		op, latest = record.Delete, before
	}
	o.key, o.rowid = o.key[:0], rowid
	for _, i := range l.key {
		o.key = append(o.key, latest[i])
	}
	if len(l.key) == 0 {
		o.key = append(o.key, record.Column{Name: "rowid", Value: record.IntValue(rowid)})
	}
	if size := encodedSize(o.key) + encodedSize(before) + encodedSize(after); size > maxRowBytes {
		return d.tooLarge(table, l, rowid, size)
	}
	o.record = record.Record{Type: record.TypeRow, Table: table, Op: op, Key: o.key, Before: before, After: after}
	for i := range l.columns {
		if l.columns[i].generated {
			o.record.Generated = append(o.record.Generated, l.columns[i].name)
		}
	}
	if !l.keyIsRowid() && !l.withoutRowid {
		o.record.Rowid = &o.rowid
	}
	return d.sink.Emit(&o.record)
}

// encodedSize is at least what a row takes in a record.
func encodedSize(row record.Row) (size int) {
	const framing = 32
	for i := range row {
		size += len(row[i].Name) + len(row[i].Value.Bytes) + framing
	}
	return size
}

// droppedValues emits, for each row, an update that sets the columns about to be dropped to NULL.
func (d *Differ) droppedValues(p *pair) error {
	l, dropped := p.old.layout, p.alteration.dropped
	s := scope{before: p.scopes[0].before, trouble: p.scopes[0].trouble}
	merge := d.mergeByRowid
	if l.withoutRowid {
		merge = d.mergeUnordered
	}
	return d.confine(p.old, merge(&s, false, func(at, _ place) error {
		c := at.cell()
		if int(c.Size) > maxRowBytes {
			return d.tooLarge(p.old.Name, l, c.Rowid, int(c.Size))
		}
		row, err := d.before.image(l, at)
		if err != nil {
			return err
		}
		d.out.nulled = append(d.out.nulled[:0], row...)
		for _, i := range dropped {
			d.out.nulled[i].Value = record.Value{}
		}
		return d.emitRow(p.old.Name, l, c.Rowid, row, d.out.nulled)
	}))
}
