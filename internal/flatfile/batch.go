package flatfile

import (
	"cmp"
	"io"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/scratch"
	"afterlook/internal/flatfile/table"
)

// batchSize bounds the changes, and the keys, that one reading of the file serves. So it bounds memory.
const batchSize = 100_000

// batch makes row changes in three steps: find the records that they name, make
// the changes in order on a list of those records, and write the file out.
type batch struct {
	limit   int
	changes scratch.Tape
	queued  int
	table   *table.Table // nil while the batch is empty

	slots   map[table.ID]slot
	byIndex map[int64]*node    // with no key, the positions that changes name
	above   map[table.ID]int64 // the lines above the header
	records int64              // in the file
	count   int64              // and after the changes so far
	texts   scratch.Spool      // records that the batch has spelt

	found      []*node // in the file's order
	head       node    // stands before the first record
	byPosition []*node // inserted by index, because the record before them is gone
	tail       []*node // inserted at the end
	last       *node   // the latest insert

	lostLast bool // a record with no line end was deleted
}

// slot is the records that have one identity.
type slot struct {
	live, dead *node
	room       int // how many more that are alike are worth finding
}

// node is a record that the batch knows about.
type node struct {
	id           table.ID
	index        int64 // in the file or, if inserted, as its Place has it
	offset, size int64 // in the file or, if respelt, in texts
	blank        int64 // empty lines to leave before it

	respelt, deleted bool
	verbatim         bool // its line end, or the lack of one, was logged

	next           *node // the next with its identity
	child, sibling *node // inserted straight after it, newest first
}

func (p *Patcher) enqueue(rec *record.Record) error {
	b := &p.batch
	if b.table != nil && max(b.queued, len(b.slots)) >= b.limit {
		if err := p.flush(); err != nil {
			return err
		}
	}
	if b.table == nil {
		t, err := p.open()
		if err != nil {
			return err
		}
		b.table, b.slots, b.byIndex = t, map[table.ID]slot{}, map[int64]*node{}
	}
	if b.table.Headless() && rec.Op == record.Insert {
		if err := p.addHeader(rec); err != nil {
			return err
		}
	}
	from, to, err := b.keys(rec)
	if err != nil {
		return fault.Damagedf("%s: %w; nothing changed", p.spec.Name, err)
	}
	b.want(from)
	b.want(to)
	if rec.Place != nil {
		if rec.Op == record.Insert {
			b.want(rec.Place.Prev)
		}
		if b.table.Keyless() {
			b.byIndex[rec.Place.Index], b.byIndex[rec.Place.Index-1] = nil, nil
		}
	}
	b.queued++
	return b.changes.Add(0, rec)
}

// addHeader gives an empty csv file the columns of the first row that goes in.
func (p *Patcher) addHeader(rec *record.Record) (err error) {
	t, spelt := p.batch.table, []byte(nil)
	if rec.Place != nil {
		spelt = rec.Place.After
	}
	if p.spec.NoHeader {
		t.Shape(p.batch.wholeRow(rec), spelt)
		return nil
	}
	if err := p.rewrite(func(out io.Writer) error { return t.WriteHeader(out, p.batch.wholeRow(rec), spelt) }); err != nil {
		return err
	}
	p.batch.table, err = p.open()
	return err
}

// keys returns the key that a change looks for, and the one that it leaves, if it can be told yet.
func (b *batch) keys(rec *record.Record) (from, to record.Row, err error) {
	t := b.table
	if rec.Op == record.Insert {
		if from, err = t.KeyOf(rec.After, rec.Key); err != nil && t.Numbered() {
			return nil, nil, nil // it takes the next number
		}
		return from, from, err
	}
	if from, err = t.KeyOf(rec.Key, rec.Before, rec.After); err == nil && rec.Op == record.Update && !t.Keyless() {
		to, err = t.KeyOf(rec.After, from)
	}
	return from, to, err
}

// id takes a key from a record, which need not be in the area's order or spelling.
func (b *batch) id(key record.Row) table.ID {
	key, _ = b.table.KeyOf(key) // one that does not fit the area matches nothing
	return b.table.ID(key)
}

