package rowdiff

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
)

const numbers = "WITH s(n) AS (SELECT 1 UNION ALL SELECT n+1 FROM s LIMIT 20000) "

func TestRowsArePairedByTheirDeclaredKey(t *testing.T) {
	s := newSubject(t, "")
	s.skip("CREATE TABLE t(k TEXT PRIMARY KEY COLLATE NOCASE, v); INSERT INTO t VALUES('a', 1), ('b', 2), (NULL, 3), (NULL, 4)")
	s.want("REPLACE INTO t VALUES('a', 1)")
	s.want("REPLACE INTO t VALUES('b', 2.0)", "update t k='b' v=2 -> k='b' v=2r")
	s.want("UPDATE t SET k='A' WHERE k='a'", "delete t k='a' v=1", "insert t k='A' v=1")
	s.want("UPDATE t SET v=5 WHERE v=4", "update t k=NULL v=4 -> k=NULL v=5")
	s.want("PRAGMA page_size=512; VACUUM")
	s.exec("UPDATE t SET rowid=70, v=7 WHERE k='b'")
	records, err := s.diff(s.step())
	s.must(err)
	if len(records) != 1 || spell(records[0].Key) != "k='b'" || *records[0].Rowid != 70 {
		t.Fatalf("got %+v", records)
	}
}

func TestAltersAloneChangeNoRows(t *testing.T) {
	s := newSubject(t, "")
	s.skip("CREATE TABLE t(id INTEGER PRIMARY KEY, a CHECK(a>0), b); CREATE TABLE c(p REFERENCES t(id)); INSERT INTO t VALUES(1, 2, 3), (2, 4, NULL)")
	s.want("ALTER TABLE t ADD d REAL DEFAULT 5", "alter t [id a b] [id a b d]")
	s.want("ALTER TABLE t RENAME a TO z; ALTER TABLE t ADD e DEFAULT 'x'", "alter t [id a b d] [id z b d e]")
	s.want("ALTER TABLE t DROP e",
		"update t id=1 z=2 b=3 d=5r e='x' -> id=1 z=2 b=3 d=5r e=NULL",
		"update t id=2 z=4 b=NULL d=5r e='x' -> id=2 z=4 b=NULL d=5r e=NULL",
		"alter t [id z b d e] [id z b d]")
	s.want("ALTER TABLE t DROP b", "update t id=1 z=2 b=3 d=5r -> id=1 z=2 b=NULL d=5r", "alter t [id z b d] [id z d]")
	s.want("ALTER TABLE t RENAME TO u", "alter t u [id z d] [id z d]", "alter c [p] [p]")
	s.want("ALTER TABLE u RENAME id TO k", "alter u [id z d] [k z d]", "alter c [p] [p]")
	s.want("ALTER TABLE u ADD f; VACUUM", "alter u [k z d] [k z d f]")
}

func TestADefaultIsReadInTheDatabasesEncoding(t *testing.T) {
	s := newSubject(t, "PRAGMA encoding='UTF-16be'")
	s.skip("CREATE TABLE t(a); INSERT INTO t VALUES(1); ALTER TABLE t ADD b DEFAULT (CAST('A' AS BLOB)); ALTER TABLE t ADD c DEFAULT 'é'")
	s.want("DELETE FROM t", "delete t "+spell(s.query("SELECT * FROM t")[0]))
}

func TestMigrationsComeInAnOrderThatCanBeApplied(t *testing.T) {
	s := newSubject(t, "")
	s.skip("CREATE TABLE t(a); CREATE INDEX i ON t(a); INSERT INTO t VALUES(1)")
	s.want("DROP TABLE t; CREATE TABLE t(a PRIMARY KEY); CREATE INDEX i ON t(a); INSERT INTO t VALUES(1)",
		"drop index i", "delete t a=1", "drop table t", "create table t", "insert t a=1", "create index i")
	s.want("DROP TABLE t; CREATE TABLE u(a UNIQUE)", "drop index i", "delete t a=1", "drop table t", "create table u")
	s.skip("INSERT INTO u VALUES(2)")
	s.want("ALTER TABLE u RENAME TO old; CREATE TABLE u(a, b); INSERT INTO u VALUES(3, 4)",
		"alter u old [a] [a]", "create table u", "insert u a=3 b=4")
	s.want("DROP TABLE old; ALTER TABLE u RENAME TO old", "delete old a=2", "drop table old", "alter u old [a b] [a b]")
	s.skip("CREATE VIEW v AS SELECT 1; CREATE TRIGGER g INSTEAD OF DELETE ON v BEGIN SELECT 1; END")
	s.want("DROP VIEW v; CREATE VIEW v AS SELECT 2; CREATE TRIGGER g INSTEAD OF DELETE ON v BEGIN SELECT 1; END",
		"drop trigger g", "drop view v", "create view v", "create trigger g")
}

