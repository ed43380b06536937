package tests

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
)

const countExact = `auditcat --format json | grep -c '"merged":false'`

func TestFollowerLogsEveryCommitUnderLoad(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("2000")
	s.sh("ctlfile set segment-size=256K")
	f := s.follow()
	s.sh("shop load app.db 4000")
	f.stop()
	s.want(countExact, "4000")
	s.rebuilds("app.db")
}

// A transaction that reads before it writes gets SQLITE_BUSY at once, whatever its timeout, if anyone else has the write lock.
func TestFollowerNeverMakesTheApplicationBusy(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"wal", "delete"} {
		s := newSite(t)
		s.sh("sqlite3 app.db 'PRAGMA journal_mode=" + mode + "; CREATE TABLE t(a)' && ctlfile init app.db && dumpw")
		f := s.follow()
		n := map[string]int{"wal": 3000, "delete": 20}[mode]
		s.sh(fmt.Sprintf(`(echo 'PRAGMA synchronous=OFF;'; for i in $(seq %d); do
			echo 'BEGIN; SELECT max(rowid) FROM t; INSERT INTO t VALUES(randomblob(9000)); COMMIT;'; done) | sqlite3 -bail app.db`, n))
		f.stop()
		s.rebuilds("app.db")
	}
}

func TestApplicationCheckpointsFinishAndRestartTheWAL(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	f, app := s.follow(), s.connect("app.db")
	for _, mode := range []string{"TRUNCATE", "RESTART", "FULL", "TRUNCATE"} {
		if got := app.do("UPDATE customer SET balance = balance + 1; PRAGMA wal_checkpoint(" + mode + ")"); !strings.HasPrefix(got, "0|") {
			t.Fatalf("checkpoint %s gave %s", mode, got)
		}
	}
	s.sh("test ! -s app.db-wal")
	app.close()
	f.stop()
	s.want(countExact, "4")
	s.rebuilds("app.db")
}

func TestStoppedFollowerLosesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	f, app := s.follow(), s.connect("app.db")
	for range 3 {
		f.signal(syscall.SIGSTOP)
		app.do(strings.Repeat("UPDATE customer SET balance = balance + 1; PRAGMA wal_checkpoint(PASSIVE);", 10))
		f.signal(syscall.SIGCONT)
		app.do("PRAGMA wal_checkpoint(TRUNCATE)")
	}
	app.close()
	f.stop()
	s.want(countExact, "30")
	s.rebuilds("app.db")
}

func TestFollowerPassesLongReadersRollbacksAndHugeTransactions(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	f, reader, app := s.follow(), s.connect("app.db"), s.connect("app.db")
	reader.do("BEGIN; SELECT count(*) FROM orders")
	const bulk = "INSERT INTO orders(detail) SELECT printf('%%.*c', 4000, 'x') FROM generate_series(1, %d)"
	app.do("PRAGMA cache_size=5; BEGIN; " + fmt.Sprintf(bulk, 500) + "; ROLLBACK")
	app.do("UPDATE customer SET balance = 1 WHERE id = 1")
	app.do(fmt.Sprintf(bulk, 10000)) // more than a tap, an image or a spool keeps in memory
	reader.close()
	app.do("DELETE FROM orders WHERE id > 100; VACUUM")
	app.close()
	f.stop()
	s.want(`auditcat --format json | jq -r 'select(.type == "row" or .type == "gap") | "\(.serial) \(.op)"' | uniq -c | xargs`,
		"1 1 update 10000 2 insert 10100 3 delete")
	s.want(countExact, "4")
	s.rebuilds("app.db")
}

func TestFollowerOutlivesReplacementAndDeletion(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	s.sh("shop make other.db 900")
	f := s.follow()
	s.sh("sqlite3 app.db 'DELETE FROM customer WHERE id = 1' && mv app.db old.db && mv other.db app.db")
	s.until("auditcat | auditfilter --table orders --key 900 --format json | grep insert")
	s.want("sqlite3 app.db 'PRAGMA integrity_check; SELECT count(*) FROM customer'", "ok\n90")
	s.want("sqlite3 old.db 'SELECT count(*) FROM customer'", "19")

	s.sh("rm app.db")
	s.fails("auditw", 1, "app.db is missing")
	s.sh("dumpr && auditcat | applylog && auditw --user ann -- sqlite3 app.db 'DELETE FROM customer WHERE id = 2'")
	f.stop()
	s.want("sqlite3 app.db 'SELECT count(*) FROM customer'", "89")
	s.rebuilds("app.db")
}

func TestBackupCopiedOverAFollowedDatabaseIsNotMixedWithItsWAL(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	s.sh("cp app.db backup")
	f := s.follow()
	s.sh("sqlite3 app.db 'DELETE FROM orders'")
	s.sh("auditw --mark emptied")
	s.until("sqlite3 app.db 'PRAGMA wal_checkpoint' | grep -E '^0\\|([0-9]+)\\|\\1$'")
	s.sh("auditw && dd if=backup of=app.db conv=notrunc")
	s.until("auditcat --since emptied | auditfilter --table orders --key 200 --format json | grep insert")
	s.want("sqlite3 app.db 'PRAGMA integrity_check; SELECT count(*) FROM orders'", "ok\n200")
	f.stop()
	s.rebuilds("app.db")
}

