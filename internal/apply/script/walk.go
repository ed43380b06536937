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

// load reads what a transaction holds, and reports whether any of that is about the area.
func (t *Transaction) load(u scratch.Unit) (concerned bool, err error) {
	t.unit, t.HasRows, t.HasSchema = u, false, false
	err = u.Scan(false, func(tag uint64, raw record.Raw) error {
		kind := raw.Type()
		if tag == t.area.index {
			concerned, t.HasRows, t.HasSchema = true, t.HasRows || kind == record.TypeRow, t.HasSchema || kind == record.TypeSchema
		}
		if kind == record.TypeBegin {
			return raw.Clone().Decode(&t.Begin)
		}
		return nil
	})
	return concerned, err
}

// EachRaw visits the transaction's records, with its begin and commit.
func (t *Transaction) EachRaw(backward bool, visit func(record.Raw) error) error {
	return t.unit.Scan(backward, func(tag uint64, raw record.Raw) error {
		if tag != 0 && tag != t.area.index && raw.Type() != record.TypeBegin {
			return nil
		}
		return visit(raw)
	})
}

// Each is EachRaw with the records decoded. The visitor may change them.
func (t *Transaction) Each(backward bool, visit func(*record.Record) error) error {
	return t.EachRaw(backward, func(raw record.Raw) error {
		if err := raw.Decode(&t.rec); err != nil {
			return err
		}
		t.rec.Area = t.area.Name
		return visit(&t.rec)
	})
}
