package flatfile

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"maps"

	"github.com/zeebo/xxh3"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
	"afterlook/internal/flatfile/table"
)

// Sink takes what Compare finds.
type Sink struct {
	// Emit takes row and gap records, each valid until it returns. It is for the caller to fill in Serial, Time, User and Area.
	Emit func(*record.Record) error
	// Guess, if set, hears of each assumption about how the file is spelt that the change made necessary.
	Guess func(text string)
	// ScratchDir is where the comparison spills; empty means the system's scratch directory.
	ScratchDir string
}

// Compare emits the row changes from before to after, or one gap record whose
// Reason names the line at fault. It emits nothing for a plain file.
//
// Deletes come first, in the old file's order; then inserts and updates, in the new file's.
func Compare(spec control.Spec, before, after *io.SectionReader, sink Sink) error {
	if spec.Kind == record.File {
		return nil
	}
	d := &differ{}
	if err := d.compare(spec, before, after, sink); err != nil || sink.Guess == nil || d.new.err != nil || d.old.sorted {
		return err
	}
	for _, text := range d.new.table.Guesses(d.old.table) {
		sink.Guess(text)
	}
	return nil
}

func (d *differ) compare(spec control.Spec, before, after *io.SectionReader, sink Sink) error {
	d.entries.Dir, d.changes.Dir, d.alike.Dir = sink.ScratchDir, sink.ScratchDir, sink.ScratchDir
	defer d.entries.Reset()
	defer d.changes.Reset()
	defer d.alike.Reset()
	d.old.table, d.old.err = table.Open(spec, before)
	d.new.table, d.new.err = table.Open(spec, after)
	err := d.list()
	if err == nil {
		err = d.pair()
	}
	if problem, ok := errors.AsType[*table.Problem](cmp.Or(d.new.err, d.old.err)); ok && err == nil {
		reason := problem.Error()
		if d.new.err == nil {
			reason = "before this change, " + reason
		}
		return sink.Emit(&record.Record{Type: record.TypeGap, Reason: reason})
	}
	if err = cmp.Or(err, d.new.err, d.old.err); err != nil {
		return err
	}
	return d.changes.Drain(func(change []byte) error { return d.emitChange(change, sink.Emit) })
}

// differ sorts both files' records by key, pairs them, and sorts the pairs
// that differ back into the files' order. So it needs no memory for each record.
type differ struct {
	old, new  version
	speltLike bool
	entries   scratch.Sorter
	changes   scratch.Sorter
	alike     scratch.Spool // records of the old file that share an identity and wait for a partner
	buf       []byte
}

// version is one of the two files.
type version struct {
	table *table.Table
	lines *table.Scanner
	at    position
	live  bool // at is a record
	err   error

	// misread holds the other file's records that this one has only above its header, or as its header, with their offsets here.
	misread map[table.ID]int64
	sorted  bool // one of them was met

	raw, prevRaw []byte
	row          record.Row
}

// advance moves to the next record.
func (v *version) advance() {
	prev, blank := v.at, int64(0)
	for v.live = false; v.err == nil && v.lines.Next(); blank++ {
		if !v.lines.Blank {
			v.live = true
			v.at = position{
				offset: v.lines.Offset, size: int64(len(v.lines.Raw)), index: v.lines.Index,
				prevBack: v.lines.Offset - prev.offset, prevSize: prev.size, blank: blank,
			}
			return
		}
	}
	if v.err == nil {
		v.err = v.lines.Err()
	}
}

// findMisread notes the lines that would be taken for rows that came or went, when a sort has only moved them past the header.
func (v *version) findMisread(other *version) error {
	above, err := v.table.Above()
	if err != nil {
		return err
	}
	v.misread = map[table.ID]int64{}
	maps.Copy(v.misread, above)
	if id, differs := other.table.HeaderOf(v.table); differs {
		v.misread[id], _ = v.table.Preamble()
	}
	return nil
}

// lacks hears that only the other file has a record.
func (v *version) lacks(id table.ID) {
	if offset, moved := v.misread[id]; moved && v.err == nil {
		v.err = v.table.Problemf(offset, "a row stands above the header, or in its place, as after sorting the whole file; the header must come first")
		v.sorted = true
	}
}

func (v *version) left() int64 { return v.table.Size() - v.at.offset }

