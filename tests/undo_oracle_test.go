package tests

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
)

// field is a column of the table doc, by what it is for and as it is now defined.
type field struct{ role, name, definition string }

// appSchema is the table doc as an ORM keeps it: it can write the table's statements again after any migration.
type appSchema struct {
	fields   []field
	attached string // indexes and triggers
}

func (a *appSchema) has(role string) bool { return a.name(role) != "" }

func (a *appSchema) name(role string) string {
	if i := slices.IndexFunc(a.fields, func(f field) bool { return f.role == role }); i >= 0 {
		return a.fields[i].name
	}
	return ""
}

func (a *appSchema) create(table string) string {
	var parts []string
	for _, f := range a.fields {
		parts = append(parts, f.name+" "+f.definition)
	}
	return "CREATE TABLE " + table + "(" + strings.Join(parts, ", ") + ");"
}

// migrate returns a rebuild in one of the three orders that ORMs use. A new column is filled with 'basic'.
func (a *appSchema) migrate(order int, atomic bool, change func([]field) []field) string {
	old := *a
	a.fields = change(slices.Clone(a.fields))
	into, from := []string{"rowid"}, []string{"rowid"}
	for _, f := range a.fields {
		into, from = append(into, f.name), append(from, old.name(f.role))
		if !old.has(f.role) {
			from[len(from)-1] = "'basic'"
		}
	}
	copyRows := func(to, source string) string {
		return fmt.Sprintf("INSERT INTO %s(%s) SELECT %s FROM %s;", to, strings.Join(into, ","), strings.Join(from, ","), source)
	}
	sql := []string{
		a.create("fresh") + copyRows("fresh", "doc") + "DROP TABLE doc; ALTER TABLE fresh RENAME TO doc;",
		"ALTER TABLE doc RENAME TO aside;" + a.create("doc") + copyRows("doc", "aside") + "DROP TABLE aside;",
		"CREATE TEMP TABLE held AS SELECT rowid AS rowid, * FROM doc; DROP TABLE doc;" + a.create("doc") + copyRows("doc", "held") + "DROP TABLE held;",
	}[order] + a.attached
	if atomic {
		sql = "BEGIN;" + sql + "COMMIT;"
	}
	return "PRAGMA legacy_alter_table=ON;" + sql
}

func (a *appSchema) insert(id int, stamp string) string {
	names, values := []string{"id", "title", "qty", "price", "draft", "updated_at", a.name("note")},
		[]string{fmt.Sprint(id), fmt.Sprintf("'word w%d'", id), fmt.Sprint(id), fmt.Sprintf("%d.005", id), fmt.Sprint(id % 3 / 2), "'" + stamp + "'", fmt.Sprintf("'n%d'", id)}
	for _, role := range []string{"tier", "extra"} {
		if a.has(role) {
			names, values = append(names, role), append(values, "'basic'")
		}
	}
	return fmt.Sprintf("INSERT INTO doc(%s) VALUES(%s);", strings.Join(names, ","), strings.Join(values, ","))
}

func renameField(role, name string) func([]field) []field {
	return func(fields []field) []field { // to the end, as Django does
		i := slices.IndexFunc(fields, func(f field) bool { return f.role == role })
		moved := field{role, name, fields[i].definition}
		return append(slices.Delete(fields, i, i+1), moved)
	}
}

func addField(name string) func([]field) []field {
	return func(fields []field) []field { return append(fields, field{name, name, "TEXT NOT NULL"}) }
}

// searchTriggers keep drafts out of the index words.
func searchTriggers(module string) string {
	add := "INSERT INTO words(rowid, title) SELECT new.rowid, new.title WHERE NOT new.draft;"
	remove, when := "INSERT INTO words(words, rowid, title) SELECT 'delete', old.rowid, old.title WHERE NOT old.draft;", "AFTER"
	if module == "fts4" {
		remove, when = "DELETE FROM words WHERE docid=old.rowid AND NOT old.draft;", "BEFORE"
	}
	return fmt.Sprintf(`CREATE TRIGGER w1 AFTER INSERT ON doc BEGIN %s END; CREATE TRIGGER w2 %s DELETE ON doc BEGIN %s END;
		CREATE TRIGGER w3 BEFORE UPDATE ON doc BEGIN %[3]s END; CREATE TRIGGER w4 AFTER UPDATE ON doc BEGIN %[1]s END;`, add, when, remove)
}

