package history

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/change"
	"afterlook/internal/base/tally"
)

var pastTense = map[record.Op]string{record.Insert: "inserted", record.Update: "changed", record.Delete: "deleted"}

// suspect is the last transaction so far that changed what a conflict is about.
type suspect struct {
	text string
	// A migration that copies a row is to blame only if the copy differs, or one half is missing.
	half    record.Op
	value   record.Value // in that half
	earlier string       // the text before it
}

func (s *suspect) note(text string, half record.Op, value record.Value) {
	switch {
	case half == "" || s.half == "" || s.half == half:
		*s = suspect{text: text, half: half, value: value, earlier: s.text}
	case value.Equal(s.value) || change.Converted(value, s.value):
		*s = suspect{text: s.earlier}
	default:
		*s = suspect{text: pastTense[record.Update] + text[len(pastTense[half]):]}
	}
}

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
	suspects := make([]suspect, len(conflicts))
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
			if cause := conflicts[i].Cause; target.Serial > conflicts[i].Serial && h.explains(target, cause) {
				half, value := h.half(target, cause.Column)
				suspects[i].note(describe(&begin, target), half, value)
			}
		}
		return nil
	}
	err := t.Read(h.first, until, visit)
	if pruned, ok := errors.AsType[*trail.Pruned](err); ok {
		err = t.Read(pruned.Start, until, visit)
	}
	for i, s := range suspects {
		if s.text != "" {
			conflicts[i].Text += "; " + s.text
		}
	}
	return err
}

// half returns the operation of a record that is one half of a copy, and its value in a column.
func (h *History) half(rec *record.Record, column string) (record.Op, record.Value) {
	if rec.Type != record.TypeRow || !h.isCopying(rec.Serial, rec.Table, rec.Op) {
		return "", record.Value{}
	}
	value, _ := h.namesOf(rec).Get(slices.Concat(rec.Before, rec.After).Clone(), column)
	return rec.Op, value
}

// explains reports whether a record with the right key changed the cause. A cause without a key is a schema object, or else a file's bytes.
func (h *History) explains(rec *record.Record, cause tally.Cause) bool {
	switch rec.Type {
	case record.TypeBegin:
		return cause.Table == ""
	case record.TypeSchema:
		return sameName(rec.Name, cause.Table) || sameName(rec.OldName, cause.Table)
	default:
		names := h.namesOf(rec)
		return sameName(names.Table, cause.Table) && (cause.Column == "" || rec.Op != record.Update ||
			slices.ContainsFunc(rec.Changed(), func(name string) bool {
				present, _ := names.Column(name)
				before, _ := rec.Before.Get(name)
				after, _ := rec.After.Get(name)
				retyped := change.Converted(before, after) && h.renumbers(rec.Serial, rec.Table)
				return sameName(present, cause.Column) && !retyped
			}))
	}
}

func describe(begin, rec *record.Record) string {
	verb, who := "changed", cmp.Or(begin.User, "an unknown user")
	if rec.Type == record.TypeRow {
		verb = pastTense[rec.Op]
	}
	text := fmt.Sprintf("%s by %s in serial %d", verb, who, begin.Serial)
	if begin.Attribution == record.Shared {
		text += " (shared: it may be someone else's work)"
	}
	if begin.Process != nil {
		text += ", from " + begin.Process.String()
	}
	return text
}
