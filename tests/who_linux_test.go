package tests

import (
	"bufio"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"afterlook/tests/crowd"
)

// withoutPrivilege is what goes before a command to run it as an ordinary user, who is given the site.
func (s site) withoutPrivilege() string {
	s.Helper()
	if os.Getuid() != 0 {
		return ""
	}
	s.sh("chown -R 4321:4321 . && chmod 755 " + bin + " " + filepath.Dir(s.dir))
	return "setpriv --reuid=4321 --regid=4321 --clear-groups "
}

// eachPrivilege runs a test on a new app.db as an ordinary user and, if we are, as root. It gives the test what goes before a command.
func eachPrivilege(t *testing.T, schema string, test func(s site, as string)) {
	t.Parallel()
	for _, user := range []string{"root", "ordinary"} {
		t.Run(user, func(t *testing.T) {
			if user == "root" && os.Getuid() != 0 {
				t.Skip("it needs root")
			}
			t.Parallel()
			s, as := newSite(t), ""
			s.sh("sqlite3 app.db '" + schema + "' && ctlfile init app.db && mkfifo go done")
			if user == "ordinary" {
				as = s.withoutPrivilege()
			}
			test(s, as)
		})
	}
}

func (s site) followAs(as string) *process {
	s.Helper()
	p := s.start(as + "auditw -q --follow")
	s.until(`ctlfile status --json | grep '"following": *true'`)
	return p
}

const oneTable = "PRAGMA journal_mode=WAL; CREATE TABLE t(v)"

// script writes a shell script in which `put VALUE` commits a row, and `pause` waits for the test's next step.
func (s site) script(name, text string) {
	s.Helper()
	const functions = `put() { sqlite3 -cmd '.timeout 60000' app.db "PRAGMA synchronous=NORMAL; INSERT INTO t VALUES('$1')"; }
pause() { echo > done; read x < go; }
`
	if err := os.WriteFile(s.path(name), []byte(functions+text), 0o644); err != nil {
		s.Fatal(err)
	}
}

// meanwhile runs a line while a script pauses.
func (s site) meanwhile(line string) {
	s.Helper()
	s.sh("read x < done && " + line + " && echo > go")
}

func (p *process) exits(status int) {
	p.Helper()
	if got := p.wait(); got != status {
		p.Fatalf("%s: exit status %d, want %d\n%s", p.cmd, got, status, &p.stderr)
	}
}

func TestCompetingWritersAreNeverLabelledWrongly(t *testing.T) {
	eachPrivilege(t, crowd.Schema, func(s site, as string) {
		n, rate := 40, 0.0
		if *soak {
			n, rate = 10000, 150 // 102,500 commits in all
			if os.Getuid() == 0 {
				n /= 2 // for each privilege
			}
		}
		exact := []string{"--exact"}
		rounds := [][]crowd.Writer{{
			{Commits: 2 * n, Rate: 2 * rate, Synchronous: "NORMAL", Rough: true},
			{Commits: n, Rate: rate, Synchronous: "FULL", Rough: true},
			{Commits: n / 4, Synchronous: "OFF", Reconnect: 1},
			{Commits: n, Rate: rate, Synchronous: "NORMAL", Rough: true, Run: "ann", Flags: exact, Reconnect: max(n/10, 20)},
			{Commits: n, Rate: rate, Synchronous: "NORMAL", Run: "bob", Flags: exact},
		}, {
			{Commits: 2 * n, Synchronous: "NORMAL", Rough: true},
			{Commits: 2 * n, Synchronous: "NORMAL", Rough: true},
			{Commits: n, Rate: rate, Synchronous: "NORMAL", Rough: true, Run: "cat"},
		}}
		f, at, since := s.followAs(as), crowd.Site{Dir: s.dir, As: strings.Fields(as)}, 0
		for i, writers := range rounds {
			if err := at.Compete(s.Context(), writers...); err != nil {
				s.Fatal(err)
			}
			s.sh("auditw -q")
			score, err := at.Check(s.Context(), uint64(since))
			commits, _ := strconv.Atoi(s.sh(inApp("SELECT count(*) FROM made")))
			s.Logf("%d commits: %.1f%% named, %d shared", score.Commits, score.Share(), score.Shared)
			if err != nil || len(score.Wrong) > 0 || since+score.Commits != commits || i == 0 && score.Shared > 0 {
				s.Fatalf("%v: %d commits of %d, %d shared\n%s", err, since+score.Commits, commits, score.Shared, strings.Join(score.Wrong, "\n"))
			}
			since = commits
		}
		f.stop()
	})
}

