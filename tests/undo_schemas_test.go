package tests

import (
	"os"
	"strings"
	"testing"
)

// undoCase is bob's work, then carol's, and what undoing bob's must come to.
type undoCase struct {
	name, schema, bob, carol string
	flags                    string
	// refusal, if set, is part of what the undo must say. With a status it must stop, changing nothing.
	refusal string
	status  int
	// noScript means that the shell cannot run a script for it either, where the status is 1.
	noScript bool
	// query shows the result, which must be as if only carol had worked. The default is the whole database.
	query string
}

const (
	swedish = `BEGIN; PRAGMA writable_schema=ON; UPDATE sqlite_schema SET sql=replace(sql, 'RTRIM', 'swedish'); PRAGMA schema_version=99; COMMIT`
	items   = `CREATE TABLE item(id INTEGER PRIMARY KEY, name TEXT UNIQUE, price CHECK(price >= 0)); INSERT INTO item VALUES(1,'a',1),(2,'b',2),(3,'c',3);`
	parts   = items + `CREATE TABLE part(id INTEGER PRIMARY KEY, item REFERENCES item ON DELETE CASCADE); INSERT INTO part VALUES(1,1);`
	indexed = `CREATE TABLE doc(id INTEGER PRIMARY KEY, body); CREATE VIRTUAL TABLE search USING fts5(body, content=doc, content_rowid=id);
		CREATE TRIGGER gone AFTER DELETE ON doc BEGIN INSERT INTO search(search, rowid, body) VALUES('delete', old.id, old.body); END;
		CREATE TRIGGER come AFTER INSERT ON doc BEGIN INSERT INTO search(rowid, body) VALUES(new.id, new.body); END;
		INSERT INTO doc VALUES(1,'red fox'),(2,'blue fox');`
)

