package tests

import (
	"fmt"
	"path/filepath"
	"testing"
)

const (
	people = `CREATE TABLE u(id INTEGER PRIMARY KEY, name TEXT, phone TEXT); INSERT INTO u VALUES(1,'a','p1'),(2,'b','p2'),(3,'c',NULL);`
	coded  = `CREATE TABLE part(code TEXT PRIMARY KEY, label); CREATE VIRTUAL TABLE words USING fts5(label);
		CREATE TRIGGER come AFTER INSERT ON part BEGIN INSERT INTO words(rowid, label) VALUES(new.rowid, new.label); END;
		CREATE TRIGGER gone AFTER DELETE ON part BEGIN DELETE FROM words WHERE rowid=old.rowid; END; INSERT INTO part VALUES('b','bolt'),('n','nut');`
	drafts = `CREATE TABLE doc(id INTEGER PRIMARY KEY, body, draft); CREATE VIRTUAL TABLE search USING fts5(body, content=%s);
		CREATE TRIGGER come AFTER INSERT ON doc WHEN NOT new.draft BEGIN INSERT INTO search(rowid, body) VALUES(new.id, new.body); END;
		CREATE TRIGGER gone AFTER DELETE ON doc WHEN NOT old.draft BEGIN INSERT INTO search(search, rowid, body) VALUES('delete', old.id, old.body); END;
		INSERT INTO doc VALUES(1,'red fox',0),(2,'shy fox',1),(3,'old fox',0);`
	notes = `CREATE TABLE note(id INTEGER PRIMARY KEY, body, stars); CREATE VIRTUAL TABLE search USING fts4(body, content=note);
		CREATE TRIGGER was BEFORE UPDATE ON note BEGIN DELETE FROM search WHERE docid=old.rowid; END;
		CREATE TRIGGER now AFTER UPDATE ON note BEGIN INSERT INTO search(docid, body) VALUES(new.rowid, new.body); END;
		INSERT INTO note VALUES(1,'fox',0); INSERT INTO search(search) VALUES('rebuild');`
	unfed = `CREATE TABLE part(code TEXT PRIMARY KEY); CREATE VIRTUAL TABLE words USING fts5(label);
		INSERT INTO part VALUES('b'),('n'); INSERT INTO words VALUES('bolt'),('nut');`
	keyless   = `CREATE TABLE u(a, b); INSERT INTO u VALUES(1,'p'),(0,0),(2,'q'),(3,'r'),(3,'s'); DELETE FROM u WHERE a=0;`
	inBatches = `ALTER TABLE u RENAME TO old; CREATE TABLE u(id INTEGER PRIMARY KEY, name TEXT, tel TEXT);
		INSERT INTO u SELECT * FROM old WHERE id=1; INSERT INTO u SELECT * FROM old WHERE id=2; INSERT INTO u SELECT * FROM old WHERE id=3; DROP TABLE old;`
	foxes   = "SELECT rowid FROM search('fox')"
	rowsOfU = "SELECT * FROM u"
)

func rebuildU(columns, selected string) string {
	return "CREATE TABLE n(" + columns + "); INSERT INTO n SELECT " + selected + " FROM u; DROP TABLE u; ALTER TABLE n RENAME TO u;"
}

func atomically(sql string) string { return "BEGIN;" + sql + "COMMIT;" }