func (b *batch) want(key record.Row) {
	const spare = 2 // enough to show a duplicate key, or to choose among rows that are alike
	if key != nil {
		id := b.id(key)
		s := b.slots[id]
		s.room = max(s.room, spare) + 1
		b.slots[id] = s
	}
}

// flush makes the changes in the batch.
func (p *Patcher) flush() error {
	b := &p.batch
	if b.table == nil {
		return nil
	}
	defer func() {
		b.changes.Reset()
		b.texts.Reset()
		*b = batch{limit: b.limit, changes: b.changes}
	}()
	if err := b.find(); err != nil {
		return p.unreadable(err)
	}
	if err := b.changes.Each(func(_ uint64, rec *record.Record) error { return p.makeChange(rec) }); err != nil {
		return err
	}
	return p.rewrite(b.write)
}

func (b *batch) find() (err error) {
	if b.above, err = b.table.Above(); err != nil {
		return err
	}
	lines := b.table.Scan()
	for lines.Next() {
		if lines.Blank {
			continue
		}
		id, err := lines.ID()
		if err != nil {
			return err
		}
		b.records, b.count = b.records+1, b.count+1
		s, wanted := b.slots[id]
		if !wanted {
			continue
		}
		_, named := b.byIndex[lines.Index]
		if s.room <= 0 && !named {
			continue
		}
		n := &node{id: id, index: lines.Index, offset: lines.Offset, size: int64(len(lines.Raw)), next: s.live}
		b.slots[id], b.found = (slot{live: n, room: s.room - 1}), append(b.found, n)
		if named {
			b.byIndex[n.index] = n
		}
	}
	return lines.Err()
}

// lookUp returns the record with this identity. Of several, it takes one near index.
func (b *batch) lookUp(id table.ID, index int64) (best *node, several bool) {
	const tries = 32
	if n := b.byIndex[index]; n != nil && n.id == id && !n.deleted {
		return n, false
	}
	s, seen := b.slots[id], 0
	distance := func(n *node) int64 { return max(n.index-index, index-n.index) }
	for link := &s.live; *link != nil && seen < tries; {
		n := *link
		if n.deleted {
			*link = n.next
			continue
		}
		seen, link = seen+1, &n.next
		if best == nil || distance(n) < distance(best) {
			best = n
		}
	}
	b.slots[id] = s
	return best, seen > 1
}

func (b *batch) read(n *node) ([]byte, error) {
	if !n.respelt {
		return b.table.ReadAt(nil, n.offset, int(n.size))
	}
	raw := make([]byte, n.size)
	return raw, readAt(&b.texts, raw, n.offset)
}

func (b *batch) respell(n *node, raw []byte, verbatim bool) error {
	b.table.Settle(raw)
	n.offset, n.size, n.respelt, n.verbatim = b.texts.Size(), int64(len(raw)), true, verbatim
	_, err := b.texts.Write(raw)
	return err
}

func (b *batch) remove(n *node) {
	s := b.slots[n.id]
	n.deleted, s.dead = true, n
	b.slots[n.id] = s
	b.count--
}

// insert makes a record that follows after, or that has no place yet if after is nil.
func (b *batch) insert(id table.ID, after *node) *node {
	s := b.slots[id]
	n := &node{id: id, next: s.live}
	s.live = n
	b.slots[id] = s
	b.count++
	if after != nil {
		n.sibling, after.child = after.child, n
	}
	return n
}

// place inserts a record straight after the one that it followed. With no
// Place, it takes the place of a deleted record with its key, or goes last.
func (b *batch) place(id table.ID, at *record.Place) *node {
	var after *node
	switch {
	case b.table.Numbered():
	case at == nil:
		after = b.slots[id].dead
	case at.Prev == nil:
		after = &b.head
	default:
		prev := b.id(at.Prev)
		if after = b.last; after == nil || after.id != prev || after.index != at.Index-1 || after.deleted {
			after, _ = b.lookUp(prev, at.Index-1)
			after = cmp.Or(after, b.slots[prev].dead)
		}
	}
	n := b.insert(id, after)
	b.last = n
	if at != nil {
		n.index, n.blank = at.Index, at.Blank
	}
	if after == nil && at != nil && !b.table.Numbered() {
		b.byPosition = append(b.byPosition, n)
	} else if after == nil {
		b.tail = append(b.tail, n)
	}
	return n
}
