package sqlrows

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/stream/render"
)

type column struct {
	name, quoted string
	defaultSQL   string
	notNull      bool
	collate      string // what makes it comparable, if its collation is the application's own
	untyped      bool   // it keeps 3 and 3.0 as they are given
}

// table is a table as SQLite describes it.
type table struct {
	object
	quoted    string
	module    string
	columns   []column          // those that can be set
	index     map[string]int    // into columns, by name and by folded name
	generated map[string]string // their names, by the same folded
	key       []string          // the declared primary key
	// rowid is a name for the rowid, or "" if there is none. aliased means that the key is the rowid.
	rowid   string
	aliased bool

	resolvesConflicts bool // it has ON CONFLICT clauses
	selectList        string
	parents, childOf  []*foreignKey // those that refer to it, and those that it declares
	formulas          []*formula
	changed           bool
	storage           *storage // that it is part of
}

var rowidNames = []string{"rowid", "_rowid_", "oid"}

func isUntyped(declared string) bool {
	return slices.Contains([]string{"", "any", "blob"}, sqltext.Fold(declared))
}

// hasTextAffinity reports whether a column of a declared type turns numbers into text.
func hasTextAffinity(declared string) bool {
	has := func(word string) bool { return strings.Contains(sqltext.Fold(declared), word) }
	return !has("int") && (has("char") || has("clob") || has("text"))
}

func qualified(name string) string { return "main." + sqltext.Quote(name) }

func (db *database) describe(name string) (*table, error) {
	o, err := db.object("table", name)
	if err != nil || o.kind == "" {
		return nil, err
	}
	t := &table{object: o, quoted: qualified(o.name), module: sqltext.Module(o.sql), index: map[string]int{}, generated: map[string]string{}}
	rows, err := db.All("SELECT name, dflt_value, \"notnull\", pk, hidden, type FROM pragma_table_xinfo(?, 'main')", record.TextValue(o.name))
	if err != nil {
		return nil, err
	}
	t.resolvesConflicts = sqltext.Mentions(o.sql, "conflict")
	var selected []string
	for _, r := range rows {
		name := string(r[0].Bytes)
		if r[4].Int != 0 {
			t.generated[sqltext.Fold(name)] = name
			continue
		}
		t.index[name], t.index[sqltext.Fold(name)] = len(t.columns), len(t.columns)
		c := column{name: name, quoted: sqltext.Quote(name), defaultSQL: "NULL", notNull: r[2].Int != 0, untyped: isUntyped(string(r[5].Bytes))}
		if r[1].Class != record.Null {
			c.defaultSQL = cmp.Or(sqltext.DefaultValue(sqltext.Column(o.sql, name)), "NULL")
		}
		if t.module == "" && !db.knowsCollation(o.name, name) {
			c.collate = " COLLATE BINARY"
		}
		t.columns = append(t.columns, c)
		selected = append(selected, db.Exactly(sqltext.Quote(name)))
	}
	slices.SortStableFunc(rows, func(a, b []record.Value) int { return int(a[3].Int - b[3].Int) })
	for _, r := range rows {
		if r[3].Int > 0 {
			t.key = append(t.key, string(r[0].Bytes))
		}
	}
	if err := db.describeRowid(t); err != nil {
		return nil, err
	}
	if t.rowid != "" {
		selected = append(selected, t.rowid)
	}
	t.selectList = strings.Join(selected, ",")
	return t, nil
}

func (db *database) describeRowid(t *table) error {
	rows, err := db.All(`SELECT wr, EXISTS(SELECT 1 FROM pragma_index_list(?1, 'main') WHERE origin='pk')
		FROM pragma_table_list(?1) WHERE schema='main'`, record.TextValue(t.name))
	if err != nil || len(rows) == 0 || rows[0][0].Int != 0 {
		return err
	}
	if strings.HasPrefix(t.module, "rtree") {
		t.key = []string{t.columns[0].name}
	}
	if t.aliased = len(t.key) == 1 && rows[0][1].Int == 0; t.aliased {
		t.rowid = sqltext.Quote(t.key[0])
		return nil
	}
	for _, alias := range rowidNames {
		if _, taken := t.index[alias]; !taken && t.generated[alias] == "" {
			t.rowid = alias
			return nil
		}
	}
	if t.key == nil {
		return fmt.Errorf("its columns hide every name of the rowid, so SQL cannot pick out its rows; nothing changed")
	}
	return nil
}

// column returns a settable column's place, or -1.
func (t *table) column(name string) int {
	i, found := t.index[name]
	if !found {
		if i, found = t.index[sqltext.Fold(name)]; !found {
			return -1
		}
	}
	return i
}

