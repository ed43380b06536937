package drift

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/conn"
)

const (
	testPage = 1024
	schema   = `PRAGMA page_size=1024; PRAGMA auto_vacuum=INCREMENTAL; PRAGMA journal_mode=WAL;
		CREATE TABLE item(id INTEGER PRIMARY KEY, name, price); CREATE INDEX item_name ON item(name);
		CREATE TABLE tag(name PRIMARY KEY, n) WITHOUT ROWID; CREATE TABLE file(id INTEGER PRIMARY KEY, data);
		WITH RECURSIVE n(i) AS (VALUES(1) UNION ALL SELECT i+1 FROM n WHERE i < 600) INSERT INTO item SELECT i, 'item ' || i, i FROM n;
		INSERT INTO tag SELECT name, id FROM item WHERE id < 200;
		INSERT INTO file SELECT id, printf('%.5000c', 'x') FROM item WHERE id < 5; DELETE FROM file WHERE id = 2;`
)

// after returns a database's bytes once SQLite has run some statements on them.
func after(t *testing.T, db []byte, sql string) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "db")
	if err := os.WriteFile(path, db, 0o600); err != nil {
		t.Fatal(err)
	}
	conn, err := conn.OpenBare(path)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(conn.Exec("PRAGMA synchronous=OFF;"+sql), conn.Close()); err != nil {
		t.Fatal(err)
	}
	if db, err = os.ReadFile(path); err != nil {
		t.Fatal(err)
	}
	return db
}

func section(b []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b)))
}

func reportOf(t *testing.T, live *io.SectionReader, logged []byte) *Report {
	t.Helper()
	s, err := Compare(say.Discard(), record.SQLite, live, section(logged))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func pageOf(db []byte, n int) []byte {
	return db[min((n-1)*testPage, len(db)):min(n*testPage, len(db))]
}

func TestAnyOverwrittenPageIsDamage(t *testing.T) {
	logged := after(t, nil, schema)
	noise := rand.NewChaCha8([32]byte{})
	for n := 1; n <= len(logged)/testPage; n++ {
		for name, spoil := range map[string]func([]byte){
			"zeros": func(p []byte) { clear(p) },
			"ones":  func(p []byte) { copy(p, bytes.Repeat([]byte{0xff}, testPage)) },
			"noise": func(p []byte) { _, _ = noise.Read(p) },
		} {
			live := slices.Clone(logged)
			spoil(pageOf(live, n))
			if s := reportOf(t, section(live), logged); !s.OnlyDamage() || s.All.Count != 1 && !bytes.Equal(live, logged) {
				t.Errorf("%s in %v: taken for a commit, or not found", name, s.All)
			}
		}
	}
}

func TestNoCommitIsTakenForDamage(t *testing.T) {
	logged := after(t, nil, schema)
	for _, sql := range []string{
		"UPDATE item SET price = 8 WHERE id = 7",
		"UPDATE item SET name = 'item 0' WHERE id = 7",
		"UPDATE tag SET n = 8 WHERE n = 7",
		"UPDATE file SET data = substr(data, 1, 4999) || 'y' WHERE id = 1",
		"INSERT INTO file VALUES(9, zeroblob(90000))",
		"DELETE FROM item",
		"DROP INDEX item_name",
		"PRAGMA user_version = 3",
		"PRAGMA incremental_vacuum",
		"VACUUM",
	} {
		committed := after(t, logged, sql)
		alone := reportOf(t, section(committed), logged)
		if alone.OnlyDamage() {
			t.Errorf("%s: taken for damage", sql)
		}
		for n := 1; n <= len(logged)/testPage; n++ {
			// Damage can hide a commit only by destroying the one page that showed it.
			if alone.Changed.Count == 1 && !bytes.Equal(pageOf(committed, n), pageOf(logged, n)) {
				continue
			}
			live := slices.Clone(committed)
			clear(pageOf(live, n))
			if reportOf(t, section(live), logged).OnlyDamage() {
				t.Errorf("%s, with page %d lost: taken for damage", sql, n)
			}
		}
	}
}

// badSector fails every read that touches one byte.
type badSector struct {
	io.ReaderAt
	at int64
}

func (b badSector) ReadAt(p []byte, offset int64) (int, error) {
	if offset <= b.at && b.at < offset+int64(len(p)) {
		return 0, syscall.EIO
	}
	return b.ReaderAt.ReadAt(p, offset)
}

func TestAnUnreadablePageIsDamage(t *testing.T) {
	logged := after(t, nil, schema)
	live := io.NewSectionReader(badSector{bytes.NewReader(logged), 2 * testPage}, 0, int64(len(logged)))
	if s := reportOf(t, live, logged); !s.OnlyDamage() || s.All.String() != "page 3 (table item)" {
		t.Errorf("got %v", s.All)
	}
}