func TestATableWithNoNameIsNeverRenamed(t *testing.T) {
	s := newSubject(t, "")
	s.skip(`CREATE TABLE ""(a); INSERT INTO "" VALUES(1)`)
	s.want(`ALTER TABLE "" RENAME TO t`, "delete  a=1", "drop table ", "create table t", "insert t a=1")
}

func TestSequencesAreRowsAndStatisticsAreNot(t *testing.T) {
	s := newSubject(t, "")
	s.want("CREATE TABLE t(id INTEGER PRIMARY KEY AUTOINCREMENT); INSERT INTO t VALUES(7); ANALYZE",
		"create table t", "insert t id=7", "insert sqlite_sequence name='t' seq=7")
}

func TestContextRowsAreLabels(t *testing.T) {
	s := newSubject(t, "")
	s.skip("CREATE TABLE t(a); CREATE TABLE afterlook_context(id INTEGER PRIMARY KEY, user, program, note, restart)")
	for _, c := range []struct{ sql, want string }{
		{"INSERT INTO afterlook_context VALUES(1, 'ann', 'till', 'why', 40)", "ann till why 40"},
		{"REPLACE INTO afterlook_context(id, user) VALUES(1, 'ben')", "ben"},
		{"INSERT INTO afterlook_context(user) VALUES('cy'), ('di')", "di"},
		{"UPDATE afterlook_context SET note='scrubbed'", ""},
		{"DELETE FROM afterlook_context", ""},
	} {
		s.want("DELETE FROM t; " + c.sql)
		got := ""
		if l := s.label; l != nil {
			got = strings.TrimSpace(strings.Join([]string{l.User, l.Program, l.Note, l.Restart}, " "))
		}
		if got != c.want {
			t.Errorf("%s: the label is %q, want %q", c.sql, got, c.want)
		}
	}
	s.want("INSERT INTO t VALUES(1); INSERT INTO afterlook_context(user) VALUES('ed')", "insert t a=1")
	if s.label.User != "ed" {
		t.Errorf("the label is %+v", s.label)
	}
}

func TestFullTextTablesAreLoggedByContent(t *testing.T) {
	s := newSubject(t, "")
	s.want(`CREATE VIRTUAL TABLE f USING fts5(title, body, locale=1); INSERT INTO f VALUES('a', 'b');
		CREATE TABLE src(x); CREATE VIRTUAL TABLE ext USING fts5(x, content=src); CREATE VIRTUAL TABLE none USING fts5(x, content='')`,
		"create table f", "create table src", "create table ext", "create table none", "insert f title='a' body='b'")
	s.want("INSERT INTO src VALUES('x'); INSERT INTO ext(rowid, x) VALUES(1, 'x'); INSERT INTO f(f) VALUES('rebuild')", "insert src x='x'")
	gap := "gap none: it is a contentless or compressed full-text table, so its rows cannot be read back"
	s.want("INSERT INTO none VALUES('x')", gap)
	s.want("VACUUM")
	s.want("DROP TABLE none; ALTER TABLE f RENAME TO g", gap, "drop table none", "alter f g [title body] [title body]")
}

