package tests

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"afterlook/tests/powercut"
)

var soak = flag.Bool("soak", false, "run the fault campaigns at full length")

// stride is how far a campaign steps through its cases: it leaves none out in a soak.
func stride(quick int) int {
	if *soak {
		return 1
	}
	return quick
}

// ordeal is a job that is struck at each of its changes to the disk in turn.
type ordeal struct {
	name  string
	setup string
	job   string
	// again is what the user does if the job did not report success. The default is the job.
	again string
	// check must succeed after that, and straight after a job that did report success.
	check string
}

const (
	twoAreas = `cp "$SEED_DB" app.db && (echo id,name; seq -f '%g,x' 300) > p.csv && ctlfile init app.db && ctlfile add --key id p.csv && dumpw`
	edit     = `sqlite3 app.db "UPDATE customer SET balance = balance + 7" && sed -i "s/^2,/2,longer /" p.csv`
	history  = twoAreas + ` && auditw --user bob -- sh -c '` + edit + `'`
	remember = ` && cp app.db want.db && cp p.csv want.csv`
	sameHere = `cmp app.db want.db && cmp p.csv want.csv`
	sameCopy = `cmp out/app.db app.db && cmp out/p.csv p.csv`
	logged   = `test "$(auditcat --format json | grep -c '"table":"customer"')" = 10`
)

var ordeals = []ordeal{
	{name: "init", setup: `cp "$SEED_DB" app.db && echo a > p.csv`, job: "ctlfile init app.db p.csv",
		again: "ctlfile status || ctlfile init app.db p.csv", check: "dumpw"},
	{name: "capture", setup: twoAreas + " && " + edit, job: "auditw --mark here", check: logged + " && auditcat --until here"},
	{name: "rotation", setup: twoAreas + " && ctlfile set segment-size=1K && " + edit, job: "auditw", check: logged},
	{name: "run", setup: twoAreas, job: `auditw --user ann -- sqlite3 app.db "UPDATE customer SET balance = 7"`, check: logged},
	{name: "add", setup: history + " && echo new > new.txt", job: "ctlfile add new.txt",
		again: "auditw && (ctlfile status | grep new.txt || ctlfile add new.txt)", check: "ctlfile status | grep new.txt"},
	{name: "dump", setup: history + " && " + edit, job: "dumpw --incremental", check: "dumpr --to out && " + sameCopy},
	{name: "restore", setup: history, job: "dumpr --to out", again: "dumpr --force --to out", check: "auditcat | applylog --to out && " + sameCopy},
	{name: "replay", setup: history + " && dumpr --to out", job: "auditcat | applylog --to out", check: sameCopy},
	{name: "rewind", setup: twoAreas + remember + " && " + edit + " && dumpw && dumpr --to out", job: "auditcat --since 1 | applylog --undo --to out",
		check: "cmp out/app.db want.db && cmp out/p.csv want.csv"},
	{name: "restore in place", setup: history + remember + " && rm app.db p.csv", job: "dumpr && auditcat | applylog",
		again: "(test -e app.db -a -e p.csv || dumpr) && auditcat | applylog", check: sameHere},
	{name: "undo in two areas", setup: twoAreas + remember + ` && auditw --user bob -- sh -c '` + edit + `'`,
		job:   "auditcat | auditfilter --user bob | applylog --undo",
		again: "applylog --resume; cmp -s p.csv want.csv || auditcat | auditfilter --user bob | applylog --undo",
		check: `cmp p.csv want.csv && test "$(sqlite3 app.db .dump)" = "$(sqlite3 want.db .dump)"`},
	{name: "prune", setup: twoAreas + " && ctlfile set segment-size=1K && for i in 1 2; do " + edit + " && dumpw; done", job: "ctlfile prune --keep-dumps 1",
		check: `test "$(ctlfile list dumps --json | jq length)" = 1`},
	{name: "repair", setup: history + remember + " && printf scribble | dd of=app.db bs=4096 seek=1 conv=notrunc", job: "dumpr --repair", check: sameHere},
	{name: "shipping", setup: twoAreas + " && mkdir vault && ctlfile archive add vault && " + edit, job: "dumpw",
		check: "dumpr --from vault --to out --until 1 && auditcat --from vault | applylog --to out && " + sameCopy},
}

