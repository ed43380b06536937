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
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/sqltext"
)

// An alter record holds a table's definition before and after, not the
// statements between. It is made in two stages. Renames, added and dropped
// columns are ALTER statements, made in the record's place. Whatever then still
// differs from the definition waits for the end of the transaction, when the
// rows fit it, and is made by rebuilding the table. A table that the record
// says was rebuilt is first loosened, since its rows may fit neither definition on the way.

type columnID struct{ table, column string } // both folded

func idOf(table, column string) columnID { return columnID{sqltext.Fold(table), sqltext.Fold(column)} }

// alterState is what the alter records of one transaction have done, and have yet to do.
type alterState struct {
	records  []record.Record
	schema   map[string]string // each object's statement at the start, by kind and folded name
	dropping map[columnID]*droppedColumn
	added    map[columnID]bool
	renames  map[string]bool // the old and new names, folded
	loose    map[string]bool // tables, by folded name
	goals    []record.Record // alter records whose AfterSQL is still to be reached
	spared   bool            // an update was left unmade, because its column is to be dropped
	blocked  bool            // one of the records could not be made
	unfilled bool            // the goals are known to be out of reach
}

// droppedColumn is a column that is about to be dropped. Records account for its values by emptying them.
type droppedColumn struct {
	id     record.Value
	common record.Value // the value that all of those had,
	mixed  bool         // unless they differ
}

const accountedTable = "temp.afterlook_accounted"

func (x *alterState) isLoose(table string) bool { return x.loose[sqltext.Fold(table)] }

// justAdded reports whether a column was only just added, so that it holds nothing worth checking.
func (x *alterState) justAdded(t *table, column record.Column) bool {
	return len(x.added) > 0 && x.added[idOf(t.name, column.Name)]
}

// goesWithColumn reports whether an update only empties columns that are about to be dropped, or fills those just added.
func (x *alterState) goesWithColumn(c *change) bool {
	return len(x.records) > 0 && c.op == record.Update && !slices.ContainsFunc(c.set, func(column record.Column) bool {
		return !x.justAdded(c.table, column) && x.dropping[idOf(c.table.name, column.Name)] == nil
	})
}

func (e *schemaEditor) begin(t *Transaction) error {
	e.alters = alterState{}
	if len(t.Alters) == 0 {
		return nil
	}
	e.alters = alterState{records: t.Alters, schema: map[string]string{}, dropping: map[columnID]*droppedColumn{},
		added: map[columnID]bool{}, renames: map[string]bool{}, loose: map[string]bool{}}
	x := &e.alters
	objects, err := e.db.objects("1")
	if err != nil {
		return err
	}
	for _, o := range objects {
		x.schema[o.kind+sqltext.Fold(o.name)] = o.sql
	}
	for i := range t.Alters {
		rec := &t.Alters[i]
		names, err := e.follow(history.EarlierName(rec))
		if err != nil {
			return err
		}
		columns := sqltext.ColumnsOf(rec)
		for _, name := range columns.Dropped {
			name, _ = names.Column(name)
			x.dropping[idOf(names.Table, name)] = &droppedColumn{id: record.IntValue(int64(len(x.dropping)))}
		}
		for old, name := range columns.Renamed {
			x.renames[old], x.renames[sqltext.Fold(name)] = true, true
		}
		if rec.OldName != "" && rec.OldName != rec.Name {
			x.renames[sqltext.Fold(rec.OldName)], x.renames[sqltext.Fold(rec.Name)] = true, true
		}
		if rec.Rebuilt {
			if err := e.loosen(rec); err != nil {
				return err
			}
		}
	}
	return e.db.scratchTable(accountedTable, "(id, row, PRIMARY KEY(id, row)) WITHOUT ROWID")
}

// withoutDropping leaves out of an update the columns that are about to be dropped, whose constraints may forbid emptying them.
func (p *pass) withoutDropping(t *table, set record.Row, row *stored) (rest record.Row, err error) {
	if len(p.alters.dropping) == 0 {
		return set, nil
	}
	for _, column := range set {
		d, value := p.alters.dropping[idOf(t.name, column.Name)], row.values[t.column(column.Name)]
		if d == nil {
			rest = append(rest, column)
			continue
		}
		p.alters.spared = true
		d.common, d.mixed = value, d.mixed || d.common.Class != record.Null && !d.common.Equal(value)
		if err := p.db.Exec("INSERT OR IGNORE INTO "+accountedTable+" VALUES(?,?)", d.id, t.identity(row)); err != nil {
			return nil, err
		}
	}
	return rest, nil
}

