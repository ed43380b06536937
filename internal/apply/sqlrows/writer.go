package sqlrows

import (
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
	tables  map[string]*table // by folded name
	foreign *foreignKeys
	moved   *movedRows
}

// forget drops what is known of the tables, after a change to the schema.
func (w *writer) forget() {
	clear(w.tables)
	w.moved.indexes = nil
}

// leaving is told of a row before it is deleted, or before an update sets some of its columns.
func (w *writer) leaving(c *change, row *stored, set record.Row) error {
	for _, k := range c.table.parents {
		if err := w.foreign.collect(c, k, k.to, 1, row, set); err != nil {
			return err
		}
	}
	return nil
}

// arrived is told of a row after it is inserted, or after an update set some of its columns.
func (w *writer) arrived(c *change, row *stored, set record.Row) error {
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

// insertRow inserts a row, under the change's rowid if it can, and leaves in the change the key that the row got.
func (w *writer) insertRow(c *change, image record.Row) error {
	t, rowid := c.table, c.rowid
	if t.rowid == "" || t.aliased && slices.ContainsFunc(image, func(column record.Column) bool { return column.Name == t.key[0] }) {
		rowid = nil
	}
	err := w.insertInto(t, image, rowid)
	if rowid != nil && t.key != nil && !t.aliased && errors.Is(err, sqlite3.CONSTRAINT_ROWID) {
		err = w.insertInto(t, image, nil) // the rowid is not its key, so any will do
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
	if len(names) == 0 {
		return w.db.Exec("INSERT OR ABORT INTO " + t.quoted + " DEFAULT VALUES")
	}
	return w.db.Exec("INSERT OR ABORT INTO "+t.quoted+"("+strings.Join(names, ",")+") VALUES(?"+strings.Repeat(",?", len(names)-1)+")", values...)
}

// table returns the table of that name, ready to be changed, or nil if there is none.
func (w *writer) table(name string) (*table, error) {
	if t, known := w.tables[sqltext.Fold(name)]; known {
		return t, nil
	}
	t, err := w.db.describe(name)
	if err == nil && t != nil {
		err = w.db.refuseShadow(t)
	}
	if err == nil && t != nil && !w.opts.Exact {
		err = w.foreign.watchTable(t)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	w.tables[sqltext.Fold(name)] = t
	return t, nil
}

func (w *writer) deleteRow(c *change, row *stored) error {
	if err := w.leaving(c, row, nil); err != nil {
		return err
	}
	where, args := c.table.at(row)
	return w.db.Exec("DELETE FROM "+c.table.quoted+where, args...)
}
