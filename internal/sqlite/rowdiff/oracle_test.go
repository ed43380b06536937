package rowdiff

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
)

// subject is a real database, and a Differ that follows it.
type subject struct {
	testing.TB
	conn   *sqlite3.Conn
	path   string
	image  []byte
	differ *Differ
	label  *record.Label
}

func newSubject(t testing.TB, pragmas string) *subject {
	s := &subject{TB: t, path: filepath.Join(t.TempDir(), "test.db"), differ: New(t.TempDir())}
	s.must(os.WriteFile(s.path, nil, 0o600))
	var err error
	s.conn, err = conn.Open(s.path)
	s.must(err)
	t.Cleanup(func() { s.must(s.conn.Close()) })
	s.must(s.conn.CreateCollation("backward", func(a, b []byte) int { return bytes.Compare(b, a) }))
	s.must(s.conn.CreateFunction("house", 1, sqlite3.DETERMINISTIC|sqlite3.INNOCUOUS,
		func(c sqlite3.Context, arg ...sqlite3.Value) { c.ResultInt(int(arg[0].Type())) }))
	s.exec(pragmas + ";PRAGMA journal_mode=MEMORY; PRAGMA synchronous=OFF; PRAGMA locking_mode=EXCLUSIVE; PRAGMA foreign_keys=OFF")
	return s
}

func (s *subject) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *subject) exec(sql string) {
	s.Helper()
	if err := s.conn.Exec(sql); err != nil {
		s.Fatalf("%.200s: %v", sql, err)
	}
}

func (s *subject) query(sql string) (rows []record.Row) {
	s.Helper()
	s.must((&probe{conn: s.conn}).query(sql, func(stmt *sqlite3.Stmt) {
		row := make(record.Row, stmt.ColumnCount())
		for i := range row {
			row[i] = record.Column{Name: stmt.ColumnName(i), Value: conn.Column(stmt, i)}
		}
		rows = append(rows, row)
	}))
	return rows
}

func (s *subject) texts(sql string) (texts []string) {
	for _, row := range s.query(sql) {
		texts = append(texts, string(row[0].Value.Bytes))
	}
	return texts
}

func section(b []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b)))
}

func changeOf(before, after []byte, pageSize int) Change {
	c := Change{Before: section(before), After: section(after), Pages: []uint32{}}
	for at := 0; at+pageSize <= len(after); at += pageSize {
		if at+pageSize > len(before) || !bytes.Equal(before[at:at+pageSize], after[at:at+pageSize]) {
			c.Pages = append(c.Pages, uint32(at/pageSize+1))
		}
	}
	return c
}

// step returns the change since it was last called.
func (s *subject) step() Change {
	before := s.image
	var err error
	s.image, err = os.ReadFile(s.path)
	s.must(err)
	return changeOf(before, s.image, int(s.query("PRAGMA page_size")[0][0].Value.Int))
}

func (s *subject) diff(c Change) (records []record.Record, err error) {
	s.label = nil
	err = s.differ.Diff(c, Sink{
		Label: func(l record.Label) {
			s.label = &l
			if len(records) > 0 {
				s.Error("the label came after a record")
			}
		},
		Emit: func(r *record.Record) error {
			own := *r
			own.Key, own.Before, own.After = r.Key.Clone(), r.Before.Clone(), r.After.Clone()
			if r.Rowid != nil {
				own.Rowid = new(*r.Rowid)
			}
			if r.OldRowid != nil {
				own.OldRowid = new(*r.OldRowid)
			}
			records = append(records, own)
			return nil
		}})
	return records, err
}

// want runs SQL as one change, and compares its records with lines such as "insert t id=1 a=2".
func (s *subject) want(sql string, lines ...string) {
	s.Helper()
	s.exec(sql)
	records, err := s.diff(s.step())
	s.must(err)
	var got []string
	for _, r := range records {
		got = append(got, describe(r))
	}
	if !slices.Equal(got, lines) {
		s.Fatalf("%s\ngot:\n%s\nwant:\n%s", sql, strings.Join(got, "\n"), strings.Join(lines, "\n"))
	}
}

// skip runs SQL as one change, whatever its records.
func (s *subject) skip(sql string) {
	s.Helper()
	s.exec(sql)
	_, err := s.diff(s.step())
	s.must(err)
}

func describe(r record.Record) string {
	switch {
	case r.Type == record.TypeGap:
		return fmt.Sprintf("gap %s: %s", r.Table, r.Reason)
	case r.Rebuilt:
		return fmt.Sprint("rebuild ", r.Name, " ", r.OldColumns, " ", r.NewColumns, " ", sqltext.ColumnsOf(&r).Renamed)
	case r.Op == record.Alter:
		return strings.Join(strings.Fields(fmt.Sprintln("alter", r.OldName, r.Name, r.OldColumns, r.NewColumns)), " ")
	case r.Type == record.TypeSchema:
		return fmt.Sprintf("%s %s %s", r.Op, r.Object, r.Name)
	case r.Op == record.Update:
		return fmt.Sprintf("update %s %s -> %s", r.Table, spell(r.Before), spell(r.After))
	}
	return fmt.Sprintf("%s %s %s%s", r.Op, r.Table, spell(r.Before), spell(r.After))
}

func spell(row record.Row) string {
	var words []string
	for _, c := range row {
		words = append(words, c.Name+"="+spellValue(c.Value))
	}
	return strings.Join(words, " ")
}