var undoCases = []undoCase{
	{name: "another column of the same row", schema: items, bob: "UPDATE item SET price=0", carol: "UPDATE item SET name='z' WHERE id=1"},
	{name: "the same column", schema: items, bob: "UPDATE item SET price=0", carol: "UPDATE item SET price=12 WHERE id=2",
		status: 3, refusal: "item id=2: price is 12, but serial 1 left it at 0; changed by carol in serial 2"},
	{name: "a reused key", schema: items, bob: "UPDATE item SET price=0 WHERE id=3", carol: "DELETE FROM item WHERE id=3; INSERT INTO item(name,price) VALUES('new',0)",
		status: 3, refusal: "serial 3 reused its key"},
	{name: "a rotation of unique values", schema: items,
		bob: "BEGIN; UPDATE item SET name=name||'x'; UPDATE item SET name=substr('bca',id,1); COMMIT", carol: "UPDATE item SET price=9"},
	{name: "a unique value taken since", schema: items, bob: "DELETE FROM item WHERE id=1", carol: "INSERT INTO item VALUES(9,'a',0)",
		status: 3, refusal: `the row id=9 has name="a"; inserted by carol in serial 2`},
	{name: "a cascade", schema: parts, bob: "PRAGMA foreign_keys=ON; DELETE FROM item WHERE id=1", carol: "INSERT INTO part VALUES(2,2)"},
	{name: "a parent deleted since", schema: parts, bob: "DELETE FROM part", carol: "DELETE FROM item WHERE id=1",
		status: 3, refusal: "refers to no row of item; deleted by carol in serial 2"},
	{name: "renames since", schema: items, bob: "UPDATE item SET price=0; DELETE FROM item WHERE id=2",
		carol: "ALTER TABLE item RENAME TO ware; ALTER TABLE ware RENAME price TO cost; ALTER TABLE ware ADD colour DEFAULT 'red'"},
	{name: "a column dropped since", schema: items, bob: "UPDATE item SET price=0", carol: "ALTER TABLE item DROP price", status: 3, refusal: "there is no column price"},
	{name: "a dropped column", schema: items, bob: "ALTER TABLE item DROP price", carol: "UPDATE item SET name='z' WHERE id=1"},
	{name: "an added column", schema: items, bob: "ALTER TABLE item ADD colour; UPDATE item SET colour='red'", carol: "UPDATE item SET price=7"},
	{name: "an added column in use", schema: items, bob: "ALTER TABLE item ADD colour", carol: "UPDATE item SET colour='red'", status: 3, refusal: "colour holds 3 values"},
	{name: "a rename", schema: items, bob: "UPDATE item SET price=5; ALTER TABLE item RENAME TO ware; ALTER TABLE ware RENAME name TO title; DELETE FROM ware WHERE id=1", carol: "SELECT 1"},
	{name: "a migration", schema: parts, carol: "INSERT INTO part VALUES(2,2)",
		bob: "BEGIN; CREATE TABLE n(id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents); INSERT INTO n SELECT id, name, price*100 FROM item; DROP TABLE item; ALTER TABLE n RENAME TO item; COMMIT"},
	{name: "a dropped table", carol: "UPDATE item SET price=7", bob: "DROP VIEW v; DROP TABLE t",
		schema: items + `CREATE TABLE t(id INTEGER PRIMARY KEY AUTOINCREMENT, a, g AS (a+1) STORED); CREATE INDEX ta ON t(a); CREATE VIEW v AS SELECT * FROM t;
			CREATE TRIGGER tt AFTER INSERT ON t BEGIN UPDATE item SET name=name||'x'; END; INSERT INTO t(a) VALUES(1),(2); DELETE FROM t WHERE id=2;`},
	{name: "a created table in use", schema: items, bob: "CREATE TABLE t(a)", carol: "INSERT INTO t VALUES(1)", status: 3, refusal: "holds 1 row that the stream does not delete"},
	{name: "a keyless table vacuumed since", schema: "CREATE TABLE t(a,b); INSERT INTO t VALUES(1,1),(2,2),(3,3),(4,4);",
		bob: "UPDATE t SET b=0 WHERE a=3; DELETE FROM t WHERE a=2", carol: "DELETE FROM t WHERE a=1; VACUUM"},
	{name: "a changed key", schema: "CREATE TABLE t(a COLLATE NOCASE, b, c, PRIMARY KEY(b DESC, a)) WITHOUT ROWID; INSERT INTO t VALUES('x',1,1),('y',2,2);",
		bob: "UPDATE t SET a='X' WHERE b=1; UPDATE t SET b=7 WHERE b=2", carol: "INSERT INTO t VALUES('z',3,3)"},
	{name: "full text", schema: "CREATE VIRTUAL TABLE search USING fts5(body); INSERT INTO search VALUES('red fox'),('blue fox');",
		bob: "DELETE FROM search WHERE rowid=1; UPDATE search SET body='hen' WHERE rowid=2", carol: "INSERT INTO search VALUES('grey fox')",
		query: "INSERT INTO search(search) VALUES('integrity-check'); SELECT rowid, body FROM search('fox')"},
	{name: "full text of another table", schema: indexed, bob: "DELETE FROM doc WHERE id=1", carol: "INSERT INTO doc VALUES(3,'grey fox')",
		query: "INSERT INTO search(search, rank) VALUES('integrity-check', 1); SELECT rowid, body FROM search('fox')"},
	{name: "a dropped full-text table", schema: indexed + "CREATE VIRTUAL TABLE own USING fts5(a); INSERT INTO own VALUES('fox');",
		bob: "DROP TABLE search; DROP TABLE own", carol: "SELECT 1", query: "SELECT rowid FROM search('fox'); SELECT rowid FROM own('fox')"},
	{name: "contentless full text", schema: "CREATE VIRTUAL TABLE search USING fts5(body, content='');", bob: "INSERT INTO search VALUES('fox')", carol: "SELECT 1",
		status: 4, refusal: "contentless"},
	{name: "an R*Tree", schema: "CREATE VIRTUAL TABLE box USING rtree(id, lo, hi, +label); INSERT INTO box VALUES(1,0.1,1.7,'a'),(2,5,6,'b');",
		bob: "DELETE FROM box WHERE id=1; UPDATE box SET hi=9.3 WHERE id=2", carol: "INSERT INTO box VALUES(3,1,2,'c')", query: "SELECT rtreecheck('box'); SELECT * FROM box WHERE hi > 1 ORDER BY id"},
	{name: "an unknown module", schema: "CREATE VIRTUAL TABLE old USING fts4(body); INSERT INTO old VALUES('fox');", bob: "DELETE FROM old", carol: "SELECT 1",
		status: 1, refusal: "fts4", query: "SELECT docid FROM old WHERE old MATCH 'fox'"},
	{name: "an unknown collation", schema: "CREATE TABLE t(id INTEGER PRIMARY KEY, a TEXT COLLATE RTRIM UNIQUE); INSERT INTO t VALUES(1,'x1'),(2,'x2');", bob: "DELETE FROM t", carol: swedish,
		status: 1, noScript: true, refusal: "needs the collation swedish"},
	{name: "a version number", schema: items + "PRAGMA user_version=255;", bob: "BEGIN; CREATE TABLE t(a); PRAGMA user_version=256; COMMIT; PRAGMA application_id=-7",
		carol: "VACUUM", query: "PRAGMA user_version; PRAGMA application_id"},
	{name: "a version number changed since", schema: items, bob: "PRAGMA user_version=1", carol: "PRAGMA user_version=2", status: 3, refusal: "user_version: it is 2, but serial 1 left it at 1"},
	{name: "statistics", schema: items, bob: "ANALYZE; DELETE FROM item WHERE id=1; ANALYZE", carol: "INSERT INTO item VALUES(4,'d',4); ANALYZE", query: "SELECT * FROM item"},
	{name: "beside an unknown collation", schema: items + "CREATE TABLE t(a TEXT COLLATE RTRIM UNIQUE); CREATE VIRTUAL TABLE old USING fts4(body);",
		bob: "DELETE FROM item WHERE id=1", carol: swedish, query: "SELECT * FROM item"},
}

