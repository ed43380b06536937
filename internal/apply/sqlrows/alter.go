package sqlrows

import (
	"errors"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
)

// An alter record holds a table's definition before and after, not the
// statements between. It is made in two stages. Renames, added and dropped
// columns are ALTER statements, made in the record's place. Whatever then still
// differs from the definition waits for the end of the transaction, when the
// rows fit it, and is made by rebuilding the table.

type columnID struct{ table, column string } // both folded

func idOf(table, column string) columnID { return columnID{sqltext.Fold(table), sqltext.Fold(column)} }

// alterState is what the alter records of one transaction have done, and have yet to do.
type alterState struct {
	schema map[string]string // each object's statement at the start, by kind and folded name, if anything is altered
	// dropping counts, for each column that is about to be dropped, the values that records have accounted for.
	dropping map[columnID]int64
	added    map[columnID]bool
	renames  map[string]bool // the old and new names, folded
	goals    []record.Record // alter records whose AfterSQL is still to be reached
}

func (e *schemaEditor) begin(t *Transaction) error {
	e.alters = alterState{}
	if len(t.Alters) == 0 {
		return nil
	}
	x := &e.alters
	x.schema, x.dropping, x.added, x.renames = map[string]string{}, map[columnID]int64{}, map[columnID]bool{}, map[string]bool{}
	objects, err := e.db.objects("1")
	if err != nil {
		return err
	}
	for _, o := range objects {
		x.schema[o.kind+sqltext.Fold(o.name)] = o.sql
	}
	for i := range t.Alters {
		rec := &t.Alters[i]
		columns, names := sqltext.ColumnsOf(rec), e.opts.History.Follow(t.Serial, history.EarlierName(rec))
		for _, name := range columns.Dropped {
			name, _ = names.Column(name)
			x.dropping[idOf(names.Table, name)] = 0
		}
		for old, name := range columns.Renamed {
			x.renames[old], x.renames[sqltext.Fold(name)] = true, true
		}
		if rec.OldName != "" && rec.OldName != rec.Name {
			x.renames[sqltext.Fold(rec.OldName)], x.renames[sqltext.Fold(rec.Name)] = true, true
		}
	}
	for i := range t.Alters {
		if err := e.loosen(&t.Alters[i]); err != nil {
			return err
		}
	}
	return nil
}

// loosen gives a table its new definition before the rows change, if its columns stay and its rows allow it.
// That is how rows can go back to values that the present constraints forbid.
func (e *schemaEditor) loosen(rec *record.Record) error {
	if len(e.alters.renames) > 0 || !slices.Equal(rec.OldColumns, rec.NewColumns) || !e.opts.Undo ||
		sqltext.Verb(rec.AfterSQL) != "create" || !sqltext.Same(e.alters.schema["table"+sqltext.Fold(rec.Name)], rec.BeforeSQL) || !sameTypes(rec) {
		return nil
	}
	err := e.db.Try(func() error { return e.redefine(rec) })
	e.write.forget()
	if _, blocked := errors.AsType[obstacle](err); blocked || rejected(err) || errors.Is(err, sqlite3.ERROR) {
		return nil // it is tried again, and reported, in its turn
	}
	return err
}

// sameTypes reports whether an alter leaves stored values as they are, as far as the first words of each column show.
func sameTypes(rec *record.Record) bool {
	start := func(sql, name string) string {
		words := append(strings.Fields(sqltext.Column(sql, name)), "", "")
		if slices.Contains([]string{"not", "unique", "check", "default", "references", "primary"}, sqltext.Verb(words[1])) {
			return ""
		}
		return sqltext.Fold(words[1])
	}
	return !slices.ContainsFunc(rec.NewColumns, func(name string) bool { return start(rec.BeforeSQL, name) != start(rec.AfterSQL, name) })
}

// withoutDropping leaves out of an update the columns that are about to be dropped, whose constraints may forbid emptying them.
func (x *alterState) withoutDropping(t *table, set record.Row, row *stored) record.Row {
	if len(x.dropping) == 0 {
		return set
	}
	return slices.DeleteFunc(slices.Clone(set), func(column record.Column) bool {
		id := idOf(t.name, column.Name)
		_, dropping := x.dropping[id]
		if dropping && row.values[t.column(column.Name)].Class != record.Null {
			x.dropping[id]++
		}
		return dropping
	})
}

// justAdded reports whether a column was only just added, so that it holds nothing worth checking.
func (x *alterState) justAdded(t *table, column record.Column) bool {
	return len(x.added) > 0 && x.added[idOf(t.name, column.Name)]
}