// list enters every record. Walking the files together lets one entry stand
// for a record that both have, which halves the work after a small change.
// Trouble with a file is left in its version, so that the new file's can be told first.
func (d *differ) list() error {
	if d.new.err != nil {
		return nil //nolint:nilerr // it is left in the version
	}
	d.new.lines = d.new.table.Scan()
	d.new.advance()
	if d.old.err == nil {
		d.speltLike, d.old.lines = d.old.table.SpeltLike(d.new.table), d.old.table.Scan()
		d.old.advance()
		if err := errors.Join(d.old.findMisread(&d.new), d.new.findMisread(&d.old)); err != nil {
			return err
		}
	}
	for d.new.err == nil && (d.old.live || d.new.live) {
		var err error
		switch {
		case d.inStep():
			err = d.enter(&d.new, inBoth)
			d.old.advance()
		case !d.new.live || d.old.live && d.oldIsBehind():
			err = d.enter(&d.old, inOld)
		default:
			err = d.enter(&d.new, inNew)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (d *differ) inStep() bool {
	return d.old.live && d.new.live && d.speltLike && bytes.Equal(d.old.lines.Raw, d.new.lines.Raw) &&
		(!d.new.table.Numbered() || d.old.at.index == d.new.at.index)
}

// oldIsBehind lines the files up by their ends, where they hideRespelling after the last change.
func (d *differ) oldIsBehind() bool {
	if d.new.table.Numbered() {
		return d.old.at.index <= d.new.at.index
	}
	return d.old.left() >= d.new.left()
}

func (d *differ) enter(v *version, in side) error {
	id, err := v.lines.ID()
	if err != nil {
		v.err, v.live = err, false
		return nil //nolint:nilerr // it is left in the version
	}
	e := entry{id: id, side: in, position: v.at}
	if in != inBoth {
		e.hash = xxh3.Hash(v.lines.Raw)
	} else {
		e.hash = uint64(d.old.at.offset)
	}
	v.advance()
	if in == inBoth && (v.table.Keyless() || v.table.Numbered()) {
		return nil // there is no duplicate to look for
	}
	d.buf = e.append(d.buf[:0])
	return d.entries.Add(d.buf)
}

func (d *differ) emitChange(encoded []byte, emit func(*record.Record) error) (err error) {
	was, is := decodeChange(encoded)
	rec := record.Record{Type: record.TypeRow, Op: record.Update}
	var place record.Place
	if was.size > 0 {
		if rec.Before, err = d.old.read(was); err != nil {
			return err
		}
		place.Before = d.old.raw
	}
	source, at := &d.old, was
	if is.size > 0 {
		if rec.After, err = d.new.read(is); err != nil {
			return err
		}
		source, at, place.After = &d.new, is, d.new.raw
	}
	switch {
	case was.size == 0:
		rec.Op = record.Insert
	case is.size == 0:
		rec.Op = record.Delete
	case d.new.table.SameRow(rec.Before, rec.After):
		return nil
	default:
		d.hideRespelling(rec.Before, rec.After)
	}
	if rec.Key, err = source.table.KeyOf(rec.After, rec.Before); err != nil {
		return err
	}
	if source.table.Numbered() {
		return emit(&rec) // the key and the images say everything
	}
	place.Index, place.Blank = at.index, at.blank
	if at.index > 0 {
		if place.Prev, err = source.prevKey(at); err != nil {
			return err
		}
	}
	rec.Place = &place
	return emit(&rec)
}

// hideRespelling spells alike what an update did not change, so that only real changes show.
func (d *differ) hideRespelling(before, after record.Row) {
	t := d.new.table
	t.Respell(before, after)
	for i := range before {
		if v := t.Get(after, before[i].Name, i); v != nil && t.Same(&before[i].Value, v) {
			before[i].Value = *v
		}
	}
}

// read returns a row that outlives the table's next read.
func (v *version) read(at position) (row record.Row, err error) {
	if v.raw, err = v.table.ReadAt(v.raw, at.offset, int(at.size)); err != nil {
		return nil, err
	}
	v.row, err = v.table.Row(v.row, v.raw, at.index)
	return v.row.Clone(), err
}

func (v *version) prevKey(at position) (key record.Row, err error) {
	if v.prevRaw, err = v.table.ReadAt(v.prevRaw, at.offset-at.prevBack, int(at.prevSize)); err != nil {
		return nil, err
	}
	return v.table.Key(nil, v.prevRaw, at.index-1)
}
