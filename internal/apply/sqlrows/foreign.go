package sqlrows

import (
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/base/tally"
	"afterlook/internal/sqlite/conn"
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
	rekeyed rekeyedRows
}

// foreignKey collects the values of one foreign key that the changes put into
// the child or took out of the parent. Only those are checked, so the cost
// follows the changes, and a violation that was there before is left alone.
type foreignKey struct {
	child, parent string
	from, to      []string
	scratch       string // a temporary table of (n, serial, op, leaving, fresh, v0, v1…)
}

func (k *foreignKey) same(other *foreignKey) bool {
	return sqltext.Fold(fmt.Sprintf("%q %q %q", k.child, k.parent, k.from)) == sqltext.Fold(fmt.Sprintf("%q %q %q", other.child, other.parent, other.from))
}

// declared lists the foreign keys that a table declares or is the parent of.
func (db *database) declared(table string) ([]*foreignKey, error) {
	rows, err := db.All(`SELECT s.name, f."table", f.seq, f."from",
			coalesce(f."to", (SELECT name FROM pragma_table_info(f."table", 'main') WHERE pk=f.seq+1), 'rowid')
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
	return !slices.ContainsFunc(columns, func(name string) bool {
		return t.column(name) < 0 && t.generated[sqltext.Fold(name)] == "" && (t.rowid == "" || !slices.Contains(rowidNames, sqltext.Fold(name)))
	})
}

// watch makes a foreign key's scratch table, whose columns compare as the parent's do.
func (f *foreignKeys) watch(k *foreignKey) error {
	k.scratch = fmt.Sprintf("temp.afterlook_foreign_%d", len(f.keys))
	f.keys = append(f.keys, k)
	definition := "(n, serial, op, leaving, fresh"
	for i, name := range k.to {
		definition += fmt.Sprintf(", v%d", i)
		if declared, collation, _, _, _, err := f.db.Conn.TableColumnMetadata("main", k.parent, name); err == nil && collation != "" { // a parent with no key has none
			if !f.db.knowsCollation(k.parent, name) {
				collation = "BINARY"
			}
			definition += affinity(declared) + " COLLATE " + sqltext.Quote(collation)
		}
	}
	return f.db.scratchTable(k.scratch, definition+")")
}

// affinity is the type that makes a column convert text to numbers if one of the declared type does.
func affinity(declared string) string {
	has := func(word string) bool { return strings.Contains(sqltext.Fold(declared), word) }
	if !has("int") && (declared == "" || hasTextAffinity(declared) || has("blob") || has("any")) {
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
	sql := "INSERT INTO " + k.scratch + " SELECT ?,?,?,?,0"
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
