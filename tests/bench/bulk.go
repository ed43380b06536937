package main

import (
	"fmt"
	"os"
	"path/filepath"
)

// bulkRows is the number of rows that each bulk job changes, in a database of the full size.
const bulkRows = 400_000

// bulk compares a job that changes every row, and its undo, both logged, with the job in sqlite3 alone.
func (b *bench) bulk() {
	if !peer("sqlite3") {
		return
	}
	rows := min(bulkRows, max(b.size/250, 100))
	model := &site{bench: b, dir: b.dir}
	model.run("shop make bulk.db %d", rows)
	defer model.remove("bulk.db")
	for _, job := range []struct{ name, sql string }{
		{"update", "UPDATE orders SET total = total * 1.1"},
		{"delete", "DELETE FROM orders WHERE total > 0"},
		{"insert", "INSERT INTO orders SELECT NULL, customer, token, status, total, placed, detail FROM orders"},
	} {
		var alone, logged, undone, byRows []float64
		for range b.runs {
			s := &site{bench: b, dir: filepath.Join(b.dir, "bulk")}
			check(os.Mkdir(s.dir, 0o700))
			s.run("cp ../bulk.db bulk.db")
			s.run("cp bulk.db alone.db")
			s.run("ctlfile init -q bulk.db")
			s.run("sync")
			alone = append(alone, s.timed("", "sqlite3 alone.db '%s'", job.sql))
			logged = append(logged, s.timed("", "auditw -q --user ann -- sqlite3 bulk.db '%s'", job.sql))
			undone = append(undone, s.timed("", "auditcat -q | auditfilter -q --user ann | applylog -q --undo"))
			s.run("auditw -q --user bob -- sqlite3 bulk.db '%s'", job.sql)
			byRows = append(byRows, s.timed("", "auditcat -q | auditfilter -q --user bob | applylog -q --undo --rows"))
			s.remove(".")
		}
		note(fmt.Sprintf("%s of %d rows, sqlite3 alone", job.name, rows), "%.2f s", middle(alone))
		b.atMost("  logged", middle(logged)/middle(alone), 3, "x")
		b.atMost("  its undo, logged", middle(undone)/middle(alone), 5, "x")
		note("  its undo by rows, as after later commits", "%.2f x", middle(byRows)/middle(alone))
	}
}
