package sqlrows

import (
	"errors"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/tally"
	"afterlook/internal/stream/render"
)

// collides reports whether a change failed because another row holds its key or a unique value.
func collides(err error) bool {
	return errors.Is(err, sqlite3.CONSTRAINT_UNIQUE) || errors.Is(err, sqlite3.CONSTRAINT_PRIMARYKEY) || errors.Is(err, sqlite3.CONSTRAINT_ROWID)
}

func (e *rowEditor) insert(c *change) error {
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
	e.complete(c)
	if ok, err := e.proceed(c); !ok {
		return err
	}
	if twin, err := e.presentElsewhere(c); err != nil || twin {
		return err
	}
	err := e.write.insertRow(c, c.set, false)
	if collides(err) || rejected(err) && t.module != "" {
		return e.waiting.add(c, &record.Record{Key: c.key, Rowid: c.rowid, After: c.set})
	}
	return e.inserted(c, err)
}

// presentElsewhere looks, for a dump's row of a table whose rowids have moved since, for the same row elsewhere.
func (e *rowEditor) presentElsewhere(c *change) (bool, error) {
	if !e.opts.Dump || c.table.key != nil {
		return false, nil
	}
	fate, err := e.opts.History.Fate(e.serial, c.table.name, c.key)
	if err != nil || !fate.Moved {
		return false, err
	}
	found, err := e.write.moved.find(c.table, c.set)
	if err != nil || len(found) == 0 {
		return false, err
	}
	_, err = e.proceed(c, c.problemf("", "the same row is there already, as rowid %d", *found[0].rowid))
	return true, err
}

func (e *rowEditor) inserted(c *change, err error) error {
	if rejected(err) {
		return e.rejected(c, err)
	} else if err != nil {
		return err
	}
	return e.applied(c, &record.Record{Key: c.key, Rowid: c.rowid, After: c.set})
}

// insertLast makes an insert that had to wait, now that nothing more will move out of its way.
func (e *rowEditor) insertLast(c *change) error {
	var found []*stored
	var err error
	if c.key != nil {
		if found, err = e.db.find(c.table, c.key, nil); err != nil {
			return err
		}
	}
	if len(found) != 1 {
		return e.inserted(c, e.write.insertRow(c, c.set, true))
	}
	fate, err := e.opts.History.Fate(e.serial, c.table.name, c.key)
	if err != nil {
		return err
	}
	p, identical := e.occupied(c, found[0])
	// In a full-text table the row in the way is another document, which force would erase.
	p.firm = isFullText(c.table.sql) && e.opts.Undo && !identical
	if !fate.Moved {
		if force, err := e.proceed(c, p); !force || identical {
			return err
		}
	}
	if c.table.key == nil && c.table.module == "" { // a rowid means nothing, so the row that has it need not make way
		c.rowid = nil
		return e.inserted(c, e.write.insertRow(c, c.set, true))
	}
	if err := e.write.deleteRow(c, found[0]); err != nil {
		return err
	}
	old := &record.Record{Type: record.TypeRow, Serial: e.serial, Area: e.opts.Area, Table: c.table.name, Op: record.Delete,
		Key: c.table.keyOf(found[0]), Before: c.table.image(found[0])}
	e.tally.Applied.Add(record.Delete)
	if err := e.keep(old); err != nil {
		return err
	}
	return e.inserted(c, e.write.insertRow(c, c.set, true))
}

// occupied describes the row that holds an insert's key.
func (e *rowEditor) occupied(c *change, row *stored) (p problem, identical bool) {
	for _, column := range c.set {
		if found := row.values[c.table.column(column.Name)]; !e.check.same(found, column.Value) {
			return c.problemf(column.Name, "another row has this key: its %s is %s, not %s", column.Name, render.Value(found), render.Value(column.Value)), false
		}
	}
	return problem{text: "the same row is there already", cause: tally.Cause{Table: c.table.name, Key: c.key}}, true
}
