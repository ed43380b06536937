package sqlrows

import (
	"fmt"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/base/tally"
)

// complete gives a row that is to be inserted a value for each column that has been added, or made NOT NULL, since it was logged.
func (e *rowEditor) complete(c *change) {
	t := c.table
	for _, column := range t.columns {
		at := slices.IndexFunc(c.set, func(given record.Column) bool { return given.Name == column.name })
		if at >= 0 && (!column.notNull || c.set[at].Value.Class != record.Null) || t.aliased && column.name == t.key[0] {
			continue
		}
		value, given := e.fill(t.name, column)
		switch {
		case given && at >= 0:
			c.set[at].Value = value
		case given:
			c.set = append(c.set, record.Column{Name: column.name, Value: value})
		case column.notNull && (at >= 0 || column.defaultSQL == "NULL") && !e.opts.Written:
			e.tally.Unfilled.Add(t.name + "." + column.name)
			c.problems = append(c.problems, firm(problem{text: column.name + " is NOT NULL, and this row never had a value for it", cause: tally.Cause{Table: t.name}}))
		}
	}
}

// completeUpdate gives a value in the place of a NULL that an update would put in a column which has been made NOT NULL since.
func (e *rowEditor) completeUpdate(c *change) {
	for i, set := range c.set {
		column := c.table.columns[c.table.column(set.Name)]
		if set.Value.Class != record.Null || !column.notNull || e.opts.Written || e.alters.dropping[idOf(c.table.name, column.name)] != nil {
			continue
		}
		if value, given := e.fill(c.table.name, column); given {
			c.set[i].Value = value
		} else {
			e.tally.Unfilled.Add(c.table.name + "." + column.name)
		}
	}
}

// fillColumns gives values to the rows that came after the transaction's alter records, where the definitions to be reached need them.
func (e *rowEditor) fillColumns() error {
	for i := range e.alters.goals {
		goal := &e.alters.goals[i]
		t, err := e.write.table(goal.Name)
		if err != nil {
			return err
		}
		for at := 0; t != nil && t.module == "" && at < len(t.columns) && err == nil; at++ {
			err = e.fillColumn(t, t.columns[at], sqltext.Column(goal.AfterSQL, t.columns[at].name))
		}
		if err != nil {
			return err
		}
	}
	return e.flush()
}

func (e *rowEditor) fillColumn(t *table, now column, definition string) error {
	returning, required := e.alters.added[idOf(t.name, now.name)], sqltext.NotNull(definition)
	if definition == "" || sqltext.Generated(definition) || now.notNull || !required && (!returning || !e.opts.Undo) {
		return nil
	}
	now.untyped = isUntyped(sqltext.Type(definition))
	value, given := e.fill(t.name, now)
	expression := sqltext.DefaultValue(definition)
	if !given && !required && expression == "" {
		return nil
	}
	var keys scratch.Tape
	defer keys.Reset()
	count, err := e.unfilledRows(t, now, required, &keys)
	if err != nil || count == 0 {
		return err
	}
	lack := ""
	if !given && (expression == "" || !returning) {
		lack = "is NOT NULL"
	} else if _, err := e.db.Value("SELECT " + expression); !given && needsExtension(err) {
		lack = "has a default that only the application can compute"
	}
	if lack != "" {
		e.tally.Unfilled.Add(t.name + "." + now.name)
		e.tally.Stuck, e.alters.unfilled = true, true
		_, err := e.conflict(record.Alter, "alter table "+t.name, firm(problem{
			text: fmt.Sprintf("its column %s %s, and has no value for %s that came since", now.name, lack, say.Count(count, "row"))}))
		return err
	}
	return keys.Each(func(_ uint64, rec *record.Record) error {
		found, err := e.db.find(t, rec.Key, rec.Rowid)
		if err != nil || len(found) != 1 || found[0].values[t.column(now.name)].Class != record.Null {
			return err
		}
		if !given {
			if value, err = e.db.Value("SELECT " + expression); err != nil {
				return err
			}
		}
		return e.update(&change{op: record.Update, table: t, key: rec.Key, rowid: found[0].rowid, set: record.Row{{Name: now.name, Value: value}}}, found[0])
	})
}

// unfilledRows lists the rows that may lack a column's value. Where NULL is a value, only the trail can tell which those are.
func (e *rowEditor) unfilledRows(t *table, c column, required bool, keys *scratch.Tape) (count int64, err error) {
	add := func(key record.Row, rowid *int64) error {
		count++
		return keys.Add(0, &record.Record{Type: record.TypeRow, Key: key, Rowid: rowid})
	}
	if required {
		err = e.db.Each("SELECT "+t.selectList+" FROM "+t.quoted+" WHERE "+c.quoted+" IS NULL", nil, func(selected []record.Value) error {
			row := e.db.stored(t, selected)
			return add(t.keyOf(row), row.rowid)
		})
	} else if e.opts.History.Knows(e.serial) {
		err = e.opts.History.Rows(e.serial+1, func(rec *record.Record, names *history.Names) error {
			if rec.Op != record.Insert || sqltext.Fold(names.Table) != sqltext.Fold(t.name) {
				return nil
			}
			if t.isRowid(rec.Key) {
				return add(rec.Key, nil)
			}
			key := make(record.Row, len(t.key))
			for i, name := range t.key {
				key[i].Name = name
				key[i].Value, _ = names.Get(rec.Key, name)
			}
			if len(key) == 0 {
				return nil
			}
			return add(key, rec.Rowid)
		})
	}
	return count, err
}