var strikes = []struct {
	name  string
	fault powercut.Fault
	tears bool // of what was not synced, some survives
}{{"drop", powercut.Cut, false}, {"tear", powercut.Cut, true}, {"full", powercut.Full, false}, {"eio", powercut.EIO, false}}

// suffer runs the ordeal with one fault, and returns how many changes the job set out to make.
func (o ordeal) suffer(t *testing.T, seedDB string, fault powercut.Fault, at int, rng *rand.Rand) int {
	s, plan := newSite(t), powercut.Plan{Dir: t.TempDir(), Fault: fault, At: at}
	s.sh("SEED_DB=" + seedDB + "; " + o.setup)
	_, stderr, status := s.try("export '" + plan.Env() + "'; " + o.job)
	t.Logf("exit status %d\n%s", status, stderr)
	if fault == powercut.Cut {
		if err := plan.Lose(rng); err != nil {
			t.Fatal(err)
		}
	} else if status != 0 && !strings.Contains(stderr, "no space left") && !strings.Contains(stderr, "input/output error") {
		t.Errorf("the message does not name the cause")
	}
	if status != 0 {
		s.sh(cmp.Or(o.again, o.job))
	}
	s.sh(o.check)
	s.sh("auditw && ctlfile verify --deep")
	// Capture never recovers a WAL that a crash has left, so the application's next open does.
	s.sh("test ! -s app.db-wal || sqlite3 app.db 'PRAGMA wal_checkpoint'")
	s.rebuilds("app.db", "p.csv")
	return plan.Changes()
}

// TestFaultAtEachChange cuts the power, fills the disk and fails the device at each job's
// writes, syncs and renames: at every one in a soak, and else at a sample. It cuts the power after the end too.
func TestFaultAtEachChange(t *testing.T) {
	t.Parallel()
	seed := newSite(t)
	seed.sh("shop make app.db 100")
	for _, o := range ordeals {
		t.Run(o.name, func(t *testing.T) {
			t.Parallel()
			changes := o.suffer(t, seed.path("app.db"), powercut.Cut, 1<<30, nil)
			if changes == 0 {
				t.Fatal("no change was seen: the tools must be built with -tags faults")
			}
			// The quick stride is prime to the number of strikes, so it meets each kind.
			for n := 0; n < changes*len(strikes); n += stride(33) {
				at, strike := 1+n/len(strikes), strikes[n%len(strikes)]
				t.Run(fmt.Sprintf("%s-%d", strike.name, at), func(t *testing.T) {
					var rng *rand.Rand
					if strike.tears {
						rng = rand.New(rand.NewPCG(uint64(at), 1))
					}
					o.suffer(t, seed.path("app.db"), strike.fault, at, rng)
				})
			}
		})
	}
}

func TestFollowerLetsGoOnAFullDiskAndResumes(t *testing.T) {
	t.Parallel()
	s, plan := newSite(t).openShop("200"), powercut.Plan{Dir: t.TempDir(), Fault: powercut.Full, At: 8}
	f := s.start("env '" + plan.Env() + "' auditw -q --follow 2> said")
	s.until("sqlite3 -cmd '.timeout 60000' app.db 'UPDATE customer SET balance = balance + 1' && grep 'no space left' said")
	// Leaving WAL mode works only when no one else has the database open.
	s.until("sqlite3 app.db 'PRAGMA journal_mode=DELETE; DELETE FROM orders WHERE id = 9; PRAGMA journal_mode=WAL'")
	if err := plan.MakeRoom(); err != nil {
		t.Fatal(err)
	}
	s.until("auditcat | auditfilter --table orders --key 9 --format json | grep delete")
	f.stop()
	s.sh("ctlfile verify --deep")
	s.rebuilds("app.db")
}