func TestModulesThatAreNotLinkedStillGiveRows(t *testing.T) {
	s := newSubject(t, "")
	s.want(`CREATE TABLE 'old_content'(docid INTEGER PRIMARY KEY, 'c0title', 'c11st', langid); INSERT INTO old_content VALUES(4, 'a', 'b', 0);
		CREATE TABLE old_segdir(x); CREATE TABLE vec_chunks(x); INSERT INTO old_segdir VALUES(1); INSERT INTO vec_chunks VALUES(2);
		PRAGMA writable_schema=ON; INSERT INTO sqlite_schema VALUES
			('table', 'old', 'old', 0, 'CREATE VIRTUAL TABLE old USING FTS4(title, "1st", tokenize porter, languageid=lang)'),
			('table', 'vec', 'vec', 0, 'CREATE VIRTUAL TABLE vec USING vec0(v float[3])'); PRAGMA writable_schema=RESET`,
		"create table vec_chunks", "create table old", "create table vec", "insert vec_chunks x=2", "insert old title='a' 1st='b' lang=0")
	// FTS3 keeps no such table, so this one is the application's.
	s.skip("PRAGMA writable_schema=ON; UPDATE sqlite_schema SET sql=replace(sql, 'FTS4', 'fts3'); PRAGMA writable_schema=RESET")
	s.want("CREATE TABLE old_docsize(x); INSERT INTO old_docsize VALUES(3)", "create table old_docsize", "insert old_docsize x=3")
}

func TestADefinitionThatCannotBeReadIsAGapForItsTableAlone(t *testing.T) {
	s := newSubject(t, "")
	s.exec("CREATE TABLE bad(aaaa); CREATE TABLE good(b); INSERT INTO bad VALUES(1); INSERT INTO good VALUES(2)")
	s.step()
	records, err := s.diff(changeOf(nil, bytes.Replace(s.image, []byte("(aaaa)"), []byte("(a,,a)"), 1), 4096))
	s.must(err)
	if len(records) != 4 || !strings.HasPrefix(describe(records[2]), "gap bad: SQLite cannot read") || describe(records[3]) != "insert good b=2" {
		t.Fatalf("got %+v", records)
	}
}

func TestARowTooLargeForARecordIsAGapOnlyWhenItChanges(t *testing.T) {
	defer func(n int) { maxRowBytes = n }(maxRowBytes)
	maxRowBytes = 10_000
	s := newSubject(t, "")
	s.skip("CREATE TABLE t(a); CREATE TABLE w(k PRIMARY KEY, a) WITHOUT ROWID; INSERT INTO w VALUES(1, zeroblob(20000))")
	s.want("INSERT INTO t VALUES(zeroblob(20000)), (1)", "gap t: rowid 1 is too large for a record: its images hold 20.0 kB", "insert t a=1")
	s.want("PRAGMA page_size=1024; VACUUM")
	s.want("DELETE FROM w", "gap w: a changed row is too large for a record: its images hold 20.0 kB")
}

func TestEmptyingAndReplacingTheFile(t *testing.T) {
	s, other := newSubject(t, ""), newSubject(t, "PRAGMA encoding='UTF-16le'")
	s.skip("CREATE TABLE t(k TEXT PRIMARY KEY, v); INSERT INTO t VALUES('a', 'same'), ('b', 'old')")
	other.skip("CREATE TABLE t(k TEXT PRIMARY KEY, v); INSERT INTO t VALUES('b', 'new'), ('a', 'same')")
	var got []string
	for _, c := range []Change{changeOf(s.image, other.image, 4096), changeOf(other.image, nil, 4096)} {
		records, err := s.diff(c)
		s.must(err)
		for _, r := range records {
			got = append(got, describe(r))
		}
	}
	want := []string{"update t k='b' v='old' -> k='b' v='new'", "delete t k='b' v='new'", "delete t k='a' v='same'", "drop table t"}
	if !slices.Equal(got, want) {
		t.Fatalf("got %q", got)
	}
}

