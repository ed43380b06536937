package tests

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// victims are shell lines to kill.
var victims = []string{
	"auditw -q --follow",
	"auditw -q --mark m",
	"auditw -q --user job -- shop load app.db 40",
	"dumpw -q",
	"dumpw -q --incremental",
	"dumpr -q --force --to scratch",
	"auditcat -q --for standby | applylog -q --to standby",
	"auditcat -q --last 20 | auditfilter -q --table orders --op insert | applylog -q --undo --on-conflict skip",
	"ctlfile verify -q",
	"ctlfile archive sync -q",
	"shop load app.db 100000",
}

// TestKillsUnderLoad sends SIGKILL to each tool, and to the application, at
// random moments. The moments are measured in another writer's commits.
func TestKillsUnderLoad(t *testing.T) {
	t.Parallel()
	rounds, kills := 1, 2*len(victims)
	if *soak {
		rounds, kills = 10, 100
	}
	for round := range rounds {
		rng := rand.New(rand.NewPCG(uint64(round), 7))
		s := newSite(t).openShop("3000")
		s.sh("ctlfile set segment-size=64K sync-interval=10ms && mkdir vault && ctlfile archive add vault && dumpr --to standby")
		clock := s.connect("app.db")
		var follower *process
		for killed, turn := 0, 0; killed < kills; turn++ {
			line := victims[turn%len(victims)]
			if turn%len(victims) == 1 && rng.IntN(2) == 0 {
				follower = s.follow()
			} else if turn%len(victims) == 0 && follower != nil {
				follower.kill()
				follower = nil
			}
			victim := s.startGroup(line)
			for range rng.IntN(1 << rng.IntN(9)) {
				clock.do(fmt.Sprintf("UPDATE customer SET balance = balance + 1 WHERE id = %d", 1+rng.IntN(300)))
			}
			victim.kill()
			if victim.wait() < 0 {
				killed++
			} else if status := victim.wait(); status != 0 && status != 5 {
				t.Fatalf("%s: exit status %d\n%s", line, status, &victim.stderr)
			}
			if strings.Contains(victim.stderr.String(), "goroutine ") {
				t.Fatalf("%s: panic\n%s", line, &victim.stderr)
			}
		}
		clock.close()
		if follower != nil {
			follower.stop()
		}
		s.sh("applylog --resume; sqlite3 app.db 'PRAGMA wal_checkpoint' && auditw && ctlfile verify --deep")
		s.rebuilds("app.db")
		s.sh("auditcat --for standby | applylog --to standby && cmp app.db standby/app.db")
		s.sh("dumpr --from vault --to far --until 0 && auditcat --from vault | applylog --to far && cmp app.db far/app.db")
		s.sh(`dumpr --to rows --until 0 && auditcat | applylog --rows --to rows && cmp <(sqlite3 app.db .dump) <(sqlite3 rows/app.db .dump)`)
		t.Logf("round %d: %d kills", round, kills)
	}
}

// TestDatabasePastTheLockPage crosses 1 GiB, where SQLite leaves a page unused.
func TestDatabasePastTheLockPage(t *testing.T) {
	if !*soak {
		t.Skip("it writes several gigabytes; make soak runs it")
	}
	s := newSite(t)
	const fill = "INSERT INTO t(b) SELECT zeroblob(100000) FROM generate_series(1, %d);"
	s.sh("sqlite3 app.db 'CREATE TABLE t(id INTEGER PRIMARY KEY, b);" + fmt.Sprintf(fill, 10600) + "PRAGMA journal_mode=WAL' && ctlfile init app.db && dumpw")
	s.sh("auditw --user ann -- sqlite3 app.db '" + fmt.Sprintf(fill, 300) + "DELETE FROM t WHERE id > 10650'")
	s.want(`auditcat --format json | jq -r 'select(.type == "row" or .type == "gap") | .op' | uniq -c | xargs`, "300 insert 250 delete")
	s.sh("test $(stat -c %s app.db) -gt 1073745920")
	s.rebuilds("app.db")
}
