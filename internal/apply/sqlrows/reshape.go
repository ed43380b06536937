package sqlrows

import (
	"errors"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
)

// settleTables is the second stage of the transaction's alter records.
func (e *schemaEditor) settleTables() error {
	for i := range e.alters.goals {
		goal := &e.alters.goals[i]
		err := e.schemaChange(goal, func() error { return e.redefine(goal) })
		if _, blocked := errors.AsType[obstacle](err); blocked {
			e.tally.Stuck = true // the first stage is made, so there is no skipping this
		} else if err != nil {
			return err
		}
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
		return e.respell(t, goal.AfterSQL)
	case t.module != "":
		return obstaclef("a virtual table cannot be redefined")
	}
	return e.rebuild(t, goal.AfterSQL)
}

// respell takes out the quotes and spaces that ALTER TABLE left behind. The definition means what it did.
func (e *schemaEditor) respell(t *table, sql string) error {
	if err := e.db.Conn.Exec("PRAGMA writable_schema=ON"); err != nil {
		return err
	}
	err := e.db.Exec("UPDATE main.sqlite_schema SET sql=? WHERE type='table' AND name=?", record.TextValue(sql), record.TextValue(t.name))
	return errors.Join(err, e.db.Conn.Exec("PRAGMA writable_schema=RESET; SELECT 1 FROM "+t.quoted+" LIMIT 0"))
}

// rebuild copies a table into a new definition, and puts back its indexes, triggers and counter.
func (e *schemaEditor) rebuild(old *table, sql string) (err error) {
	const aside = "afterlook_rebuilding"
	attached, err := e.db.attached(old.name)
	if err != nil {
		return err
	}
	// The legacy rename leaves alone the views and foreign keys that name the table.
	err = e.db.Conn.Exec("PRAGMA legacy_alter_table=ON; ALTER TABLE " + old.quoted + " RENAME TO " + aside)
	if err = errors.Join(err, e.db.Conn.Exec("PRAGMA legacy_alter_table=OFF")); err != nil {
		return err
	}
	if err := e.db.statement(sql); err != nil {
		return err
	}
	t, err := e.db.describe(old.name)
	if err != nil {
		return err
	}
	if t == nil {
		return fault.Damagedf("its definition is that of another table; nothing changed")
	}
	if err := e.db.Conn.Exec(e.copySQL(old, t) + " FROM main." + aside); err != nil {
		return err
	}
	if sqltext.Mentions(old.sql, "autoincrement") {
		seq, _ := e.db.Value("SELECT seq FROM main.sqlite_sequence WHERE name=?", record.TextValue(aside)) // the word may be only a name
		if seq.Int > 0 {
			err = e.db.raiseSequence(t.name, seq.Int)
		}
	}
	err = errors.Join(err, e.db.Conn.Exec("DROP TABLE main."+aside))
	for i := 0; i < len(attached) && err == nil; i++ {
		err = e.db.statement(attached[i].sql)
	}
	return err
}

func (e *schemaEditor) copySQL(old, t *table) string {
	var into, from []string
	for _, c := range t.columns {
		if old.column(c.name) < 0 {
			continue
		}
		into, from = append(into, c.quoted), append(from, c.quoted)
		if c.notNull && e.alters.added[idOf(t.name, c.name)] { // rows inserted since have no value to get back
			from[len(from)-1] = "coalesce(" + c.quoted + ",(" + c.defaultSQL + "))"
		}
	}
	if t.rowid != "" && !t.aliased && old.rowid != "" {
		into, from = append(into, t.rowid), append(from, old.rowid)
	}
	return "INSERT OR ABORT INTO " + t.quoted + "(" + strings.Join(into, ",") + ") SELECT " + strings.Join(from, ",")
}
