package tests

import (
	"errors"
	"os/exec"
	"testing"

	"github.com/ncruces/go-sqlite3"
)

func TestEncryptedDatabaseIsKeptWholeWithoutItsKey(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("sqlcipher"); err != nil {
		t.Skip("sqlcipher is not installed")
	}
	const key = `PRAGMA key="x'000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f'";`
	for _, mode := range []string{"wal", "delete"} {
		s := newSite(t)
		sum := func(file string) string {
			reader := s.connectWith("sqlcipher", file)
			defer reader.close()
			reader.do(key)
			return reader.do("SELECT sum(n) FROM t")
		}
		app := s.connectWith("sqlcipher", "app.db")
		app.do(key + "PRAGMA journal_mode=" + mode + "; CREATE TABLE t(n, pad); INSERT INTO t VALUES(1, 0)")
		s.fails("ctlfile init app.db && dumpw", 0, "no rows")
		f := s.follow()
		app.do("INSERT INTO t VALUES(2, 0); INSERT INTO t VALUES(4, 0)")
		s.sh("auditw")
		f.stop()
		app.do("INSERT INTO t VALUES(8, 0); PRAGMA cache_size=1; BEGIN; UPDATE t SET n = 0, pad = zeroblob(200000)")
		s.sh("dumpw --incremental && ctlfile verify --deep && dumpr --to copy")
		if got := sum("copy/app.db"); got != "15" {
			t.Errorf("%s: the copy's rows add up to %s", mode, got)
		}
		app.kill()
		s.sh("rm app.db && dumpr --force && auditcat | applylog")
		if got := sum("app.db"); got != "15" {
			t.Errorf("%s: the restored rows add up to %s", mode, got)
		}
	}
}

func TestChecksummedDatabaseStaysReadableToItsApplication(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	// The driver checks each page that it reads, as SQLite's cksumvfs does.
	open := func(file string) *sqlite3.Conn {
		db, err := sqlite3.Open(s.path(file))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = db.Close() })
		return db
	}
	must := func(errs ...error) {
		t.Helper()
		if err := errors.Join(errs...); err != nil {
			t.Fatal(err)
		}
	}
	app := open("app.db")
	must(app.EnableChecksums("main"), app.Exec("PRAGMA journal_mode=WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, v); INSERT INTO t VALUES(1, 'a')"))
	s.sh("ctlfile init app.db && dumpw")
	f := s.follow()
	must(app.Exec("INSERT INTO t VALUES(2, zeroblob(20000)); UPDATE t SET v = 'b' WHERE id = 1"))
	s.sh("auditw && ctlfile verify --deep && auditcat --last 1 | applylog --undo && ctlfile quiesce -- true")
	must(app.Exec("INSERT INTO t VALUES(3, 'c')"), app.Close())
	f.stop()
	s.begins(".merged", "false false false false")
	s.rebuilds("app.db")
	must(open("copy/app.db").Exec("SELECT hex(v) FROM t"))
}
