package rowdiff

import (
	"slices"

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
	joined   bool // something else may find its rows by rowid, so that a row which only moved has changed
}

// merge gives found the rows that may differ.
func (d *Differ) merge(c *comparison, found func(before, after place) error) error {
	if c.old.keyIsRowid() && c.new.keyIsRowid() {
		return d.mergeByRowid(c.scope, c.alike, found)
	}
	return d.mergeByKey(c, found)
}

// output is the memory that each row record uses again.
type output struct {
	record   record.Record
	key      record.Row
	rowids   rowids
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
	c.joined = t.joined || d.virtualChanged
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
		return d.gapForTable(t, d.rtreeRows(p))
	case opaque:
		return d.gapForTable(t, d.opaqueRows(p))
	}
	c, err := d.compare(p)
	if err != nil {
		return d.gapForTable(t, err)
	}
	paired := c
	if t.kind == sequence && slices.ContainsFunc(d.pairs, pair.copied) {
		// A rebuild gives its table's counter another rowid, which is no change.
		paired.old = &layout{columns: c.new.columns, key: []int{0}}
		paired.new = paired.old
	}
	return d.gapForTable(t, d.merge(&paired, func(before, after place) error { return d.emitCells(&c, before, after) }))
}

// rowids is where a row was, and where it is. A row that is on one side alone has the same in both.
type rowids struct{ old, new int64 }

func (d *Differ) emitCells(c *comparison, before, after place) error {
	var size int
	var at rowids
	if !before.absent() {
		size, at = int(before.cell().Size), rowids{before.cell().Rowid, before.cell().Rowid}
	}
	if !after.absent() {
		size, at.new = size+int(after.cell().Size), after.cell().Rowid
		if before.absent() || c.old.withoutRowid {
			at.old = at.new
		}
	}
	if size > maxRowBytes {
		return d.tooLarge(c.table, c.new, at.new, size)
	}
	old, err := d.before.image(c.old, before)
	if err != nil {
		return err
	}
	row, err := d.after.image(c.new, after)
	if err != nil {
		return err
	}
	return d.emitRow(c, at, old, row)
}

func (d *Differ) tooLarge(table string, l *layout, rowid int64, size int) error {
	if l.withoutRowid {
		return d.gap(table, troublef("a changed row is too large for a record: its images hold %s", say.Bytes(int64(size))))
	}
	return d.gap(table, troublef("rowid %d is too large for a record: its images hold %s", rowid, say.Bytes(int64(size))))
}

// emitRow emits the change from one image to the other, if there is one.
func (d *Differ) emitRow(c *comparison, at rowids, before, after record.Row) error {
	o, l, op, latest := &d.out, c.new, record.Update, after
	hasRowid := !l.keyIsRowid() && !l.withoutRowid && (after != nil || !c.old.withoutRowid)
	moved := hasRowid && at.old != at.new
	switch {
	case (!moved || !c.joined) && before.Equal(after):
		return nil
	case before == nil:
		op = record.Insert
	case after == nil:
		op, latest = record.Delete, before
	}
	o.key, o.rowids = o.key[:0], at
	for _, i := range l.key {
		o.key = append(o.key, latest[i])
	}
	if len(l.key) == 0 {
		o.key = append(o.key, record.Column{Name: "rowid", Value: record.IntValue(at.new)})
	}
	if size := encodedSize(o.key) + encodedSize(before) + encodedSize(after); size > maxRowBytes {
		return d.tooLarge(c.table, l, at.new, size)
	}
	o.record = record.Record{Type: record.TypeRow, Table: c.table, Op: op, Key: o.key, Before: before, After: after}
	for i := range l.columns {
		if l.columns[i].generated {
			o.record.Generated = append(o.record.Generated, l.columns[i].name)
		}
	}
	if hasRowid {
		o.record.Rowid = &o.rowids.new
	}
	if moved {
		o.record.OldRowid = &o.rowids.old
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
	return d.gapForTable(p.old, d.merger(l)(&s, false, func(at, _ place) error {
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
		return d.emitRow(&comparison{table: p.old.Name, old: l, new: l}, rowids{c.Rowid, c.Rowid}, row, d.out.nulled)
	}))
}