func (t *table) columnNames() string {
	names := make([]string, len(t.columns))
	for i, c := range t.columns {
		names[i] = c.name
	}
	return strings.Join(names, ", ")
}

// stored is a row as the table holds it.
type stored struct {
	values []record.Value // by column
	rowid  *int64
}

func (db *database) stored(t *table, selected []record.Value) *stored {
	db.Decode(selected)
	row := &stored{values: selected[:len(t.columns)]}
	if t.rowid != "" {
		row.rowid = &selected[len(t.columns)].Int
	}
	return row
}

func (t *table) image(row *stored) record.Row {
	image := make(record.Row, len(t.columns))
	for i, c := range t.columns {
		image[i] = record.Column{Name: c.name, Value: row.values[i]}
	}
	return image
}

func rowidKey(rowid int64) record.Row {
	return record.Row{{Name: "rowid", Value: record.IntValue(rowid)}}
}

func (t *table) keyOf(row *stored) record.Row {
	if t.key == nil {
		return rowidKey(*row.rowid)
	}
	key := make(record.Row, len(t.key))
	for i, name := range t.key {
		key[i] = record.Column{Name: name, Value: row.values[t.column(name)]}
	}
	return key
}

// identity is a hash that tells a row from the table's others.
func (t *table) identity(row *stored) record.Value {
	var values []record.Value
	for _, c := range t.keyOf(row) {
		if c.Value.Class == record.Null && row.rowid != nil {
			c.Value = record.IntValue(*row.rowid)
		}
		values = append(values, record.TextValue(render.Literal(c.Value)))
	}
	return contentHash(values)
}

// isRowid reports whether a key is the rowid rather than a column.
func (t *table) isRowid(key record.Row) bool {
	return len(key) == 1 && sqltext.Fold(key[0].Name) == "rowid" && t.rowid != "" && (t.key == nil || t.column("rowid") < 0)
}

// where is the condition that picks out the rows with a key.
func (t *table) where(key record.Row) (string, []record.Value) {
	if t.isRowid(key) {
		return " WHERE " + t.rowid + "=?", []record.Value{key[0].Value}
	}
	terms, args := make([]string, len(key)), make([]record.Value, len(key))
	for i, c := range key {
		test := "=?" // virtual tables do not index IS
		if c.Value.Class == record.Null {
			test = " IS ?"
		}
		column := t.columns[t.column(c.Name)]
		terms[i], args[i] = column.quoted+column.collate+test, c.Value
	}
	return " WHERE " + strings.Join(terms, " AND "), args
}

// at is the condition that picks out exactly this row.
func (t *table) at(row *stored) (string, []record.Value) {
	if row.rowid != nil {
		return " WHERE " + t.rowid + "=?", []record.Value{record.IntValue(*row.rowid)}
	}
	return t.where(t.keyOf(row))
}

// fetch reads at most two of the rows that meet a condition.
func (db *database) fetch(t *table, where string, args []record.Value) ([]*stored, error) {
	rows, err := db.All("SELECT "+t.selectList+" FROM "+t.quoted+where+" LIMIT 2", args...)
	found := make([]*stored, len(rows))
	for i, r := range rows {
		found[i] = db.stored(t, r)
	}
	return found, err
}

// allowScan counts the rows that are read to find a key under the application's collation, which no index
// can help us with. It refuses once they would keep the application waiting.
func (db *database) allowScan(t *table, key record.Row) error {
	const maxScanned = 2_000_000
	if t.isRowid(key) || !slices.ContainsFunc(key, func(c record.Column) bool { return t.columns[t.column(c.Name)].collate != "" }) {
		return nil
	}
	rows, err := db.Value("SELECT count(*) FROM " + t.quoted)
	db.scanned += rows.Int
	if db.scanned > maxScanned {
		return onlyTheApplication("its key is under a collation that our SQLite does not have, so each row takes a search of the whole table")
	}
	return err
}

// find reads the rows with a key. Only a key that holds NULL, or is not the table's own, can have two.
func (db *database) find(t *table, key record.Row, rowid *int64) ([]*stored, error) {
	where, args := t.where(key)
	if rowid != nil && t.rowid != "" && strings.Contains(where, " COLLATE ") { // no index of ours has the key, so try where the row was
		if found, err := db.fetch(t, where+" AND "+t.rowid+"=?", append(args, record.IntValue(*rowid))); err != nil || len(found) > 0 {
			return found, err
		}
	}
	if err := db.allowScan(t, key); err != nil {
		return nil, err
	}
	found, err := db.fetch(t, where, args)
	if len(found) > 1 && rowid != nil && t.rowid != "" {
		return db.fetch(t, where+" AND "+t.rowid+"=?", append(args, record.IntValue(*rowid)))
	}
	return found, err
}
