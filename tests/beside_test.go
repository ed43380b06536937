package tests

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// habit is one way in which an application uses its database.
type habit struct {
	name    string
	uri     string // how it opens the file
	setup   string
	between string // after every few commits
	within  string // in each large transaction
	always  bool   // tested outside a soak too
}

// habits crosses journal modes, locking styles and checkpoint habits. An application
// gets a busy timeout only where the manual says that it needs one.
func habits() (list []habit) {
	const patient, exclusive = "PRAGMA busy_timeout=60000;", "PRAGMA locking_mode=EXCLUSIVE;"
	styles := []habit{
		{name: "normal", uri: "app.db"},
		{name: "exclusive", uri: "app.db", setup: exclusive},
		{name: "dotfile", uri: "'file:app.db?vfs=unix-dotfile'"},
		{name: "nolock", uri: "'file:app.db?nolock=1'"},
		{name: "dropped", uri: "app.db", within: "SELECT length(readfile('app.db'))"}, // closing the file drops the process's locks
	}
	for _, mode := range []string{"delete", "truncate", "persist", "memory"} {
		for _, h := range styles {
			if mode == "memory" && (h.uri != "app.db" || h.within != "") {
				continue // nothing outside can see such a transaction
			}
			h.always = mode == "delete" && h.name == "nolock" || mode == "persist" && h.name == "exclusive"
			h.name, h.setup = mode+"/"+h.name, h.setup+"PRAGMA journal_mode="+mode+";"
			list = append(list, h)
		}
	}
	for _, checkpoints := range []habit{
		{name: "auto", setup: "PRAGMA wal_autocheckpoint=50;"},
		{name: "never", setup: "PRAGMA wal_autocheckpoint=0;"},
		{name: "passive", setup: "PRAGMA wal_autocheckpoint=0;", between: ".once /dev/null\nPRAGMA wal_checkpoint"},
		{name: "restart", setup: patient, between: ".once /dev/null\nPRAGMA wal_checkpoint(RESTART)"},
		{name: "truncate", setup: patient, between: "PRAGMA wal_checkpoint(TRUNCATE)"},
	} {
		for _, h := range []habit{styles[0], styles[4], {name: "exclusive", uri: "app.db", setup: patient + exclusive}, {name: "dotfile", uri: styles[2].uri, setup: exclusive}} {
			h.always = h.name == "dotfile" && checkpoints.name == "auto" || h.name == "exclusive" && checkpoints.name == "truncate"
			h.name, h.setup, h.between = "wal/"+h.name+"/"+checkpoints.name, h.setup+checkpoints.setup, checkpoints.between
			list = append(list, h)
		}
	}
	return list
}

// onlookers are the tools that promise not to hold the application up.
var onlookers = []string{
	"auditw -q",
	"dumpw -q",
	"ctlfile verify -q --deep",
	"ctlfile inspect app.db",
	"dumpw -q --incremental",
	"auditw -q --user job -- true",
	"ctlfile status",
	"dumpw -q && ctlfile prune -q --keep-dumps 2",
	"auditw -q --mark m$RANDOM$RANDOM && auditcat -q --since now | applylog -q",
	"auditsql 'SELECT count(*) FROM t'",
	"rm -rf was && dumpr -q --to was && auditcat -q | applylog -q --to was",
}

// work runs an application that reads before it writes, and returns all that it was told. It calls during in each round, with a large transaction open.
func (h habit) work(s site, rounds int, during func(round int)) string {
	var told strings.Builder
	app := s.connect(h.uri)
	app.do("PRAGMA busy_timeout=0;" + h.setup + "PRAGMA cache_size=10; SELECT count(*) FROM t")
	for round := range rounds {
		for i := range 5 {
			told.WriteString(app.do(fmt.Sprintf("BEGIN; SELECT max(id) FROM t; INSERT INTO t(n, pad) VALUES(%d, zeroblob(3000)); COMMIT", i)))
		}
		app.do("BEGIN; UPDATE t SET n = n + 1000000;" + h.within)
		during(round)
		told.WriteString(app.do([]string{"ROLLBACK", "UPDATE t SET n = n - 999999; COMMIT"}[round%2]))
		told.WriteString(app.do(h.between + "; SELECT sum(n) FROM t"))
	}
	told.WriteString(app.do("PRAGMA integrity_check; SELECT count(*), sum(n * id) FROM t"))
	app.close()
	return told.String()
}

