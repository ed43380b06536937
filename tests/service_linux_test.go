package tests

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"afterlook/internal/store/archive/s3test"
)

// boot is an application that counts its starts, prints the count and exits 7.
const boot = ` -- sh -c 'sqlite3 -cmd ".timeout 60000" app.db "PRAGMA journal_mode=WAL; CREATE TABLE IF NOT EXISTS boot(x); INSERT INTO boot VALUES(1); SELECT count(*) FROM boot" | tail -1; exit 7'`

// boots starts that application under a line, and checks its count.
func (s site) boots(serve, count string) (said string) {
	s.Helper()
	stdout, said, status := s.try(serve + boot)
	if stdout != count+"\n" || status != 7 {
		s.Fatalf("%s: printed %q and exited %d, want %s and 7\n%s", serve, stdout, status, count, said)
	}
	return said
}

// staysDown checks that the application is not started under a line.
func (s site) staysDown(serve string, words ...string) {
	s.Helper()
	s.fails(serve+" -- touch started", 1, append(words, "not started")...)
	s.sh("test ! -e started")
}

func TestOneCommandCoversEveryKindOfBoot(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("mkdir vault one two")
	as := s.withoutPrivilege()
	serve := as + "auditw -q --follow --archive ../vault --watch '*.db' --set keep-for=30d"
	one, two := site{t, s.path("one")}, site{t, s.path("two")}
	if said := one.boots(serve, "1") + one.boots(serve, "2"); said != "" {
		t.Errorf("it is not quiet:\n%s", said)
	}
	one.want("ctlfile status --check >/dev/null && ctlfile set keep-for && ctlfile set full-dump-every", "30d\n1d")

	// A lost file, and then a volume that is copied back.
	one.sh("rm app.db*")
	one.boots(serve, "3")
	s.sh("cp -a one snapshot && mv one gone && cp -a snapshot one")
	one.boots(serve, "4")
	s.sh("cp -a one older")
	one.boots(serve, "5")

	// A copy that the archive has left behind would fork the history.
	s.sh("mv one latest && cp -a snapshot one")
	one.staysDown(serve, "holds history that this control directory does not")
	s.sh("mv one stale && mv latest one && rm -r one/.afterlook/* && cp -a older/.afterlook/* one/.afterlook/")
	one.staysDown(serve, "holds history that this control directory does not")

	two.boots(serve, "6")
	two.sh("ctlfile verify --deep && ctlfile status --check")
}

func TestApplicationStartsWithoutItsArchiveOnlyOnItsOwnData(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("mkdir vault one two")
	const serve = "auditw --follow --archive ../vault --watch '*.db'"
	one, two := site{t, s.path("one")}, site{t, s.path("two")}
	one.boots(serve, "1")
	s.sh("mv vault unmounted")
	two.staysDown(serve, "vault")
	two.want("ls -A", "")
	one.boots(serve, "2")
	s.sh("mv one gone && cp -a gone one && rm one/app.db*")
	one.boots(serve, "3")
	s.sh("test ! -e vault && mv unmounted vault")
	one.boots(serve, "4")

	// A file from the image is not taken for the data, nor overwritten.
	two.sh("sqlite3 app.db 'CREATE TABLE seed(x)'")
	two.staysDown(serve, "dumpr --force --at now --area app.db")
	two.staysDown(serve, "ctlfile up")
	two.sh("dumpr --force --at now --area app.db")
	two.boots(serve, "5")
}

func TestNewMachineTakesOverThroughS3(t *testing.T) {
	if !*soak && os.Getenv(s3test.RealServer) == "" {
		t.Skip("it waits for a lease to run out, so make soak and make apps run it")
	}
	server := s3test.Start(t)
	s := newSite(t)
	s.sh("mkdir one two && age-keygen -o key && mkfifo go")
	const serve = `auditw --follow --archive s3://backups/shop --recipient "$(age-keygen -y ../key)" --watch '*.db'`
	one, two := site{t, s.path("one")}, site{t, s.path("two")}
	one.boots(serve, "1")
	old := one.startGroup(serve + " -- sh -c 'touch ../up; read x < ../go'")
	s.until("test -e up")
	one.sh("ctlfile quiesce -- true && dumpw && ctlfile prune --keep-dumps 1")

	two.staysDown(serve, "--identity")
	server.Meddle(s3test.Down)
	two.staysDown(serve + " --identity ../key")
	server.Meddle(nil)
	two.boots(serve+" --identity ../key", "2")

	one.sh(inApp("INSERT INTO boot VALUES('too late')"))
	one.until("! ctlfile status --check")
	s.sh("echo > go")
	old.exits(0)
	if said := old.stderr.String(); !strings.Contains(said, "taken it over") {
		t.Errorf("the old machine said:\n%s", said)
	}
}

