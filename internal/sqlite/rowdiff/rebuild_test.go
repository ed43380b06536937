package rowdiff

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// The ways in which Django and knex, Rails, and older migrations replace the table u.
var rebuilds = []string{
	`CREATE TABLE n%[2]s; INSERT INTO n(%[3]s) SELECT %[4]s FROM %[1]s; DROP TABLE %[1]s; ALTER TABLE n RENAME TO %[1]s`,
	`CREATE TEMP TABLE n AS SELECT * FROM %[1]s; DROP TABLE %[1]s; CREATE TABLE %[1]s%[2]s; INSERT INTO %[1]s(%[3]s) SELECT %[4]s FROM n; DROP TABLE n`,
	`ALTER TABLE %[1]s RENAME TO n; CREATE TABLE %[1]s%[2]s; INSERT INTO %[1]s(%[3]s) SELECT %[4]s FROM n; DROP TABLE n`,
}

// rebuild replaces a table by a copy with columns added, dropped, renamed, retyped or moved.
func (h *history) rebuild(table string) {
	sql := h.texts("SELECT sql FROM sqlite_schema WHERE name=" + fmt.Sprintf("'%s'", strings.ReplaceAll(table, "'", "''")))[0]
	if sqltext.Module(sql) != "" {
		return
	}
	parts, options := sqltext.Parts(sql)
	width := len(h.columns(table, "1"))
	var columns, constraints, into, from []string
	for i, p := range parts {
		name, value := sqltext.Quote(p.Name), sqltext.Quote(p.Name)
		if i >= width {
			constraints = append(constraints, p.Text)
			continue
		}
		switch roll := h.IntN(12); {
		case p.Name == "k" || p.Name == "part" || sqltext.Generated(p.Text):
		case roll == 0:
			continue
		case roll == 1:
			name = h.name()
			p.Text = name
		case roll == 2:
			p.Text = name + pick(h, " TEXT", " REAL", " INT DEFAULT 3")
		case roll == 3:
			value = "coalesce(" + value + ", 'filled')"
		}
		columns = append(columns, p.Text)
		if !sqltext.Generated(p.Text) {
			into, from = append(into, name), append(from, value)
		}
	}
	if h.IntN(2) == 0 {
		columns = slices.Insert(columns, h.IntN(len(columns)+1), h.name()+" "+pick(h, append(additions, "DEFAULT (1+1)", "DEFAULT current_date")...))
	}
	if h.IntN(3) == 0 {
		h.Shuffle(len(columns), func(i, j int) { columns[i], columns[j] = columns[j], columns[i] })
	}
	definition := "(" + strings.Join(slices.Concat(columns, constraints), ",\n") + ")" + pick(h, options, options, "", " WITHOUT ROWID")
	h.exec("SAVEPOINT rebuild")
	h.try(pick(h, rebuilds...), sqltext.Quote(table), definition, strings.Join(into, ","), strings.Join(from, ","))
	if !strings.HasSuffix(h.log[len(h.log)-1], "<nil>") {
		h.exec("ROLLBACK TO rebuild")
	}
	h.exec("RELEASE rebuild")
}

func TestARebuildIsAnAlterAndTheRowsThatChanged(t *testing.T) {
	const one, two = "u id=1 name='a' phone='07'", "u id=5 name='b' phone=NULL"
	for _, c := range []struct {
		definition, into, from string
		want                   []string
	}{
		{"(id integer NOT NULL PRIMARY KEY, name varchar(9) NOT NULL, phone text)", "id,name,phone", "*",
			[]string{"rebuild u [id name phone] [id name phone] map[]"}},
		{"(id bigint PRIMARY KEY, name text, phone text) WITHOUT ROWID", "id,name,phone", "*",
			[]string{"rebuild u [id name phone] [id name phone] map[]"}},
		{"(id integer PRIMARY KEY, tier text DEFAULT 'new', name text, phone text)", "id,name,phone", "*",
			[]string{"rebuild u [id name phone] [id tier name phone] map[]"}},
		{"(id integer PRIMARY KEY, phone text, title text)", "id,title,phone", "*",
			[]string{"rebuild u [id name phone] [id phone title] map[name:title]"}},
		{"(id INTEGER PRIMARY KEY, phone TEXT, title TEXT)", "id,title,phone", "*",
			[]string{"rebuild u [id name phone] [id phone title] map[name:title]"}},
		{"(id integer PRIMARY KEY, n int, name text)", "id,name,n", "*",
			[]string{"rebuild u [id name phone] [id n name] map[phone:n]", "update u id=1 n='07' name='a' -> id=1 n=7 name='a'"}},
		{"(pk integer PRIMARY KEY, NAME text, phone text)", "pk,name,phone", "*",
			[]string{"rebuild u [id name phone] [pk NAME phone] map[id:pk name:NAME]"}},
		{"(id integer PRIMARY KEY, name text, phone int)", "id,name,phone", "*",
			[]string{"rebuild u [id name phone] [id name phone] map[]", "update " + one + " -> id=1 name='a' phone=7"}},
		{"(id INTEGER PRIMARY KEY, name TEXT, fax TEXT)", "id,name", "id,name",
			[]string{"update " + one + " -> id=1 name='a' phone=NULL", "rebuild u [id name phone] [id name fax] map[]"}},
		{"(id integer PRIMARY KEY, name text, phone text, n int NOT NULL)", "id,name,phone,n", "*, 0",
			[]string{"rebuild u [id name phone] [id name phone n] map[]",
				"update " + one + " n=NULL -> id=1 name='a' phone='07' n=0", "update " + two + " n=NULL -> id=5 name='b' phone=NULL n=0"}},
		{"(id, name text PRIMARY KEY, phone text)", "id,name,phone", "*",
			[]string{"delete " + one, "delete " + two, "drop table u", "create table u", "insert " + one, "insert " + two}},
	} {
		for _, rebuild := range rebuilds {
			s := newSubject(t, "")
			s.skip("CREATE TABLE u(id INTEGER PRIMARY KEY, name TEXT, phone TEXT); CREATE TABLE other(x); INSERT INTO u VALUES(1, 'a', '07'), (5, 'b', NULL)")
			s.want(fmt.Sprintf(rebuild, "u", c.definition, c.into, c.from), c.want...)
		}
	}
}