func TestFollowerEndsWhenItsControlDirectoryGoes(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	f := s.follow()
	f.signal(syscall.SIGSTOP)
	s.sh("mv .afterlook old && ctlfile init app.db && dumpw && sqlite3 -cmd '.timeout 60000' app.db 'DELETE FROM orders' && cp .afterlook/control new")
	f.signal(syscall.SIGCONT)
	if status := f.wait(); status != 1 || !strings.Contains(f.stderr.String(), "was moved, removed or replaced") {
		t.Fatalf("exit status %d\n%s", status, &f.stderr)
	}
	s.sh("cmp new .afterlook/control && auditw")
	s.rebuilds("app.db")
}

func TestFollowerPicksUpFilesWithoutAWAL(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("echo one > notes.txt && sqlite3 old.db 'CREATE TABLE t(a)' && ctlfile init notes.txt old.db && dumpw")
	f := s.follow()
	s.sh("echo two >> notes.txt")
	s.until("auditcat --format json | grep notes.txt")
	s.sh("sqlite3 old.db 'INSERT INTO t VALUES(1)'")
	s.until("auditcat --format json | grep insert")
	s.sh("sqlite3 old.db 'PRAGMA journal_mode=WAL' && auditw")
	s.sh("sqlite3 old.db 'INSERT INTO t VALUES(2); INSERT INTO t VALUES(3)'")
	f.stop()
	s.begins(".merged", "true false true false false")
	s.rebuilds("notes.txt", "old.db")
}

func TestFollowerThatStartsDuringASaveWaitsForIt(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh(`printf 'id,name\n1,one\n' > p.csv && ctlfile init --key id p.csv`)
	save, err := os.Create(s.path("p.csv"))
	if err != nil {
		t.Fatal(err)
	}
	f := s.follow()
	_, err = save.WriteString("id,name\n1,uno\n")
	if err := errors.Join(err, save.Close()); err != nil {
		t.Fatal(err)
	}
	const ops = `auditcat --format json | jq -r 'select(.type == "row") | .op' | xargs`
	s.until(ops + " | grep -E 'update|insert'")

	s.sh(": > p.csv") // emptied and closed, so meant
	s.until(ops + " | grep 'delete$'")
	f.stop()
	s.want(ops, "update delete")
}

func TestIdleFollowerWritesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	const listing = "find . -type f ! -name 'app.db-*' ! -name '*.lock' -printf '%p %i %T@\\n' | sort"
	f := s.follow()
	before := s.sh(listing)
	s.sh("for i in $(seq 30); do ctlfile status && sqlite3 app.db 'SELECT count(*) FROM orders'; done")
	s.want(listing, before)
	f.stop()
}

func TestSecondFollowerIsBusy(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	f := s.follow()
	s.fails("auditw --follow", 5)
	f.stop()
}

func TestSidecarsBelongToTheDatabasesOwner(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	s.sh("chmod 660 app.db")
	if os.Getuid() == 0 {
		s.sh("chown 4321:4321 app.db")
	}
	f := s.follow()
	s.want("stat -c '%u %g %a' app.db app.db-wal app.db-shm | uniq | wc -l", "1")
	f.stop()
	s.want("ls", "app.db")
}

func TestRunGoesOnWhenTheFollowerDies(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	s.sh("mkfifo go")
	f := s.follow()
	run := s.start(`auditw --user job -- sh -c 'read x < go; sqlite3 -cmd ".timeout 60000" app.db "DELETE FROM orders"'`)
	s.until("ctlfile list runs | grep job")
	f.kill()
	s.sh("echo > go")
	if status := run.wait(); status != 0 {
		t.Fatalf("exit status %d\n%s", status, &run.stderr)
	}
	s.begins(".user", "job")
	s.rebuilds("app.db")
}

func TestSignalsReachTheCommand(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	s.sh("mkfifo never")
	run := s.start(`auditw --user job --rollback-on-error -- sh -c 'sqlite3 app.db "DELETE FROM orders"; touch ready; exec cat never'`)
	s.until("test -e ready")
	run.signal(syscall.SIGTERM)
	if status := run.wait(); status != 128+int(syscall.SIGTERM) {
		t.Fatalf("exit status %d\n%s", status, &run.stderr)
	}
	s.want("sqlite3 app.db 'SELECT count(*) FROM orders'", "200")
}

func TestQuiesceWaitsForWritersAndHoldsThemOff(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	app := s.connect("app.db")
	app.do("BEGIN; DELETE FROM orders WHERE id > 50")
	s.fails("ctlfile quiesce --timeout 10ms -- touch ran", 5)
	app.do("COMMIT")
	s.fails(`ctlfile quiesce --mark snap -- sh -c 'cp app.db snap.db; sqlite3 app.db "DELETE FROM orders"; exit 7'`, 7, "locked")
	app.do("DELETE FROM customer")
	s.sh("test ! -e ran && dumpr --to was --until snap && auditcat --until snap | applylog --to was && cmp snap.db was/app.db")
}
