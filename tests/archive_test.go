package tests

import (
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"afterlook/internal/base/disk"
	"afterlook/internal/store/archive/s3test"
	"afterlook/tests/powercut"
)

func insertIntoApp(value string) string {
	return " " + inApp("INSERT INTO t VALUES ("+value+")")
}

// TestLostMachineThroughS3 follows a database into an encrypted bucket, through an outage, and carries on from the bucket alone.
func TestLostMachineThroughS3(t *testing.T) {
	server := s3test.Start(t)
	s := newSite(t)
	const from = " --from s3://backups/shop --identity ../key "
	insert := func(value string) string { return insertIntoApp("'" + value + "'") }
	var parts atomic.Int32
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Query().Has("partNumber") {
			parts.Add(1)
		}
		next.ServeHTTP(w, r)
	})
	s.sh(`age-keygen -o key && mkdir site`)
	machine := site{t, s.path("site")}
	machine.sh(`sqlite3 app.db "PRAGMA journal_mode=WAL; CREATE TABLE t(v); CREATE TABLE big AS SELECT randomblob(9000000)" &&
		ctlfile init app.db && ctlfile archive add s3://backups/shop/ --recipient "$(age-keygen -y ../key)" && dumpw`)
	if parts.Load() < 2 {
		t.Errorf("the dump went in %d parts", parts.Load())
	}

	follower := machine.follow()
	machine.sh(insert("before"))
	machine.until("auditcat" + from + `--format json | grep '"v":"before"'`)

	server.Meddle(s3test.Down)
	machine.sh(insert("during"))
	machine.until("ctlfile archive list --json | jq -e '.[0] | .serials_behind == 1 and .error != null'")
	machine.sh("ctlfile status 2>&1 | grep 'Service Unavailable'")
	server.Meddle(nil)
	machine.until("ctlfile archive list --json | jq -e '.[0] | .serial == 2 and .error == null'")

	// A segment is healed under the follower, which goes on appending to it.
	machine.sh("printf damaged | dd of=.afterlook/trail/000000000001.seg bs=1 seek=200 conv=notrunc && ctlfile heal --identity ../key &&" + insert("after"))
	machine.until("ctlfile archive list --json | jq -e '.[0].serial == 3'")
	follower.stop()
	s.sh("ctlfile -C site verify && sqlite3 site/app.db 'PRAGMA wal_checkpoint(TRUNCATE)' && mv site old && mkdir site")

	// The new machine has another name for the server.
	t.Setenv("AWS_ENDPOINT_URL", strings.Replace(server.URL, "127.0.0.1", "localhost", 1))
	machine.fails("dumpr --from s3://backups/shop --to ../nokey", 1, "--identity")
	machine.sh("dumpr" + from + "--to ../copy && auditcat" + from + "| applylog --to ../copy && cmp ../copy/app.db ../old/app.db")
	machine.sh("ctlfile recover" + from + "&& dumpr && auditcat | applylog && cmp app.db ../old/app.db && auditw --user carol --" + insert("anew"))
	machine.want("ctlfile archive list --json | jq length", "1")
	s.fails("cd old && auditw --user bob --"+insert("fork"), 1, "taken it over")
	s.want("cd copy && auditcat"+from+"| applylog --to . && sqlite3 app.db 'SELECT group_concat(v) FROM t'", "before,during,after,anew")
}

func TestCaptureGoesOnWhileS3Hangs(t *testing.T) {
	server := s3test.Start(t)
	s := newSite(t)
	s.sh(`sqlite3 app.db "PRAGMA journal_mode=WAL; CREATE TABLE t(v)" && ctlfile init app.db && ctlfile archive add s3://backups`)
	follower := s.follow()
	reached, over := make(chan struct{}, 1), make(chan struct{})
	server.Meddle(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		select {
		case reached <- struct{}{}:
		default:
		}
		select {
		case <-over:
		case <-t.Context().Done():
		}
		s3test.Refuse(w, r, http.StatusForbidden, "AccessDenied")
	})
	s.sh(insertIntoApp("1"))
	<-reached
	s.sh(insertIntoApp("2") + " &&" + insertIntoApp("3"))
	s.until("ctlfile status --json | jq -e '.serial == 3'")
	close(over)
	follower.stop()
	if !strings.Contains(follower.stderr.String(), "ctlfile archive sync") {
		t.Errorf("the follower stopped with no word of what is left to ship:\n%s", &follower.stderr)
	}
	s.begins(".merged", "false false false")
	server.Meddle(nil)
	s.sh("ctlfile archive sync && cmp <(auditcat) <(auditcat --from s3://backups)")
}

// TestMergeSurvivesEachCut stops a merge at each of its changes to the disk, by a kill or a power cut, and in a soak by each.
// The archive alone must then still hold every commit.
func TestMergeSurvivesEachCut(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh("echo 0 > notes && ctlfile init notes && ctlfile archive add vault")
	// While another process seems to be merging, the objects pile up.
	lock, err := disk.TakeLock(s.path(s.sh("ls .afterlook/archives/*-trail | sed s/trail$/merge.lock/")), disk.Exclusive, 0)
	if err != nil {
		t.Fatal(err)
	}
	s.sh("for i in 1 2 3; do echo $i >> notes && auditw; done && ctlfile set segment-size=1K && echo 4 >> notes && auditw && auditcat > all && mv vault unmerged")
	lock.Release()
	for at, cut := 1, true; cut; at++ {
		for i, loss := range []string{"kill", "unsynced", "torn"} {
			if !*soak && i != at%3 {
				continue
			}
			plan := powercut.Plan{Dir: t.TempDir(), Fault: powercut.Cut, At: at}
			_, _, status := s.try("rm -rf vault && cp -a unmerged vault && env '" + plan.Env() + "' ctlfile archive sync")
			if cut = status != 0; at == 1 && !cut {
				t.Fatal("there was nothing to merge")
			}
			switch loss {
			case "unsynced":
				err = plan.Lose(nil)
			case "torn":
				err = plan.Lose(rand.New(rand.NewPCG(uint64(at), 1)))
			}
			if err != nil {
				t.Fatal(err)
			}
			t.Logf("%s at change %d", loss, at)
			s.sh(`auditcat --from vault | cmp - all && ctlfile archive sync && cat vault/trail/* | cmp - <(cat .afterlook/trail/*) &&
				test "$(ls vault/trail | wc -l)" = "$(ls .afterlook/trail | wc -l)"`)
		}
	}
}
