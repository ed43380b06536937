package script

import (
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
)

// Transaction is one area's share of a transaction. It is valid during the visit that it is passed to.
type Transaction struct {
	Begin record.Record
	// HasRows and HasSchema say whether it holds records of those types.
	HasRows, HasSchema bool

	area *Area
	unit scratch.Unit
	rec  record.Record
}

// Each visits the area's transactions in the stream's order, or backward.
func (a *Area) Each(backward bool, visit func(*Transaction) error) error {
	ranges := slices.All(a.ranges)
	if backward {
		ranges = slices.Backward(a.ranges)
	}
	t := &Transaction{area: a}
	for _, r := range ranges {
		err := a.script.units.Each(r[0], r[1], backward, func(u scratch.Unit) error {
			if concerned, err := t.load(u); !concerned || err != nil {
				return err
			}
			return visit(t)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Bounds returns the range of the script's transactions, counted from 0, that holds all of the area's.
func (a *Area) Bounds() (first, end int64) { return a.ranges[0][0], a.ranges[len(a.ranges)-1][1] }

// Slice returns the area's transactions within such a range.
func (a *Area) Slice(first, end int64) *Area {
	slice := &Area{Name: a.Name, script: a.script, index: a.index}
	for _, r := range a.ranges {
		if from, to := max(first, r[0]), min(end, r[1]); from < to {
			slice.ranges = append(slice.ranges, [2]int64{from, to})
		}
	}
	return slice
}

func flagFor(t record.Type) uint64 {
	switch t {
	case record.TypeRow:
		return hasRows
	case record.TypeSchema:
		return hasSchema
	default:
		return 0
	}
}

// load reads what a transaction holds, and reports whether any of that is about the area.
func (t *Transaction) load(u scratch.Unit) (concerned bool, err error) {
	tag, err := u.LastTag()
	if err == nil && tag&maxAreas == 0 { // only its records can tell
		tag = 0
		err = u.Scan(false, func(area uint64, raw record.Raw) error {
			if area == t.area.index {
				tag |= area | flagFor(raw.Type())
			}
			return nil
		})
	}
	if err != nil || tag&maxAreas != t.area.index {
		return false, err
	}
	t.unit, t.HasRows, t.HasSchema = u, tag&hasRows != 0, tag&hasSchema != 0
	return true, u.First(func(_ uint64, raw record.Raw) error { return raw.Clone().Decode(&t.Begin) })
}

// EachRaw visits the transaction's records, with its begin and commit.
func (t *Transaction) EachRaw(backward bool, visit func(record.Raw) error) error {
	return t.unit.Scan(backward, func(tag uint64, raw record.Raw) error {
		if area := tag & maxAreas; area != 0 && area != t.area.index && raw.Type() != record.TypeBegin {
			return nil
		}
		if t.area.OnRead != nil {
			t.area.OnRead(int64(len(raw)))
		}
		return visit(raw)
	})
}

// Each is EachRaw with the records decoded. The visitor may change them, but must not read the script.
func (t *Transaction) Each(backward bool, visit func(*record.Record) error) error {
	named := func(rec *record.Record) error {
		rec.Area = t.area.Name
		return visit(rec)
	}
	// Where records are huge, the copies would cost more memory than the time is worth.
	if t.unit.Size() > 8*aheadBytes && t.area.script.largest <= 8*aheadBytes {
		return t.eachAhead(backward, named)
	}
	return t.EachRaw(backward, func(raw record.Raw) error {
		if err := raw.Decode(&t.rec); err != nil {
			return err
		}
		return named(&t.rec)
	})
}
