package sqlrows

import (
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/base/tally"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/stream/render"
)

// foreignKeys checks, at the end of a pass, the foreign keys that its changes bear on.
type foreignKeys struct {
	*pass
	keys     []*foreignKey
	excluded *exclusions
}

// exclusions are, under Skip, the changes that an earlier pass found to break a foreign key.
type exclusions struct {
	changes bitSet
	tally   tally.Tally
	passes  int
}

// foreignKey collects the values of one foreign key that the changes put into
// the child or took out of the parent. Only those are checked, so the cost
// follows the changes, and a violation that was there before is left alone.
type foreignKey struct {
	child, parent string
	from, to      []string
	scratch       string // a temporary table of (n, serial, op, leaving, v0, v1…)
}

func (k *foreignKey) same(other *foreignKey) bool {
	return sqltext.Fold(fmt.Sprintf("%q %q %q", k.child, k.parent, k.from)) == sqltext.Fold(fmt.Sprintf("%q %q %q", other.child, other.parent, other.from))
}

// declared lists the foreign keys that a table declares or is the parent of.
func (db *database) declared(table string) ([]*foreignKey, error) {
	rows, err := db.All(`SELECT s.name, f."table", f.seq, f."from",
			coalesce(f."to", (SELECT name FROM pragma_table_info(f."table", 'main') WHERE pk=f.seq+1))
		FROM main.sqlite_schema s, pragma_foreign_key_list(s.name, 'main') f
		WHERE s.type='table' AND s.rootpage>0 AND ?1 COLLATE NOCASE IN (s.name, f."table") ORDER BY s.name, f.id, f.seq`, record.TextValue(table))
	var keys []*foreignKey
	for _, r := range rows {
		if r[2].Int == 0 {
			keys = append(keys, &foreignKey{child: string(r[0].Bytes), parent: string(r[1].Bytes)})
		}
		k := keys[len(keys)-1]
		k.from, k.to = append(k.from, string(r[3].Bytes)), append(k.to, string(r[4].Bytes))
	}
	return keys, err
}

func (f *foreignKeys) watchTable(t *table) error {
	keys, err := f.db.declared(t.name)
	if err != nil {
		return err
	}
	for _, k := range keys {
		if i := slices.IndexFunc(f.keys, func(known *foreignKey) bool { return k.same(known) && slices.Equal(k.to, known.to) }); i >= 0 {
			k = f.keys[i]
		} else if err := f.watch(k); err != nil {
			return err
		}
		if sqltext.Fold(k.child) == sqltext.Fold(t.name) {
			t.childOf = append(t.childOf, k)
		}
		if sqltext.Fold(k.parent) == sqltext.Fold(t.name) && t.hasAll(k.to) {
			t.parents = append(t.parents, k)
		}
	}
	return nil
}

func (t *table) hasAll(columns []string) bool {
	return !slices.ContainsFunc(columns, func(name string) bool { return t.column(name) < 0 && !t.generated[sqltext.Fold(name)] })
}

// watch makes a foreign key's scratch table, whose columns compare as the parent's do.
func (f *foreignKeys) watch(k *foreignKey) error {
	k.scratch = fmt.Sprintf("temp.afterlook_foreign_%d", len(f.keys))
	f.keys = append(f.keys, k)
	definition := "(n, serial, op, leaving"
	for i, name := range k.to {
		definition += fmt.Sprintf(", v%d", i)
		if declared, collation, _, _, _, err := f.db.Conn.TableColumnMetadata("main", k.parent, name); err == nil && collation != "" { // a parent with no key has none
			definition += affinity(declared) + " COLLATE " + sqltext.Quote(collation)
		}
	}
	return f.db.scratchTable(k.scratch, definition+")")
}

// affinity is the type that makes a column convert text to numbers if one of the declared type does.
func affinity(declared string) string {
	has := func(word string) bool { return strings.Contains(sqltext.Fold(declared), word) }
	if !has("int") && (declared == "" || slices.ContainsFunc([]string{"char", "clob", "text", "blob", "any"}, has)) {
		return ""
	}
	return " NUMERIC"
}

// collect notes the values that a row, or else the whole table, has in a foreign key's columns.
func (f *foreignKeys) collect(c *change, k *foreignKey, columns []string, leaving int, row *stored, set record.Row) error {
	t := c.table
	if c.op == record.Update && set == nil {
		set = c.set // a swap rewrites the whole row, but changes only these
	}
	if set != nil && !slices.ContainsFunc(columns, func(name string) bool {
		i := t.column(name)
		if i < 0 {
			return true // it is generated, from who knows which
		}
		_, changed := set.Get(t.columns[i].name)
		return changed
	}) {
		return nil
	}
	sql := "INSERT INTO " + k.scratch + " SELECT ?,?,?,?"
	for _, name := range columns {
		sql += "," + sqltext.Quote(name)
	}
	where, args := "", []record.Value(nil)
	if row != nil {
		where, args = t.at(row)
	}
	return f.db.Exec(sql+" FROM "+t.quoted+where,
		append([]record.Value{conn.Int(c.n), conn.Int(f.serial), record.TextValue(string(c.op)), conn.Int(leaving)}, args...)...)
}

// renamed keeps the foreign keys that are being watched in step with a renamed table, or with a column of it.
func (f *foreignKeys) renamed(table, column, name string) {
	follow := func(owner *string, columns []string) {
		if sqltext.Fold(*owner) != sqltext.Fold(table) {
			return
		}
		if column == "" {
			*owner = name
		} else if i := slices.IndexFunc(columns, func(c string) bool { return sqltext.Fold(c) == sqltext.Fold(column) }); i >= 0 {
			columns[i] = name
		}
	}
	for _, k := range f.keys {
		follow(&k.child, k.from)
		follow(&k.parent, k.to)
	}
}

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
	counts.Foreign = true
	return counts.Report(c)
}
