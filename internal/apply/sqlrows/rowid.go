package sqlrows

import (
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// joinedByRowid reports whether other rows know a row by its rowid, and would point at a stranger if it got a new one.
// Where only the application can tell, it gives a warning.
func (w *writer) joinedByRowid(t *table, rowid int64) (bool, error) {
	if slices.ContainsFunc(t.parents, func(k *foreignKey) bool { return t.isRowidName(k.to[0]) }) {
		return true, nil
	}
	attached, err := w.db.attached(t.name)
	if err != nil || slices.ContainsFunc(attached, func(o object) bool { return w.passesRowidOn(t, o) }) {
		return err == nil, err
	}
	unfed, err := w.db.unfed()
	for _, v := range unfed {
		content := sqltext.Option(v.sql, "content")
		if content != "" && (sqltext.Fold(content) != sqltext.Fold(t.name) || t.column(sqltext.Option(v.sql, "content_rowid")) >= 0) {
			continue
		}
		if w.changed[sqltext.Fold(v.name)] && (holdsDocuments(v.sql) || strings.HasPrefix(sqltext.Module(v.sql), "rtree")) {
			found, err := w.db.Value("SELECT 1 FROM "+qualified(v.name)+" WHERE rowid=?", record.IntValue(rowid))
			if err != nil || found.Int == 1 {
				return err == nil, err
			}
		}
		w.opts.Say.WarnOnce("%s: some rows of %s come back under new rowids, since others have taken theirs; "+
			"if the application joins %s to them by rowid, have it index those rows again", w.opts.Area, t.name, v.name)
	}
	return false, err
}

func (t *table) isRowidName(name string) bool {
	return slices.Contains(rowidNames, sqltext.Fold(name)) && t.column(name) < 0
}

// passesRowidOn reports whether a trigger puts its table's rowids in another, apart from an index that it will feed with the new one.
func (w *writer) passesRowidOn(t *table, trigger object) bool {
	return slices.ContainsFunc(sqltext.TriggerOf(trigger.sql).Statements, func(statement string) bool {
		target, tokens := sqltext.Fold(sqltext.Target(statement)), sqltext.Tokens(statement)
		if _, fed := w.search.indexes[target]; fed || target == sqltext.Fold(t.name) {
			return false
		}
		for i := 2; i < len(tokens); i++ {
			if tokens[i-2].Is("new", "old") && t.isRowidName(tokens[i].Text) {
				return true
			}
		}
		return false
	})
}
