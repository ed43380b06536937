package filter

import (
	"encoding/binary"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/stream/render"
)

// dependents is a stage before the selector. It holds each transaction until
// it knows whether it touched anything that a kept change touched.
type dependents struct {
	*selector
	pages bool // the output has them
	rows  *tracker
	held  scratch.Spool
	hit   bool
	added int64
}

func withDependents(s *selector, pages bool) render.Sink {
	t := &tracker{say: s.say, Sink: s.Sink, firstNames: map[string]string{}, whole: map[string]bool{}, areas: map[string]bool{}}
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
		hit, err := d.rows.touches(t, raw)
		d.hit = d.hit || hit
		return err
	}
	d.dependent = d.hit
	if d.hit {
		d.added++
	}
	err := d.release()
	d.held.Reset()
	d.dependent, d.hit = false, false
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
	set        hashSet
	areas      map[string]bool   // those with any kept change
	whole      map[string]bool   // plain files and new tables, on which any later change depends
	firstNames map[string]string // the name that a renamed table had at first
	renames    int
	rec        record.Record
	buf        []byte
	say        *say.Reporter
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
			t.whole[rec.Area] = true
		case kind == record.TypeSchema && rec.Op == record.Create && rec.Name != sequences:
			t.whole[t.table(rec.Area, rec.Name)] = true
		case kind == record.TypeRow && rec.Table != sequences:
			if err := t.set.add(t.identity(rec)); err != nil {
				return err
			}
		}
	}
	return t.Sink.WriteRaw(raw)
}

// sequences is left out, or each insert into an AUTOINCREMENT table would depend on the one before.
const sequences = "sqlite_sequence"

// touches reports whether a record changes something that a kept change did.
func (t *tracker) touches(kind record.Type, raw record.Raw) (bool, error) {
	if kind == record.TypePage || !t.areas[string(raw.Text("area"))] {
		return false, nil
	}
	rec := &t.rec
	if err := raw.Decode(rec); err != nil {
		return false, err
	}
	switch kind {
	case record.TypeBegin:
		return t.whole[rec.Area], nil
	case record.TypeGap:
		t.say.Warn("serial %d may be a dependent too, but some of its rows are unknown: %s", rec.Serial, rec.Reason)
	case record.TypeSchema:
		t.follow(rec)
		return t.whole[t.table(rec.Area, rec.Name)] || t.whole[t.table(rec.Area, rec.Table)], nil
	case record.TypeRow:
		if t.whole[t.table(rec.Area, rec.Table)] {
			return true, nil
		}
		return t.set.has(t.identity(rec))
	}
	return false, nil
}

func (t *tracker) table(area, name string) string {
	id := tableID(area, name)
	if first, renamed := t.firstNames[id]; renamed {
		return first
	}
	return id
}

// follow keeps a renamed table's identity, and frees its old name for another table.
func (t *tracker) follow(rec *record.Record) {
	if rec.OldName == "" || strings.EqualFold(rec.OldName, rec.Name) {
		return
	}
	t.renames++
	t.firstNames[tableID(rec.Area, rec.Name)] = t.table(rec.Area, rec.OldName)
	t.firstNames[tableID(rec.Area, rec.OldName)] = fmt.Sprint("\x00", t.renames)
}

func tableID(area, name string) string { return area + "\x00" + strings.ToLower(name) }

// identity hashes a row's table and the values of its key, whose columns may be renamed.
func (t *tracker) identity(rec *record.Record) hash {
	b := append(t.buf[:0], t.table(rec.Area, rec.Table)...)
	for _, c := range rec.Key {
		v := c.Value
		b = binary.LittleEndian.AppendUint64(append(b, 0, byte(v.Class)), uint64(v.Int)^math.Float64bits(v.Real)^uint64(len(v.Bytes)))
		b = append(b, v.Bytes...)
	}
	t.buf = b
	return xxh3.Hash128(b).Bytes()
}