func TestExactRunHoldsItsOwnCommitsAndNoOthers(t *testing.T) {
	eachPrivilege(t, oneTable, func(s site, as string) {
		// An orphan, a static program and a nested run are the job's too.
		s.script("job", `put child; pause; ( (put orphan; echo > done) & ); read x < done
			echo '{"type":"begin"} {"type":"row","area":"app.db","table":"t","op":"insert","after":{"v":"static"}} {"type":"commit"}' | applylog
			auditw --user inner --exact -- sqlite3 -cmd '.timeout 60000' app.db "INSERT INTO t VALUES('nested')"; exit 9`)
		f := s.followAs(as)
		run := s.start(as + "auditw --user job --exact --rollback-on-error -- sh job")
		// Evidence waits for a follower that is far behind.
		s.meanwhile(fmt.Sprintf("kill -STOP %d && %s", f.cmd.Process.Pid, insertIntoApp("'outsider'")))
		s.until("sqlite3 app.db 'SELECT v FROM t' | grep orphan")
		f.signal(syscall.SIGCONT)
		run.exits(9)
		f.stop()
		s.want(inApp("SELECT v FROM t"), "outsider")
		s.begins(`"\(.run // 0):\(.attribution)"`, "1:run 0:none 1:run 1:context 2:run 0:context")
	})
}

func TestOverlappingRunsAreToldApart(t *testing.T) {
	eachPrivilege(t, oneTable, func(s site, as string) {
		s.script("job", "put ann; pause; put ann; exit 9")
		first := s.start(as + "auditw --user ann --exact --rollback-on-error -- sh job")
		s.meanwhile(as + "auditw --user bob --exact --" + insertIntoApp("'bob'"))
		first.exits(9)
		s.want(inApp("SELECT v FROM t"), "bob")
	})
}

func TestJobIsUnharmedWhenAuditwIsKilled(t *testing.T) {
	eachPrivilege(t, oneTable, func(s site, as string) {
		s.script("job", "put before; kill -9 $PPID; while kill -0 $PPID; do :; done 2>/dev/null; put after")
		// The pipe ends with the job, so the listener does not hold it; and the listener ends too.
		s.sh("(" + as + "auditw --user job --exact -- sh job 9>&1 || true) | cat")
		s.want(inApp("SELECT v FROM t"), "before\nafter")
		s.until("! grep -qs " + s.dir + "/.afterlook/request[s] /proc/[0-9]*/cmdline")
	})
}

func TestOnlyExactTakesSudoFromAJob(t *testing.T) {
	eachPrivilege(t, oneTable, func(s site, as string) {
		const show = " grep NoNewPrivs /proc/self/status"
		s.want(as+"auditw --user job --"+show, s.sh(as+show))
		if as != "" {
			s.want(as+"auditw --user job --exact --"+show, "NoNewPrivs:\t1")
		}
		// Where sudo is ruled out already, a run is exact unasked.
		s.want(as+"setpriv --no-new-privs auditw --user job -- grep Seccomp: /proc/self/status", "Seccomp:\t2")
	})
}

