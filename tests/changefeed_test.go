package tests

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestKilledConsumerLosesAndDoublesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	if out, err := exec.Command("go", "build", "-trimpath", "-o", s.dir+"/", "../formats/examples/changefeed").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	s.sh(inApp("PRAGMA journal_mode=WAL; CREATE TABLE n(id INTEGER PRIMARY KEY, v); INSERT INTO n VALUES(1,0),(2,0)") + " && ctlfile init app.db && dumpw")
	const rounds, each = 4, 5
	count := "auditw -q --user ann -- " + inApp(strings.Repeat("UPDATE n SET v = v + 1; ", each))
	s.sh(count)
	for round := 1; round <= rounds; round++ {
		consumer := s.startGroup("./changefeed feed")
		s.until(fmt.Sprintf(`grep -q '"cursor":"%d@' feed`, round*each))
		job := s.start(count)
		if round%2 == 0 { // otherwise it is killed at whatever it is doing
			job.wait()
			s.until(fmt.Sprintf(`grep -q '"cursor":"%d@' feed`, (round+1)*each))
		}
		consumer.kill()
		job.wait()
		s.sh(fmt.Sprintf("truncate -s -%d feed", round*90)) // as a power cut would
	}
	consumer := s.startGroup("./changefeed feed")
	s.until(fmt.Sprintf(`grep -q '"cursor":"%d@[0-9a-f]*"}$' feed`, (rounds+1)*each))
	consumer.kill()

	feed, err := os.ReadFile(s.path("feed"))
	if err != nil {
		t.Fatal(err)
	}
	rows := map[int]int{}
	for line := range strings.Lines(string(feed)) {
		var rec struct {
			Type, Op      string
			Before, After json.RawMessage
		}
		var before, after struct{ ID, V int }
		if err := json.Unmarshal([]byte(line), &rec); err != nil || rec.Type != "row" {
			continue
		}
		_, _ = json.Unmarshal(rec.Before, &before), json.Unmarshal(rec.After, &after) // a row of the snapshot has no before
		if held, known := rows[after.ID]; known != (rec.Op == "update") || held != before.V {
			t.Fatalf("%s does not follow from %v in\n%s", line, rows, feed)
		}
		rows[after.ID] = after.V
	}
	if want := (rounds + 1) * each; len(rows) != 2 || rows[1] != want || rows[2] != want {
		t.Errorf("the feed ends with %v, want %d in both", rows, want)
	}
}
