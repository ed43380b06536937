package apply

import (
	"math"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/change"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/stream/render"
)

// checkComplete refuses a record for a SQLite area that does not say enough to be made, or to be undone.
func checkComplete(rec *record.Record, written, undo bool) error {
	if rec.Type == record.TypeSchema {
		if lack := schemaLack(rec, undo); lack != "" {
			return fault.Damagedf("%s: a schema record needs %s; nothing changed", rec.Area, lack)
		}
		return nil
	}
	lack := change.Lack(rec, written && undo)
	if rec.Table == "" && written { // SQLite allows a table with no name
		lack = `a "table"`
	}
	if lack == "" {
		return nil
	}
	return fault.Damagedf("%s: the row %s %s needs %s; nothing changed", rec.Area, rec.Table, render.Row(rec.Key), lack)
}

// checkMisspeltBefore keeps a change from going unchecked because readers skip the fields that they do not know.
func checkMisspeltBefore(rec *record.Record) error {
	if rec.Type != record.TypeRow || rec.Op == record.Insert || rec.Before != nil {
		return nil
	}
	for _, name := range rec.UnknownFields() {
		if word := strings.ToLower(name); word == "old" || strings.HasPrefix(word, "bef") || strings.HasSuffix(word, "fore") {
			return fault.Damagedf(`%s: a row has the unknown field %q; call it "before" to have its values checked; nothing changed`, rec.Area, name)
		}
	}
	return nil
}

// checkUnrounded refuses a number that a 64-bit integer, or an infinity, may have become as a double.
func checkUnrounded(rec *record.Record) error {
	for _, c := range slices.Concat(rec.Key, rec.Before, rec.After) {
		if n := math.Abs(float64(c.Value.Int) + c.Value.Real); n >= 1<<53 && n <= 1<<63 || n == math.MaxFloat64 {
			return fault.Damagedf("%s: %s is %s, which may not be what was logged: the stream went through a tool that rounds numbers, as jq before 1.7 does\n"+
				"nothing changed; select with auditfilter instead", rec.Area, strings.TrimPrefix(rec.Table+"."+c.Name, "."), render.Value(c.Value))
		}
	}
	return nil
}

func schemaLack(rec *record.Record, undo bool) string {
	statement := rec.AfterSQL != "" && (sqltext.Verb(rec.AfterSQL) != "create" || rec.Name == "")
	switch {
	case rec.Op != "" && rec.Op != record.Create && rec.Op != record.Alter && rec.Op != record.Drop:
		return `an "op" of create, alter or drop`
	case sqltext.Blank(rec.AfterSQL) && (rec.Op != record.Drop || rec.Name == ""):
		return `a statement as its "after"`
	case undo && (statement || rec.Op == record.Drop && rec.BeforeSQL == ""):
		return "the form that auditcat gives it, to be undone: undo the transaction that applylog logged for it"
	}
	return ""
}

// complete fills in what a hand-written record may leave out.
func complete(rec *record.Record, undo bool) {
	if rec.Type == record.TypeSchema && rec.Op == "" {
		rec.Op = record.Op(sqltext.Verb(rec.AfterSQL))
	}
	if undo && rec.Op == record.Update { // a column that was only checked is not to be set
		rec.Before = slices.DeleteFunc(slices.Clone(rec.Before), change.NotIn(rec.After))
	}
}