func (e *schemaEditor) alter(rec *record.Record) error {
	if rec.BeforeSQL == "" || rec.AfterSQL == "" || rec.NewColumns == nil && sqltext.Module(rec.AfterSQL) == "" {
		return fault.Damagedf(`a hand-written alter record needs an ALTER TABLE statement as its "after"; nothing changed`)
	}
	earlier := history.EarlierName(rec)
	names := e.opts.History.Follow(e.serial, earlier)
	t, err := e.db.describe(names.Table)
	if err != nil {
		return err
	}
	if t == nil {
		return obstaclef("there is no table %s", names.Table)
	}
	start := e.alters.schema["table"+sqltext.Fold(t.name)]
	drifted := !sqltext.Same(start, rec.BeforeSQL)
	mismatch := obstaclef("its definition is %s, but %s %s", say.Escape(start), e.expects(), say.Escape(rec.BeforeSQL))
	if drifted && earlier != rec.Name && t.name != earlier {
		return mismatch
	}
	if err := e.alterColumns(rec, t, names); err != nil {
		return err
	}
	if earlier == rec.Name {
		rec.Name, rec.OldName = t.name, ""
	} else if err := e.rename(t.name, "", rec.Name); err != nil {
		return err
	}
	goal := record.Record{Op: rec.Op, Object: rec.Object, Name: rec.Name, AfterSQL: rec.AfterSQL}
	if drifted { // a table that was altered again since keeps those changes
		now, err := e.db.object("table", rec.Name)
		if err != nil {
			return err
		}
		if rec.Rebuilt { // the table is loose
			renamed := sqltext.ColumnsOf(rec).Renamed
			now.sql = sqltext.Substitute(start, func(word string) (string, bool) {
				name, found := renamed[sqltext.Fold(word)]
				return sqltext.Quote(name), found
			})
		}
		var ok bool
		m := merger{names: names, renames: e.alters.renames}
		if goal.AfterSQL, ok = m.merge(now.sql, rec.Name, rec, e.opts.Undo || rec.Rebuilt); !ok {
			return mismatch
		}
		if rec.Rebuilt {
			rec.BeforeSQL, rec.AfterSQL, rec.OldColumns, rec.NewColumns = start, goal.AfterSQL, columnsIn(start), columnsIn(goal.AfterSQL)
		}
	}
	e.alters.goals = append(e.alters.goals, goal)
	return nil
}

func columnsIn(sql string) (names []string) {
	parts, _ := sqltext.Parts(sql)
	for _, p := range parts {
		if !p.IsConstraint() {
			names = append(names, p.Name)
		}
	}
	return names
}

