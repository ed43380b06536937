package tests

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"afterlook/tests/powercut"
)

// The patch is one that would show if any part were made twice: its inserts leave their keys to SQLite.
const severalAreas = `{"type":"begin","user":"job","restart":"batch 1"}
{"type":"row","area":"a.db","table":"t","op":"insert","after":{"v":"new"}}
{"type":"row","area":"b.db","table":"t","op":"insert","after":{"v":"new"}}
{"type":"schema","area":"b.db","after":"ALTER TABLE t ADD w"}
{"type":"row","area":"p.csv","op":"insert","after":{"id":"2","v":"new"}}
{"type":"commit"}`

const (
	showAreas  = `sqlite3 a.db 'SELECT * FROM t' && sqlite3 b.db 'SELECT * FROM t' && cat p.csv`
	areasAsNew = "1|old\n2|new\n1|old|\n2|new|\nid,v\n1,old\n2,new"
	areasAsOld = "1|old\n1|old\nid,v\n1,old"
)

// cutApply cuts the power at one of the changes that applying the patch makes, in the live areas or in a copy.
func cutApply(t *testing.T, flags string, at int) (s site, status int) {
	s, plan := newSite(t), powercut.Plan{Dir: t.TempDir(), Fault: powercut.Cut, At: at}
	if err := os.WriteFile(s.path("patch"), []byte(severalAreas), 0o600); err != nil {
		t.Fatal(err)
	}
	s.sh(`sqlite3 b.db "CREATE TABLE t(id INTEGER PRIMARY KEY, v); INSERT INTO t(v) VALUES('old')" && cp b.db a.db && sqlite3 a.db 'PRAGMA journal_mode=WAL' && ` +
		`printf 'id,v\n1,old\n' > p.csv && ctlfile init a.db b.db && ctlfile add --key id p.csv`)
	if flags != "" {
		s.sh("dumpw && dumpr " + flags)
	}
	_, _, status = s.try("export '" + plan.Env() + "'; applylog < patch " + flags)
	var rng *rand.Rand
	if at%2 == 0 {
		rng = rand.New(rand.NewPCG(uint64(at), 1))
	}
	if err := plan.Lose(rng); err != nil {
		t.Fatal(err)
	}
	return s, status
}

func TestApplyIsAllOrNothingThroughPowerCuts(t *testing.T) {
	t.Parallel()
	for dir, flags := range map[string]string{".": "", "out": "--to out"} {
		t.Run(dir, func(t *testing.T) {
			t.Parallel()
			seen := map[string]bool{}
			for at, status := 1, 1; status != 0; at += stride(4) {
				var s site
				s, status = cutApply(t, flags, at)
				_, said, _ := s.try("applylog --resume " + flags)
				got := s.sh("cd " + dir + " && " + showAreas)
				seen[got] = true
				if got != areasAsNew && (got != areasAsOld || status == 0) {
					t.Fatalf("cut at %d:\n%s\n%s", at, said, got)
				}
				seen["completed"] = seen["completed"] || strings.Contains(said, "completed")
				if flags == "" {
					s.want(fmt.Sprintf("ctlfile restart job # cut at %d", at), map[string]string{areasAsNew: "batch 1"}[got])
				}
			}
			if !seen[areasAsOld] || !seen[areasAsNew] || !seen["completed"] {
				t.Fatalf("the cuts did not reach every outcome: %v", seen)
			}
		})
	}
}

// halfApplied returns a database in which a.db has the patch and p.csv does not.
func halfApplied(t *testing.T) site {
	for at := 1; ; at += 3 {
		s, status := cutApply(t, "", at)
		if s.sh("sqlite3 a.db 'SELECT count(*) FROM t'") == "2" {
			return s
		} else if status == 0 {
			t.Fatal("the patch was not applied")
		}
	}
}

func TestInterruptedApplyIsReportedAndCompleted(t *testing.T) {
	t.Parallel()
	s := halfApplied(t)
	for _, line := range []string{"auditw", "dumpw", "! ctlfile status --check", "! ctlfile restart job", "! applylog --dry-run < patch"} {
		s.sh("(" + line + ") 2>&1 | grep 'applylog --resume'")
	}
	s.sh("echo 2,mine >> p.csv")
	s.fails("applylog --resume", 3, "--resume --on-conflict skip")
	s.sh("sed -i /mine/d p.csv && applylog < patch") // the same stream again completes it, and is not made twice
	s.want(showAreas, areasAsNew)
	s.want("ctlfile restart job", "batch 1")
	s.rebuilds("a.db", "b.db", "p.csv")
}

func TestExampleJobResumesWhereItStopped(t *testing.T) {
	t.Parallel()
	job, err := os.ReadFile("../examples/import.sh")
	s := newSite(t)
	if err != nil || os.WriteFile(s.path("import.sh"), job, 0o700) != nil {
		t.Fatal(err)
	}
	s.sh(`sqlite3 app.db "CREATE TABLE imported(line CHECK(line <> 'bad'))" && ctlfile init app.db && printf '%s\n' a '' "b'\"" d bad f > lines`)
	s.fails("./import.sh app.db lines 2", 3)
	s.want("ctlfile restart import", "4")
	s.sh("auditcat --since 1 | applylog --undo")
	s.want("ctlfile restart import", "2")
	s.want("sed -i s/bad/e/ lines && ./import.sh app.db lines 2", "6 lines are in")
	s.sh("./import.sh app.db lines 2 && sqlite3 app.db 'SELECT line FROM imported' | cmp - lines")
}