var applicationCases = []undoCase{
	{name: "a stamp", schema: people + "ALTER TABLE u ADD updated_at;", bob: "UPDATE u SET name='x', updated_at=1", carol: "UPDATE u SET phone='q', updated_at=2 WHERE id=1",
		status: 3, refusal: "with --keep-later u.updated_at"},
	{name: "a new type and NOT NULL", schema: people + "UPDATE u SET name='01' WHERE id=1;", carol: "INSERT INTO u VALUES(4,'d','p4')", query: "SELECT id, quote(name), quote(phone) FROM u",
		bob: atomically(rebuildU("id INTEGER PRIMARY KEY, name INT, phone TEXT NOT NULL", "id, name, coalesce(phone,'?')"))},
	{name: "a column dropped by a rebuild, and another added since", schema: people, query: rowsOfU, carol: "UPDATE u SET name='z' WHERE id=1; ALTER TABLE u ADD more",
		bob: atomically(rebuildU("id INTEGER PRIMARY KEY, name TEXT DEFAULT NULL", "id, name"))},
	{name: "a copy that left rows out", schema: people, carol: "INSERT INTO u(id, name) VALUES(4,'d')", query: rowsOfU,
		bob: "CREATE TABLE n(id INTEGER PRIMARY KEY, name TEXT); INSERT INTO n SELECT id, name FROM u WHERE id>1; DROP TABLE u; ALTER TABLE n RENAME TO u;"},
	{name: "a dropped column of a keyless table", schema: "CREATE TABLE u(a, b DEFAULT 'd'); INSERT INTO u VALUES(1,'x'),(2,NULL),(3,'z');", query: rowsOfU,
		bob: "ALTER TABLE u DROP b", carol: "UPDATE u SET a=7 WHERE a=1; DELETE FROM u WHERE a=3; INSERT INTO u(a) VALUES(4)"},
	{name: "a dropped column whose parent is gone", schema: people + "CREATE TABLE o(id INTEGER PRIMARY KEY, u REFERENCES u); INSERT INTO o VALUES(1,1);",
		bob: "ALTER TABLE o DROP u", carol: "DELETE FROM u WHERE id=1", status: 3, refusal: "refers to no row of u; deleted by carol"},
	{name: "a NOT NULL column added since", schema: people, bob: "DELETE FROM u WHERE id=1",
		carol: rebuildU("id INTEGER PRIMARY KEY, name TEXT, phone TEXT, tier INT NOT NULL", "*, 7"), status: 3, refusal: "with --fill u.tier=VALUE"},
	{name: "the same, filled", schema: people, bob: "DELETE FROM u WHERE id=1", flags: "--fill u.tier=7",
		carol: rebuildU("id INTEGER PRIMARY KEY, name TEXT, phone TEXT, tier INT NOT NULL", "*, 7")},
	{name: "a new row that a migration filled in", schema: people, bob: "INSERT INTO u VALUES(4,'d',0),(5,'e',0)", status: 3, refusal: "in conflict 0 inserts, 0 updates, 1 delete",
		carol: atomically(rebuildU("id INTEGER PRIMARY KEY, name TEXT, phone TEXT, tier INT NOT NULL", "*, 7")) + "UPDATE u SET tier=8 WHERE id=5"},
	{name: "force over a new key", schema: people, bob: atomically(rebuildU("id, name TEXT PRIMARY KEY, phone", "*")), carol: "INSERT INTO u VALUES(4,'d','p4')",
		flags: "--on-conflict force", status: 3, refusal: "holds 1 row that the stream does not delete"},
	{name: "force over a reused key", schema: people, bob: "UPDATE u SET name='x' WHERE id=3", carol: "DELETE FROM u WHERE id=3; INSERT INTO u VALUES(3,'new',0)", flags: "--on-conflict force"},
	{name: "a swap in steps", schema: people, bob: "UPDATE u SET name='x'; DELETE FROM u WHERE id=2", query: rowsOfU, refusal: "the retired table old is left as it is",
		carol: "ALTER TABLE u RENAME TO old; CREATE TABLE u(id INTEGER PRIMARY KEY, name TEXT, phone TEXT); INSERT INTO u SELECT * FROM old"},
	{name: "a rotation", schema: people, bob: "UPDATE u SET name='x'", refusal: "renamed u to old, where the changes are made",
		carol: "ALTER TABLE u RENAME TO old; CREATE TABLE u(id INTEGER PRIMARY KEY, name TEXT, phone TEXT); INSERT INTO u VALUES(1,'x','new')"},
	{name: "a foreign key to a rowid", schema: "CREATE TABLE p(a); CREATE TABLE c(p REFERENCES p(rowid), q REFERENCES p); INSERT INTO p VALUES('x'); INSERT INTO c VALUES(1,1);",
		bob: "DELETE FROM c", carol: "INSERT INTO p VALUES('y')"},
	{name: "a parent that came late", schema: people + "CREATE TABLE o(u REFERENCES u); INSERT INTO o VALUES(9);", bob: "INSERT INTO u VALUES(9,'i','p')", carol: "UPDATE u SET name='z' WHERE id=1"},
	{name: "a replaced row", schema: coded, bob: "PRAGMA recursive_triggers=ON; REPLACE INTO part VALUES('b','bolt')", carol: "UPDATE part SET label='nut' WHERE 0",
		query: "SELECT code, words.label FROM part JOIN words ON words.rowid=part.rowid"},
	{name: "a rowid taken since", schema: coded, bob: "DELETE FROM part WHERE code='n'", carol: "INSERT INTO part VALUES('w','washer')",
		flags: "--on-conflict force", status: 3, refusal: "another row has its rowid, 2"},
	{name: "drafts", schema: fmt.Sprintf(drafts, "doc"), bob: "DELETE FROM doc WHERE id<3", carol: "INSERT INTO doc VALUES(4,'new fox',1)", query: foxes},
	{name: "drafts in a dropped index", schema: fmt.Sprintf(drafts, "doc"), bob: "DROP TABLE search", carol: "SELECT 1", query: foxes},
	{name: "a dropped contentless index", schema: fmt.Sprintf(drafts, "''"), bob: "DROP TABLE search", carol: "SELECT 1", query: foxes},
	{name: "an index of a view", carol: "SELECT 1", bob: atomically("DELETE FROM doc; DELETE FROM u;"), query: "SELECT rowid FROM search('a')",
		schema: `CREATE TABLE doc(id INTEGER PRIMARY KEY, u);` + people + `CREATE VIEW v AS SELECT doc.id, name FROM doc JOIN u ON u.id=doc.u;
			CREATE VIRTUAL TABLE search USING fts5(name, content=v, content_rowid=id);
			CREATE TRIGGER come AFTER INSERT ON doc BEGIN INSERT INTO search(rowid, name) SELECT new.id, name FROM u WHERE id=new.u; END;
			CREATE TRIGGER gone BEFORE DELETE ON doc BEGIN INSERT INTO search(search, rowid, name) SELECT 'delete', id, name FROM v WHERE id=old.id; END; INSERT INTO doc VALUES(5,1);`},
	{name: "a dropped FTS3 table", schema: "CREATE VIRTUAL TABLE old USING fts3(a, b, tokenize porter); INSERT INTO old VALUES('foxes', 'x');", bob: "DROP TABLE old", carol: "SELECT 1",
		status: 1, refusal: "--format sql", query: "SELECT docid, b FROM old WHERE old MATCH 'fox'"},
	{name: "lower of ASCII", schema: people + "CREATE UNIQUE INDEX i ON u(lower(name));", bob: "UPDATE u SET name='X' WHERE id=1; DELETE FROM u WHERE id=2", carol: "SELECT 1"},
	{name: "lower beyond ASCII", schema: people + "CREATE INDEX i ON u(id) WHERE lower(name)='é';", bob: "UPDATE u SET name='É' WHERE id=1", carol: "SELECT 1", status: 1, refusal: "the index i is on id WHERE"},
	{name: "a REAL as text", schema: "CREATE TABLE t(a, g AS ('='||a)); CREATE INDEX i ON t(g); INSERT INTO t VALUES(1/7.0);", bob: "DELETE FROM t", carol: "SELECT 1", status: 1, refusal: "--format sql"},
	{name: "a dropped index on round", schema: "CREATE TABLE t(a); CREATE INDEX i ON t(round(a,2)); INSERT INTO t VALUES(1.005);", bob: "DROP INDEX i", carol: "SELECT 1", status: 1, refusal: "--format sql"},
	{name: "a stored formula that the record bears out", schema: "CREATE TABLE t(a, g AS (round(a,1)) STORED); INSERT INTO t VALUES(1.5);", bob: "DELETE FROM t", carol: "SELECT 1"},
	{name: "a REAL in a generated text", schema: "CREATE TABLE t(a, g TEXT AS (a/3.0)); CREATE INDEX i ON t(g); INSERT INTO t VALUES(1);", bob: "DELETE FROM t", carol: "SELECT 1", status: 1, refusal: "--format sql"},
	{name: "a REAL in a stored text", schema: "CREATE TABLE t(a, g TEXT AS (a/3.0) STORED); INSERT INTO t VALUES(1);", bob: "DELETE FROM t", carol: "SELECT 1", status: 1, refusal: "--format sql"},
	{name: "a new type since", schema: people, bob: "UPDATE u SET phone='07' WHERE id=1; INSERT INTO u VALUES(4,'d','1.50')", query: "SELECT id, quote(phone) FROM u",
		carol: atomically(rebuildU("id INTEGER PRIMARY KEY, name TEXT, phone REAL", "*"))},
	{name: "an edit, and then a new type", schema: people, bob: "UPDATE u SET phone='7' WHERE id=1", status: 3, refusal: `phone is 8, but serial 1 left it at "7"; changed by carol in serial 2`,
		carol: "UPDATE u SET phone='8' WHERE id=1;" + atomically(rebuildU("id INTEGER PRIMARY KEY, name TEXT, phone INT", "*"))},
	{name: "a rename beside a broken view", schema: people + "CREATE VIEW v AS SELECT gone FROM u;", carol: "INSERT INTO u VALUES(4,'d','p4')", query: "SELECT id, name FROM u",
		bob: "PRAGMA legacy_alter_table=ON;" + atomically(rebuildU("id INTEGER PRIMARY KEY, title TEXT, phone TEXT", "*"))},
	{name: "a column that FTS4 does not cover", schema: notes, bob: "UPDATE note SET stars=5", carol: "UPDATE note SET body='hen'", query: "SELECT note.* FROM note, search WHERE search MATCH 'hen'"},
	{name: "a column that FTS4 covers", schema: notes, bob: "UPDATE note SET body='hen'", carol: "UPDATE note SET stars=5", status: 1, refusal: "--format sql", query: "SELECT docid FROM search WHERE search MATCH 'fox'"},
	{name: "a rowid that the application indexes by", schema: unfed, bob: atomically("DELETE FROM part WHERE code='n'; DELETE FROM words WHERE rowid=2;"), carol: "INSERT INTO part VALUES('w')",
		status: 3, refusal: "another row has its rowid, 2"},
	{name: "a rowid that the application may index by", schema: unfed, bob: "DELETE FROM part WHERE code='n'", carol: "INSERT INTO part VALUES('w')", refusal: "come back under new rowids", query: "SELECT * FROM part"},
	{name: "a rowid that a foreign key names", schema: unfed + "CREATE TABLE line(part REFERENCES part(rowid)); INSERT INTO line VALUES(2);",
		bob: "DELETE FROM line; DELETE FROM part WHERE code='n'", carol: "INSERT INTO part VALUES('w')", status: 3, refusal: "another row has its rowid, 2"},
	{name: "a default that needs the application", schema: "CREATE TABLE t(a, b DEFAULT (sha3(1))); INSERT INTO t VALUES(1,2);", bob: "ALTER TABLE t DROP b", carol: "INSERT INTO t VALUES(3)", status: 3, refusal: "--fill t.b=VALUE"},
	{name: "the application's collation, but not in the key", bob: "UPDATE t SET c=0", carol: "INSERT INTO t VALUES(3,'x3',3)",
		schema: "CREATE TABLE t(a PRIMARY KEY, b TEXT COLLATE uint UNIQUE, c) WITHOUT ROWID; INSERT INTO t VALUES(1,'x10',1),(2,'x9',2);"},
	{name: "a keyless table that a rebuild renumbered", schema: keyless, bob: atomically(rebuildU("a NOT NULL", "a")), carol: "INSERT INTO u(a) VALUES(4); DELETE FROM u WHERE a=2", query: rowsOfU},
	{name: "the same, in steps, less a row", schema: keyless, carol: "INSERT INTO u(a) VALUES(4); UPDATE u SET a=7 WHERE a=2", query: rowsOfU,
		bob: "CREATE TABLE n(a); INSERT INTO n SELECT a FROM u WHERE a>1 ORDER BY a DESC; DROP TABLE u; ALTER TABLE n RENAME TO u"},
	{name: "force over a new key that was erased", schema: people, bob: "UPDATE u SET id=9 WHERE id=1", carol: "DELETE FROM u WHERE name='a'", flags: "--on-conflict force", refusal: "was given another key"},
	{name: "force over a lower key that was erased", schema: coded, bob: "UPDATE part SET code='a', label='x' WHERE code='n'", carol: "DELETE FROM part WHERE rowid=2",
		flags: "--on-conflict force", query: "SELECT * FROM part"},
	{name: "skip over a new key that was edited", schema: people, bob: "UPDATE u SET id=-id", carol: "UPDATE u SET phone='q' WHERE name='b'", flags: "--on-conflict skip", query: "SELECT abs(id), name, phone FROM u"},
	{name: "a column of an empty table renamed in steps", schema: people, bob: "DELETE FROM u", carol: rebuildU("id INTEGER PRIMARY KEY, name TEXT NOT NULL, tel TEXT", "*"), query: rowsOfU},
	{name: "a row without a column that was dropped since", schema: people, bob: "DELETE FROM u", carol: "ALTER TABLE u DROP phone", refusal: "u.phone has been dropped since"},
	{name: "a NULL where none may be since", schema: people, bob: "UPDATE u SET phone='x' WHERE id=3", flags: "--fill u.phone=none", query: rowsOfU,
		carol: atomically(rebuildU("id INTEGER PRIMARY KEY, name TEXT, phone TEXT NOT NULL", "id, name, coalesce(phone,'none')"))},
	{name: "a column filled since by a rebuild that lands on the same pages", schema: people, bob: "INSERT INTO u(id) VALUES(9)", query: rowsOfU,
		carol: atomically("CREATE TEMP TABLE n AS SELECT * FROM u; DROP TABLE u; CREATE TABLE u(id INTEGER PRIMARY KEY, name TEXT, phone TEXT, tier NOT NULL); INSERT INTO u SELECT *, 1 FROM n;")},
	{name: "a copy in batches", schema: people, bob: inBatches, carol: "INSERT INTO u(id) VALUES(4); DELETE FROM u WHERE id=3; UPDATE u SET name='z'", query: "SELECT id, name, phone FROM u"},
	{name: "a copy in batches since", schema: people, bob: "UPDATE u SET phone='x'", carol: inBatches, query: rowsOfU},
	// The shell has the collation uint and the function sha3, and our SQLite has neither.
	{name: "beside the application's key", bob: "UPDATE t SET b=0", carol: "INSERT INTO t VALUES('x3',3,3)",
		schema: "CREATE TABLE t(a TEXT PRIMARY KEY COLLATE uint, b, c); CREATE INDEX i ON t(sha3(c)); CREATE TABLE k(a REFERENCES t); INSERT INTO t VALUES('x10',1,1),('x9',2,2);"},
	{name: "under the application's key", bob: "DELETE FROM t WHERE b=1; UPDATE t SET b=5", carol: "INSERT INTO t VALUES('x3',3)", status: 1, refusal: "--format sql",
		schema: "CREATE TABLE t(a TEXT PRIMARY KEY COLLATE uint, b CHECK(sha3(b) NOT NULL OR 1)) WITHOUT ROWID; CREATE INDEX i ON t(sha3(b)); INSERT INTO t VALUES('x10',1),('x9',2),('x100',4);"},
	{name: "an extension's storage, changed since", bob: "UPDATE near_blocks SET data=2", carol: "INSERT INTO near_blocks VALUES(2,3)", status: 1, noScript: true,
		refusal: "other changes, up to serial 2", schema: `CREATE TABLE near_blocks(id INTEGER PRIMARY KEY, data); INSERT INTO near_blocks VALUES(1,1);
			PRAGMA writable_schema=ON; INSERT INTO sqlite_schema VALUES('table','near','near',0,'CREATE VIRTUAL TABLE near USING points(at)');`},
}

