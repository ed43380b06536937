package rowdiff

import (
	"encoding/binary"
	"math"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
)

// An item's first word orders a keyed table's changes: by these, and then as the table has them.
// Deletes go first, because a collation may count the deleted key as equal to an inserted one.
const (
	deletes uint64 = iota << 62
	updates
	inserts

	opMask = 3 << 62
)

// isAfter is set in the sequence numbers of After's cells, which makes them sort behind Before's.
const isAfter = 1 << 61

// ref packs a place into one word; an absent place is 0.
func (p place) ref() uint64 { return uint64(p.page.Number)<<16 | uint64(p.index) }

func (s *side) deref(ref uint64) (place, error) {
	if ref == 0 {
		return place{}, nil
	}
	p, err := s.read(uint32(ref >> 16))
	return place{p, int(ref & 0xffff)}, err
}

// mergeByKey gives found the rows that differ, paired by a declared key that is not the rowid.
// It sorts them by a hash of the key to pair them, then back into the table's order.
func (d *Differ) mergeByKey(c *comparison, found func(before, after place) error) error {
	if len(c.scope.before) == 0 || len(c.scope.after) == 0 {
		return d.mergeCells(c, found)
	}
	d.byKey.Reset()
	d.inOrder.Reset()
	if err := d.listKeys(c); err != nil {
		return err
	}
	if err := d.pairKeys(); err != nil {
		return err
	}
	return d.inOrder.drain(func(it item) error {
		before, err := d.before.deref(it[1])
		if err != nil {
			return err
		}
		after, err := d.after.deref(it[2])
		if err != nil {
			return err
		}
		if c.alike && it[0]&opMask == updates && (!c.joined || before.cell().Rowid == after.cell().Rowid) {
			if same, err := d.samePayload(before.cell(), after.cell()); same || err != nil {
				return err
			}
		}
		return found(before, after)
	})
}

// mergeCells gives found every cell that the two sides may not share.
func (d *Differ) mergeCells(c *comparison, found func(before, after place) error) error {
	if c.old.withoutRowid == c.new.withoutRowid {
		return d.merger(c.new)(c.scope, c.alike, found)
	}
	if err := d.merger(c.old)(&scope{before: c.scope.before, trouble: c.scope.trouble}, false, found); err != nil {
		return err
	}
	return d.merger(c.new)(&scope{after: c.scope.after}, false, found)
}

func (d *Differ) merger(l *layout) func(s *scope, alike bool, found func(before, after place) error) error {
	if l.withoutRowid {
		return d.mergeUnordered
	}
	return d.mergeByRowid
}

// listKeys gives byKey the cells that may differ. One that is followed by its
// own key, as after most updates, is paired at once and needs no sorting.
func (d *Differ) listKeys(c *comparison) error {
	var seq uint64
	next := neighbours{pairs: &d.inOrder, single: d.byKey.add}
	add := func(s *side, l *layout, p place, seq uint64) error {
		if p.absent() {
			return nil
		}
		it, err := d.keyItem(s, l, p, seq)
		if err != nil {
			return err
		}
		return next.add(it)
	}
	err := d.mergeCells(c, func(before, after place) error {
		seq++
		if err := add(&d.before, c.old, before, seq); err != nil {
			return err
		}
		return add(&d.after, c.new, after, seq|isAfter)
	})
	if err != nil {
		return err
	}
	return next.release()
}

// keyItem returns a cell as (hash, hash, sequence, place).
func (d *Differ) keyItem(s *side, l *layout, p place, seq uint64) (item, error) {
	key := d.out.keyBytes[:0]
	if c := p.cell(); int(c.Size) > maxRowBytes {
		// It cannot be logged, so it only needs to meet its unchanged self, at any page size.
		key = binary.AppendUvarint(append(append(key, 0xff), c.Local[:min(len(c.Local), 32)]...), uint64(c.Size))
	} else {
		row, err := s.image(l, p)
		if err != nil {
			return item{}, err
		}
		for _, i := range l.key {
			key = appendKeyValue(key, &row[i].Value, c.Rowid)
		}
	}
	d.out.keyBytes = key
	hash := xxh3.Hash128(key)
	return item{hash.Hi, hash.Lo, seq, p.ref()}, nil
}

func appendKeyValue(key []byte, v *record.Value, rowid int64) []byte {
	n := uint64(v.Int) | math.Float64bits(v.Real) | uint64(len(v.Bytes))
	if v.Class == record.Null {
		n = uint64(rowid) // any number of rows may share a NULL key
	}
	return append(binary.LittleEndian.AppendUint64(append(key, byte(v.Class)), n), v.Bytes...)
}

// pairKeys goes through the cells by their keys. One that meets no other is a delete or an insert.
func (d *Differ) pairKeys() error {
	next := neighbours{pairs: &d.inOrder, single: func(it item) error {
		if it[2]&isAfter != 0 {
			return d.inOrder.add(item{inserts | it[2], 0, it[3]})
		}
		return d.inOrder.add(item{deletes | it[2], it[3], 0})
	}}
	if err := d.byKey.drain(next.add); err != nil {
		return err
	}
	return next.release()
}

// neighbours makes an update of each cell of Before that is followed by a cell of After with its key.
type neighbours struct {
	pairs  *sorter // of (operation and sequence, before, after)
	single func(item) error
	held   item // the last cell of Before, if its place is set
}

func (n *neighbours) add(it item) error {
	if it[2]&isAfter == 0 {
		err := n.release()
		n.held = it
		return err
	}
	if old := n.held; old[3] != 0 && old[0] == it[0] && old[1] == it[1] {
		n.held = item{}
		return n.pairs.add(item{updates | it[2], old[3], it[3]})
	}
	return n.single(it)
}

func (n *neighbours) release() error {
	old := n.held
	n.held = item{}
	if old[3] == 0 {
		return nil
	}
	return n.single(old)
}
