package main

import (
	"bytes"
	"errors"
	"os"
)

// contender is a way to back up shop.db into the output and restore it as restored/shop.db.
type contender struct {
	program, output          string
	prepare, backup, restore string
}

var (
	ours  = contender{"dumpw", "full.dump", "", "dumpw -q -o full.dump", "dumpr -q --to restored full.dump"}
	zstd  = contender{"zstd", "shop.zst", "", "zstd -q -1 -T0 shop.db -o shop.zst", "zstd -q -d shop.zst -o restored/shop.db"}
	peers = []contender{
		{"restic", "restic", "restic -q -r restic init", "restic -q -r restic backup shop.db", "restic -q -r restic restore latest --target restored"},
		// Litestream adds tables to the database that it is given.
		{"litestream", "replica", "cp shop.db lite.db", "litestream replicate -once lite.db file://./replica", "litestream restore -o restored/shop.db file://./replica"},
	}
)

var litestreamFiles = []string{"lite.db", "lite.db-wal", "lite.db-shm", ".lite.db-litestream"}

func (s *site) backUp(c contender) float64 {
	defer s.remove(litestreamFiles...)
	s.remove(c.output)
	if c.prepare != "" {
		s.timed(".", "%s", c.prepare)
	}
	return s.timed(c.output, "%s", c.backup)
}

func (s *site) backupTime(c contender) float64 {
	return s.median(func() float64 { return s.backUp(c) })
}

func (s *site) restoreTime(c contender) float64 {
	defer s.remove("restored", c.output)
	if _, err := os.Stat(s.path(c.output)); err != nil {
		s.backUp(c)
	}
	seconds := s.median(func() float64 {
		s.remove("restored")
		check(os.Mkdir(s.path("restored"), 0o700))
		return s.timed("restored", "%s", c.restore)
	})
	const summary = "shop sql %s 'SELECT count(*), sum(total), sum(length(detail)) FROM orders'"
	if c.program != "litestream" {
		s.run("cmp shop.db restored/shop.db")
	} else if !bytes.Equal(s.run(summary, "shop.db"), s.run(summary, "restored/shop.db")) {
		check(errors.New("litestream restored other orders than it was given"))
	}
	return seconds
}

func (b *bench) dump() {
	s := b.large()
	note("cp", "%.2f s, %s", s.fresh("cp shop.db copy"), megabytes(s.bytes("shop.db")))
	s.remove("copy")
	measure := func(c contender) (seconds, size float64) {
		seconds = s.backupTime(c)
		note(c.program, "%.2f s, %s", seconds, megabytes(s.bytes(c.output)))
		return seconds, float64(s.bytes(c.output))
	}
	seconds, size := measure(ours)
	if peer("zstd") {
		theirs, theirSize := measure(zstd)
		b.atMost("time, against zstd -1 -T0", seconds/theirs, 1, "x")
		b.atMost("size, against zstd -1 -T0", 100*size/theirSize, 100, "%")
	}
	for _, c := range peers {
		if peer(c.program) {
			theirs, theirSize := measure(c)
			note("against "+c.program, "%.2f x the time, %.0f %% of the size", seconds/theirs, 100*size/theirSize)
		}
	}
}

func (b *bench) restore() {
	s := b.large()
	seconds := s.restoreTime(ours)
	note("dumpr, verified", "%.2f s", seconds)
	if peer("zstd") {
		theirs := s.restoreTime(zstd)
		note("zstd", "%.2f s", theirs)
		b.atMost("time, against zstd -d", seconds/theirs, 0.8, "x")
	}
	for _, c := range peers {
		if peer(c.program) {
			theirs := s.restoreTime(c)
			note(c.program, "%.2f s; dumpr takes %.2f x that", theirs, seconds/theirs)
		}
	}
}

func (b *bench) linear() {
	compare := func(what string, measure func(*site, contender) float64) {
		small, large := b.small(), b.large()
		growth := float64(large.bytes("shop.db")) / float64(small.bytes("shop.db"))
		tenth, whole := measure(small, ours), measure(large, ours)
		note(what, "%.2f s at %s, %.2f s at %s", tenth, megabytes(small.bytes("shop.db")), whole, megabytes(large.bytes("shop.db")))
		b.atMost("time for each byte, large against small", whole/tenth/growth, 1.25, "x")
	}
	compare("dumpw", (*site).backupTime)
	compare("dumpr", (*site).restoreTime)
}
