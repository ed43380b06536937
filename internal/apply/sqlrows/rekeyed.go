package sqlrows

import (
	"maps"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/tally"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/stream/render"
)

// rekeyedRows keeps together the delete and the insert as which a change of key is logged. If an undo made only the
// insert, it would bring back a row that was erased since, or set a second copy beside one that was edited.
// The two come in either order, so an insert may prove wrong only after it was made; that takes another pass.
type rekeyedRows struct {
	stranded map[int64]int // the deletes that the passes so far could not make, by twinOf
	owed     map[int64]int // those whose inserts this pass is still to leave out
	failed   map[int64]int // the deletes that this pass could not make
	inserted bitSet        // may hold the inserts that this pass did not leave out
}

const twinBits = 1 << 24

func (r *rekeyedRows) start() {
	if r.stranded == nil {
		r.stranded = map[int64]int{}
	}
	r.owed, r.failed, r.inserted = maps.Clone(r.stranded), map[int64]int{}, nil
}

// check asks for another pass if this one may have made the insert of a delete that it could not make.
func (r *rekeyedRows) check() (again error) {
	for twin, count := range r.failed {
		if count > r.stranded[twin] && r.inserted.has(uint64(twin)%twinBits) {
			r.stranded[twin], again = count, errAgain
		}
	}
	return again
}

// twinOf hashes what a change of key leaves as it was: the rowid, or else the other values. It is 0 if there is nothing to go by.
func (e *rowEditor) twinOf(rec *record.Record) int64 {
	if !e.opts.Undo || e.opts.OnConflict == tally.Stop || len(rec.Key) == 1 && rec.Key[0].Name == "rowid" {
		return 0
	}
	values := []record.Value{conn.Int(e.serial), record.TextValue(rec.Table)}
	if rec.Rowid != nil {
		return contentHash(append(values, record.IntValue(*rec.Rowid))).Int
	}
	for _, c := range image(rec) {
		if _, isKey := rec.Key.Get(c.Name); !isKey {
			values = append(values, c.Value)
		}
	}
	if !slices.ContainsFunc(values[2:], func(v record.Value) bool { return v.Class != record.Null }) {
		return 0
	}
	return contentHash(values).Int
}

// strand notes a delete that was not made.
func (e *rowEditor) strand(rec *record.Record) {
	if twin := e.twinOf(rec); twin != 0 {
		e.rekeyed.failed[twin]++
	}
}

// leaveOutTwin reports an insert as a conflict if its delete cannot be made.
func (e *rowEditor) leaveOutTwin(rec *record.Record) (bool, error) {
	twin := e.twinOf(rec)
	if twin == 0 {
		return false, nil
	}
	if e.rekeyed.owed[twin] == 0 {
		e.rekeyed.inserted.add(uint64(twin) % twinBits)
		return false, nil
	}
	e.rekeyed.owed[twin]--
	force, err := e.conflict(rec.Op, rec.Table+" "+render.Row(rec.Key), problem{cause: tally.Cause{Table: rec.Table, Key: rec.Key},
		text: "this row was given another key, and cannot be taken back from there"})
	if force {
		e.tally.Skipped.Add(rec.Op)
	}
	return true, err
}
