package tests

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"afterlook/tests/powercut"
)

const (
	undoBob   = "auditcat | auditfilter --user bob | applylog --undo"
	bulkCheck = `sqlite3 app.db 'SELECT count(*), sum(n), sum(length(s)) FROM t; PRAGMA integrity_check'`
)

// bulkSite has a table of so many rows under audit, and bob's change to it. It also returns bulkCheck's answer from before that.
func bulkSite(t *testing.T, pragmas string, rows int, change string) (site, string) {
	s := newSite(t)
	s.sh(fmt.Sprintf(`sqlite3 app.db "%s CREATE TABLE t(id INTEGER PRIMARY KEY AUTOINCREMENT, n, s UNIQUE); CREATE TABLE other(n);
		INSERT INTO t SELECT value, value, 'row '||value FROM generate_series(1,%d)" && ctlfile init app.db && dumpw`, pragmas, rows))
	before := s.sh(bulkCheck)
	s.sh(`auditw --user bob -- sqlite3 app.db "` + change + `"`)
	return s, before
}

func TestLargeUndoGoesByPagesOnlyWhereThatGivesTheSameRows(t *testing.T) {
	t.Parallel()
	const wal = "PRAGMA journal_mode=WAL;"
	for name, c := range map[string]struct{ pragmas, change, later, way, counter string }{
		"update":             {wal, "UPDATE t SET n=0; UPDATE t SET s=s||'!'", "", "pages", "2500"},
		"insert":             {wal, "INSERT INTO t(n) SELECT n FROM t", "", "pages", "5000"},
		"delete and shrink":  {"PRAGMA auto_vacuum=FULL; PRAGMA page_size=65536;" + wal, "DELETE FROM t", "", "pages", "2500"},
		"later work":         {wal, "UPDATE t SET n=0", "INSERT INTO other VALUES(1)", "rows", "2500"},
		"vacuum":             {wal, "DELETE FROM t; VACUUM", "", "rows", "2500"},
		"counter taken back": {wal, "DELETE FROM t; DELETE FROM sqlite_sequence", "", "rows", "2500"},
		"rollback journal":   {"", "UPDATE t SET n=0", "", "rows", "2500"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, before := bulkSite(t, c.pragmas, 2500, c.change)
			s.sh(`sqlite3 app.db "` + c.later + `;"`)
			s.sh(undoBob + " 2>&1 | grep 'by " + c.way + "; logged under applylog'")
			s.want(bulkCheck, before)
			s.want("sqlite3 app.db 'SELECT seq FROM sqlite_sequence'", c.counter)
			s.rebuilds("app.db")
		})
	}
}

// cutUndo cuts the power at one of an undo's changes to the disk, and reports whether the undo had ended by then.
func (s site) cutUndo(flags string, at int) (ended bool) {
	plan := powercut.Plan{Dir: s.TempDir(), Fault: powercut.Cut, At: at}
	s.sh("auditcat | auditfilter --user bob > bob.log")
	_, _, status := s.try("export '" + plan.Env() + "'; applylog --undo < bob.log " + flags)
	if err := plan.Lose(rand.New(rand.NewPCG(uint64(at), 1))); err != nil {
		s.Fatal(err)
	}
	return status == 0
}

func TestUndoByPagesIsWholeOrNothingThroughPowerCuts(t *testing.T) {
	t.Parallel()
	seen := map[bool]bool{}
	for at, ended := 1, false; !ended; at += stride(12) {
		s, before := bulkSite(t, "PRAGMA journal_mode=WAL;", 2000, "UPDATE t SET n=0")
		after := s.sh(bulkCheck)
		ended = s.cutUndo("", at)
		_, said, _ := s.try("applylog --resume")
		got := s.sh(bulkCheck)
		seen[got == before] = true
		if got != before && (got != after || ended) || got == before && strings.Contains(said, "before it changed anything") {
			t.Fatalf("cut at %d:\n%s\n%s", at, said, got)
		}
		s.rebuilds("app.db")
	}
	if len(seen) != 2 {
		t.Fatalf("the cuts did not reach both outcomes: %v", seen)
	}
}

