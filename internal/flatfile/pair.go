package flatfile

import (
	"encoding/binary"
	"math"

	"afterlook/internal/base/scratch"
	"afterlook/internal/flatfile/table"
)

// side says which file has a record.
type side byte

const (
	inOld side = iota
	inBoth
	inNew
)

// position is where a record lies. The zero position is no record.
type position struct {
	offset, size       int64
	index              int64
	prevBack, prevSize int64 // the record before it
	blank              int64 // empty lines between the two
}

func (s *position) fields() [6]*int64 {
	return [...]*int64{&s.offset, &s.size, &s.index, &s.prevBack, &s.prevSize, &s.blank}
}

func (s position) append(dst []byte) []byte {
	dst = binary.BigEndian.AppendUint64(dst, uint64(s.offset)) // so that positions sort by it
	fields := s.fields()
	for _, n := range fields[1:] {
		dst = binary.AppendUvarint(dst, uint64(*n))
	}
	return dst
}

func decodePosition(b []byte) (s position, rest []byte) {
	s.offset, b = int64(binary.BigEndian.Uint64(b)), b[8:]
	fields := s.fields()
	for _, field := range fields[1:] {
		n, width := binary.Uvarint(b)
		*field, b = int64(n), b[width:]
	}
	return s, b
}

// entry is a record, in a form that sorts by identity, then side, then offset.
type entry struct {
	id   table.ID
	side side
	position
	hash uint64 // of its bytes; if it is inBoth, its offset in the old file instead
}

func (e entry) append(dst []byte) []byte {
	return binary.BigEndian.AppendUint64(e.position.append(append(append(dst, e.id[:]...), byte(e.side))), e.hash)
}

func decodeEntry(b []byte) (e entry) {
	n := copy(e.id[:], b)
	e.side = side(b[n])
	e.position, b = decodePosition(b[n+1:])
	e.hash = binary.BigEndian.Uint64(b)
	return e
}

// change notes that the record at was became the one at is.
func (d *differ) change(was, is position) error {
	const afterDeletes = 1 << 63
	order := afterDeletes | uint64(is.offset)
	if is.size == 0 {
		order = uint64(was.offset)
		if d.old.table.Numbered() {
			order = math.MaxInt64 - order // from the end, so that no delete renumbers a record
		}
	}
	d.buf = is.append(was.append(binary.BigEndian.AppendUint64(d.buf[:0], order)))
	return d.changes.Add(d.buf)
}

func decodeChange(b []byte) (was, is position) {
	was, b = decodePosition(b[8:])
	is, _ = decodePosition(b)
	return was, is
}

// duplicates finds the first record of a file whose key an earlier one has.
type duplicates struct {
	n            int
	least, next  position // of the current key
	first, again position // of the file so far
}

func (t *duplicates) add(s position) {
	switch t.n++; {
	case t.n == 1:
		t.least = s
		return
	case s.offset < t.least.offset:
		t.least, t.next = s, t.least
	case t.n == 2 || s.offset < t.next.offset:
		t.next = s
	}
	if t.again.size == 0 || t.next.offset <= t.again.offset {
		t.first, t.again = t.least, t.next
	}
}

func (t *duplicates) report(v *version) {
	if t.again.size == 0 || v.err != nil {
		return
	}
	if v.raw, v.err = v.table.ReadAt(v.raw, t.again.offset, int(t.again.size)); v.err != nil {
		return
	}
	if v.row, v.err = v.table.Key(nil, v.raw, t.again.index); v.err == nil {
		v.err = v.table.Problemf(t.again.offset, "duplicate key %s, which %s also has", keyText(v.row), v.table.Where(t.first.offset))
	}
}

// pair matches each record of the new file with one of the old that has its
// identity, and notes those that are left over or differ.
func (d *differ) pair() error {
	if d.new.err != nil {
		return nil //nolint:nilerr // it is left in the version
	}
	var id table.ID
	var olds, news duplicates
	waiting := queue{spool: &d.alike}
	err := d.entries.Drain(func(b []byte) error {
		e := decodeEntry(b)
		if e.id != id {
			id, olds.n, news.n = e.id, 0, 0
			if err := d.deleteAll(&waiting); err != nil {
				return err
			}
		}
		if e.side == inOld {
			olds.add(e.position)
			return waiting.push(b)
		}
		news.add(e.position)
		if e.side == inBoth {
			olds.add(position{offset: int64(e.hash), size: e.size})
			return nil
		}
		was, err := waiting.pop()
		if err != nil || was.size == e.size && was.hash == e.hash && d.speltLike {
			return err
		}
		if was.size == 0 {
			d.old.lacks(e.id)
		}
		return d.change(was.position, e.position)
	})
	if err != nil {
		return err
	}
	if !d.new.table.Keyless() {
		news.report(&d.new)
		olds.report(&d.old)
	}
	return d.deleteAll(&waiting)
}

func (d *differ) deleteAll(waiting *queue) error {
	for {
		was, err := waiting.pop()
		if err != nil || was.size == 0 {
			return err
		}
		d.new.lacks(was.id)
		if err := d.change(was.position, position{}); err != nil {
			return err
		}
	}
}

// queue holds entries, of which a file with no key can have any number alike.
type queue struct {
	spool *scratch.Spool
	read  int64
	slot  [96]byte // longer than any entry
}

func (q *queue) push(encoded []byte) error {
	copy(q.slot[:], encoded)
	_, err := q.spool.Write(q.slot[:])
	return err
}

// pop returns the zero entry when the queue is empty.
func (q *queue) pop() (entry, error) {
	if q.read == q.spool.Size() {
		q.spool.Reset()
		q.read = 0
		return entry{}, nil
	}
	if err := readAt(q.spool, q.slot[:], q.read); err != nil {
		return entry{}, err
	}
	q.read += int64(len(q.slot))
	return decodeEntry(q.slot[:]), nil
}
