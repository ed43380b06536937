package filter

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/stream/render"
)

// dependents is a stage before the selector. It holds each transaction until
// it knows whether it touched anything that a kept change touched.
type dependents struct {
	*selector
	pages bool // the output has them
	rows  *tracker
	held  scratch.Spool
	added int64
}

func withDependents(s *selector, pages bool) render.Sink {
	t := &tracker{say: s.say, Sink: s.Sink, tables: s.lineage, files: map[string]bool{}, areas: map[string]bool{}, touched: map[*table]bool{}}
	s.Sink = t
	return &dependents{selector: s, pages: pages, rows: t}
}

func (d *dependents) WriteRaw(raw record.Raw) error {
	t := raw.Type()
	if d.held.Size() == 0 && (t != record.TypeBegin || len(d.rows.areas) == 0) {
		return d.selector.WriteRaw(raw)
	}
	if _, err := d.held.Write(raw); err != nil {
		return err
	}
	if t != record.TypeCommit {
		return d.rows.compare(t, raw)
	}
	if d.dependent = d.rows.isDependent(); d.dependent {
		d.added++
	}
	err := d.release()
	d.held.Reset()
	d.dependent = false
	return err
}

func (d *dependents) release() error {
	return d.held.Records(func(raw record.Raw) error {
		if !d.pages && d.dependent && raw.Type() == record.TypePage {
			return nil
		}
		return d.selector.WriteRaw(raw)
	})
}

func (d *dependents) End(serial uint64, at time.Time) error {
	err := d.selector.End(serial, at)
	if err == nil && d.kept > 0 {
		d.rows.say.Info("%s kept, of which %d changed the same rows as an earlier one", say.Count(d.kept, "transaction"), d.added)
	}
	return err
}

// tracker is a stage after the selector that remembers what the kept changes touched.
type tracker struct {
	render.Sink
	tables *lineage
	set    hashSet
	areas  map[string]bool // those with any kept change
	files  map[string]bool // plain files with one, on which any later change depends

	touched map[*table]bool // where the open transaction has changed the same rows; nil stands for a plain file
	rec     record.Record
	buf     []byte
	say     *say.Reporter
}

func (t *tracker) WriteRaw(raw record.Raw) error {
	if kind := raw.Type(); kind == record.TypeBegin || kind == record.TypeRow || kind == record.TypeSchema || kind == record.TypeGap {
		rec := &t.rec
		if err := raw.Decode(rec); err != nil {
			return err
		}
		t.areas[rec.Area] = true
		switch {
		case kind == record.TypeGap:
			t.say.Warn("the dependents of serial %d may be incomplete, because some of its rows are unknown: %s", rec.Serial, rec.Reason)
		case kind == record.TypeBegin && rec.Kind == record.File:
			t.files[rec.Area] = true
		case kind == record.TypeSchema && rec.Op == record.Create && rec.Name != sequences:
			t.tables.named(rec.Area, rec.Name).kept = true
		case kind == record.TypeRow && rec.Table != sequences:
			if err := t.set.add(t.identity(t.tables.named(rec.Area, rec.Table), rec.Key)); err != nil {
				return err
			}
		}
	}
	return t.Sink.WriteRaw(raw)
}

// sequences is left out, or each insert into an AUTOINCREMENT table would depend on the one before.
const sequences = "sqlite_sequence"

// compare notes whether a record changes something that a kept change did.
func (t *tracker) compare(kind record.Type, raw record.Raw) error {
	if kind == record.TypePage || !t.areas[string(raw.Text("area"))] {
		return nil
	}
	rec := &t.rec
	if err := raw.Decode(rec); err != nil {
		return err
	}
	switch kind {
	case record.TypeBegin:
		t.touched[nil] = t.files[rec.Area]
	case record.TypeGap:
		t.say.Warn("serial %d may be a dependent too, but some of its rows are unknown: %s", rec.Serial, rec.Reason)
	case record.TypeSchema:
		object := t.tables.subject(rec)
		if rec.Op == record.Alter && len(sqltext.ColumnsOf(rec).Dropped) > 0 {
			delete(t.touched, object) // the updates so far only emptied those columns
		}
		t.touched[nil] = t.touched[nil] || object.wasKept() || rec.Table != rec.Name && t.tables.named(rec.Area, rec.Table).wasKept()
	case record.TypeRow:
		return t.compareRow(t.tables.named(rec.Area, rec.Table), rec)
	}
	return nil
}

func (t *tracker) compareRow(in *table, rec *record.Record) (err error) {
	if in.wasKept() {
		t.touched[nil] = true
	}
	if rec.Op == record.Insert && in.isCopying(t.tables.transaction) {
		return nil
	}
	for was := in; was != nil && !t.touched[in] && err == nil; was = was.predecessor {
		t.touched[in], err = t.set.has(t.identity(was, rec.Key))
	}
	return err
}

// isDependent judges the transaction that has just been compared. To move rows into a rebuilt table is not to change them.
func (t *tracker) isDependent() bool {
	defer clear(t.touched)
	for in, touched := range t.touched {
		if touched && (in == nil || in.successor == nil && !in.copied) {
			return true
		}
	}
	return false
}

// wasKept reports whether a kept transaction created the table, or one that it replaces.
func (t *table) wasKept() bool { return t != nil && (t.kept || t.predecessor.wasKept()) }

func (t *tracker) identity(in *table, key record.Row) hash {
	t.buf = appendValues(binary.BigEndian.AppendUint32(t.buf[:0], in.id), key)
	return xxh3.Hash128(t.buf).Bytes()
}

// appendValues appends what tells one key from another: its values, since its columns may be renamed.
func appendValues(b []byte, key record.Row) []byte {
	for i := range key {
		v := &key[i].Value
		b = binary.LittleEndian.AppendUint64(append(b, byte(v.Class)), uint64(v.Int)^math.Float64bits(v.Real)^uint64(len(v.Bytes)))
		b = append(b, v.Bytes...)
	}
	return b
}