func TestExactIsRefusedWhereItCannotHold(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("sqlite3 app.db 'CREATE TABLE t(v)' && ctlfile init app.db")
	s.fails("auditw --user job --exact -- touch started", 1, "PRAGMA journal_mode=WAL", "not started")
	s.fails("auditw --user job --exact --exclusive -- touch started", 2)
	s.sh("sqlite3 app.db 'PRAGMA journal_mode=WAL' && ctlfile set exclusive=app.db")
	s.fails("auditw --user job --exact -- touch started", 1, "locking_mode=EXCLUSIVE", "not started")
	s.want("ls; ctlfile list runs --json | jq length", "app.db\n0")
}

func TestSharedRunNamesExact(t *testing.T) {
	eachPrivilege(t, oneTable, func(s site, as string) {
		stranger := s.connect("app.db")
		stranger.do("INSERT INTO t VALUES(0)") // so that the job's commit, too, stays in the WAL
		f := s.followAs(as)
		defer f.stop()
		s.fails(as+"auditw -q --user job --exclusive --"+insertIntoApp("1"), 0, "shared", "--exact")
	})
}

func TestOnlyHolderIsNamed(t *testing.T) {
	for _, mode := range []string{"WAL", "DELETE"} {
		t.Run(mode, func(t *testing.T) {
			eachPrivilege(t, "PRAGMA journal_mode="+mode+"; CREATE TABLE t(v)", func(s site, as string) {
				f := s.followAs(as)
				c := &client{process: &process{site: s, cmd: s.command("exec " + as + "sqlite3 -bail -cmd '.timeout 60000' app.db")}}
				c.in, _ = c.cmd.StdinPipe()
				out, _ := c.cmd.StdoutPipe()
				c.out = bufio.NewReader(out)
				c.launch()
				c.do("PRAGMA synchronous=OFF; INSERT INTO t VALUES('secret')")
				s.sh("auditw -q")
				s.begins(`"\(.process.pid) \(.process.command)"`, fmt.Sprint(c.cmd.Process.Pid, " sqlite3"))
				// A second process comes and goes, unseen by a follower that is stopped.
				f.signal(syscall.SIGSTOP)
				s.sh(as + insertIntoApp("2"))
				f.signal(syscall.SIGCONT)
				s.sh("auditw -q")
				s.begins(fmt.Sprint(".process.pid == ", c.cmd.Process.Pid), "true false")
				f.stop()
			})
		})
	}
}

func TestRunOverItsLimitIsStoppedAndUndone(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("sqlite3 app.db '" + oneTable + "' && ctlfile init app.db && mkfifo go done")
	s.script("job", "put 1; pause; put 2; cat go & echo $! > left; put 3; read x < go")
	run := s.start("auditw --user job --exact --max-rows 2 -- sh job")
	s.meanwhile(insertIntoApp("'a'), ('b'), ('c'")) // which do not count
	run.exits(3)
	s.want(inApp("SELECT group_concat(v) FROM t"), "a,b,c")
	s.until("! grep -qs '^State:.[^Z]' /proc/$(cat left)/status")

	s.fails("auditw -q --user quick --max-rows 2 --"+" "+inApp("DELETE FROM t"), 3, "3 rows", "rolled back")
	s.sh("auditw --user within --max-rows 3 -- " + inApp("DELETE FROM t"))
	s.want(inApp("SELECT count(*) FROM t"), "0")
	s.fails("auditw --user job --max-rows -1 -- true", 2, "--max-rows")
}

func TestLabelThatCoversNothingIsPointedOut(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	const label, change = "INSERT INTO afterlook_context(user) VALUES('ann');", "INSERT INTO t VALUES(1);"
	s.sh("sqlite3 app.db '" + oneTable + "; CREATE TABLE afterlook_context(id INTEGER PRIMARY KEY, user)' && ctlfile init app.db")
	s.fails("auditw -q --user web -- "+inApp(label+change), 0, "serial 1 holds only a label", "autocommit")
	s.want("auditw -q --user web -- "+inApp("BEGIN;"+label+change+"COMMIT;"+label)+" 2>&1", "")
}
