package rowindex

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/store"
)

// Query says which row changes are wanted. A nil list stands for any.
type Query struct {
	Since, Until uint64   // the transactions after Since, up to Until
	Serials      []uint64 // in order
	Areas        []string
	Tables       []string // in any letter case
	// Keys lists alternatives, each of them values that are all in the row's key.
	// They only spare reading: a search may also give rows with other keys.
	Keys [][]record.Value
}

func (q *Query) narrow() bool {
	return q.Areas != nil || q.Tables != nil || q.Keys != nil || len(q.Serials) > 1
}

// covers reports whether any of the transactions after since, up to until, is wanted.
func (q *Query) covers(since, until uint64) bool {
	since, until = max(since, q.Since), min(until, q.Until)
	i, _ := slices.BinarySearch(q.Serials, since+1)
	return since < until && (q.Serials == nil || i < len(q.Serials) && q.Serials[i] <= until)
}

func (q *Query) wantsArea(name string) bool { return q.Areas == nil || slices.Contains(q.Areas, name) }

// wantsTable is true of a gap that names no table, which may hide the rows of any.
func (q *Query) wantsTable(name string, gap bool) bool {
	return q.Tables == nil || gap && name == "" || slices.ContainsFunc(q.Tables, func(want string) bool { return strings.EqualFold(want, name) })
}

// selects takes a row or a gap.
func (q *Query) selects(raw record.Raw, gap bool) bool {
	serial := raw.Serial()
	return q.wantsTable(string(raw.Text("table")), gap) && q.wantsArea(string(raw.Text("area"))) && q.covers(serial-1, serial)
}

func (q *Query) mayBeIn(c *chunk) bool {
	return slices.ContainsFunc(c.Tables, func(t table) bool {
		if !q.wantsArea(t.Area) || !q.wantsTable(t.Name, t.Gap) {
			return false
		}
		seed := t.seed()
		return q.Keys == nil || t.Gap || slices.ContainsFunc(q.Keys, func(key []record.Value) bool {
			return !slices.ContainsFunc(key, func(v record.Value) bool { return !c.Keys.mayHold(hashKey(seed, v)) })
		})
	})
}

// Change is a row record, or a gap where rows could not be derived. It is valid during the call that it is passed to.
type Change struct {
	Raw, RawBegin record.Raw
	Begin         *record.Record
	// ID is different for each change in a trail, and the same in every search.
	ID int64
}

// worthIndexing is how many stored bytes a search reads as they are, rather than index them first.
const worthIndexing = 512 << 10

// Search visits the changes that a query selects, oldest first. visit may return [trail.Stop].
func Search(src store.Source, t *trail.Trail, q Query, visit func(Change) error) error {
	if !q.covers(q.Since, q.Until) {
		return nil
	}
	r := &reader{query: &q, visit: visit}
	db, local := src.(*store.DB)
	if !local || !q.narrow() {
		return r.read(t.After(q.Since), nil, func(h *trail.Header) bool { return h.Serial >= q.Until })
	}
	first, last := t.SegmentOf(q.Since+1), t.SegmentOf(q.Until)
	var segments []*segment
	var unindexed int64
	for i := first; i <= last; i++ {
		segments = append(segments, look(db, t, i, &q))
		unindexed += t.Segments[i].Size - segments[i-first].indexed.Offset
	}
	writable := unindexed > worthIndexing && prepare(db) == nil
	for _, s := range segments {
		// An index that cannot be written only costs time, and damage is reported by the reading that follows.
		if writable && s.indexed.Block < s.last && extend(db, t, s) == nil {
			s = look(db, t, s.number, &q)
		}
		if err := s.read(t, r); err != nil || r.stopped {
			return err
		}
	}
	return nil
}