func spellValue(v record.Value) string {
	switch v.Class {
	case record.Null:
		return "NULL"
	case record.Integer:
		return fmt.Sprint(v.Int)
	case record.Real:
		return fmt.Sprintf("%gr", v.Real)
	case record.Text:
		return "'" + string(v.Bytes) + "'"
	}
	return fmt.Sprintf("x%x", v.Bytes)
}

// model is a database as its records describe it: each object's SQL, and each table's rows by key.
type model struct {
	schema   map[string]string
	rows     map[string]map[string]record.Row
	counters map[string]int // how many of each row sqlite_sequence has; their rowids mean nothing
}

func newModel() model {
	return model{map[string]string{}, map[string]map[string]record.Row{}, map[string]int{}}
}

func keyOf(key record.Row) (text string) {
	for _, c := range key {
		text += spellValue(c.Value) + ","
	}
	return text
}

// selected builds the model from SQLite's own answers.
func (s *subject) selected() model {
	m := newModel()
	for _, o := range s.query(`SELECT name, sql, type FROM sqlite_schema WHERE sql NOT NULL AND name NOT LIKE 'sqlite_stat%'
			AND name NOT IN (SELECT name FROM pragma_table_list WHERE type='shadow')`) {
		name, sql := string(o[0].Value.Bytes), string(o[1].Value.Bytes)
		if name != "sqlite_sequence" {
			m.schema[name] = sql
		}
		if string(o[2].Value.Bytes) != "table" {
			continue
		}
		info := `SELECT format('"%w"', name) FROM pragma_table_xinfo(` + sqlite3.Quote(name) + ")"
		key := s.texts(info + " WHERE pk ORDER BY pk")
		if len(key) == 0 {
			key = []string{"rowid"}
		}
		columns := slices.Concat(key, s.texts(info+" WHERE hidden IN (0, 3)"))
		for _, row := range s.query("SELECT " + strings.Join(columns, ",") + " FROM " + sqltext.Quote(name)) {
			if name == "sqlite_sequence" {
				m.counters[spell(row[1:])]++
			} else {
				m.table(name)[keyOf(row[:len(key)])] = row[len(key):]
			}
		}
	}
	return m
}

func (m model) table(name string) map[string]record.Row {
	if m.rows[name] == nil {
		m.rows[name] = map[string]record.Row{}
	}
	return m.rows[name]
}

// apply takes one record, and refuses it unless it fits the model exactly.
func (m model) apply(r record.Record, added func(definition string) (record.Value, bool)) error {
	switch r.Type {
	case record.TypeGap:
		return fmt.Errorf("a gap")
	case record.TypeRow:
		if r.Table == "sqlite_sequence" {
			m.counters[spell(r.Before)]--
			m.counters[spell(r.After)]++
			return nil
		}
		rows, key := m.table(r.Table), keyOf(r.Key)
		if m.schema[r.Table] == "" || !rows[key].Equal(r.Before) || r.Before.Equal(r.After) && r.OldRowid == nil {
			return fmt.Errorf("the row was %.300s", spell(rows[key]))
		}
		rows[key] = r.After
		if r.After == nil {
			delete(rows, key)
		}
		return nil
	}
	old := r.Name
	if r.OldName != "" {
		old = r.OldName
	}
	if m.schema[old] != r.BeforeSQL || old != r.Name && m.schema[r.Name] != "" || r.Op == record.Drop && len(m.rows[old]) > 0 {
		return fmt.Errorf("the object was %q, with %d rows", m.schema[old], len(m.rows[old]))
	}
	rows := m.rows[old]
	delete(m.schema, old)
	delete(m.rows, old)
	if r.Op != record.Drop {
		m.schema[r.Name], m.rows[r.Name] = r.AfterSQL, rows
	}
	for key, row := range rows {
		var err error
		if rows[key], err = altered(row, &r, added); err != nil {
			return err
		}
	}
	return nil
}

func altered(row record.Row, r *record.Record, added func(string) (record.Value, bool)) (out record.Row, err error) {
	columns := sqltext.ColumnsOf(r)
	for _, name := range columns.Dropped {
		if v, _ := row.Get(name); v.Class != record.Null && !strings.HasPrefix(name, "gen") {
			return nil, fmt.Errorf("the value of dropped column %s is lost", name)
		}
	}
	for i, at := range columns.Origins {
		c, stored := record.Column{Name: r.NewColumns[i]}, false
		if at >= 0 {
			c.Value, stored = row.Get(r.OldColumns[at])
		} else {
			c.Value, stored = added(sqltext.Column(r.AfterSQL, c.Name))
		}
		if stored {
			out = append(out, c)
		}
	}
	return out, nil
}

func (m model) differenceFrom(want model) error {
	if !maps.Equal(m.schema, want.schema) {
		return fmt.Errorf("the schema is %q, want %q", m.schema, want.schema)
	}
	maps.DeleteFunc(m.counters, func(row string, n int) bool { return row == "" || n == 0 })
	if !maps.Equal(m.counters, want.counters) {
		return fmt.Errorf("the counters are %v, want %v", m.counters, want.counters)
	}
	for _, either := range []model{m, want} {
		for name, rows := range either.rows {
			for key := range rows {
				if got, want := m.rows[name][key], want.rows[name][key]; !got.Equal(want) {
					return fmt.Errorf("%s %.80s is\n%.400s, want\n%.400s", name, key, spell(got), spell(want))
				}
			}
		}
	}
	return nil
}
