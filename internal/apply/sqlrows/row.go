package sqlrows

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/tally"
	"afterlook/internal/stream/render"
)

// rowEditor makes row changes, and decides what to do about their conflicts.
type rowEditor struct {
	*pass
	check     *checker
	write     *writer
	bulk      bulk
	waiting   waiting
	rekeyed   *rekeyedRows
	sequences map[string]int64 // the counters to raise at the end of the transaction
}

func (e *rowEditor) row(rec *record.Record) error {
	if strings.EqualFold(rec.Table, SequenceTable) && !e.opts.Written {
		e.noteSequence(rec)
		return e.keep(rec)
	}
	if rec.Op == record.Insert {
		if leftOut, err := e.leaveOutTwin(rec); leftOut {
			return err
		}
	}
	if done, err := e.bulk.try(rec); done || err != nil {
		return err
	}
	names, err := e.follow(rec.Table)
	if err != nil {
		return err
	}
	t, err := e.write.table(names.Table)
	if err != nil {
		return err
	}
	if t == nil {
		return e.noTable(rec, names.Table)
	}
	if s := t.storage; s != nil && e.db.script != nil && len(s.feeding) > 0 {
		e.opts.Say.WarnOnce("%s: the script leaves %s to the module of %s, which its triggers will bring up to date", e.opts.Area, t.name, s.name)
		return nil
	} else if s != nil {
		s.first, s.changes = min(s.first, e.serial), s.changes+1
	}
	if err := e.write.search.meet(t); err != nil {
		return err
	}
	c, err := e.check.resolve(rec, t, names)
	if err != nil {
		return err
	}
	if e.opts.Written && e.waiting.concerns(c) {
		if err := e.flush(); err != nil {
			return err
		}
	}
	deletes := e.tally.Applied.Deletes
	if c.op == record.Insert {
		err = e.insert(c)
	} else {
		err = e.modify(c, rec.Omitted)
	}
	if c.op == record.Delete && e.tally.Applied.Deletes == deletes {
		e.strand(rec)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", c.subject(), err)
	}
	return nil
}

func (e *rowEditor) noTable(rec *record.Record, name string) error {
	if e.opts.Written {
		tables, err := e.db.Value("SELECT group_concat(name, ', ') FROM pragma_table_list WHERE schema='main' AND type IN ('table','virtual') AND name NOT GLOB 'sqlite_*'")
		if err != nil {
			return err
		}
		return fmt.Errorf("there is no table %q; the tables are: %s; nothing changed", name, tables.Bytes)
	}
	_, err := e.conflict(rec.Op, name+" "+render.Row(rec.Key), problem{text: "there is no such table", cause: tally.Cause{Table: name}, firm: rec.Op != record.Delete})
	return err
}

// modify makes an update or a delete.
func (e *rowEditor) modify(c *change, omitted []string) error {
	if slices.ContainsFunc(c.problems, func(p problem) bool { return p.firm }) {
		_, err := e.proceed(c)
		return err
	}
	if c.op == record.Update && len(c.set) == 0 && len(c.problems) == 0 && c.oldRowid == nil && !e.opts.Written {
		return nil // only a generated column changed
	}
	row, err := e.locate(c)
	if err != nil || row == nil {
		return err
	}
	problems := e.check.compare(c, row)
	if c.op == record.Delete {
		more, err := e.check.compareAdded(c, row, omitted)
		if err != nil {
			return err
		}
		problems = append(problems, more...)
	}
	if c.op == record.Update {
		e.completeUpdate(c)
	}
	if ok, err := e.proceed(c, problems...); !ok {
		return err
	}
	if c.op == record.Update {
		return e.update(c, row)
	}
	if err := e.write.deleteRow(c, row); err != nil {
		return err
	}
	return e.applied(c, &record.Record{Key: c.table.keyOf(row), Rowid: row.rowid, Before: c.table.image(row)})
}

// locate finds the row that a change is about. If there is none, it deals with that and returns nil.
func (e *rowEditor) locate(c *change) (*stored, error) {
	fate, err := e.opts.History.Fate(e.serial, c.table.name, c.key)
	if err != nil {
		return nil, err
	}
	found, err := e.db.find(c.table, c.key, cmp.Or(c.oldRowid, c.rowid))
	if err == nil && fate.Moved && (len(found) == 0 || e.check.differences(c, found[0]) != nil) {
		found, err = e.write.moved.find(c.table, c.check)
	}
	incidental := e.alters.goesWithColumn(c) && !fate.Moved
	if incidental && e.opts.History.Knows(e.serial) { // the trail vouches for the row, even if it has no key
		c.check = slices.DeleteFunc(c.check, func(column record.Column) bool { _, set := c.set.Get(column.Name); return !set })
	}
	var gone string
	switch {
	case err != nil:
		return nil, err
	case len(found) > 1:
		_, err := e.proceed(c, firm(c.problemf("", "more than one row has this key")))
		return nil, err
	case len(found) == 0:
		gone = "there is no such row to " + string(c.op)
	case fate.Reused != 0:
		gone = fate.Reuse()
	case !e.opts.Written && c.table.matchesByCollation(c.key, found[0]):
		gone = fmt.Sprintf("this row was deleted, and %s is another", render.Row(c.table.keyOf(found[0])))
	default:
		return found[0], nil
	}
	if e.opts.Undo && (incidental || c.op == record.Update && e.alters.isLoose(c.table.name) && !fate.Moved) {
		e.passOver(c)
		return nil, nil
	}
	// Force only overwrites values. It does not bring back a row that was erased, nor touch another in its place.
	force, err := e.proceed(c, c.problemf("", "%s", gone))
	if force {
		e.tally.Skipped.Add(c.op)
	}
	return nil, err
}

