package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// past measures questions about the past. Its targets are set for -size 350MB -txns 35000, which gives a trail of 105,000 transactions.
func (b *bench) past() {
	s := b.large()
	s.loaded()
	head := s.status().Serial
	defer s.remove("copy")
	first := s.firstDump()

	tools := s.median(func() float64 {
		s.remove("copy")
		return s.timed("", "%sdumpr -q --to copy %s", baselineTools(), first) + s.timed("copy", "%[1]sauditcat -q | %[1]sapplylog -q --to copy", baselineTools())
	})
	restore := s.fresh(fmt.Sprintf("dumpr -q --at %d --to copy %s", head, first))
	s.run("shop sql shop.db 'PRAGMA wal_checkpoint'")
	s.run("cmp shop.db copy/shop.db")
	note("dumpr --at", "%.2f s; dumpr, then auditcat | applylog, %.2f s", restore, tools)
	b.atMost("time, against the three tools", 100*restore/tools, 60, "%")

	back := head - min(1000, head/2)
	restore = s.fresh(fmt.Sprintf("dumpr -q --at %d --to copy %s", back, first))
	const lookup = "'SELECT id, status FROM orders WHERE id = 7'"
	seconds := s.median(func() float64 { return s.timed("", "auditsql -q --at %d %s", back, lookup) })
	got, want := s.run("auditsql -q --format csv --at %d %s", back, lookup), s.run("shop sql copy/shop.db %s", lookup)
	if !bytes.HasSuffix(got, bytes.ReplaceAll(want, []byte("|"), []byte(","))) {
		check(errors.New("auditsql and the restored copy give different rows"))
	}
	note("a row, 1,000 commits back", "%.0f ms; a restore of that point, %.2f s", 1e3*seconds, restore)
	b.atMost("time, against the restore", 100*seconds/restore, 5, "%")

	small := b.small()
	small.loaded()
	_, tenth := small.rowHistory()
	cold, warm := s.rowHistory()
	note("one row's history", "%.0f ms; %.0f ms on a tenth of the trail; %.2f s the first time, to write the index", 1e3*warm, 1e3*tenth, cold)
	b.atMost("time, large against small", warm/tenth, 2, "x")
	if peer("zstd") {
		theirs := s.median(func() float64 { return s.timed("", "zstd -q -dc -r .afterlook/trail > %s", os.DevNull) })
		b.atMost("time, against zstd -dc", 100*warm/theirs, 20, "%")
	}
}

// firstDump is the one from before the loads, whatever later ones other measurements have written.
func (s *site) firstDump() string {
	dumps, err := filepath.Glob(s.path(".afterlook/dumps/*"))
	check(err)
	return dumps[0]
}

// rowHistory times the history of an order that the load inserted, without the index and then with it.
func (s *site) rowHistory() (cold, warm float64) {
	var id int
	if _, err := fmt.Sscan(string(s.run("shop sql shop.db 'SELECT max(id) - %d FROM orders'", s.txns/2)), &id); err != nil {
		check(err)
	}
	line := fmt.Sprintf(`auditsql -q 'SELECT serial, op, after FROM trail.changes WHERE tbl = 'orders' AND key = json_object('id', %d)'`, id)
	s.remove(".afterlook/index")
	cold = s.timed("", "%s", line)
	if !strings.Contains(string(s.run("%s", line)), "insert") {
		check(errors.New("an order's history lacks its insert"))
	}
	return cold, s.median(func() float64 { return s.timed("", "%s", line) })
}