func TestUndoOnWhatApplicationsDo(t *testing.T) { runUndoCases(t, applicationCases) }

// TestTheScriptChangesNothingOnceTheDatabaseHasMovedOn runs it in a shell that goes on after an error.
func TestTheScriptChangesNothingOnceTheDatabaseHasMovedOn(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh(`sqlite3 app.db "` + people + `CREATE TABLE o(u REFERENCES u); CREATE TABLE log(n); CREATE TRIGGER t AFTER UPDATE ON u BEGIN INSERT INTO log VALUES(1); END" && ctlfile init -q app.db &&
		auditw -q --user bob -- sqlite3 app.db "UPDATE u SET name='x' WHERE id=1; DELETE FROM u WHERE id=2; INSERT INTO u VALUES(7,'g',0); ALTER TABLE u ADD extra" &&
		auditcat | auditfilter --user bob | applylog --undo --format sql > undo.sql`)
	for _, later := range []string{"UPDATE u SET name='y' WHERE id=1", "INSERT INTO u(id) VALUES(2)", "UPDATE u SET phone=1 WHERE id=7", "INSERT INTO o VALUES(7)",
		"UPDATE u SET extra=1 WHERE id=3", "CREATE TRIGGER more AFTER INSERT ON u BEGIN DELETE FROM o; END", ".read undo.sql"} {
		before := s.sh(`cp app.db copy.db && sqlite3 copy.db "` + later + `" .dump`)
		s.fails("sqlite3 copy.db < undo.sql", 1, "the database has changed since this script was written")
		s.want("sqlite3 copy.db .dump", before)
	}
}

