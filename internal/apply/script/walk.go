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

	area       *Area
	start, end int64
	rec        record.Record
}

// Each visits the area's transactions in the stream's order, or backward.
func (a *Area) Each(backward bool, visit func(*Transaction) error) error {
	stretches := slices.All(a.stretches)
	if backward {
		stretches = slices.Backward(a.stretches)
	}
	for _, stretch := range stretches {
		if err := a.eachIn(stretch[0], stretch[1], backward, visit); err != nil {
			return err
		}
	}
	return nil
}

func (a *Area) eachIn(from, to int64, backward bool, visit func(*Transaction) error) error {
	t, at, direction, closer := &Transaction{area: a}, from, int64(1), record.TypeCommit
	if backward {
		at, direction, closer = to, -1, record.TypeBegin
	}
	opened, concerned := at, false
	var begin record.Raw
	return a.script.tape.Scan(from, to, backward, func(tag uint64, raw record.Raw) error {
		at += direction * scratch.TapeSize(raw)
		kind := raw.Type()
		if kind == record.TypeBegin {
			begin = append(begin[:0], raw...)
		}
		if tag&areaMask == a.index {
			concerned, t.HasRows, t.HasSchema = true, t.HasRows || kind == record.TypeRow, t.HasSchema || kind == record.TypeSchema
		}
		if kind != closer {
			return nil
		}
		var err error
		t.start, t.end = min(opened, at), max(opened, at)
		if concerned {
			if err = begin.Decode(&t.Begin); err == nil {
				err = visit(t)
			}
		}
		opened, concerned, t.HasRows, t.HasSchema = at, false, false, false
		return err
	})
}

// EachRaw visits the transaction's records, with its begin and commit.
func (t *Transaction) EachRaw(backward bool, visit func(record.Raw) error) error {
	return t.area.script.tape.Scan(t.start, t.end, backward, func(tag uint64, raw record.Raw) error {
		if area := tag & areaMask; area != 0 && area != t.area.index && raw.Type() != record.TypeBegin {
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