func TestUndoOnAwkwardSchemas(t *testing.T) { runUndoCases(t, undoCases) }

func runUndoCases(t *testing.T, cases []undoCase) {
	t.Parallel()
	for _, c := range cases {
		t.Run(c.name, c.run)
	}
}

func (c undoCase) run(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	if c.query == "" {
		c.query = ".dump"
	}
	for name, sql := range map[string]string{"schema": "PRAGMA journal_mode=WAL;" + c.schema, "bob": c.bob, "carol": c.carol, "query": c.query} {
		if err := os.WriteFile(s.path(name), []byte(sql), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	contents := func(db string) string { return s.sh("sqlite3 -bail " + db + " < query | sort") }
	s.sh("sqlite3 -bail app.db < schema && cp app.db want.db && ctlfile init app.db && " +
		"auditw --user bob -- sqlite3 -bail app.db < bob && auditw --user carol -- sqlite3 -bail app.db < carol && cp app.db before.db")
	undo := "auditcat | auditfilter --user bob | applylog --undo --rows " + c.flags
	// The script is the way out of a refusal. In a soak it is also tried wherever it is not needed.
	if c.status == 1 && !c.noScript || c.status == 0 && *soak {
		s.sh(undo + " --format sql > undo.sql && cp app.db script.db && sqlite3 -bail script.db < undo.sql && cp want.db alone.db && sqlite3 -bail alone.db < carol")
		s.want("sqlite3 script.db 'PRAGMA integrity_check' 2>&1 | grep -v swedish | grep -vx ok || true", "")
		if got, want := contents("script.db"), contents("alone.db"); strings.ReplaceAll(got, `"`, "") != strings.ReplaceAll(want, `"`, "") {
			t.Fatalf("the script gave\n%s\nwant\n%s", got, want)
		}
	}
	_, stderr, status := s.try(undo)
	if status != c.status || !strings.Contains(stderr, c.refusal) {
		t.Fatalf("exit status %d, want %d and %q:\n%s", status, c.status, c.refusal, stderr)
	}
	if c.status != 0 {
		s.sh("cmp app.db before.db")
		return
	}
	s.sh("sqlite3 -bail want.db < carol")
	if got, want := contents("app.db"), contents("want.db"); got != want {
		t.Fatalf("got\n%s\nwant\n%s", got, want)
	}
	if !strings.Contains(stderr, "logged under") { // there was nothing to change
		return
	}
	s.sh("auditcat | auditfilter --user applylog | applylog --undo")
	after := func(db string) string { return s.sh("(sqlite3 " + db + " < query 2>&1 || true) | sort") } // the query's table may be gone again
	if got, want := after("app.db"), after("before.db"); got != want {
		t.Fatalf("after undoing the undo, got\n%s\nwant\n%s", got, want)
	}
}
