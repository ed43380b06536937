package sqlrows

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/base/tally"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/stream/render"
)

// check reports the changes that leave a row without its parent. Under Skip it asks for an attempt without them.
func (f *foreignKeys) check() error {
	f.excluded.passes++
	counts, before := f.tally, f.excluded.tally.Conflicts.Total()
	if f.opts.OnConflict == tally.Skip {
		counts = &f.excluded.tally
	}
	for _, k := range f.keys {
		keys, err := f.db.declared(k.child)
		if err == nil && slices.ContainsFunc(keys, k.same) {
			err = f.checkKey(k, counts)
		}
		if err != nil {
			return err
		}
	}
	switch {
	case f.excluded.tally.Conflicts.Total() == before:
		return nil
	case f.excluded.passes < maxAttempts:
		return errAgain
	}
	return fault.Conflictf("each change that is skipped breaks the foreign key of another, more than %d deep; nothing changed; "+
		"run it with --dry-run and without --on-conflict to see where that starts", maxAttempts)
}

func (f *foreignKeys) checkKey(k *foreignKey, counts *tally.Tally) error {
	parent, err := f.db.describe(k.parent)
	if err != nil {
		return err
	}
	var values, toParent, toChild []string
	for i := range k.from {
		v := fmt.Sprintf("v%d", i)
		values = append(values, v)
		toParent = append(toParent, "p."+sqltext.Quote(k.to[i])+"=+s."+v)
		if !f.db.knowsCollation(k.parent, k.to[i]) {
			toParent[i] += " COLLATE BINARY"
		}
		toChild = append(toChild, "s."+v+"=c."+sqltext.Quote(k.from[i]))
	}
	fine := strings.Join(values, " IS NULL OR ") + " IS NULL"
	if parent != nil && parent.hasAll(k.to) {
		fine += " OR EXISTS(SELECT 1 FROM " + parent.quoted + " p WHERE " + strings.Join(toParent, " AND ") + ")"
	}
	if err := f.db.Exec("DELETE FROM " + k.scratch + " AS s WHERE " + fine); err != nil {
		return err
	}
	if left, err := f.db.Value("SELECT 1 FROM " + k.scratch + " LIMIT 1"); err != nil || left.Int == 0 {
		return err
	}
	child, err := f.db.describe(k.child)
	if err != nil {
		return err
	}
	name := strings.TrimPrefix(k.scratch, "temp.")
	if err := f.db.Exec("CREATE INDEX " + k.scratch + "_values ON " + name + "(" + strings.Join(values, ",") + ")"); err != nil {
		return err
	}
	if err := f.forgiveOld(k, values); err != nil {
		return err
	}
	selected := "c." + child.rowid
	if child.key != nil {
		selected = "c." + strings.Join(quoteAll(child.key), ",c.")
	}
	return f.db.Each("SELECT s.n, s.serial, s.op, s.leaving, s."+strings.Join(values, ",s.")+","+selected+" FROM "+k.scratch+" s JOIN "+
		child.quoted+" c ON "+strings.Join(toChild, " AND ")+" GROUP BY s.n", nil,
		func(row []record.Value) error { return f.orphan(k, child, row, counts) })
}

func quoteAll(names []string) []string {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = sqltext.Quote(name)
	}
	return quoted
}

func named(names []string, values []record.Value) record.Row {
	row := make(record.Row, len(names))
	for i, name := range names {
		row[i] = record.Column{Name: name, Value: values[i]}
	}
	return row
}

func (f *foreignKeys) orphan(k *foreignKey, child *table, row []record.Value, counts *tally.Tally) error {
	n, values, key := uint64(row[0].Int), row[4:], row[4+len(k.from):]
	childKey := rowidKey(key[0].Int)
	if child.key != nil {
		childKey = named(child.key, key)
	}
	parentKey := named(k.to, values)
	c := tally.Conflict{Area: f.opts.Area, Serial: uint64(row[1].Int)}
	if row[3].Int == 1 {
		c.Text = fmt.Sprintf("%s %s: %s %s still refers to it by a foreign key", k.parent, render.Row(parentKey), k.child, render.Row(childKey))
		c.Cause = tally.Cause{Table: k.child, Key: childKey, Column: k.from[0]}
	} else {
		c.Text = fmt.Sprintf("%s: its foreign key %s refers to no row of %s", k.child, render.Row(named(k.from, values)), k.parent)
		c.Cause = tally.Cause{Table: k.parent, Key: parentKey}
	}
	if !f.excluded.changes.has(n) {
		f.excluded.changes.add(n)
		counts.Conflicts.Add(record.Op(row[2].Bytes))
	}
	if f.opts.OnConflict != tally.Skip {
		counts.Firm++
	}
	counts.Foreign, counts.Stuck = true, counts.Stuck || n == 0 // a value of --fill, which is no record to skip
	return counts.Report(c)
}