func TestARebuildDoesNotChangeItsTablesCounter(t *testing.T) {
	s := newSubject(t, "")
	const definition = "(id INTEGER PRIMARY KEY AUTOINCREMENT)"
	s.skip(`CREATE TABLE "u"` + definition + "; CREATE TABLE v" + definition + "; INSERT INTO u VALUES(4); INSERT INTO v VALUES(1)")
	s.want(fmt.Sprintf(rebuilds[0], "u", definition, "id", "*"))
	s.want(fmt.Sprintf(rebuilds[0], "u", definition+" STRICT", "id", "id+1"), "rebuild u [id] [id] map[]",
		"update sqlite_sequence name='u' seq=4 -> name='u' seq=5", "delete u id=4", "insert u id=5")
}

func TestColumnsThatTradeNamesAreNotPairedByName(t *testing.T) {
	for _, then := range []string{"", "VACUUM"} {
		s := newSubject(t, "")
		s.skip("CREATE TABLE gone(x); CREATE TABLE t(a, b); DROP TABLE gone; INSERT INTO t VALUES(1, 2)")
		s.want("ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME x TO b;"+then,
			"delete t a=1 b=2", "drop table t", "create table t", "insert t b=1 a=2")
	}
}

func TestARenameInPlaceSurvivesNewValues(t *testing.T) {
	s := newSubject(t, "")
	s.skip("CREATE TABLE t(id INTEGER PRIMARY KEY, lo INT CHECK(lo<hi), hi INT); INSERT INTO t VALUES(1, 5, 9)")
	s.want("ALTER TABLE t RENAME lo TO low; ALTER TABLE t RENAME hi TO high; ALTER TABLE t ADD note; UPDATE t SET high=900",
		"alter t [id lo hi] [id low high note]", "update t id=1 low=5 high=9 note=NULL -> id=1 low=5 high=900 note=NULL")
}

func TestARowThatMovesKeepsItsEarlierRowid(t *testing.T) {
	s := newSubject(t, "")
	moves := func(sql string) (list string) {
		s.exec(sql)
		records, err := s.diff(s.step())
		s.must(err)
		for _, r := range records {
			if r.Op == record.Update && r.OldRowid != nil {
				list += fmt.Sprint(spell(r.Key), " ", *r.OldRowid, ">", *r.Rowid)
			}
		}
		return list
	}
	for _, c := range [][2]string{
		{"CREATE TABLE t(k TEXT PRIMARY KEY, v); INSERT INTO t VALUES('a', 1), ('b', 2)", ""},
		{"UPDATE t SET v=3", ""},
		{"REPLACE INTO t VALUES('a', 4)", "k='a' 1>3"},
		{"REPLACE INTO t VALUES('b', 3)", ""},
		{"CREATE VIRTUAL TABLE f USING fts5(v); INSERT INTO f VALUES(4); REPLACE INTO t VALUES('a', 4)", "k='a' 3>5"},
		{"CREATE TRIGGER g AFTER DELETE ON t BEGIN SELECT old.rowid; END", ""},
		{"REPLACE INTO t VALUES('b', 3)", "k='b' 4>6"},
		{"VACUUM", ""},
	} {
		if got := moves(c[0]); got != c[1] {
			t.Errorf("%s: got %q, want %q", c[0], got, c[1])
		}
	}
}