func TestServiceIsAnInit(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	unshare := "unshare --pid --fork --mount-proc --kill-child "
	if os.Getuid() != 0 {
		unshare += "--map-root-user "
	}
	if _, _, status := s.try(unshare + "true"); status != 0 {
		t.Skip("it needs a pid namespace")
	}
	s.sh("mkdir vault root && mkfifo go")
	s.script("root/app", `test $PPID = 1 || exit 1
		sqlite3 app.db 'PRAGMA journal_mode=WAL; CREATE TABLE t(v)'
		orphan=$(sh -c 'true & echo $!'); while test -e /proc/$orphan; do :; done
		trap 'put last; exit 42' TERM; touch ../ready; cat ../go & wait`)
	root := site{t, s.path("root")}
	p := root.startGroup("exec " + unshare + "auditw --follow --archive ../vault --watch '*.db' -- sh app")
	s.until("test -e ready")
	s.sh(fmt.Sprintf("kill -%d $(cat /proc/%d/task/*/children)", syscall.SIGTERM, p.cmd.Process.Pid))
	p.exits(42)
	s.want("dumpr -q --from vault --at now --to copy && sqlite3 copy/app.db 'SELECT v FROM t'", "last")
}

func TestServiceFlagsAreCheckedBeforeAnythingIsMade(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("mkdir vault && age-keygen -o vault.key")
	const serve = "auditw --follow --archive vault "
	s.fails(serve+"--set keep-for -- true", 2, "NAME=VALUE")
	s.fails(serve+"--set keep-four=1d -- true", 2, "keep-for")
	s.fails(serve+"--identity vault.key -- true", 2, "--recipient")
	s.fails(serve+"--watch '**/*.db' -- true", 2, "for each depth")
	s.fails(serve+"--watch a.db b.db -- true", 2, "quote it")
	s.fails(serve+"--user bob -- true", 2, "--user")
	s.fails(serve+"-- no-such-program", 127)
	s.fails("auditw --watch '*.db'", 2, "--follow")
	s.fails("auditw --follow --identity vault.key", 2, "--archive")
	s.want("ls -A . vault | paste -sd' ' -", ".: vault vault.key  vault:")
	s.fails(serve+"-- true", 0, "no file is under audit")
}

func TestPatternThatMissesTheDatabaseIsPointedOut(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("mkdir vault")
	if said := s.boots("auditw -q --follow --archive vault --watch '*.sqlite3'", "1"); !strings.Contains(said, "no file matches *.sqlite3") {
		t.Errorf("it said:\n%s", said)
	}
	s.fails("ctlfile status --check", 1, "ctlfile add --watch")
}

func TestTouchedFileIsNotTakenForTheDatabase(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("mkdir vault one two")
	const serve = "auditw -q --follow --archive ../vault --watch '*.db'"
	one, two := site{t, s.path("one")}, site{t, s.path("two")}
	one.boots("touch app.db && "+serve, "1")
	one.boots("rm app.db* && touch app.db && "+serve, "2")
	if said := two.boots("touch app.db && "+serve, "3"); strings.Contains(said, "ctlfile up") {
		t.Errorf("it said:\n%s", said)
	}
}

func TestCopiedVolumeStartsWhileS3TakesNoUploads(t *testing.T) {
	server := s3test.Start(t)
	s := newSite(t)
	s.sh("mkdir one")
	const serve = "auditw -q --follow --archive s3://backups/shop --watch '*.db'"
	one := site{t, s.path("one")}
	one.boots(serve, "1")
	s.sh("mv one gone && cp -a gone one")
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodPut {
			s3test.Refuse(w, r, http.StatusForbidden, "AccessDenied")
		} else {
			next.ServeHTTP(w, r)
		}
	})
	one.boots(serve, "2")
	server.Meddle(nil)
	one.boots(serve, "3")
	one.sh("ctlfile status --check")
}

func TestIdleFollowerLearnsThatItsDirectoryWasTakenOver(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("mkdir vault one two")
	const serve = "auditw --follow --archive ../vault --watch '*.db'"
	one, two := site{t, s.path("one")}, site{t, s.path("two")}
	one.boots(serve, "1")
	old := one.follow()
	two.boots(serve, "2")
	one.until("! ctlfile status --check 2> ../said && grep 'ctlfile recover --from' ../said")
	old.stop()
}

func TestServerGetsTheSignalsThatItTakesAsOrders(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("echo > f && ctlfile init f")
	for _, name := range []string{"HUP", "USR2", "ALRM", "TTIN", "TTOU"} {
		s.script("app", "trap 'exit 9' "+name+"; kill -"+name+" $PPID; while :; do :; done")
		s.fails("setsid --wait env --default-signal auditw --follow -- sh app", 9)
	}
}
