package history

import (
	"errors"
	"fmt"
	"slices"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/base/tally"
)

var pastTense = map[record.Op]string{record.Insert: "inserted", record.Update: "changed", record.Delete: "deleted"}

// Blame adds to each of the area's conflicts the last transaction, up to a serial, that changed what it is about.
// It reads the trail once more, so that no lock need be held and no update stored meanwhile.
func (h *History) Blame(t *trail.Trail, until uint64, conflicts []tally.Conflict) error {
	wanted := map[uint64][]int{}
	for i, c := range conflicts {
		if c.Area == h.area {
			hash := hashOf(c.Cause.Key)
			wanted[hash] = append(wanted[hash], i)
		}
	}
	if len(wanted) == 0 || h.first >= until {
		return nil
	}
	blame := map[int]string{}
	var begin, rec record.Record
	visit := func(raw record.Raw) error {
		kind := raw.Type()
		if kind != record.TypeBegin && kind != record.TypeRow && kind != record.TypeSchema || string(raw.Text("area")) != h.area {
			return nil
		}
		target := &rec
		if kind == record.TypeBegin {
			target = &begin
		}
		if err := raw.Decode(target); err != nil {
			return err
		}
		for _, i := range wanted[hashOf(target.Key)] {
			if target.Serial > conflicts[i].Serial && h.explains(target, conflicts[i].Cause) {
				blame[i] = describe(&begin, target)
			}
		}
		return nil
	}
	err := t.Read(h.first, until, visit)
	if pruned, ok := errors.AsType[*trail.Pruned](err); ok {
		err = t.Read(pruned.Start, until, visit)
	}
	for i, text := range blame {
		conflicts[i].Text += "; " + text
	}
	return err
}

// explains reports whether a record with the right key changed the cause. A cause without a key is a schema object, or else a file's bytes.
func (h *History) explains(rec *record.Record, cause tally.Cause) bool {
	switch rec.Type {
	case record.TypeBegin:
		return cause.Table == ""
	case record.TypeSchema:
		return sqltext.Fold(rec.Name) == sqltext.Fold(cause.Table) || sqltext.Fold(rec.OldName) == sqltext.Fold(cause.Table)
	default:
		names := h.Follow(rec.Serial, rec.Table)
		return sqltext.Fold(names.Table) == sqltext.Fold(cause.Table) && (cause.Column == "" || rec.Op != record.Update ||
			slices.ContainsFunc(rec.Changed(), func(name string) bool {
				present, _ := names.Column(name)
				return sqltext.Fold(present) == sqltext.Fold(cause.Column)
			}))
	}
}

func describe(begin, rec *record.Record) string {
	user, verb := begin.User, "changed"
	if user == "" {
		user = "an unknown user"
	}
	if rec.Type == record.TypeRow {
		verb = pastTense[rec.Op]
	}
	return fmt.Sprintf("%s by %s in serial %d", verb, user, begin.Serial)
}