// A limit of a microsecond makes a slice of each batch.
func TestSlicesAreCompletedAfterAPowerCut(t *testing.T) {
	t.Parallel()
	partial := false
	for at, ended := 1, false; !ended; at += stride(23) {
		s, before := bulkSite(t, "", 300, "UPDATE t SET n=0 WHERE id>200; DELETE FROM t WHERE id<=200")
		after := s.sh(bulkCheck)
		ended = s.cutUndo("--max-lock 0.000001s", at)
		cut := s.sh(bulkCheck)
		partial = partial || cut != before && cut != after
		s.sh("applylog --resume")
		if got := s.sh(bulkCheck); got != before && (got != after || cut != after) {
			t.Fatalf("cut at %d: %s", at, got)
		}
		s.rebuilds("app.db")
	}
	if !partial {
		t.Fatal("no cut fell between slices")
	}
}

func TestSlicesCheckEverythingFirst(t *testing.T) {
	t.Parallel()
	s, before := bulkSite(t, "PRAGMA journal_mode=WAL;", 600, "UPDATE t SET n=0")
	const sliced = undoBob + " --max-lock 0.000001s"
	s.sh("sqlite3 app.db 'UPDATE t SET n=7 WHERE id=1'")
	s.fails(sliced, 3, "1 conflict, nothing changed")
	s.want("sqlite3 app.db 'SELECT sum(n) FROM t'", "7")

	s.sh(sliced + " --on-conflict force 2>&1 | grep 'not all-or-nothing'")
	s.want(bulkCheck, before)
	if n, _ := strconv.Atoi(s.sh(`auditcat --format json | grep -c '"action":"undo"'`)); n < 4 {
		t.Fatalf("it was logged as %d transactions", n)
	}
}

func TestRowThatChangesBetweenSlicesIsNotOverwritten(t *testing.T) {
	t.Parallel()
	for at := 15; ; at += 5 {
		s, _ := bulkSite(t, "PRAGMA journal_mode=WAL;", 300, "UPDATE t SET n=0")
		if s.cutUndo("--max-lock 0.000001s", at) {
			t.Fatal("no cut fell between slices")
		}
		if s.sh("sqlite3 app.db 'SELECT sum(n)>0 FROM t'") == "0" {
			continue
		}
		s.sh("sqlite3 app.db 'UPDATE t SET n=-1 WHERE id=1'")
		s.fails("applylog --resume", 1, "t id=1", "--resume --on-conflict skip")
		s.sh("applylog --resume --on-conflict skip")
		s.want("sqlite3 app.db 'SELECT id, n FROM t WHERE n<>id'", "1|-1")
		return
	}
}

// The dry run would wait for ever, and then fail, if it needed the lock that its parent holds.
func TestDryRunNeedsNoWriteLock(t *testing.T) {
	t.Parallel()
	s, _ := bulkSite(t, "PRAGMA journal_mode=WAL;", 3, "UPDATE t SET n=0")
	s.want(`sqlite3 app.db 'BEGIN IMMEDIATE' '.shell `+undoBob+` --dry-run | wc -l'`, "3")
}

func TestNewestChangeToAModuleThatWeLackIsUndoneByPages(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh(`sqlite3 app.db "PRAGMA journal_mode=WAL; CREATE TABLE t(s); CREATE VIRTUAL TABLE words USING fts4(s); INSERT INTO words VALUES('bolt')" && ctlfile init app.db`)
	s.sh(`auditw --user bob -- sqlite3 app.db "INSERT INTO t VALUES('nut'); UPDATE words SET s='nut'"`)
	s.sh(undoBob + " --dry-run | grep 'delete t.*nut'")
	s.sh(undoBob + " --max-lock 1s 2>&1 | grep 'by pages'")
	s.want(`sqlite3 app.db "INSERT INTO words(words) VALUES('integrity-check'); SELECT s, (SELECT count(*) FROM t) FROM words WHERE s MATCH 'bolt'"`, "bolt|0")
}