// TestRebuildsThatTheFirstReleaseLoggedAreUndone has each as the deletion and insertion of every row. testdata/rebuilt.sh made the sample.
func TestRebuildsThatTheFirstReleaseLoggedAreUndone(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	sample, _ := filepath.Abs("testdata/rebuilt")
	s.sh("cp -R '" + sample + "/.' . && chmod -R u+w .")
	s.fails("auditcat | auditfilter --user ann | applylog --undo", 3, `u id=2: title is "y", but serial 1 left it at "x"; changed by carol in serial 2`, "1 conflict,")
	s.sh("auditcat | auditfilter --user bob | applylog --undo && auditcat | auditfilter --user ann | applylog --undo --on-conflict skip")
	s.want("sqlite3 app.db 'SELECT id, name, phone FROM u' 'SELECT name FROM sqlite_schema'", "1|a|p1\n2|y|p2\n3|late|\nu\nby_name")
}

func TestTheWayRoundAnIndexThatOnlyTheApplicationFeedsWorks(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh(`sqlite3 app.db "` + people + `CREATE VIRTUAL TABLE words USING fts5(name, content='')" && ctlfile init app.db &&
		auditw --user bob -- sqlite3 app.db "BEGIN; INSERT INTO u(name) VALUES('d'); INSERT INTO words(rowid, name) VALUES(4,'d'); COMMIT"`)
	s.fails("auditcat | auditfilter --user bob | applylog --undo", 4, "auditfilter --invert --table words")
	s.sh("auditcat | auditfilter --user bob | auditfilter --invert --table words | applylog --undo")
	s.want("sqlite3 app.db 'SELECT count(*) FROM u'", "3")
}
