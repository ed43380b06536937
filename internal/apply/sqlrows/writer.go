package sqlrows

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// writer inserts, updates and deletes rows, and tells those that must know of each.
type writer struct {
	*pass
	tables     map[string]*table // by folded name
	foreign    *foreignKeys
	moved      *movedRows
	search     *searchIndexes
	storage    []*storage
	generation uint64 // counts the changes to the schema
}

// forget drops what is known of the tables, after a change to the schema.
func (w *writer) forget() {
	w.generation++
	clear(w.tables)
	w.moved.indexes = nil
}

// leaving is told of a row before it is deleted, or before an update sets some of its columns.
func (w *writer) leaving(c *change, row *stored, set record.Row) error {
	if row != nil {
		if err := w.checkFormulas(c, row, set, false); err != nil {
			return err
		}
	}
	for _, k := range c.table.parents {
		if err := w.foreign.collect(c, k, k.to, 1, row, set); err != nil {
			return err
		}
	}
	return nil
}

// arrived is told of a row after it is inserted, or after an update set some of its columns.
func (w *writer) arrived(c *change, row *stored, set record.Row) error {
	if err := w.checkFormulas(c, row, set, true); err != nil {
		return err
	}
	for _, k := range c.table.childOf {
		if err := w.foreign.collect(c, k, k.from, 0, row, set); err != nil {
			return err
		}
	}
	for _, index := range w.moved.indexes {
		if index.table == c.table.name {
			if err := w.moved.enter(index, c.table, row); err != nil {
				return err
			}
		}
	}
	return nil
}

// insertRow inserts a row, and leaves in the change the key that the row got. If the change's
// rowid is not its key and is taken, then any other will do, but only once nothing more can move out of the way.
func (w *writer) insertRow(c *change, image record.Row, last bool) error {
	t, rowid := c.table, c.rowid
	if t.rowid == "" || t.aliased && slices.ContainsFunc(image, func(column record.Column) bool { return column.Name == t.key[0] }) {
		rowid = nil
	}
	if err := w.changing(t, record.Insert, image, image); err != nil {
		return err
	}
	err := w.insertInto(t, image, rowid)
	if last && rowid != nil && t.key != nil && !t.aliased && errors.Is(err, sqlite3.CONSTRAINT_ROWID) {
		if joined, failed := w.joinedByRowid(t, *rowid); joined || failed != nil {
			return cmp.Or(failed, err)
		}
		err = w.insertInto(t, image, nil)
	}
	if err != nil {
		return err
	}
	row := t.with(&stored{values: make([]record.Value, len(t.columns))}, image)
	if t.rowid != "" {
		row.rowid = new(w.db.Conn.LastInsertRowID())
	}
	if t.aliased {
		row.values[t.column(t.key[0])] = record.IntValue(*row.rowid)
	}
	if c.op == record.Insert {
		if err := w.opts.History.Returned(t.name, c.key); err != nil {
			return err
		}
		c.key, c.rowid = t.keyOf(row), row.rowid
	}
	return w.arrived(c, row, nil)
}

func (w *writer) insertInto(t *table, image record.Row, rowid *int64) error {
	names, values := make([]string, 0, len(image)+1), make([]record.Value, 0, len(image)+1)
	for _, column := range image {
		names, values = append(names, t.columns[t.column(column.Name)].quoted), append(values, column.Value)
	}
	if rowid != nil {
		names, values = append(names, t.rowid), append(values, record.IntValue(*rowid))
	}
	sql := t.insertSQL(names)
	err := w.db.Exec(sql, values...)
	if err == nil {
		w.db.script.row(sql, values...)
	}
	return err
}

func (t *table) insertSQL(columns []string) string {
	if len(columns) == 0 {
		return "INSERT" + t.orAbort() + " INTO " + t.quoted + " DEFAULT VALUES"
	}
	return "INSERT" + t.orAbort() + " INTO " + t.quoted + "(" + strings.Join(columns, ",") + ") VALUES(?" + strings.Repeat(",?", len(columns)-1) + ")"
}

// orAbort overrides a table's own ON CONFLICT clauses, which would delete other rows or drop a change unseen.
// It would override those in its triggers too, so it is left out where it is not needed.
func (t *table) orAbort() string {
	if t.resolvesConflicts {
		return " OR ABORT"
	}
	return ""
}

// changing is told before each write, with the columns that it sets and all the values that come and go.
func (w *writer) changing(t *table, op record.Op, set, values record.Row) error {
	if err := w.search.changing(t, op, set); err != nil {
		return err
	}
	return w.refuseFractions(t, values)
}

// execAt runs an UPDATE or DELETE, given without its condition, on one row. A script checks the columns given, or else all.
func (w *writer) execAt(t *table, row *stored, columns record.Row, sql string, values []record.Value) error {
	where, args := t.at(row)
	err := w.db.Exec(sql+where, append(values, args...)...)
	if err == nil && w.db.script != nil {
		where, args = t.guard(row, columns)
		w.db.script.row(sql+where, append(values, args...)...)
	}
	return err
}

func (w *writer) updateRow(c *change, row *stored, set record.Row) error {
	t := c.table
	assignments, values := make([]string, len(set)), make([]record.Value, len(set))
	for i, column := range set {
		assignments[i], values[i] = t.columns[t.column(column.Name)].quoted+"=?", column.Value
	}
	if err := w.changing(t, record.Update, set, append(t.image(row), set...)); err != nil {
		return err
	}
	if err := w.leaving(c, row, set); err != nil {
		return err
	}
	if err := w.execAt(t, row, set, "UPDATE"+t.orAbort()+" "+t.quoted+" SET "+strings.Join(assignments, ","), values); err != nil {
		return err
	}
	return w.arrived(c, t.with(row, set), set)
}

// table returns the table of that name, ready to be changed, or nil if there is none.
func (w *writer) table(name string) (*table, error) {
	if t, known := w.tables[sqltext.Fold(name)]; known {
		return t, nil
	}
	t, err := w.db.describe(name)
	if err == nil && t != nil {
		err = w.watch(t)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	w.tables[sqltext.Fold(name)] = t
	return t, nil
}

// watch finds out what must be told of a table's changes.
func (w *writer) watch(t *table) (err error) {
	if t.storage, err = w.storageOf(t); err != nil {
		return err
	}
	switch {
	case t.module != "":
	case w.db.script == nil:
		t.formulas, err = w.db.formulas(t)
	default: // the trial's indexes must agree with its stand-ins
		err = w.db.Conn.Exec("REINDEX " + t.quoted)
	}
	if err != nil || w.opts.Exact {
		return err
	}
	return w.foreign.watchTable(t)
}

func (w *writer) deleteRow(c *change, row *stored) error {
	t := c.table
	if err := w.changing(t, record.Delete, nil, t.image(row)); err != nil {
		return err
	}
	if err := w.leaving(c, row, nil); err != nil {
		return err
	}
	return w.execAt(t, row, nil, "DELETE FROM "+t.quoted, nil)
}