func prepare(db *store.DB) error {
	disk.Sweep(dir(db))
	if err := disk.MkdirScratch(dir(db)); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// segment is what a query must read of one segment: the stretches that its index points to, and all that the index lacks.
type segment struct {
	number    int
	last      uint64 // block
	stretches []stretch
	indexed   place // how far the index goes
}

type stretch struct {
	from place
	last uint64 // block
}

func (s *segment) isLast(h *trail.Header) bool { return h.Block >= s.last }

func look(db *store.DB, t *trail.Trail, number int, q *Query) *segment {
	bare := segment{number: number, last: t.Head.Block}
	if number+1 < len(t.Segments) {
		bare.last = min(bare.last, t.Segments[number+1].First-1)
	}
	f, err := os.Open(pathOf(db, t.Segments[number]))
	if err != nil {
		return &bare
	}
	defer f.Close()
	s := bare
	readChunks(f, func(c *chunk) bool {
		if c.End.Block > s.last || c.End.Block <= s.indexed.Block { // a later search may have indexed past this one's head
			return false
		}
		if q.covers(s.indexed.Serial, c.End.Serial+1) && q.mayBeIn(c) {
			if n := len(s.stretches); n == 0 || s.stretches[n-1].last != s.indexed.Block {
				s.stretches = append(s.stretches, stretch{from: s.indexed})
			}
			s.stretches[len(s.stretches)-1].last = c.End.Block
		}
		s.indexed = c.End
		return true
	})
	if s.indexed.Block == 0 || !holds(t.Segments[number], &s.indexed) {
		return &bare
	}
	return &s
}

func (s *segment) read(t *trail.Trail, r *reader) error {
	stretches := s.stretches
	if s.indexed.Block < s.last && s.indexed.Serial < r.query.Until {
		stretches = append(stretches, stretch{s.indexed, s.last})
	}
	for _, part := range stretches {
		cursor := part.from.cursor(t, s.number)
		if part.from.Block == 0 && t.SegmentOf(r.query.Since+1) == s.number && s.indexed.Block == 0 {
			cursor = t.After(r.query.Since)
		}
		err := r.read(cursor, part.from.Begin, func(h *trail.Header) bool { return h.Block >= part.last || h.Serial >= r.query.Until })
		if err != nil || r.stopped {
			return err
		}
	}
	return nil
}

func (p *place) cursor(t *trail.Trail, segment int) *trail.Cursor {
	return t.Resume(segment, p.Offset, trail.Position{Block: p.Block, Serial: p.Serial, Hash: p.Hash})
}

// reader passes on the changes that a query selects, each with its begin.
type reader struct {
	query   *Query
	visit   func(Change) error
	stopped bool

	open  record.Raw // the begin of the transaction that the last batch ended in
	begin record.Record
}

// selected is the changes of a batch. The begin of each is nil if it came in an earlier batch.
type selected struct {
	changes []found
	begin   record.Raw // the last
}

type found struct {
	raw, begin record.Raw
	id         int64
}

func (r *reader) read(cursor *trail.Cursor, open record.Raw, last func(*trail.Header) bool) error {
	r.open = open
	return trail.Parallel(cursor, last, r.choose, r.pass)
}

func (r *reader) choose(b *trail.Batch, s *selected) error {
	const offsetBits = 29 // more than the records of any block
	s.changes, s.begin = s.changes[:0], nil
	for number, records := range b.Blocks {
		id := int64(number << offsetBits)
		err := record.Each(records, func(raw record.Raw) error {
			if kind := raw.Type(); kind == record.TypeBegin {
				s.begin = raw
			} else if (kind == record.TypeRow || kind == record.TypeGap) && r.query.selects(raw, kind == record.TypeGap) {
				s.changes = append(s.changes, found{raw, s.begin, id})
			}
			id += int64(len(raw))
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) pass(_ *trail.Batch, s *selected) error {
	for _, c := range s.changes {
		if c.begin == nil {
			c.begin = r.open
		}
		if serial := c.raw.Serial(); r.begin.Serial != serial {
			if c.begin.Decode(&r.begin) != nil || r.begin.Serial != serial {
				return record.Damagedf("the trail has rows of serial %d without its begin; run ctlfile verify", serial)
			}
		}
		if err := r.visit(Change{c.raw, c.begin, &r.begin, c.id}); err != nil {
			r.stopped = true
			return err
		}
	}
	if s.begin != nil {
		r.open = s.begin.Clone()
	}
	return nil
}