// forgiveOld forgets the violations that an undo only brings back. Those are the ones whose other
// side is as it was then: no such parent has gone since, and no such child has come.
func (f *foreignKeys) forgiveOld(k *foreignKey, values []string) error {
	first, err := f.db.Value("SELECT min(serial) FROM " + k.scratch)
	if err != nil || !f.opts.Undo || !f.opts.History.Knows(uint64(first.Int)) {
		return err
	}
	note := func(rec *record.Record, names *history.Names, image record.Row, columns []string, leaving int) error {
		where, args, changed := "", []record.Value{conn.Int(leaving), conn.Int(rec.Serial)}, rec.Op != record.Update
		for i, name := range columns {
			before, _ := names.Get(rec.Before, name)
			after, _ := names.Get(rec.After, name)
			value, found := names.Get(image, name)
			if found {
				where, args = where+" AND "+values[i]+"=?", append(args, value)
			} else if rowid := loggedRowid(rec); rowid != nil && slices.Contains(rowidNames, sqltext.Fold(name)) {
				where, args = where+" AND "+values[i]+"=?", append(args, record.IntValue(*rowid))
			}
			changed = changed || !before.Equal(after) || !found && rec.OldRowid != nil
		}
		if image == nil || !changed {
			return nil
		}
		return f.db.Exec("UPDATE "+k.scratch+" SET fresh=1 WHERE leaving=? AND serial<=?"+where, args...)
	}
	err = f.opts.History.Rows(uint64(first.Int), func(rec *record.Record, names *history.Names) (err error) {
		if sqltext.Fold(names.Table) == sqltext.Fold(k.parent) {
			err = note(rec, names, rec.Before, k.to, 0)
		}
		if sqltext.Fold(names.Table) == sqltext.Fold(k.child) && err == nil {
			err = note(rec, names, rec.After, k.from, 1)
		}
		return err
	})
	if err != nil {
		return err
	}
	// An update to a part of a key may make a whole that never was.
	return f.db.Exec("DELETE FROM "+k.scratch+" WHERE NOT fresh AND n>0 AND NOT (op='update' AND ?>1)", conn.Int(len(values)))
}

// loggedRowid returns the rowid that a record's row had before it, if that is known.
func loggedRowid(rec *record.Record) *int64 {
	if rec.Rowid == nil && len(rec.Key) == 1 && rec.Key[0].Value.Class == record.Integer {
		return &rec.Key[0].Value.Int
	}
	return cmp.Or(rec.OldRowid, rec.Rowid)
}

// guardScript has a script check that it leaves no more rows without a parent than the trial did.
func (f *foreignKeys) guardScript() error {
	if f.db.script == nil {
		return nil
	}
	var guarded []*foreignKey
	for _, table := range slices.Sorted(maps.Keys(f.changed)) {
		keys, err := f.db.declared(table)
		if err != nil {
			return err
		}
		for _, k := range keys {
			if slices.ContainsFunc(guarded, k.same) {
				continue
			}
			guarded = append(guarded, k)
			if err := f.guardKey(k); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *foreignKeys) guardKey(k *foreignKey) error {
	parent, err := f.db.describe(k.parent)
	if err != nil || parent == nil || !parent.hasAll(k.to) {
		return err
	}
	query, match := "SELECT count(*) FROM "+qualified(k.child)+" c WHERE ", make([]string, len(k.from))
	for i, from := range quoteAll(k.from) {
		query, match[i] = query+"c."+from+" NOT NULL AND ", "p."+sqltext.Quote(k.to[i])+"=+c."+from
	}
	query += "NOT EXISTS(SELECT 1 FROM " + parent.quoted + " p WHERE " + strings.Join(match, " AND ") + ")"
	orphans, err := f.db.Value(query)
	f.db.script.expect("("+query+")<=?", orphans)
	return err
}