// story is bob's work and carol's on one database, and carol's alone on another: the oracle.
type story struct {
	site
	*rand.Rand
	real, oracle appSchema
	needsScript  bool
}

func (s *story) sqlite(command, sql string) {
	s.Helper()
	s.Log(command, sql)
	if err := os.WriteFile(s.path("in.sql"), []byte(sql), 0o600); err != nil {
		s.Fatal(err)
	}
	s.sh(command + " < in.sql")
}

func (s *story) start() {
	s.real.fields = []field{{"id", "id", []string{"INTEGER PRIMARY KEY", "INT NOT NULL PRIMARY KEY"}[s.IntN(2)]}, {"title", "title", "TEXT"},
		{"qty", "qty", "INT CHECK(qty>=0)"}, {"price", "price", "REAL"}, {"phone", "phone", []string{"TEXT", "TEXT DEFAULT 'none'", "TEXT NOT NULL DEFAULT '?'"}[s.IntN(3)]},
		{"note", "note", "TEXT"}, {"label", "label", "TEXT DEFAULT 'l'"}, {"draft", "draft", "INT"}, {"updated_at", "updated_at", "TEXT"}}
	expression := []string{"lower(title)", "qty+1", "substr(title, 6)", "round(price, 2)"}[s.IntN(4)]
	search := []string{"fts5(title, content=doc)", "fts5(title, content=doc)", "fts5(title, content='')", "fts4(title, content=doc)"}[s.IntN(4)]
	s.needsScript = strings.HasPrefix(expression, "round") || strings.HasPrefix(search, "fts4")
	s.real.attached = "CREATE INDEX by_value ON doc(" + expression + "); CREATE INDEX by_stock ON doc(qty) WHERE qty>3;" + searchTriggers(search[:4]) +
		"CREATE TRIGGER counted AFTER DELETE ON doc BEGIN INSERT INTO erased VALUES(old.id); END;"
	sql := "PRAGMA journal_mode=WAL; BEGIN; CREATE TABLE erased(id INTEGER PRIMARY KEY); CREATE TABLE line(id INTEGER PRIMARY KEY, doc REFERENCES doc(id));" +
		s.real.create("doc") + "CREATE VIRTUAL TABLE words USING " + search + ";" + s.real.attached
	for id := 1; id <= 20; id++ {
		sql += s.real.insert(id, "t0") + fmt.Sprintf("INSERT INTO line VALUES(%d, %[1]d);", id)
	}
	s.oracle = s.real
	s.sqlite("sqlite3 -bail app.db", sql+"UPDATE doc SET phone='p'||id, label='l'||id; INSERT INTO line VALUES(99, 99); COMMIT;")
	s.sh("cp app.db oracle.db && ctlfile init -q app.db")
}

func (s *story) migration(change func([]field) []field) func(*appSchema) string {
	order, atomic := s.IntN(3), s.IntN(2) == 0
	return func(a *appSchema) string { return a.migrate(order, atomic, change) }
}

func plainly(sql string) func(*appSchema) string { return func(*appSchema) string { return sql } }

// tell has bob and carol do a few things each, in any order. They share rows and tables, but only qty and the stamp as columns.
func (s *story) tell() {
	damage := plainly("UPDATE doc SET qty=0, updated_at='bob' WHERE id<=6;")
	bob := []func(*appSchema) string{
		plainly("BEGIN; DELETE FROM line WHERE id IN (11, 12, 99); DELETE FROM doc WHERE id IN (11, 12); COMMIT;"),
		plainly("UPDATE doc SET draft=1-draft, title='spam' WHERE id IN (13, 14);"),
		func(a *appSchema) string { return a.insert(100, "bob") + a.insert(101, "bob") },
		s.migration(func(f []field) []field { return slices.DeleteFunc(f, func(f field) bool { return f.role == "phone" }) }),
		s.migration(addField("tier")), s.migration(renameField("note", "memo")),
	}
	carol := []func(*appSchema) string{
		plainly("UPDATE doc SET title='word edited', updated_at='carol' WHERE id IN (4, 5, 7);"),
		func(a *appSchema) string {
			return "UPDATE doc SET " + a.name("note") + "='seen', updated_at='carol' WHERE id IN (6, 8);"
		},
		plainly("BEGIN; DELETE FROM line WHERE id=20; DELETE FROM doc WHERE id=20; COMMIT;"),
		func(a *appSchema) string {
			return a.insert(200, "carol") + a.insert(203, "carol") + "INSERT INTO line VALUES(200, 200);"
		},
		s.migration(addField("extra")), s.migration(renameField("label", "caption")),
	}
	turns := s.Perm(len(bob) + len(carol))[:8]
	for at, damageAt := 0, s.IntN(4); at < len(turns); at++ {
		if at == damageAt {
			s.sqlite("auditw -q --user bob -- sqlite3 -bail app.db", damage(&s.real))
		}
		if turn := turns[at]; turn < len(bob) {
			s.sqlite("auditw -q --user bob -- sqlite3 -bail app.db", bob[turn](&s.real))
		} else {
			s.both(carol[turn-len(bob)])
		}
	}
	s.both(plainly("UPDATE doc SET qty=77 WHERE id=2;"))
}