func (h habit) site(t *testing.T) site {
	s := newSite(t)
	mode := map[bool]string{true: "wal", false: "delete"}[strings.HasPrefix(h.name, "wal")]
	s.sh(inApp("PRAGMA journal_mode=" + mode + "; CREATE TABLE t(id INTEGER PRIMARY KEY, n, pad); INSERT INTO t SELECT value, 0, zeroblob(500) FROM generate_series(1, 600)"))
	return s
}

func TestApplicationGetsTheSameResultsBesideEveryTool(t *testing.T) {
	t.Parallel()
	rounds := 3
	if *soak {
		rounds = 2 * len(onlookers) // an odd number of them, so that each meets a commit and a rollback
	}
	for _, h := range habits() {
		for _, followed := range []bool{true, false} {
			if !*soak && (!h.always || !followed) {
				continue
			}
			t.Run(fmt.Sprintf("%s/followed=%v", h.name, followed), func(t *testing.T) {
				t.Parallel()
				alone := h.work(h.site(t), rounds, func(int) {})
				s := h.site(t)
				s.sh("ctlfile init app.db && dumpw")
				var follower *process
				if followed {
					follower = s.follow()
				}
				beside := h.work(s, rounds, func(round int) {
					line := onlookers[round%len(onlookers)]
					// Only half a transaction without a journal on disk, or a file to be inspected in that state, may be refused.
					_, stderr, status := s.try(line)
					if status != 0 && (status != 5 || !strings.HasPrefix(h.name, "memory") && !strings.Contains(line, "inspect")) {
						t.Errorf("%s: exit status %d\n%s", line, status, stderr)
					}
					if *soak {
						time.Sleep(time.Duration(round%4) * 50 * time.Millisecond) // for the follower to come to rest, or not
					}
				})
				if beside != alone {
					t.Errorf("the application was told\n%s\nand not\n%s", beside, alone)
				}
				if followed {
					follower.stop()
				}
				s.want(`auditw && auditcat --format json | jq 'select(.after.n > 999999)'`, "") // no open transaction was logged
				s.sh(inApp("PRAGMA wal_checkpoint"))
				s.rebuilds("app.db")
			})
		}
	}
}

func TestExclusiveApplicationIsRemembered(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	const change = "PRAGMA locking_mode=EXCLUSIVE; UPDATE customer SET balance = balance + 1"
	f := s.follow()
	s.sh(inApp("SELECT count(*) FROM orders; "+change) + " && auditw")
	f.stop()
	f = s.follow()
	s.sh("sqlite3 app.db '" + change + "'") // with no busy timeout
	s.sh("ctlfile up app.db")
	s.until("test -e app.db-shm") // the follower takes its locks again
	f.stop()
	s.rebuilds("app.db")
}

func TestExclusiveApplicationThatCannotWaitCanBeDeclared(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("200")
	f := s.follow()
	s.sh("ctlfile set 'exclusive=*.db' && auditw && sqlite3 app.db 'PRAGMA locking_mode=EXCLUSIVE; DELETE FROM orders'")
	f.stop()
	s.rebuilds("app.db")
}

func TestHotJournalIsReadPastAndLeftForTheApplication(t *testing.T) {
	t.Parallel()
	s := habit{}.site(t)
	s.sh("ctlfile init app.db && dumpw")
	app := s.connect("app.db")
	app.do("UPDATE t SET n = 1; PRAGMA cache_size=10; BEGIN; UPDATE t SET n = 2")
	app.kill()
	const files = "cat app.db app.db-journal | cksum"
	before := s.sh(files)
	s.sh("dumpw && dumpr --to copy")
	s.want(files, before)
	s.want("sqlite3 copy/app.db 'PRAGMA integrity_check; SELECT sum(n) FROM t'", "ok\n600")
}

func TestQuiesceNamesTheWriterAndSparesAJournalWithoutLocks(t *testing.T) {
	t.Parallel()
	s := habit{}.site(t)
	s.sh("ctlfile init app.db && dumpw")
	for _, uri := range []string{"app.db", "'file:app.db?nolock=1'"} {
		app := s.connect(uri)
		app.do("PRAGMA cache_size=10; BEGIN; UPDATE t SET n = n + 1")
		s.fails("ctlfile quiesce --timeout 10ms -- true", 5, fmt.Sprintf("sqlite3 (process %d)", app.cmd.Process.Pid))
		app.do("COMMIT")
		app.close()
	}
	s.want(inApp("PRAGMA integrity_check; SELECT sum(n) FROM t"), "ok\n1200")
}
