package main

import (
	"fmt"
	"os"
	"path/filepath"
)

// footprint measures the follower's memory: for one very large row, and for each area that has gone idle.
func (b *bench) footprint() {
	if !peer("sqlite3") {
		return
	}
	const table = "PRAGMA journal_mode=WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, v); INSERT INTO t SELECT value, value FROM generate_series(1,3000)"
	peakWith := func(areas int, statements ...string) int64 {
		own := *b
		own.peaks = map[string]peak{}
		s := &site{bench: &own, dir: filepath.Join(b.dir, "footprint")}
		check(os.MkdirAll(s.path("dbs"), 0o700))
		defer s.remove(".")
		for i := range areas {
			s.run("sqlite3 dbs/%d.db '%s'", i, table)
		}
		s.run("ctlfile init -q dbs")
		s.beside("auditw -q --follow", func() bool { return s.status().Following }, func() {
			for _, sql := range statements {
				for i := range areas {
					s.run("sqlite3 dbs/%d.db 'PRAGMA busy_timeout=10000; %s'", i, sql)
				}
				s.run("auditw -q")
			}
		})
		return own.peaks["auditw"].bytes
	}
	const small = "UPDATE t SET v = -v"
	row, areas := min(20_000_000, b.size), int(min(200, max(b.size/1_000_000, 2)))
	write := fmt.Sprintf("REPLACE INTO t VALUES(1, randomblob(%d))", row)
	base := peakWith(1, small)
	note("the follower of one small database", "%s", megabytes(base))
	b.atMost("  more for a row of "+megabytes(row), float64(peakWith(1, write, write, write, "DELETE FROM t")-base)/float64(row), 4, "x")
	note(fmt.Sprintf("  more for each of %d databases", areas), "%.0f kB", float64(peakWith(areas+1, small)-base)/float64(areas)/1e3)
}
