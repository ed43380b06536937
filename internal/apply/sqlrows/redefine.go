package sqlrows

import (
	"errors"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
)

// settleTables is the second stage of the transaction's alter records.
func (e *schemaEditor) settleTables() error {
	for i := 0; i < len(e.alters.goals) && !e.alters.unfilled; i++ {
		goal := &e.alters.goals[i]
		err := e.schemaChange(goal, func() error { return e.redefine(goal) })
		if _, blocked := errors.AsType[obstacle](err); blocked {
			e.tally.Stuck = true // the first stage is made, so there is no skipping this
		} else if err != nil {
			return err
		}
	}
	if e.alters.blocked && (len(e.alters.loose) > 0 || e.alters.spared) {
		e.tally.Torn = true
	}
	return nil
}

// redefine gives a table the definition in AfterSQL, to the letter.
func (e *schemaEditor) redefine(goal *record.Record) error {
	t, err := e.db.describe(goal.Name)
	switch {
	case err != nil || t == nil || t.sql == goal.AfterSQL:
		return err
	case sqltext.Respelt(t.sql, goal.AfterSQL, e.alters.renames) && strings.HasPrefix(goal.AfterSQL, "CREATE "):
		if e.db.script != nil { // it means the same, and not every application may write to its schema
			return nil
		}
		// This takes out the quotes and spaces that ALTER TABLE left behind.
		return e.db.editSchema("UPDATE main.sqlite_schema SET sql=? WHERE type='table' AND name=?", record.TextValue(goal.AfterSQL), record.TextValue(t.name))
	case t.module != "":
		return obstaclef("a virtual table cannot be redefined")
	}
	return e.rebuild(t, goal.AfterSQL)
}

// loosen takes from a table the constraints and types that would keep its rows from holding, for a while,
// the values of either definition. It keeps the key, the defaults and the foreign keys of single columns.
func (e *schemaEditor) loosen(rec *record.Record) error {
	names := e.opts.History.Follow(e.serial, history.EarlierName(rec))
	t, err := e.db.describe(names.Table)
	if err != nil || t == nil || t.module != "" {
		return err // it is reported in the record's turn
	}
	var retyped []string
	for i, origin := range sqltext.ColumnsOf(rec).Origins {
		if origin >= 0 && !sqltext.Same(sqltext.Type(sqltext.Column(rec.BeforeSQL, rec.OldColumns[origin])), sqltext.Type(sqltext.Column(rec.AfterSQL, rec.NewColumns[i]))) {
			present, _ := names.Column(rec.OldColumns[origin])
			retyped = append(retyped, sqltext.Fold(present))
		}
	}
	parts, _ := sqltext.Parts(t.sql)
	var kept []string
	for _, p := range parts {
		switch isKey := sqltext.Has(sqltext.Tokens(p.Text), "primary"); {
		case p.IsConstraint() && !isKey:
		case isKey || sqltext.Generated(p.Text) || slices.Contains(t.key, p.Name):
			kept = append(kept, p.Text)
		default:
			kept = append(kept, looseColumn(t.sql, p.Name, !slices.Contains(retyped, sqltext.Fold(p.Name)), sqltext.DefaultValue(p.Text)))
		}
	}
	options := ""
	if sqltext.Has(sqltext.Split(t.sql).Tail, "without") {
		options = " WITHOUT ROWID"
	}
	e.alters.loose[sqltext.Fold(t.name)] = true
	err = e.schemaChange(rec, func() error { return e.rebuild(t, createTable(t.name, kept, options)) })
	if _, blocked := errors.AsType[obstacle](err); blocked {
		e.tally.Stuck = true
		return nil
	}
	return err
}

// looseColumn defines a column of a table without its constraints, but for its parent, so that its foreign key is still checked.
func looseColumn(sql, name string, typed bool, fallback string) string {
	words := []string{sqltext.Quote(name)}
	if declared := sqltext.Type(sqltext.Column(sql, name)); typed && !isUntyped(declared) {
		words = append(words, declared)
	}
	if fallback != "" {
		words = append(words, "DEFAULT "+fallback)
	}
	return strings.TrimSpace(strings.Join(append(words, sqltext.References(sql, name)), " "))
}

func createTable(name string, parts []string, options string) string {
	return "CREATE TABLE " + sqltext.Quote(name) + " (" + strings.Join(parts, ", ") + ")" + options
}

// rebuild copies a table into a new definition, and puts back its indexes, triggers and counter.
func (e *schemaEditor) rebuild(old *table, sql string) error {
	const aside = "afterlook_rebuilding"
	db := e.db
	attached, err := db.attached(old.name)
	if err != nil {
		return err
	}
	if err := db.checkAllEntries(old); err != nil {
		return err
	}
	// With this pragma, the views and foreign keys that name the table stay as they are.
	if err := db.withPragma("legacy_alter_table", "ALTER TABLE "+old.quoted+" RENAME TO "+aside); err != nil {
		return err
	}
	if err := db.statement(sql); err != nil {
		return err
	}
	t, err := db.describe(old.name)
	if err != nil {
		return err
	}
	if t == nil {
		return fault.Damagedf("its definition is that of another table; nothing changed")
	}
	copyRows := copySQL(old, t) + " FROM main." + aside
	if err := db.Conn.Exec(copyRows); err != nil {
		return err
	}
	db.script.add(copyRows)
	db.script.expect("(SELECT count(*) FROM " + t.quoted + ")=(SELECT count(*) FROM main." + aside + ")")
	if sqltext.Mentions(old.sql, "autoincrement") {
		seq, _ := db.Value("SELECT seq FROM main.sqlite_sequence WHERE name=?", record.TextValue(aside)) // the word may be only a name
		if seq.Int > 0 {
			err = errors.Join(db.pin("SELECT seq FROM main.sqlite_sequence WHERE name=?", record.TextValue(aside)), db.raiseSequence(t.name, seq.Int))
		}
	}
	err = errors.Join(err, db.define("DROP TABLE main."+aside))
	for i := 0; i < len(attached) && err == nil; i++ {
		err = db.statement(attached[i].sql)
	}
	if err != nil {
		return err
	}
	return db.checkTable(t.name, "")
}

func copySQL(old, t *table) string {
	var into, from []string
	for _, c := range t.columns {
		if _, generated := old.generated[sqltext.Fold(c.name)]; generated || old.column(c.name) >= 0 {
			into, from = append(into, c.quoted), append(from, c.quoted)
		}
	}
	if t.rowid != "" && !t.aliased && old.rowid != "" {
		into, from = append(into, t.rowid), append(from, old.rowid)
	}
	return "INSERT OR ABORT INTO " + t.quoted + "(" + strings.Join(into, ",") + ") SELECT " + strings.Join(from, ",")
}