func (e *schemaEditor) alterColumns(rec *record.Record, t *table, names *history.Names) error {
	columns := sqltext.ColumnsOf(rec)
	var dropped []string
	for _, name := range columns.Dropped {
		name, _ = names.Column(name)
		dropped = append(dropped, name)
		if err := e.checkDropColumn(rec, t, name); err != nil {
			return err
		}
	}
	for _, old := range rec.OldColumns {
		name, renamed := columns.Renamed[sqltext.Fold(old)]
		if !renamed {
			continue
		}
		if present, _ := names.Column(old); sqltext.Fold(present) != sqltext.Fold(old) {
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
	for i := 0; i < len(dropped) && !rec.Rebuilt; i++ {
		if err := e.dropColumn(t, dropped[i]); err != nil {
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
	statement := "ALTER TABLE " + qualified(table) + " RENAME " + what + " TO " + sqltext.Quote(name)
	err := e.db.Try(func() error { return e.db.define(statement) })
	if err != nil && (strings.Contains(err.Error(), "error in view") || strings.Contains(err.Error(), "error in trigger")) {
		// A rebuild leaves views and triggers with the names that they had. With this pragma, SQLite passes over those that are broken.
		err = e.db.withPragma("writable_schema", statement)
	}
	if err != nil {
		return err
	}
	if sql, standIn := e.db.standIns[sqltext.Fold(table)]; standIn {
		e.db.standIns[sqltext.Fold(name)] = sqltext.Substitute(sql, func(word string) (string, bool) { return sqltext.Quote(name), word == table })
	}
	e.write.foreign.renamed(table, column, name)
	return nil
}

// addColumn adds a column as the record defines it if it is new. One that is coming back starts out bare and
// NULL, which is what the updates that hold its values expect, and gets its definition in the second stage.
func (e *schemaEditor) addColumn(rec *record.Record, t *table, name string) error {
	e.alters.added[idOf(t.name, name)], e.alters.added[idOf(rec.Name, name)] = true, true
	add, definition := "ALTER TABLE "+t.quoted+" ADD COLUMN ", sqltext.Column(rec.AfterSQL, name)
	if !e.opts.Undo && definition != "" && !rec.Rebuilt {
		err := e.db.Try(func() error { return e.db.statement(add + definition) })
		if !errors.Is(err, sqlite3.ERROR) && !rejected(err) {
			return err
		}
	}
	if sqltext.Has(sqltext.Split(t.sql).Tail, "strict") {
		return e.db.statement(add + sqltext.Quote(name) + " ANY " + sqltext.References(rec.AfterSQL, name))
	}
	if e.opts.Undo || definition == "" {
		return e.db.statement(add + looseColumn(rec.AfterSQL, name, false, ""))
	}
	return e.db.statement(add + looseColumn(rec.AfterSQL, name, true, sqltext.Default(definition)))
}

// checkDropColumn looks for what would be lost with a column, and lists each value that no record has emptied.
func (e *schemaEditor) checkDropColumn(rec *record.Record, t *table, name string) error {
	attached, err := e.db.attached(t.name)
	if err != nil {
		return err
	}
	for _, o := range attached {
		if terms, where := sqltext.Index(o.sql); o.kind == "index" && sqltext.Mentions(strings.Join(append(terms, where), ","), sqltext.Fold(name)) {
			return obstaclef("the index %s needs its column %s", o.name, name)
		}
	}
	at, d := t.column(name), e.alters.dropping[idOf(t.name, name)]
	if at < 0 || d == nil {
		return nil
	}
	c := t.columns[at]
	held := " FROM " + t.quoted + " WHERE NOT " + c.isDefault()
	var lost int64
	var emptied scratch.Tape
	defer emptied.Reset()
	err = e.db.Each("SELECT "+t.selectList+held, nil, func(selected []record.Value) error {
		row := e.db.stored(t, selected)
		e.db.script.expectRow(t, row, record.Row{{Name: c.name}})
		accounted, err := e.db.Value("SELECT 1 FROM "+accountedTable+" WHERE id=? AND row=?", d.id, t.identity(row))
		if err != nil || accounted.Int == 1 {
			return err
		}
		// A value that a migration gave to every row is its default, which an ORM keeps in its own code.
		if !e.opts.Undo || d.mixed || !d.common.Equal(row.values[at]) {
			lost++
		}
		return emptied.Add(0, &record.Record{Type: record.TypeRow, Key: t.keyOf(row), Rowid: row.rowid,
			Before: record.Row{{Name: c.name, Value: row.values[at]}}, After: record.Row{{Name: c.name}}})
	})
	if err == nil && lost > 0 {
		err = e.forcible(rec, "its column %s holds %s that the stream does not remove", name, say.Count(lost, "value"))
	}
	if err == nil {
		err = e.db.pin("SELECT count(*)" + held)
	}
	if err != nil {
		return err
	}
	return emptied.Each(func(_ uint64, made *record.Record) error {
		return e.applied(&change{op: record.Update, table: t}, made)
	})
}

func (e *schemaEditor) dropColumn(t *table, name string) error {
	err := e.db.Try(func() error { return e.db.define("ALTER TABLE " + t.quoted + " DROP COLUMN " + sqltext.Quote(name)) })
	if err != nil && slices.ContainsFunc([]string{"cannot drop", "error in table", "no such table", "no such module"}, func(sign string) bool { return strings.Contains(err.Error(), sign) }) {
		// A key or a constraint needs it, or a view or trigger names a table that SQLite cannot open,
		// which makes it refuse to drop any column. It goes when the table is rebuilt.
		return nil
	}
	return err
}
