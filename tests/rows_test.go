package tests

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"afterlook/formats/record"
)

var firstSeed = flag.Uint64("first-seed", 0, "where the random histories start")

// randomDB is a database with a random past. Its states are indexed by serial.
type randomDB struct {
	site
	author
	states  []*snapshot
	scripts []string // what led to each
}

// eachSeed runs a test on a few random databases, or on many in a soak.
func eachSeed(t *testing.T, few, many uint64, test func(h *randomDB, seed uint64)) {
	if *soak {
		few = many
	}
	for seed := *firstSeed; seed < *firstSeed+few; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			h := &randomDB{site: newSite(t), author: author{Rand: rand.New(rand.NewPCG(seed, 3))}}
			t.Cleanup(h.explain)
			test(h, seed)
		})
	}
}

// TestRandomHistories has the sqlite3 shell make random schemas and changes, and holds the tools to what SELECT says of each commit.
func TestRandomHistories(t *testing.T) {
	eachSeed(t, 3, 40, func(h *randomDB, seed uint64) {
		h.live(24, seed%3 != 2)
		logged := h.transactions("auditcat")
		if len(logged) != h.head() {
			h.Fatalf("%d commits were logged as %d transactions", h.head(), len(logged))
		}
		for before, records := range logged {
			h.must(fmt.Sprint("serial ", before+1), h.leads(before, records))
		}
		h.eachSerialRebuilds()
		h.rowsReplay()
		h.undoThenRedo()
		h.undoOneThenRedo()
		h.sh("ctlfile verify -q")
	})
}

// TestRandomBareWALs reads such histories from the WAL alone, and again after a checkpoint has overwritten some before-images.
func TestRandomBareWALs(t *testing.T) {
	eachSeed(t, 2, 40, func(h *randomDB, _ uint64) {
		h.run(h.pragmas() + "CREATE TABLE fired(k); PRAGMA journal_mode=WAL;")
		for range 10 {
			h.run(h.transaction())
		}
		h.states, h.scripts = h.states[h.head():], h.scripts[h.head():]
		holder, reader, readFrom := h.connect("app.db"), h.connect("app.db"), h.IntN(20)
		holder.do("SELECT count(*) FROM fired") // so that no close is the last
		for n := range 14 {
			if script := h.transaction(); !strings.Contains(script, "wal_checkpoint") {
				h.run(script)
			}
			if n == readFrom {
				reader.do("BEGIN; SELECT count(*) FROM fired")
			}
		}
		whole, serial := h.transactions("auditcat app.db-wal"), 0
		for n, records := range whole {
			// A commit that changes no row may or may not have changed a byte.
			for len(records) > 0 && h.leads(serial, nil) == nil {
				serial++
			}
			if len(records) > 0 {
				h.must(fmt.Sprint("commit ", n+1), h.leads(serial, records))
				serial++
			}
		}
		h.must("after the last commit", h.states[serial].replica().differenceFrom(h.state))

		holder.do("PRAGMA wal_checkpoint(PASSIVE)")
		late := h.transactions("auditcat app.db-wal")
		if len(late) != len(whole) {
			h.Fatalf("%d commits after the checkpoint, and %d before", len(late), len(whole))
		}
		for n, records := range late {
			h.checkPart(n, records, whole[n])
		}
	})
}

// checkPart holds what is left of commit n after a checkpoint to what was read of it before.
func (h *randomDB) checkPart(n int, records, whole []record.Record) {
	known := slices.DeleteFunc(slices.Clone(records), func(r record.Record) bool { return r.Type == record.TypeGap })
	if len(known) == len(records) && len(known) != len(whole) {
		h.Fatalf("commit %d has %d records of %d, and no gap", n+1, len(known), len(whole))
	}
	if len(known) < len(records) && slices.ContainsFunc(whole, func(w record.Record) bool { return w.Op == record.Alter }) {
		return // without a table's old rows, its rebuild is told as a drop and a create
	}
	for _, r := range known {
		if !slices.ContainsFunc(whole, func(w record.Record) bool { return reflect.DeepEqual(r, w) }) {
			h.Fatalf("commit %d gained a record: %s %s of %q %q", n+1, r.Type, r.Op, r.Table, spellKey(r.Key))
		}
	}
}

func (h *randomDB) explain() {
	if h.Failed() {
		for serial, script := range h.scripts {
			h.Logf("serial %d:\n%s", serial, script)
		}
	}
}

func (h *randomDB) must(what string, err error) {
	h.Helper()
	if err != nil {
		h.Fatalf("%s: %v", what, err)
	}
}

// run has the shell run a script, and keeps the state that it leaves if that is a new one.
func (h *randomDB) run(script string) {
	cmd := h.command("exec sqlite3 app.db")
	cmd.Stdin = strings.NewReader(".timeout 60000\nPRAGMA synchronous=OFF; PRAGMA wal_autocheckpoint=0;\n" + script)
	_, _ = cmd.CombinedOutput() // a statement may be refused
	h.scripts = append(h.scripts, script)
	if state := h.snapshot("app.db"); h.state == nil || !bytes.Equal(state.image, h.state.image) {
		h.state, h.states = state, append(h.states, state)
	} else {
		h.scripts = h.scripts[:len(h.states)]
	}
}

