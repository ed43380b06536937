package scratch

import (
	"encoding/binary"

	"afterlook/formats/record"
)

// Units holds a stream's records, and gives them back a unit at a time, in either order.
// A unit is a transaction, or a record that stands between two. Its zero value is empty.
type Units struct {
	tape  Tape
	index Spool // where each whole unit ends on the tape
	open  bool
}

const offsetSize = 8

// NewUnits returns a Units that spills into scratchDir.
func NewUnits(scratchDir string) *Units {
	return &Units{tape: *NewTape(scratchDir), index: Spool{Dir: scratchDir}}
}

// Add appends a record, with a number of the caller's choosing.
func (s *Units) Add(tag uint64, raw record.Raw) error {
	kind := raw.Type()
	s.open = kind == record.TypeBegin || s.open && kind != record.TypeCommit
	if err := s.tape.Append(tag, raw); err != nil || s.open {
		return err
	}
	_, err := s.index.Write(binary.LittleEndian.AppendUint64(nil, uint64(s.tape.End())))
	return err
}

// Len is the number of whole units.
func (s *Units) Len() int64 { return s.index.Size() / offsetSize }

// Reset empties it and frees its scratch space.
func (s *Units) Reset() {
	s.tape.Reset()
	s.index.Reset()
	s.open = false
}

// Each visits the units that are numbered from first up to, but not including, end.
func (s *Units) Each(first, end int64, backward bool, visit func(Unit) error) error {
	var pair [2 * offsetSize]byte
	for n := range end - first {
		i := first + n
		if backward {
			i = end - 1 - n
		}
		offsets, at := pair[:], (i-1)*offsetSize
		if i == 0 {
			clear(offsets)
			offsets, at = pair[offsetSize:], 0
		}
		if _, err := s.index.ReadAt(offsets, at); err != nil {
			return err
		}
		from, to := binary.LittleEndian.Uint64(pair[:]), binary.LittleEndian.Uint64(pair[offsetSize:])
		if err := visit(Unit{&s.tape, int64(from), int64(to)}); err != nil {
			return err
		}
	}
	return nil
}

// Records visits the records of those units. Within a unit they keep their order.
func (s *Units) Records(first, end int64, backward bool, visit func(record.Raw) error) error {
	return s.Each(first, end, backward, func(u Unit) error {
		return u.Scan(false, func(_ uint64, raw record.Raw) error { return visit(raw) })
	})
}

// Unit is the place of one unit's records.
type Unit struct {
	tape     *Tape
	from, to int64
}

// Scan visits the unit's records.
func (u Unit) Scan(backward bool, visit func(tag uint64, raw record.Raw) error) error {
	return u.tape.Scan(u.from, u.to, backward, visit)
}

// First visits the unit's first record.
func (u Unit) First(visit func(tag uint64, raw record.Raw) error) error {
	return u.tape.Scan(u.from, u.from+1, false, visit)
}

// LastTag returns the tag of the unit's last record.
func (u Unit) LastTag() (tag uint64, err error) {
	err = u.tape.Scan(u.to-1, u.to, true, func(found uint64, _ record.Raw) error {
		tag = found
		return nil
	})
	return tag, err
}

// Size is about how many bytes the unit's records have.
func (u Unit) Size() int64 { return u.to - u.from }