func (e *schemaEditor) alter(rec *record.Record) error {
	if rec.BeforeSQL == "" || rec.AfterSQL == "" || rec.NewColumns == nil && sqltext.Module(rec.AfterSQL) == "" {
		return fault.Damagedf(`a hand-written alter record needs an ALTER TABLE statement as its "after"; nothing changed`)
	}
	earlier := history.EarlierName(rec)
	names, columns := e.opts.History.Follow(e.serial, earlier), sqltext.ColumnsOf(rec)
	t, err := e.db.describe(names.Table)
	if err != nil {
		return err
	}
	if t == nil {
		return obstaclef("there is no table %s", names.Table)
	}
	// A table that was altered again since keeps those changes: only this record's steps are made.
	drifted := !sqltext.Same(e.alters.schema["table"+sqltext.Fold(t.name)], rec.BeforeSQL)
	if drifted && (e.redefines(rec, columns) || earlier != rec.Name && t.name != earlier) {
		return obstaclef("its definition is %s, but %s %s", say.Escape(t.sql), e.expects(), say.Escape(rec.BeforeSQL))
	}
	if err := e.alterColumns(rec, t, names, columns); err != nil {
		return err
	}
	if earlier == rec.Name {
		rec.Name, rec.OldName = t.name, ""
	} else if err := e.rename(t.name, "", rec.Name); err != nil {
		return err
	}
	goal := record.Record{Op: rec.Op, Object: rec.Object, Name: rec.Name, AfterSQL: rec.AfterSQL}
	if drifted {
		now, err := e.db.object("table", rec.Name)
		if err != nil {
			return err
		}
		goal.AfterSQL = now.sql
		for _, name := range columns.Added {
			goal.AfterSQL = sqltext.Redefine(goal.AfterSQL, name, sqltext.Column(rec.AfterSQL, name))
		}
	}
	e.alters.goals = append(e.alters.goals, goal)
	return nil
}

// redefines reports whether an alter record does more than rename, add and drop.
func (e *schemaEditor) redefines(rec *record.Record, columns sqltext.Columns) bool {
	rest := func(sql string, without []string) string {
		parts, options := sqltext.Parts(sql)
		for _, p := range parts {
			if !slices.Contains(without, p.Name) {
				options += "\n," + p.Text
			}
		}
		return sqltext.Substitute(options, func(word string) (string, bool) { return "renamed", e.alters.renames[sqltext.Fold(word)] })
	}
	return !sqltext.Same(rest(rec.BeforeSQL, columns.Dropped), rest(rec.AfterSQL, columns.Added))
}

func (e *schemaEditor) alterColumns(rec *record.Record, t *table, names *history.Names, columns sqltext.Columns) error {
	for old, name := range columns.Renamed {
		if present, _ := names.Column(old); sqltext.Fold(present) != old {
			return obstaclef("its column %s is now called %s", old, present)
		}
		if err := e.rename(t.name, old, name); err != nil {
			return err
		}
	}
	for _, name := range columns.Added {
		if err := e.addColumn(rec, t, name); err != nil {
			return err
		}
	}
	for _, name := range columns.Dropped {
		name, _ = names.Column(name)
		if err := e.dropColumn(rec, t, name); err != nil {
			return err
		}
	}
	return nil
}

// rename renames a table, or one of its columns.
func (e *schemaEditor) rename(table, column, name string) error {
	what := ""
	if column != "" {
		what = "COLUMN " + sqltext.Quote(column)
	} else if sqltext.Fold(table) == sqltext.Fold(name) {
		return obstaclef("SQLite cannot change only the letter case of a table's name")
	}
	if err := e.db.Conn.Exec("ALTER TABLE " + qualified(table) + " RENAME " + what + " TO " + sqltext.Quote(name)); err != nil {
		return err
	}
	e.write.foreign.renamed(table, column, name)
	return nil
}

// addColumn adds a column as the record defines it if it is new. One that is coming back starts out bare and
// NULL, which is what the updates that hold its values expect, and gets its definition in the second stage.
func (e *schemaEditor) addColumn(rec *record.Record, t *table, name string) error {
	e.alters.added[idOf(t.name, name)], e.alters.added[idOf(rec.Name, name)] = true, true
	add := "ALTER TABLE " + t.quoted + " ADD COLUMN "
	if definition := sqltext.Column(rec.AfterSQL, name); !e.opts.Undo && definition != "" {
		err := e.db.Try(func() error { return e.db.statement(add + definition) })
		if !errors.Is(err, sqlite3.ERROR) && !rejected(err) {
			return err
		}
	}
	bare := sqltext.Quote(name)
	if _, options := sqltext.Parts(t.sql); sqltext.Mentions(options, "strict") {
		bare += " ANY"
	}
	return e.db.Conn.Exec(add + bare)
}

func (e *schemaEditor) dropColumn(rec *record.Record, t *table, name string) error {
	if i := t.column(name); i >= 0 {
		held, err := e.db.Value("SELECT count(*) FROM " + t.quoted + " WHERE NOT " + t.columns[i].isDefault())
		if err != nil {
			return err
		}
		if lost := held.Int - e.alters.dropping[idOf(t.name, name)]; lost > 0 {
			if err := e.forcible(rec, "its column %s holds %s that the stream does not remove", name, say.Count(lost, "value")); err != nil {
				return err
			}
		}
	}
	err := e.db.Try(func() error { return e.db.Conn.Exec("ALTER TABLE " + t.quoted + " DROP COLUMN " + sqltext.Quote(name)) })
	if err != nil && sqltext.Same(e.alters.schema["table"+sqltext.Fold(t.name)], rec.BeforeSQL) &&
		slices.ContainsFunc([]string{"cannot drop", "error in table", "no such table"}, func(sign string) bool { return strings.Contains(err.Error(), sign) }) {
		// A key or a constraint needs it, or a view or trigger names a table that is gone,
		// which makes SQLite refuse to drop any column. It goes when the table is rebuilt.
		return nil
	}
	return err
}
