package history

import (
	"errors"
	"math"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

// maxUndoes keeps a label well inside a record's limits.
const maxUndoes = 50_000

// Undoes returns serials as a label's Undoes. Of very many it keeps the newest, which are those that a restart asks about.
func Undoes(serials position.Spans) []record.Span { return serials[max(len(serials)-maxUndoes, 0):] }

// Abandoned returns the transactions that areas which were restored in place do not hold.
// The label that makes those areas live again undoes them, so that no job resumes after work that is gone.
func Abandoned(db *store.DB, names ...string) []record.Span {
	f, err := position.Load(db.Root)
	if err != nil {
		return nil // they were not restored by dumpr, so nothing is known of them
	}
	since, areas := uint64(math.MaxUint64), map[string]*position.Area{}
	for _, name := range names {
		if a := f.Area(name); a != nil {
			areas[name], since = a, min(since, a.Serial)
			if len(a.Undone) > 0 {
				since = min(since, a.Undone[0].First-1)
			}
		}
	}
	var lost position.Spans
	visit := func(raw record.Raw) error {
		if raw.Type() != record.TypeBegin {
			return nil
		}
		if a, serial := areas[string(raw.Text("area"))], raw.Serial(); a != nil && !a.Holds(serial) {
			lost = lost.With(record.Span{First: serial, Last: serial})
		}
		return nil
	}
	t, err := db.Trail()
	if err == nil && since < t.Head.Serial {
		err = t.Read(since, t.Head.Serial, visit)
	}
	if pruned, ok := errors.AsType[*trail.Pruned](err); ok {
		err = t.Read(pruned.Start, t.Head.Serial, visit)
	}
	if err != nil {
		db.Say.Warn("%v\nctlfile restart may give a value from work that the restore left out", err)
	}
	return Undoes(lost)
}
