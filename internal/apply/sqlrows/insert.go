package sqlrows

import (
	"errors"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/tally"
	"afterlook/internal/stream/render"
)

// collides reports whether a change failed because another row holds its key or a unique value.
func collides(err error) bool {
	return errors.Is(err, sqlite3.CONSTRAINT_UNIQUE) || errors.Is(err, sqlite3.CONSTRAINT_PRIMARYKEY) || errors.Is(err, sqlite3.CONSTRAINT_ROWID)
}

func (e *Engine) insert(c *change) error {
	if ok, err := e.proceed(c); !ok {
		return err
	}
	t := c.table
	if t.isRowid(c.key) {
		if c.key[0].Value.Class != record.Integer {
			_, err := e.proceed(c, firm(c.problemf("", "a rowid must be an integer")))
			return err
		}
		c.rowid = &c.key[0].Value.Int
	} else {
		for _, column := range c.key {
			if _, found := c.set.Get(column.Name); !found {
				c.set = append(c.set, column)
			}
		}
	}
	if twin, err := e.movedTwin(c); err != nil || twin {
		return err
	}
	err := e.insertRow(c, c.set)
	if collides(err) || rejected(err) && t.module != "" {
		return e.waiting.add(c, &record.Record{Key: c.key, Rowid: c.rowid, After: c.set})
	}
	return e.inserted(c, err)
}

// movedTwin looks, for a dump's row of a table whose rowids have moved since, for the same row elsewhere.
func (e *Engine) movedTwin(c *change) (bool, error) {
	if !e.opts.Dump || c.table.key != nil {
		return false, nil
	}
	fate, err := e.opts.History.Fate(e.txn.serial, c.table.name, c.key)
	if err != nil || !fate.Moved {
		return false, err
	}
	found, err := e.findByContent(c.table, c.set)
	if err != nil || len(found) == 0 {
		return false, err
	}
	_, err = e.proceed(c, c.problemf("", "the same row is there already, as rowid %d", *found[0].rowid))
	return true, err
}

// insertRow inserts a row, under the change's rowid if it can, and leaves in the change the key that the row got.
func (e *Engine) insertRow(c *change, image record.Row) error {
	t, rowid := c.table, c.rowid
	if t.rowid == "" || t.aliased && slices.ContainsFunc(image, func(column record.Column) bool { return column.Name == t.key[0] }) {
		rowid = nil
	}
	err := e.insertInto(t, image, rowid)
	if rowid != nil && t.key != nil && !t.aliased && errors.Is(err, sqlite3.CONSTRAINT_ROWID) {
		err = e.insertInto(t, image, nil) // the rowid is not its key, so any will do
	}
	if err != nil {
		return err
	}
	row := t.with(&stored{values: make([]record.Value, len(t.columns))}, image)
	if t.rowid != "" {
		row.rowid = new(e.db.Conn.LastInsertRowID())
	}
	if t.aliased {
		row.values[t.column(t.key[0])] = record.IntValue(*row.rowid)
	}
	if c.op == record.Insert {
		if err := e.opts.History.Returned(t.name, c.key); err != nil {
			return err
		}
		c.key, c.rowid = t.keyOf(row), row.rowid
	}
	return e.arrived(c, row, nil)
}

func (e *Engine) insertInto(t *table, image record.Row, rowid *int64) error {
	names, values := make([]string, 0, len(image)+1), make([]record.Value, 0, len(image)+1)
	for _, column := range image {
		names, values = append(names, t.columns[t.column(column.Name)].quoted), append(values, column.Value)
	}
	if rowid != nil {
		names, values = append(names, t.rowid), append(values, record.IntValue(*rowid))
	}
	if len(names) == 0 {
		return e.db.Exec("INSERT OR ABORT INTO " + t.quoted + " DEFAULT VALUES")
	}
	return e.db.Exec("INSERT OR ABORT INTO "+t.quoted+"("+strings.Join(names, ",")+") VALUES(?"+strings.Repeat(",?", len(names)-1)+")", values...)
}

func (e *Engine) inserted(c *change, err error) error {
	if rejected(err) {
		return e.rejected(c, err)
	} else if err != nil {
		return err
	}
	return e.made(c, &record.Record{Key: c.key, Rowid: c.rowid, After: c.set})
}

// insertLast makes an insert that had to wait, now that nothing more will move out of its way.
func (e *Engine) insertLast(c *change) error {
	var found []*stored
	var err error
	if c.key != nil {
		if found, err = e.find(c.table, c.key, nil); err != nil {
			return err
		}
	}
	if len(found) != 1 {
		return e.inserted(c, e.insertRow(c, c.set))
	}
	fate, err := e.opts.History.Fate(e.txn.serial, c.table.name, c.key)
	if err != nil {
		return err
	}
	p, identical := e.occupied(c, found[0])
	if !fate.Moved {
		if force, err := e.proceed(c, p); !force || identical {
			return err
		}
	}
	if c.table.key == nil && c.table.module == "" { // a rowid means nothing, so the row that has it need not make way
		c.rowid = nil
		return e.inserted(c, e.insertRow(c, c.set))
	}
	if err := e.deleteRow(c, found[0]); err != nil {
		return err
	}
	old := &record.Record{Type: record.TypeRow, Serial: e.txn.serial, Area: e.opts.Area, Table: c.table.name, Op: record.Delete,
		Key: c.table.keyOf(found[0]), Before: c.table.image(found[0])}
	if err := e.Made.Add(0, old); err != nil {
		return err
	}
	return e.inserted(c, e.insertRow(c, c.set))
}

// occupied describes the row that holds an insert's key.
func (e *Engine) occupied(c *change, row *stored) (p problem, identical bool) {
	for _, column := range c.set {
		if found := row.values[c.table.column(column.Name)]; !e.same(found, column.Value) {
			return c.problemf(column.Name, "another row has this key: its %s is %s, not %s", column.Name, render.Value(found), render.Value(column.Value)), false
		}
	}
	return problem{text: "the same row is there already", cause: tally.Cause{Table: c.table.name, Key: c.key}}, true
}
