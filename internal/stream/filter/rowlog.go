package filter

import (
	"bytes"
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
)

// extent is where some records are in a spool.
type extent struct{ At, Size int64 }

// recordStore holds records in scratch space, to be read back in any order.
type recordStore struct{ scratch.Spool }

func (s *recordStore) put(records []byte) (extent, error) {
	e := extent{s.Size(), int64(len(records))}
	_, err := s.Write(records)
	return e, err
}

// get reads one record into memory of its own, so that what is decoded from it can be kept.
func (s *recordStore) get(e extent, rec *record.Record) error {
	raw := make(record.Raw, e.Size)
	if _, err := s.ReadAt(raw, e.At); err != nil {
		return err
	}
	*rec = record.Record{}
	return raw.Decode(rec)
}

// rowLog collects row changes, and gives them back row by row, each row's in order. Its memory is bounded.
type rowLog struct {
	recordStore
	sorter     scratch.Sorter
	entry, key []byte
}

// loggedRow is one change. The changes to a row are those with one group and key, in order of step and then of number.
type loggedRow struct {
	group, step, table  uint32
	number, transaction int64
	row, begin          extent
}

// An entry of the sorter is the group, the key, and the other numbers of a loggedRow.
const groupSize, numbersSize = 4, 8 * 8

func (l *rowLog) add(r loggedRow, key record.Row, raw record.Raw) (err error) {
	if r.row, err = l.put(raw); err != nil {
		return err
	}
	l.key = appendValues(l.key[:0], key)
	sum := xxh3.Hash128(l.key).Bytes()
	l.key = append(appendSortable(l.key[:0], key), sum[:]...)
	return l.index(&l.sorter, r, l.key)
}

// appendSortable appends enough of a key to put integers and short texts in their natural order.
func appendSortable(b []byte, key record.Row) []byte {
	const columns, textBytes = 4, 32
	for _, c := range key[:min(len(key), columns)] {
		b = append(b, byte(c.Value.Class))
		if c.Value.Class == record.Integer {
			b = binary.BigEndian.AppendUint64(b, uint64(c.Value.Int)^1<<63)
		} else {
			b = append(append(b, c.Value.Bytes[:min(len(c.Value.Bytes), textBytes)]...), 0)
		}
	}
	return b
}

func (l *rowLog) index(to *scratch.Sorter, r loggedRow, key []byte) error {
	l.entry = append(binary.BigEndian.AppendUint32(l.entry[:0], r.group), key...)
	for _, n := range [...]int64{int64(r.step), r.number, int64(r.table), r.transaction, r.row.At, r.row.Size, r.begin.At, r.begin.Size} {
		l.entry = binary.BigEndian.AppendUint64(l.entry, uint64(n))
	}
	return to.Add(l.entry)
}

func parseEntry(entry []byte) (r loggedRow, groupAndKey []byte) {
	groupAndKey = entry[:len(entry)-numbersSize]
	n := func(i int) int64 { return int64(binary.BigEndian.Uint64(entry[len(groupAndKey)+8*i:])) }
	return loggedRow{group: binary.BigEndian.Uint32(entry), step: uint32(n(0)), number: n(1), table: uint32(n(2)), transaction: n(3),
		row: extent{n(4), n(5)}, begin: extent{n(6), n(7)}}, groupAndKey
}

// regroup lets place move each change to another group and step, or drop it by returning false.
func (l *rowLog) regroup(place func(*loggedRow) bool) error {
	var next scratch.Sorter
	err := l.sorter.Drain(func(entry []byte) error {
		r, groupAndKey := parseEntry(entry)
		if !place(&r) {
			return nil
		}
		return l.index(&next, r, groupAndKey[groupSize:])
	})
	l.sorter = next
	return err
}

// each passes on every change, and calls finish after the last of each row.
func (l *rowLog) each(change func(loggedRow, *record.Record) error, finish func() error) error {
	var current []byte
	err := l.sorter.Drain(func(entry []byte) error {
		r, groupAndKey := parseEntry(entry)
		if current != nil && !bytes.Equal(current, groupAndKey) {
			if err := finish(); err != nil {
				return err
			}
		}
		current = append(current[:0], groupAndKey...)
		rec := new(record.Record)
		if err := l.get(r.row, rec); err != nil {
			return err
		}
		return change(r, rec)
	})
	if err != nil || current == nil {
		return err
	}
	return finish()
}
