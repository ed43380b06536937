package main

import (
	"fmt"
	"os"
	"time"

	"afterlook/formats/record"
)

// answer is the number of transactions in the work whose cost must not follow the size of what is around it.
const answer = 500

// flat compares the same work on the small site and on the large one, which has ten times the rows and the trail.
func (b *bench) flat(what string, measure func(*site) float64) {
	var seconds [2]float64
	for i, s := range []*site{b.small(), b.large()} {
		s.loaded()
		seconds[i] = measure(s)
	}
	note(what, "%.3f s small, %.3f s large", seconds[0], seconds[1])
	b.atMost("time, at ten times the size", seconds[1]/seconds[0], 2, "x")
}

func (s *site) change() { s.load("auditw -q --user ann --", "shop.db", answer) }

func (b *bench) recent() {
	b.flat("auditcat --since TIME", func(s *site) float64 {
		since := record.FormatTime(time.Now())
		s.change()
		return s.median(func() float64 { return s.timed("", "auditcat -q --since %s > %s", since, os.DevNull) })
	})
}

func (b *bench) idle() {
	b.flat("auditw, with nothing changed", func(s *site) float64 {
		s.run("auditw -q")
		return s.median(func() float64 { return s.timed("", "auditw -q") })
	})
}

func (b *bench) incremental() {
	b.flat("dumpw --incremental", func(s *site) float64 {
		s.run("dumpw -q")
		return s.median(func() float64 {
			s.change()
			return s.timed("", "dumpw -q --incremental")
		})
	})
}

// memory gives each tool its heaviest work, for the table of peaks.
func (b *bench) memory() {
	s := b.large()
	s.loaded()
	defer s.remove("copy")
	for _, line := range []string{
		"dumpw -q",
		"dumpr -q --to copy --until 0",
		"auditcat -q | applylog -q --to copy",
		"auditcat -q --reverse | applylog -q --undo --to copy",
		"dumpr -q --at now --force --to copy",
		"auditsql -q --at 1 'SELECT status, count(*) FROM (SELECT * FROM orders EXCEPT SELECT * FROM now.orders) GROUP BY 1'",
		"auditsql -q 'SELECT tbl, count(DISTINCT after) FROM trail.changes GROUP BY 1'",
		"auditcat -q --summary",
		"dumpr -q --records | auditfilter -q --table customer --format json",
		"ctlfile verify -q --deep",
		"ctlfile inspect shop.db",
		"auditw -q --user eve -- shop sql shop.db 'UPDATE customer SET balance = balance + 1'",
		"auditcat -q | auditfilter -q --user eve --with-dependents | applylog -q --undo",
	} {
		fmt.Printf("  %7.2f s  %s\n", s.timed("", "%s > %s", line, os.DevNull), line)
	}
}