// passOver leaves out an update that is only part of a migration, and whose row is gone.
func (e *rowEditor) passOver(c *change) {
	e.tally.Skipped.Add(c.op)
	if len(c.set) > 0 && e.alters.justAdded(c.table, c.set[0]) {
		e.opts.Say.WarnOnce("%s: some rows of %s have been deleted or given another key since, so their values of %s do not come back", e.opts.Area, c.table.name, c.set[0].Name)
	}
}

// matchesByCollation reports whether a row has a key only by its collation, as "A" has the key "a" under NOCASE.
func (t *table) matchesByCollation(key record.Row, row *stored) bool {
	return !t.isRowid(key) && slices.ContainsFunc(key, func(column record.Column) bool {
		found := row.values[t.column(column.Name)]
		return found.Class == record.Text && column.Value.Class == record.Text && !found.Equal(column.Value)
	})
}

func (e *rowEditor) update(c *change, row *stored) error {
	t := c.table
	made := &record.Record{Key: t.keyOf(row), Rowid: row.rowid, After: c.set}
	for _, column := range c.set {
		made.Before = append(made.Before, record.Column{Name: column.Name, Value: row.values[t.column(column.Name)]})
	}
	set, err := e.withoutDropping(t, c.set, row)
	if err != nil {
		return err
	}
	// A row that a REPLACE moved goes back as it came, by a delete and an insert, which is what its triggers expect.
	if c.oldRowid != nil && c.rowid != nil && row.rowid != nil && *row.rowid == *c.oldRowid && t.key != nil && !t.aliased {
		made.OldRowid, made.Rowid = row.rowid, c.rowid
		return e.waiting.add(c, made)
	}
	if len(c.set) == 0 && !e.opts.Written { // all its columns keep their later values
		e.tally.Skipped.Add(c.op)
		return nil
	}
	if len(set) > 0 {
		err = e.write.updateRow(c, row, set)
	}
	if collides(err) {
		return e.waiting.add(c, made)
	} else if rejected(err) {
		return e.rejected(c, err)
	} else if err != nil {
		return err
	}
	return e.applied(c, made)
}

// with returns a row with some columns set.
func (t *table) with(row *stored, set record.Row) *stored {
	changed := &stored{values: slices.Clone(row.values), rowid: row.rowid}
	for _, column := range set {
		changed.values[t.column(column.Name)] = column.Value
	}
	if t.aliased {
		if id := changed.values[t.column(t.key[0])]; id.Class == record.Integer {
			changed.rowid = &id.Int
		}
	}
	return changed
}

// rejected reports a change that breaks a constraint, with the row in its way if SQLite's message leads to one.
func (e *rowEditor) rejected(c *change, cause error) error {
	t, p := c.table, firm(c.problemf("", "%s", reason(cause)))
	var clash record.Row
	for _, column := range c.set {
		if strings.Contains(p.text+",", " "+t.name+"."+column.Name+",") {
			clash = append(clash, column)
		}
	}
	if errors.Is(cause, sqlite3.CONSTRAINT_ROWID) && c.rowid != nil && !t.aliased {
		p.text = fmt.Sprintf("another row has its rowid, %d, by which other tables are joined to it", *c.rowid)
		clash = rowidKey(*c.rowid)
		others, err := e.db.find(t, clash, nil)
		if err != nil {
			return err
		}
		if len(others) > 0 {
			p.cause.Key = t.keyOf(others[0])
		}
	} else if collides(cause) && len(clash) == strings.Count(p.text, ", ")+1 {
		others, err := e.db.find(t, clash, nil)
		if err != nil {
			return err
		}
		if len(others) > 0 {
			p.cause = tally.Cause{Table: t.name, Key: t.keyOf(others[0]), Column: clash[0].Name}
			p.text += fmt.Sprintf(": the row %s has %s", render.Row(p.cause.Key), render.Row(clash))
		}
	}
	_, err := e.proceed(c, p)
	return err
}

// SequenceTable holds the AUTOINCREMENT counters, whose changes are made but not counted.
const SequenceTable = "sqlite_sequence"

// noteSequence takes a change to an AUTOINCREMENT counter. A counter is only ever raised: other
// work moves it too, and its purpose is that no key which was once handed out is handed out again.
func (e *rowEditor) noteSequence(rec *record.Record) {
	name, _ := rec.After.Get("name")
	if seq, found := rec.After.Get("seq"); found && seq.Class == record.Integer {
		e.sequences[string(name.Bytes)] = max(e.sequences[string(name.Bytes)], seq.Int)
	}
}

// settleSequences waits for the end of a transaction, when the tables that it creates are there.
func (e *rowEditor) settleSequences() error {
	defer clear(e.sequences)
	for name, seq := range e.sequences {
		if err := e.db.raiseSequence(e.opts.History.Follow(e.serial, name).Table, seq); err != nil {
			return err
		}
	}
	return nil
}
