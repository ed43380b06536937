package history

import (
	"errors"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/formats/trail"
)

// maxReturns bounds the row changes that are kept to tell reversals by.
const maxReturns = 1 << 19

// Returns holds the rows as they were left by changes that nobody was seen to make, with the serial of each.
// An old copy that was put in an area's place is logged as such a change, whatever else has been done to its bytes.
type Returns map[uint64]uint64

// ReadReturns reads an area's trail after a serial.
func ReadReturns(t *trail.Trail, area string, since uint64) (Returns, error) {
	found, wanted := Returns{}, false
	if since >= t.Head.Serial {
		return nil, nil
	}
	var rec record.Record
	err := t.Read(since, t.Head.Serial, func(raw record.Raw) error {
		kind := raw.Type()
		if kind != record.TypeBegin && (kind != record.TypeRow || !wanted || len(found) >= maxReturns) {
			return nil
		}
		if err := raw.Decode(&rec); err != nil {
			return err
		}
		if kind == record.TypeBegin {
			wanted = rec.Area == area && rec.Merged && rec.User == "" && rec.Op == "" && rec.Action == ""
		} else {
			found[rowState(&rec, rec.After)] = rec.Serial
		}
		return nil
	})
	if _, pruned := errors.AsType[*trail.Pruned](err); pruned {
		return nil, nil
	}
	return found, err
}

// By returns the serial that put a row back as it was before a change, or 0.
func (r Returns) By(rec *record.Record, serial uint64) uint64 {
	if by := r[rowState(rec, rec.Before)]; by > serial {
		return by
	}
	return 0
}

func rowState(rec *record.Record, image record.Row) uint64 {
	return xxh3.HashStringSeed(rec.Table, hashOf(rec.Key)*31+hashOf(image))
}
