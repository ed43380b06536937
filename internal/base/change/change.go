// Package change holds the rules for a row record that are the same in every kind of area.
package change

import (
	"slices"
	"strings"

	"afterlook/formats/record"
)

// InvertRow turns a row record into the one that takes it back.
func InvertRow(rec *record.Record) {
	rec.Before, rec.After = rec.After, rec.Before
	if place := rec.Place; place != nil {
		place.Before, place.After = place.After, place.Before
	}
	switch rec.Op {
	case record.Insert:
		rec.Op = record.Delete
	case record.Delete:
		rec.Op = record.Insert
	default: // the update may have changed the key
		for i := range rec.Key {
			if v, found := rec.Before.Get(rec.Key[i].Name); found {
				rec.Key[i].Value = v
			}
		}
	}
}

// Lack names what a row record needs in order to be made, or to be undone. It is "" if the record says enough.
func Lack(rec *record.Record, undo bool) string {
	switch {
	case rec.Op != record.Insert && rec.Op != record.Update && rec.Op != record.Delete:
		return `an "op" of insert, update or delete`
	case rec.Op != record.Delete && rec.After == nil && len(rec.Omitted) == 0:
		return `an "after" image`
	case undo && rec.Op != record.Insert && rec.Before == nil:
		return `a "before" image, to be undone`
	case undo && rec.Op == record.Update && rec.Place == nil && slices.ContainsFunc(rec.After, NotIn(rec.Before)):
		return `a "before" value for each column that it sets, to be undone`
	}
	return ""
}

// NotIn returns a test for the columns that an image does not have, in any letter case.
func NotIn(image record.Row) func(record.Column) bool {
	return func(c record.Column) bool {
		return !slices.ContainsFunc(image, func(d record.Column) bool {
			return strings.EqualFold(strings.TrimSpace(c.Name), strings.TrimSpace(d.Name))
		})
	}
}