// live makes the history: in WAL mode under a follower, or else with a rollback journal, logged after each commit.
func (h *randomDB) live(transactions int, wal bool) {
	start := h.pragmas() + "CREATE TABLE fired(k);"
	if wal {
		start += "PRAGMA journal_mode=WAL;"
	}
	h.run(start)
	h.sh("ctlfile init app.db && dumpw")
	if wal {
		defer h.follow().stop()
	}
	for range transactions {
		h.run(h.transaction())
		if !wal {
			h.sh("auditw")
		}
	}
	if len(h.states) < transactions/3 {
		h.Fatalf("only %d transactions changed anything", len(h.states)-1)
	}
}

func (h *randomDB) head() int { return len(h.states) - 1 }

// transactions returns the row, schema and gap records of each transaction in a command's output.
func (h *randomDB) transactions(line string) (all [][]record.Record) {
	h.sh(line + " > stream")
	stream, err := os.ReadFile(h.path("stream"))
	h.must(line, err)
	in, err := record.NewReader(bytes.NewReader(stream))
	h.must(line, err)
	for raw, err := in.Next(); !errors.Is(err, io.EOF); raw, err = in.Next() {
		var rec record.Record
		h.must(line, err)
		h.must(line, raw.Clone().Decode(&rec))
		if rec.Type == record.TypeBegin {
			all = append(all, nil)
		} else if rec.Type.IsChange() && rec.Type != record.TypePage {
			all[len(all)-1] = append(all[len(all)-1], rec)
		}
	}
	return all
}

// leads returns an error unless the records turn the state at a serial into the next.
func (h *randomDB) leads(serial int, records []record.Record) error {
	if serial == h.head() {
		return errors.New("it was never committed")
	}
	known := h.states[serial].replica()
	for i := range records {
		if err := known.take(&records[i]); err != nil {
			return err
		}
	}
	return known.differenceFrom(h.states[serial+1])
}

func (h *randomDB) eachSerialRebuilds() {
	check := func(line string, serial int) {
		h.sh(line)
		if image, _ := os.ReadFile(h.path("pages/app.db")); !bytes.Equal(image, h.states[serial].image) {
			h.Fatalf("%s does not give the bytes of serial %d", line, serial)
		}
	}
	check("dumpr --to pages", 0)
	for serial := 1; serial <= h.head(); serial++ {
		check(fmt.Sprintf("auditcat --until %d | applylog --to pages", serial), serial)
	}
	back := h.IntN(h.head())
	check(fmt.Sprintf("auditcat --since %d | applylog --undo --to pages", back), back)
}

// holds checks that a file has the schema and rows of a serial. Sequences are left out, because an undo never lowers them.
func (h *randomDB) holds(file string, serial int, after string) {
	h.Helper()
	want := *h.states[serial]
	want.tables = maps.Clone(want.tables)
	delete(want.tables, "sqlite_sequence")
	h.must(fmt.Sprintf("after %s, %s is not as at serial %d", after, file, serial), h.snapshot(file).replica().differenceFrom(&want))
}

func (h *randomDB) gives(line, file string, serial int) {
	h.Helper()
	h.sh(line)
	h.holds(file, serial, line)
}

func (h *randomDB) rowsReplay() {
	h.sh("dumpr --to rows --until 0")
	h.gives(fmt.Sprintf("auditcat --until %d | applylog --rows --to rows", h.head()), "rows/app.db", h.head())
}

// serial returns the trail's last.
func (h *randomDB) serial() string { return h.sh("ctlfile status --json | jq .serial") }

func (h *randomDB) undoThenRedo() {
	since := oneOf(&h.author, 0, h.IntN(h.head()), h.IntN(h.head()))
	h.gives(fmt.Sprintf("auditcat --since %d | applylog --undo", since), "app.db", since)
	if h.IntN(2) == 0 {
		h.gives(fmt.Sprintf("auditcat --since %d | applylog --undo", h.head()), "app.db", h.head())
	} else {
		h.gives(fmt.Sprintf("auditcat --since %d --until %d | applylog --again", since, h.head()), "app.db", h.head())
	}
}

// undoOneThenRedo takes single transactions out of the middle. Each either conflicts and changes nothing, or can be put back.
func (h *randomDB) undoOneThenRedo() {
	for range 3 {
		since := h.serial()
		line := fmt.Sprintf("auditcat --until %d | auditfilter --serial %d %s | applylog --undo", h.head(), 1+h.IntN(h.head()), oneOf(&h.author, "", "--with-dependents"))
		switch _, stderr, status := h.try(line); status {
		case 0:
			h.snapshot("app.db")
			h.gives(fmt.Sprintf("auditcat --since %s | applylog --undo # of %s", since, line), "app.db", h.head())
		case 3:
			h.holds("app.db", h.head(), line)
		default:
			h.Fatalf("%s: exit status %d\n%s", line, status, stderr)
		}
	}
}
