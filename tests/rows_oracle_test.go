package tests

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
)

// snapshot is a database as SQLite gives it.
type snapshot struct {
	image  []byte
	schema map[string]string // SQL, by type and name, as in "index i"
	tables map[string]*selected
}

// selected is one table of a snapshot.
type selected struct {
	name                   string
	virtual                bool
	columns, settable, key []string
	parent                 string // the table that its foreign key names
	rows                   map[string]cells
}

// cells are a row's values by column, spelt so that 1, 1.0 and '1' differ.
type cells map[string]string

func spellValue(v record.Value) string {
	return [...]string{"NULL", fmt.Sprint(v.Int), fmt.Sprintf("%gr", v.Real), "'" + string(v.Bytes), "x" + string(v.Bytes)}[v.Class]
}

func cellsOf(row record.Row) cells {
	if row == nil {
		return nil
	}
	f := cells{}
	for _, c := range row {
		f[c.Name] = spellValue(c.Value)
	}
	return f
}

func spellKey(key record.Row) (text string) {
	for _, c := range key {
		text += spellValue(c.Value) + ","
	}
	return text
}

// oracle is a connection to a private copy of a database.
type oracle struct {
	site
	conn *sqlite3.Conn
}

func (o oracle) must(err error) {
	o.Helper()
	if err != nil {
		o.Fatal(err)
	}
}

func (o oracle) query(sql string) (rows []record.Row) {
	o.Helper()
	stmt, _, err := o.conn.Prepare(sql)
	o.must(err)
	for stmt.Step() {
		row := make(record.Row, stmt.ColumnCount())
		for i := range row {
			switch row[i].Name = stmt.ColumnName(i); stmt.ColumnType(i) {
			case sqlite3.INTEGER:
				row[i].Value = record.IntValue(stmt.ColumnInt64(i))
			case sqlite3.FLOAT:
				row[i].Value = record.RealValue(stmt.ColumnFloat(i))
			case sqlite3.TEXT:
				row[i].Value = record.TextValue(stmt.ColumnText(i))
			case sqlite3.BLOB:
				row[i].Value = record.BlobValue(stmt.ColumnBlob(i, nil))
			}
		}
		rows = append(rows, row)
	}
	o.must(errors.Join(stmt.Err(), stmt.Close()))
	return rows
}

func (o oracle) texts(sql string) (texts []string) {
	o.Helper()
	for _, row := range o.query(sql) {
		texts = append(texts, string(row[0].Value.Bytes))
	}
	return texts
}

// snapshot reads a copy of a database that no one is committing to, so that the tools meet no extra connection.
func (s site) snapshot(file string) *snapshot {
	s.Helper()
	o, path := oracle{site: s}, s.path("oracle.db")
	for _, suffix := range []string{"-wal", ""} { // the WAL first, because a follower may checkpoint it meanwhile
		if data, err := os.ReadFile(s.path(file + suffix)); !errors.Is(err, fs.ErrNotExist) {
			o.must(errors.Join(err, os.WriteFile(path+suffix, data, 0o600)))
		}
	}
	var err error
	o.conn, err = conn.Open(path)
	o.must(err)
	o.must(o.conn.Exec("PRAGMA synchronous=OFF"))
	state := &snapshot{schema: map[string]string{}, tables: map[string]*selected{}}
	// Shadow tables go by name: pragma_table_list loses track of them when a view names a table that is gone.
	for _, row := range o.query(`SELECT type, name, sql FROM sqlite_schema s WHERE sql NOT NULL AND name NOT LIKE 'sqlite_stat%'
			AND NOT EXISTS(SELECT 1 FROM sqlite_schema v WHERE v.sql LIKE 'CREATE VIRTUAL%' AND instr(s.name, v.name || '_') = 1)`) {
		kind, name, sql := string(row[0].Value.Bytes), string(row[1].Value.Bytes), string(row[2].Value.Bytes)
		if name != "sqlite_sequence" {
			state.schema[kind+" "+name] = sql
		}
		if kind == "table" {
			state.tables[name] = o.table(name, sql)
		}
	}
	// This covers full-text indexes and R*Trees too.
	if faults := o.texts("PRAGMA integrity_check"); !slices.Equal(faults, []string{"ok"}) {
		s.Fatalf("%s is unsound: %q", file, faults)
	}
	o.must(o.conn.Close())
	state.image, err = os.ReadFile(path)
	o.must(err)
	return state
}

func (o oracle) table(name, sql string) *selected {
	info := "SELECT name FROM pragma_table_xinfo(" + sqlite3.Quote(name) + ")"
	t := &selected{name: name, virtual: strings.HasPrefix(sql, "CREATE VIRTUAL"), rows: map[string]cells{},
		columns: o.texts(info + " WHERE hidden != 1"), settable: o.texts(info + " WHERE hidden = 0"), key: o.texts(info + " WHERE pk ORDER BY pk"),
		parent: cmp.Or(o.texts(`SELECT "table" FROM pragma_foreign_key_list(` + sqlite3.Quote(name) + ")")...)}
	list := slices.Concat(t.key, o.texts(info+" WHERE hidden IN (0, 3)"))
	for i := range list {
		list[i] = sqltext.Quote(list[i])
	}
	if len(t.key) == 0 {
		list = slices.Insert(list, 0, "rowid")
	}
	keys := max(len(t.key), 1)
	for _, row := range o.query("SELECT " + strings.Join(list, ",") + " FROM " + sqltext.Quote(name)) {
		t.rows[spellKey(row[:keys])] = cellsOf(row[keys:])
	}
	return t
}

