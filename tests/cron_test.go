package tests

import (
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestCrontabJobsAreSilentWhenAllIsWell(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("50")
	crontab, err := os.ReadFile(example(t, "crontab"))
	if err != nil {
		t.Fatal(err)
	}
	env := "cd / && export AFTERLOOK_ROOT='" + s.dir + "' BACKUP='" + example(t, "backup.sh") + "' METRICS='" + s.path("shop.prom") + "'; "
	for line := range strings.Lines(string(crontab)) {
		if _, job, found := strings.Cut(line, "\t"); found {
			s.sh("shop load app.db 2 $RANDOM")
			s.want(env+"exec 2>&1; "+job, "")
		}
	}
	s.want(`ctlfile list dumps --json | jq -r '.[].kind' | paste -sd' ' -`, "full incremental full")
	s.sh(`grep '^afterlook_healthy.* 1$' shop.prom`)
}

func TestBackupScriptPrunesOnlyWhenAllIsWell(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("50")
	backup, dumps := "sh '"+example(t, "backup.sh")+"' ", "ls .afterlook/dumps | wc -l | tr -d ' '"
	s.fails(backup+"weekly", 2, "usage")
	s.fails(backup+"full", 2, "--keep-dumps")
	s.want(backup+"full --keep-dumps 1 2>&1 && "+dumps, "1")
	s.sh("printf XXXX | dd of=$(echo .afterlook/dumps/*) bs=1 seek=5000 conv=notrunc")
	s.fails(backup+"incremental", 4, "-full-", "exit status 4 from: ctlfile -q verify")
	s.fails(backup+"full --keep-dumps 1", 4, "nothing was pruned")
	s.want(dumps, "3")
}

func TestPruneGivesWayToARestore(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("3000")
	s.sh("sqlite3 app.db 'DELETE FROM orders WHERE id = 1' && dumpw && mkfifo out")
	// The restore stalls on a pipe that is not read beyond its first line.
	restore := s.startGroup("dumpr --until 0 --records --format json | { read -r _ && touch begun && read -r _ < out && tail -n 1 > last; }")
	s.until("test -e begun")
	s.fails("ctlfile prune --keep-dumps 1", 5, "nothing was pruned", "restore")
	s.sh("echo > out")
	if status := restore.wait(); status != 0 {
		t.Fatalf("exit status %d\n%s", status, &restore.stderr)
	}
	s.want("jq -r .type last", "end")
	s.want("ctlfile -q prune --keep-dumps 1 && ctlfile list dumps --json | jq length", "1")
}

func TestInterruptedVerifyLeavesNoCopyOfTheData(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("50")
	// A shadow that is a named pipe stalls the check just after the rebuild.
	s.sh("mkdir scratch && rm .afterlook/shadow/app.db && mkfifo .afterlook/shadow/app.db")
	verify := s.start("env TMPDIR=scratch ctlfile verify --deep > said")
	s.until("grep ^rebuilt said && test -s scratch/*/0")
	verify.signal(syscall.SIGTERM)
	if status := verify.wait(); status == 0 {
		t.Fatal("an interrupted verify exited 0")
	}
	s.want("ls -A scratch", "")
}
