package main

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"afterlook/formats/control"
)

var tenantCount = flag.Int("tenants", 1000, "databases in the tenants measurement; try 10000 too")

// tenantSite makes a site of small WAL databases, which is not audited yet.
func (b *bench) tenantSite(count int) *site {
	s := &site{bench: b, dir: filepath.Join(b.dir, fmt.Sprint("tenants-", count))}
	check(os.MkdirAll(s.path("t"), 0o700))
	s.run("shop make model.db 1")
	s.run("shop sql model.db 'CREATE TABLE note(id INTEGER PRIMARY KEY, body)'")
	model, err := os.ReadFile(s.path("model.db"))
	check(err)
	for i := range count {
		check(os.WriteFile(s.path(fmt.Sprintf("t/%d.db", i)), model, 0o600))
	}
	return s
}

// tenants measures a root of many databases, beside one of a tenth as many.
func (b *bench) tenants() {
	count := max(*tenantCount, 10)
	few, many := b.tenantSite(count/10), b.tenantSite(count)
	defer few.remove(".")
	defer many.remove(".")
	for _, line := range []string{
		"ctlfile init -q --watch t/*.db",
		"dumpw -q",
		"auditw -q --user ann -- shop sql t/0.db 'INSERT INTO note VALUES(NULL, 1)'",
		"ctlfile verify -q --deep",
		"ctlfile status -q --check",
	} {
		small, large := few.timed("", "%s", line), many.timed("", "%s", line)
		note(fmt.Sprintf("%.46s", line), "%.2f s at %d databases, %.2f s at %d", small, count/10, large, count)
		b.atMost("time, at ten times the databases", large/small, 12, "x")
	}
	follower := many.command("auditw -q --follow")
	check(follower.Start())
	defer func() { _ = follower.Process.Kill() }() // if the work failed
	for !many.status().Following {
		check(b.ctx.Err())
		time.Sleep(200 * time.Millisecond)
	}
	many.measureIdle(follower.Process.Pid)
	var files syscall.Rlimit
	check(syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files))
	if files.Max < 5*uint64(count) {
		note("commits", "not measured: ulimit -Hn is under five for each database, so they would be merged")
	} else {
		many.measureLatency(count)
		many.changeMany(count)
	}
	check(follower.Process.Signal(os.Interrupt))
	check(follower.finish(follower.Wait()))
}

func (s *site) measureIdle(pid int) {
	const wait, ticksPerSecond = 10 * time.Second, 100
	ticks := func() (total float64, known bool) {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		if err != nil {
			return 0, false
		}
		for _, field := range bytes.Fields(stat)[13:15] { // user and system time
			n, _ := strconv.ParseFloat(string(field), 64)
			total += n
		}
		return total, true
	}
	time.Sleep(wait / 2)
	before, known := ticks()
	if !known {
		note("idle follower", "there is no /proc, so not measured")
		return
	}
	time.Sleep(wait)
	after, _ := ticks()
	s.atMost("idle follower, share of a core", 100*(after-before)/ticksPerSecond/wait.Seconds(), 3, "%")
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	check(err)
	note("idle follower, descriptors", "%d", len(descriptors))
}

// head reads the control file itself, which is far quicker than status.
func (s *site) head() int {
	f, err := os.Open(s.path(".afterlook/control"))
	check(err)
	defer f.Close()
	c, err := control.Decode(f)
	check(err)
	return int(c.Head.Serial)
}

// awaitSerial returns the seconds until a serial is durable.
func (s *site) awaitSerial(serial int) float64 {
	start := time.Now()
	for s.head() < serial {
		check(s.ctx.Err())
		if time.Since(start) > 5*time.Minute {
			check(fmt.Errorf("the trail stays at serial %d, short of %d: commits were merged or missed", s.head(), serial))
		}
		time.Sleep(10 * time.Millisecond)
	}
	return time.Since(start).Seconds()
}

// measureLatency makes two commits in a row to databases that have been idle. Only if both are logged singly does the serial get there.
func (s *site) measureLatency(count int) {
	var worst float64
	for i := 0; i < count; i += max(count/20, 1) {
		serial := s.head()
		s.run("shop sql t/%d.db 'INSERT INTO note VALUES(NULL, 2); INSERT INTO note VALUES(NULL, 3)'", i)
		worst = max(worst, s.awaitSerial(serial+2))
	}
	s.atMost("from a commit until it is durable, at worst", worst, 1, "s")
}

// changeMany is for the table of peaks: a small change to every database, then a large one to sixteen.
func (s *site) changeMany(count int) {
	serial, large := s.head(), min(count, 16)
	for i := range count {
		s.run("shop sql t/%d.db 'INSERT INTO note VALUES(NULL, 4)'", i)
	}
	rows := min(s.size/100_000, 7000)
	for i := range large {
		s.run("shop sql t/%d.db 'WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i < %d) INSERT INTO note SELECT NULL, randomblob(2000) FROM n'", i, rows)
	}
	note("a change to each, and then a large one to 16", "logged %.2f s after the last", s.awaitSerial(serial+count+large))
}

// chain times status on a chain of incremental dumps, and on one ten times as long.
func (b *bench) chain() {
	s := b.tenantSite(1)
	defer s.remove(".")
	s.run("ctlfile init -q t/0.db")
	s.run("dumpw -q")
	longest := max(min(b.txns/100, 800), 10)
	var seconds []float64
	for i := 1; i <= longest; i++ {
		s.run("shop sql t/0.db 'INSERT INTO note VALUES(NULL, 1)'")
		s.run("dumpw -q --incremental")
		if i == longest/10 || i == longest {
			seconds = append(seconds, s.median(func() float64 { return s.timed("", "ctlfile status -q --check") }))
		}
	}
	note("ctlfile status", "%.3f s at %d dumps, %.3f s at %d", seconds[0], longest/10, seconds[1], longest)
	b.atMost("time, at ten times the dumps", seconds[1]/seconds[0], 12, "x")
}
