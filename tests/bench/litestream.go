package main

import (
	"fmt"
	"strings"
	"time"

	"afterlook/examples/shop/workload"
)

// litestream runs the loads again under Litestream, and compares the rebuilds that follow.
// Each load waits for the replica to stop growing, so that Litestream is not charged for its snapshots at start-up.
func (b *bench) litestream() {
	if !peer("litestream") {
		return
	}
	s := b.large()
	s.loaded()
	defer s.remove(append(litestreamFiles, "replica", "alone.db", "copy")...)
	s.remove("replica")
	s.timed("lite.db", "cp shop.db lite.db")
	s.timed("alone.db", "cp shop.db alone.db")
	s.run("litestream replicate -once -force-snapshot lite.db file://./replica")
	var alone, replicated []float64
	var grew int64
	for range s.runs {
		alone = append(alone, s.load("", "alone.db", s.txns).PerSecond)
		size, changed := s.bytes("replica"), time.Now()
		settled := func() bool {
			if now := s.bytes("replica"); now != size {
				size, changed = now, time.Now()
			}
			return time.Since(changed) > 3*time.Second
		}
		var report workload.Report
		var err error
		s.beside("litestream replicate lite.db file://./replica", settled, func() { report, err = s.tryLoad("", "lite.db", s.txns) })
		if err != nil { // Litestream can hold the write lock for longer than the application waits
			note("litestream", "a load is left out: %s", strings.Join(strings.Fields(err.Error()), " "))
			continue
		}
		replicated, grew = append(replicated, report.PerSecond), grew+s.bytes("replica")-size
	}
	if len(replicated) > 0 {
		note("litestream", "%.0f %% of the rate alone; its replica grew %.1f kB a transaction",
			100*middle(replicated)/middle(alone), float64(grew)/1e3/float64(len(replicated)*s.txns))
	}
	mine := s.fresh(fmt.Sprintf("dumpr -q --at %d --to copy %s", s.status().Serial, s.firstDump()))
	theirs := s.fresh("litestream restore -o copy file://./replica")
	note("a rebuild to the head", "%.2f s with dumpr --at, %.2f s with litestream restore", mine, theirs)
	b.atLeast("speed, against Litestream", theirs/mine, 2.5, "x")
}
