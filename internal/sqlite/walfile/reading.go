package walfile

import (
	"errors"
	"maps"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/rowdiff"
)

// reading is one pass over the log's transactions.
type reading struct {
	*WAL
	emit       func(*record.Record) error
	differ     *rowdiff.Differ
	area       string
	before     view
	serial     uint64
	incomplete int // transactions with a gap

	// Of the transaction in hand:
	label         record.Label
	begun, hasGap bool
	failure       error // from emit
	say           *say.Reporter
}

// transaction emits the one in frames[first:end].
func (r *reading) transaction(first, end int) error {
	after := &view{WAL: r.WAL, latest: map[uint32]uint32{}, under: &r.before, frame: r.before.frame}
	for i := first; i < end; i++ {
		after.latest[r.frames[i].page] = uint32(i + 1)
	}
	r.serial++
	r.label, r.begun, r.hasGap = record.Label{Attribution: record.Unknown}, false, false
	change := rowdiff.Change{Before: r.before.reader(first), After: after.reader(end),
		Pages: slices.Sorted(maps.Keys(after.latest)), Partial: len(r.before.lost) > 0}
	err := r.differ.Diff(change, rowdiff.Sink{Emit: r.put, Label: r.claim})
	if errors.Is(err, record.ErrDamaged) && r.failure == nil {
		err = r.put(&record.Record{Type: record.TypeGap, Reason: err.Error()})
	}
	if err != nil {
		return err
	}
	for page, number := range after.latest {
		r.before.latest[page] = number
		delete(r.before.lost, page)
	}
	if change.Partial && len(r.before.lost) == 0 {
		r.differ.Reset() // its map has holes where pages were not known
	}
	if r.hasGap {
		r.incomplete++
	}
	if err := r.Still(); err != nil {
		return err
	}
	return r.put(&record.Record{Type: record.TypeCommit})
}

func (r *reading) claim(label record.Label) {
	r.label = label
	if label.User == "" {
		r.label.Attribution = record.Unknown
	}
}

// put emits a record, after its transaction's begin, which has had to wait for the label.
func (r *reading) put(rec *record.Record) error {
	if !r.begun {
		r.begun = true
		if r.failure = r.emit(&record.Record{Type: record.TypeBegin, Serial: r.serial, Area: r.area, Kind: record.SQLite, Label: r.label}); r.failure != nil {
			return r.failure
		}
	}
	rec.Serial, rec.Area, r.hasGap = r.serial, r.area, r.hasGap || rec.Type == record.TypeGap
	if rec.Type == record.TypeRow {
		rec.User = r.label.User
	}
	r.failure = r.emit(rec)
	return r.failure
}
