package apply

import (
	"fmt"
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

// checkTypes refuses a type of record that a person wrote and that would be ignored.
// In a logged stream it may be a later version's, unless it looks like a change that was edited in.
func (j *job) checkTypes() error {
	unknown := j.script.Unknown
	edited := slices.Contains([]string{"row", "rows", "schema", "insert", "update", "delete", "create", "alter", "drop"}, strings.ToLower(string(unknown)))
	switch {
	case unknown == "" || unknown == record.TypeState && !j.script.Written:
	case j.script.Written || edited:
		return fault.Damagedf(`a record has the unknown type %q; a change has the type "row", with an "op", or the type "schema"; nothing changed`, unknown)
	case j.json:
		j.say.Warn(`records of the unknown type %q are skipped; a change has the type "row" or "schema"`, unknown)
	}
	return nil
}

// checkFields refuses a field that a person wrote and that would be ignored. In a logged record
// it may be a later version's, so there it refuses only what looks like a misspelt "before".
func checkFields(rec *record.Record, written bool) error {
	names := rec.UnknownFields()
	if rec.Type.IsChange() && rec.Old != nil { // these two have a meaning, but not here
		names = append(names, "old")
	} else if rec.Type.IsChange() && rec.New != nil {
		names = append(names, "new")
	}
	for _, name := range names {
		word := strings.ToLower(name)
		switch guard := word == "old" || strings.HasPrefix(word, "bef") || strings.HasSuffix(word, "fore"); {
		case guard && rec.Type == record.TypeRow && (written || rec.Op != record.Insert && rec.Before == nil):
			return fault.Damagedf(`%s: a row has the unknown field %q; call it "before" to have its values checked; nothing changed`, rec.Area, name)
		case written:
			return fault.Damagedf("%s: a %s record has the unknown field %q; its fields are %s; nothing changed", rec.Area, rec.Type, name, usualFields(rec.Type))
		}
	}
	if !written {
		return nil
	}
	if part := ignoredPart(rec); part != "" {
		return fault.Damagedf("%s: %s; nothing changed", rec.Area, part)
	}
	return nil
}

// ignoredPart describes values in a hand-written record that would have no effect.
func ignoredPart(rec *record.Record) string {
	switch {
	case rec.Type != record.TypeRow && len(rec.Key)+len(rec.Before)+len(rec.After) > 0:
		return fmt.Sprintf(`a %s record has the values of a row; give the row a record of its own, with the type "row"`, rec.Type)
	case rec.Op == record.Delete && len(rec.After) > 0:
		return `a delete has an "after"; call it "before" to have its values checked`
	case rec.Op == record.Insert && len(rec.Before) > 0:
		return `an insert has a "before"; leave it out, or make the "op" an update`
	}
	for _, row := range []record.Row{rec.Key, rec.Before, rec.After} {
		named := map[string]bool{}
		for _, c := range row {
			if named[c.Name] {
				return fmt.Sprintf("a row names the column %q twice; give it one value", c.Name)
			}
			named[c.Name] = true
		}
	}
	for _, c := range rec.Key {
		if v, found := rec.After.Get(c.Name); found && rec.Op == record.Insert && v.Class == c.Value.Class && !v.Equal(c.Value) {
			return fmt.Sprintf(`an insert has one %s in its "key" and another in its "after"; leave out the "key"`, c.Name)
		}
	}
	return ""
}

func usualFields(t record.Type) string {
	switch t {
	case record.TypeBegin:
		return "type, area, user, program, note and restart"
	case record.TypeRow:
		return "type, area, table, op, key, before and after"
	case record.TypeSchema:
		return "type, area, op, name, before and after"
	case record.TypeCommit:
		return "type and restart"
	default:
		return "those that auditcat gives it"
	}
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