// replica is what a reader knows who has one snapshot and then only records.
type replica struct {
	schema map[string]string
	rows   map[string]map[string]cells
	// widened holds the tables with a new column, whose value in older rows only SQLite can tell.
	widened map[string]bool
	// counters holds how many of each row sqlite_sequence has. Their rowids mean nothing.
	counters map[string]int
}

func (s *snapshot) replica() *replica {
	r := &replica{schema: maps.Clone(s.schema), rows: map[string]map[string]cells{}, widened: map[string]bool{}, counters: s.counters()}
	for name, t := range s.tables {
		r.rows[name] = maps.Clone(t.rows)
	}
	return r
}

func (s *snapshot) counters() map[string]int {
	counters := map[string]int{}
	for _, row := range cmp.Or(s.tables["sqlite_sequence"], &selected{}).rows {
		counters[fmt.Sprint(row)]++
	}
	return counters
}

func (r *replica) agrees(table string, known, whole cells) bool {
	for column, value := range known {
		if whole[column] != value {
			return false
		}
	}
	return (known == nil) == (whole == nil) && (len(known) == len(whole) || r.widened[table])
}

// take applies one record, and refuses it unless it fits exactly.
func (r *replica) take(rec *record.Record) error {
	switch rec.Type {
	case record.TypeGap:
		return fmt.Errorf("a gap in %q: %s", rec.Table, rec.Reason)
	case record.TypeSchema:
		return r.takeSchema(rec)
	case record.TypeRow:
		rows, key, before, after := r.rows[rec.Table], spellKey(rec.Key), cellsOf(rec.Before), cellsOf(rec.After)
		if rec.Table == "sqlite_sequence" {
			r.counters[fmt.Sprint(before)]--
			r.counters[fmt.Sprint(after)]++
			return nil
		}
		if rows == nil || !r.agrees(rec.Table, rows[key], before) || maps.Equal(before, after) && rec.OldRowid == nil {
			return fmt.Errorf("%s of %q %.40q from %.40q to %.40q, but the row was %.40q", rec.Op, rec.Table, key, before, after, rows[key])
		}
		rows[key] = after
		if after == nil {
			delete(rows, key)
		}
	}
	return nil
}

func (r *replica) takeSchema(rec *record.Record) error {
	old := cmp.Or(rec.OldName, rec.Name)
	if was := r.schema[rec.Object+" "+old]; was != rec.BeforeSQL {
		return fmt.Errorf("%s of %q from %q, but it was %q", rec.Op, old, rec.BeforeSQL, was)
	}
	delete(r.schema, rec.Object+" "+old)
	if rec.Op != record.Drop {
		r.schema[rec.Object+" "+rec.Name] = rec.AfterSQL
	}
	if rec.Object != "table" {
		return nil
	}
	rows := r.rows[old]
	delete(r.rows, old)
	if rec.Op == record.Drop && len(rows) > 0 {
		return fmt.Errorf("%q is dropped with %d rows that were not logged", old, len(rows))
	} else if rec.Op == record.Drop {
		return nil
	}
	r.rows[rec.Name] = map[string]cells{}
	renamed, columns := map[string]string{}, sqltext.ColumnsOf(rec)
	for i, at := range columns.Origins {
		if at >= 0 {
			renamed[rec.OldColumns[at]] = rec.NewColumns[i]
		}
	}
	r.widened[rec.Name] = rec.Op == record.Alter && len(columns.Added) > 0
	for key, row := range rows {
		r.rows[rec.Name][key] = cells{}
		for name, value := range row {
			if now, kept := renamed[name]; kept {
				r.rows[rec.Name][key][now] = value
			}
		}
	}
	return nil
}

// differenceFrom compares definitions by their text, and rows by key.
func (r *replica) differenceFrom(want *snapshot) error {
	for _, schema := range []map[string]string{r.schema, want.schema} {
		for name := range schema {
			if r.schema[name] != want.schema[name] {
				return fmt.Errorf("%q is\n%q, want\n%q", name, r.schema[name], want.schema[name])
			}
		}
	}
	maps.DeleteFunc(r.counters, func(row string, n int) bool { return row == fmt.Sprint(cells{}) || n == 0 })
	if _, compared := want.tables["sqlite_sequence"]; compared && !maps.Equal(r.counters, want.counters()) {
		return fmt.Errorf("the counters are %v, want %v", r.counters, want.counters())
	}
	for name, t := range want.tables {
		if name == "sqlite_sequence" {
			continue
		}
		for _, rows := range []map[string]cells{r.rows[name], t.rows} {
			for key := range rows {
				if !r.agrees(name, r.rows[name][key], t.rows[key]) {
					return fmt.Errorf("%q %.40q is\n%.40q, want\n%.40q", name, key, r.rows[name][key], t.rows[key])
				}
			}
		}
	}
	return nil
}