func TestDamageInAfterIsAnErrorAndInBeforeAGap(t *testing.T) {
	s := newSubject(t, "")
	s.skip("CREATE TABLE t(a); CREATE INDEX i ON t(a); INSERT INTO t VALUES(1), (2)")
	for name, spoil := range map[string]func([]byte) []byte{
		"zeroed table page": func(b []byte) []byte { clear(b[4096:8192]); return b },
		"zeroed index page": func(b []byte) []byte { clear(b[8192:]); return b },
		"lost cell":         func(b []byte) []byte { b[4096+4]--; return b },
		"header":            func(b []byte) []byte { b[0]++; return b },
		"cut short":         func(b []byte) []byte { return b[:8192] },
	} {
		c := changeOf(s.image, spoil(bytes.Clone(s.image)), 4096)
		c.Check = true
		if _, err := s.diff(c); !errors.Is(err, record.ErrDamaged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	broken := bytes.Clone(s.image)
	clear(broken[4096:8192])
	records, err := s.diff(changeOf(broken, s.image, 4096))
	s.must(err)
	if len(records) != 1 || describe(records[0]) != "gap t: page 2: it is not a b-tree page" {
		t.Fatalf("got %+v", records)
	}
	s.want("DELETE FROM t WHERE a=2", "delete t a=2")
}

// sparse is a file of 512-byte pages, mostly zeros.
type sparse map[int64][]byte

func (s sparse) ReadAt(p []byte, off int64) (int, error) {
	clear(p)
	copy(p, s[off/512+1])
	return len(p), nil
}

// SQLite will not grow a file past 1 GiB quickly, so a real table's pages are moved to either side of the lock page.
func TestRowsBeyondTheLockPage(t *testing.T) {
	const lock = 1<<30/512 + 1
	s := newSubject(t, "PRAGMA page_size=512")
	s.skip("CREATE TABLE t(a); INSERT INTO t VALUES(format('%.700c', 'x'))")
	image := func(next uint32, last byte) *io.SectionReader {
		b := bytes.Clone(s.image)
		binary.BigEndian.PutUint32(b[28:], lock+1)
		binary.BigEndian.PutUint32(b[2*512-4:], next)
		b[3*512-1] = last
		return io.NewSectionReader(sparse{1: b[:512], 2: b[512:1024], lock + 1: b[1024:]}, 0, (lock+1)*512)
	}
	s.differ.Reset()
	records, err := s.diff(Change{Before: image(lock+1, 'x'), After: image(lock+1, 'y'), Pages: []uint32{lock + 1}})
	s.must(err)
	if len(records) != 1 || !bytes.HasSuffix(records[0].After[0].Value.Bytes, []byte("xy")) {
		t.Fatalf("got %+v", records)
	}
	if _, err := s.diff(Change{Before: image(lock+1, 'y'), After: image(lock, 'y'), Pages: []uint32{2}}); !errors.Is(err, record.ErrDamaged) {
		t.Fatalf("a pointer to the lock page gave %v", err)
	}
}

type counted struct {
	io.ReaderAt
	reads *int
}

func (c counted) ReadAt(p []byte, off int64) (int, error) {
	*c.reads++
	return c.ReaderAt.ReadAt(p, off)
}

// raceBuild reports whether the race detector is on, under which pools drop what they are given.
func raceBuild() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func TestACommitCostsWhatItChanged(t *testing.T) {
	for _, shape := range []string{"(k INTEGER PRIMARY KEY, v)", "(k TEXT PRIMARY KEY, v)", "(k PRIMARY KEY, v) WITHOUT ROWID"} {
		s := newSubject(t, "PRAGMA page_size=1024")
		s.skip("CREATE TABLE t" + shape + ";" + numbers + "INSERT INTO t SELECT n, 'value ' || n FROM s")
		s.exec("UPDATE t SET v='other' WHERE k=7777")
		forth, reads, rows := s.step(), 0, 0
		forth.Before = io.NewSectionReader(counted{forth.Before, &reads}, 0, forth.Before.Size())
		forth.After = io.NewSectionReader(counted{forth.After, &reads}, 0, forth.After.Size())
		back := Change{Before: forth.After, After: forth.Before, Pages: forth.Pages}
		sink := Sink{Emit: func(*record.Record) error { rows++; return nil }}
		const commits = 2 * (50 + 1)
		allocations := testing.AllocsPerRun(50, func() { s.must(errors.Join(s.differ.Diff(forth, sink), s.differ.Diff(back, sink))) }) / 2
		if rows != commits || reads > 12*commits || allocations > 16 && !raceBuild() {
			t.Errorf("%s: %d commits gave %d rows, for %d reads and %.0f allocations each", shape, commits, rows, reads/commits, allocations)
		}
	}
}

func TestOwnersAgreeWithSQLite(t *testing.T) {
	s := newSubject(t, "PRAGMA page_size=512; PRAGMA auto_vacuum=INCREMENTAL")
	s.skip("CREATE TABLE t(a, b); CREATE INDEX i ON t(a);" + numbers + "INSERT INTO t SELECT n, zeroblob(n) FROM s LIMIT 700; DELETE FROM t WHERE a<300")
	o, err := Owners(section(s.image))
	s.must(err)
	var free int64
	for page := range o.File.Pages {
		if role := o.Of(page + 1).Role; role == sqlitefile.FreeLeaf || role == sqlitefile.FreeTrunk {
			free++
		}
	}
	if want := s.query("PRAGMA freelist_count")[0][0].Value.Int; free != want || o.Objects[1].Entries != 401 || o.Objects[2].Entries != 401 {
		t.Errorf("%d free pages, want %d; objects %+v", free, want, o.Objects)
	}
	if got := o.Of(2).String() + ", " + o.Of(3).String() + ", " + o.Of(4).String(); got != "pointer map page, table t, index i of t" {
		t.Errorf("pages 2 to 4 are %s", got)
	}
}

// BenchmarkCommit follows an insert and two updates, as a shop's orders make them.
func BenchmarkCommit(b *testing.B) {
	s := newSubject(b, "")
	s.skip("CREATE TABLE c(id INTEGER PRIMARY KEY, name, balance); CREATE TABLE o(id INTEGER PRIMARY KEY, status, detail);" +
		numbers + "INSERT INTO c SELECT n, format('%.40c', 'n'), 0 FROM s;" + numbers + "INSERT INTO o SELECT n, 'new', zeroblob(300) FROM s")
	s.exec("INSERT INTO o VALUES(NULL, 'new', zeroblob(300)); UPDATE c SET balance=99 WHERE id=777; UPDATE o SET status='paid' WHERE id=4321")
	c, sink := s.step(), Sink{Emit: func(*record.Record) error { return nil }}
	for b.ReportAllocs(); b.Loop(); c.Before, c.After = c.After, c.Before {
		if err := s.differ.Diff(c, sink); err != nil {
			b.Fatal(err)
		}
	}
}

// FuzzDiff overwrites part of a real database, and compares it with the original in both directions.
func FuzzDiff(f *testing.F) {
	s := newSubject(f, "PRAGMA page_size=512")
	s.skip(`CREATE TABLE t(k TEXT PRIMARY KEY, v DEFAULT 1); CREATE TABLE w(k PRIMARY KEY, v) WITHOUT ROWID;
		CREATE TABLE afterlook_context(id INTEGER PRIMARY KEY, user); INSERT INTO afterlook_context VALUES(1, 'ann');
		CREATE VIRTUAL TABLE r USING rtree(id, a, b, +c); CREATE VIRTUAL TABLE f USING fts5(a); INSERT INTO f VALUES('a');` +
		numbers + "INSERT INTO t SELECT n, zeroblob(n*n) FROM s LIMIT 30; INSERT INTO w SELECT * FROM t; INSERT INTO r SELECT k, k, k, k FROM t")
	for at := 0; at < len(s.image); at += 1021 {
		f.Add(uint16(at/512*512+at%13), []byte{byte(at), 2})
		f.Add(uint16(at), []byte{0, 0, 0, 3})
	}
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		spoilt := bytes.Clone(s.image)
		copy(spoilt[int(at)%len(spoilt):], patch)
		d, sink := New(""), Sink{Label: func(record.Label) {}, Emit: func(*record.Record) error { return nil }}
		for _, c := range []Change{changeOf(s.image, spoilt, 512), changeOf(spoilt, s.image, 512), changeOf(s.image, nil, 512), changeOf(nil, spoilt, 512)} {
			if err := d.Diff(c, sink); err != nil && !errors.Is(err, record.ErrDamaged) {
				t.Fatal(err)
			}
		}
		if _, err := Owners(section(spoilt)); err != nil && !errors.Is(err, record.ErrDamaged) {
			t.Fatal(err)
		}
	})
}