func (s *story) both(work func(*appSchema) string) {
	s.sqlite("auditw -q --user carol -- sqlite3 -bail app.db", work(&s.real))
	s.sqlite("sqlite3 -bail oracle.db", work(&s.oracle))
}

// state is all that the application can see of a database, but for the order of its columns.
func (s *story) state(db string) string {
	var names []string
	for _, f := range s.oracle.fields {
		names = append(names, f.name)
	}
	return s.sh("sqlite3 -bail -quote " + db + ` "PRAGMA integrity_check; SELECT ` + strings.Join(names, ",") + ` FROM doc ORDER BY id; SELECT * FROM line; SELECT * FROM erased;
		SELECT name, type, [notnull], dflt_value FROM pragma_table_info('doc') ORDER BY 1; SELECT type, name FROM sqlite_master WHERE name NOT GLOB 'sqlite_*' ORDER BY 1, 2;
		SELECT w, (SELECT id FROM doc WHERE rowid=words.rowid) FROM (SELECT 'word' w UNION SELECT 'spam' UNION SELECT 'edited' UNION SELECT 'w13') CROSS JOIN words WHERE words MATCH w ORDER BY 1, 2"`)
}

func (s *story) same(what, got, want string) {
	s.Helper()
	only := func(a, b string) []string {
		return slices.DeleteFunc(strings.Split(a, "\n"), func(line string) bool { return slices.Contains(strings.Split(b, "\n"), line) })
	}
	if got != want {
		s.Fatalf("%s gave\n%q\nin the place of\n%q", what, only(got, want), only(want, got))
	}
}

// TestUndoMatchesADatabaseThatNeverHadTheChange takes bob's edits and migrations out from among carol's, by each policy, directly and by the script.
func TestUndoMatchesADatabaseThatNeverHadTheChange(t *testing.T) {
	seeds := uint64(3)
	if *soak {
		seeds = 200
	}
	for seed := *firstSeed; seed < *firstSeed+seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			s := &story{site: newSite(t), Rand: rand.New(rand.NewPCG(seed, 14))}
			s.start()
			s.tell()
			undo := "auditcat -q | auditfilter --user bob | applylog --undo --keep-later updated_at"
			if s.oracle.has("extra") {
				undo += " --fill doc.extra=basic"
			}
			before := s.sh("sqlite3 app.db .dump")
			s.fails(undo+" --format sql", 3, "id=2: qty is 77", "changed by carol", "1 conflict,")

			// Skip leaves carol's row whole, with bob's stamp on it. Force takes it back to before either.
			want := map[string]string{}
			for policy, sql := range map[string]string{"skip": "updated_at='bob'", "force": "qty=2"} {
				s.sh("cp oracle.db want.db && sqlite3 want.db \"UPDATE doc SET " + sql + " WHERE id=2\"")
				want[policy] = s.state("want.db")
				s.sh(undo + " --format sql --on-conflict " + policy + " > undo.sql && cp app.db copy.db && sqlite3 -bail copy.db < undo.sql")
				s.same("the script for "+policy, s.state("copy.db"), want[policy])
			}
			s.want("sqlite3 app.db .dump", before)

			policy := []string{"skip", "force"}[seed%2]
			_, stderr, status := s.try(undo + " --on-conflict " + policy)
			if s.needsScript && status == 1 && strings.Contains(stderr, "--format sql") {
				s.want("sqlite3 app.db .dump", before)
			} else if status != 0 {
				t.Fatalf("%s: exit status %d\n%s", policy, status, stderr)
			} else {
				s.same(policy, s.state("app.db"), want[policy])
			}
		})
	}
}
