package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"afterlook/examples/shop/workload"
)

// history is what happened as a site's trail was written.
type history struct {
	alone, followed []float64 // commits a second
	cpu             []float64 // the follower's seconds for each transaction
	last            workload.Report
	drain           float64 // seconds from the application's end to the follower's
	transactions    int
	trailBytes      int64
}

// load runs the application, each time with another seed.
func (s *site) load(prefix, file string, transactions int) workload.Report {
	report, err := s.tryLoad(prefix, file, transactions)
	check(err)
	return report
}

func (s *site) tryLoad(prefix, file string, transactions int) (report workload.Report, err error) {
	s.seed++
	app := s.command(fmt.Sprintf("%s shop load %s %d %d", prefix, file, transactions, s.seed+1))
	out, err := app.Output()
	if err := app.finish(err); err != nil {
		return report, err
	}
	err = json.Unmarshal(out, &report)
	return report, err
}

type status struct {
	Serial    int
	Following bool
}

func (s *site) status() (st status) {
	check(json.Unmarshal(s.run("ctlfile status --json"), &st))
	return st
}

// beside does the work while a daemon runs, and returns the seconds that the daemon then took to stop, and all its seconds of CPU.
func (s *site) beside(line string, ready func() bool, work func()) (drain, cpu float64) {
	daemon := s.command(line)
	check(daemon.Start())
	ended := make(chan error, 1)
	go func() { ended <- daemon.Wait() }()
	defer func() { _ = daemon.Process.Kill() }() // if the work failed
	for deadline := time.Now().Add(10 * time.Minute); !ready(); time.Sleep(50 * time.Millisecond) {
		if len(ended) > 0 {
			check(errors.Join(fmt.Errorf("%s ended early", line), daemon.finish(<-ended)))
		} else if time.Now().After(deadline) {
			check(fmt.Errorf("%s was not ready in ten minutes", line))
		}
	}
	work()
	start := time.Now()
	check(daemon.Process.Signal(syscall.SIGTERM))
	check(daemon.finish(<-ended))
	return time.Since(start).Seconds(), (daemon.ProcessState.UserTime() + daemon.ProcessState.SystemTime()).Seconds()
}

// loaded runs the application by turns on a copy that nothing watches, and on shop.db under a follower.
func (s *site) loaded() *history {
	if s.history != nil {
		return s.history
	}
	h, before, first := &history{}, s.bytes(".afterlook/trail"), s.status().Serial
	s.timed("alone.db", "cp shop.db alone.db")
	defer s.remove("alone.db")
	for range s.runs {
		h.alone = append(h.alone, s.load("", "alone.db", s.txns).PerSecond)
		drain, cpu := s.beside("auditw -q --follow", func() bool { return s.status().Following }, func() { h.last = s.load("", "shop.db", s.txns) })
		h.followed, h.drain = append(h.followed, h.last.PerSecond), max(h.drain, drain)
		h.cpu = append(h.cpu, cpu/float64(s.txns))
	}
	h.transactions, h.trailBytes = s.status().Serial-first, s.bytes(".afterlook/trail")-before
	if h.transactions != s.runs*s.txns {
		check(fmt.Errorf("the follower logged %d transactions for %d commits", h.transactions, s.runs*s.txns))
	}
	s.history = h
	return h
}

func (b *bench) follow() {
	s := b.large()
	h := s.loaded()
	alone := middle(h.alone)
	note("application alone", "%.0f commits/s", alone)
	note("followed", "%.0f commits/s; p99 %.1f ms, slowest %.0f ms", middle(h.followed), h.last.P99Millis, h.last.MaxMillis)
	note("the follower", "WAL up to %.0f MB; done %.2f s after the application", h.last.WALPeakMB, h.drain)
	b.atLeast("commit rate, against alone", 100*middle(h.followed)/alone, 90, "%")
	note("the follower's CPU, for each transaction", "%.0f µs", 1e6*middle(h.cpu))
}

var baseline = flag.String("baseline", "", "a `directory` with another build's tools, for the cpu and past measurements")

// baselineTools is what goes before the name of one of that build's tools. Without one, it is empty.
func baselineTools() string {
	if *baseline == "" {
		return ""
	}
	dir, err := filepath.Abs(*baseline)
	check(err)
	return dir + "/"
}

// cpu compares the follower with another build's, by turns, each on a new copy of the database.
func (b *bench) cpu() {
	if *baseline == "" {
		note("-baseline", "not given, so not measured")
		return
	}
	measure := func(prefix string) float64 {
		s := &site{bench: b, dir: filepath.Join(b.dir, "cpu")}
		check(os.Mkdir(s.dir, 0o700))
		defer s.remove(".")
		s.timed("shop.db", "cp %s shop.db", b.small().path("shop.db"))
		s.run("%sctlfile init -q shop.db", prefix)
		_, cpu := s.beside(prefix+"auditw -q --follow", func() bool { return s.status().Following }, func() { s.load("", "shop.db", b.txns) })
		return 1e6 * cpu / float64(b.txns)
	}
	var mine, theirs []float64
	for range b.runs {
		theirs, mine = append(theirs, measure(baselineTools())), append(mine, measure(""))
	}
	note("the follower's CPU, for each transaction", "%.0f µs; the baseline's, %.0f µs", middle(mine), middle(theirs))
	b.atMost("against the baseline", 100*middle(mine)/middle(theirs), 67, "%")
}

func (b *bench) trail() {
	h := b.large().loaded()
	note("written", "%s for %d transactions", megabytes(h.trailBytes), h.transactions)
	b.atMost("for each transaction", float64(h.trailBytes)/1e3/float64(h.transactions), 1.5, "kB")
}

func (b *bench) replay() {
	s := b.large()
	h := s.loaded()
	defer s.remove("copy")
	seconds := s.median(func() float64 {
		s.remove("copy")
		s.run("dumpr -q --to copy --until 0")
		return s.timed("copy", "auditcat -q | applylog -q --to copy")
	})
	s.run("shop sql shop.db 'PRAGMA wal_checkpoint'")
	s.run("cmp shop.db copy/shop.db")
	application := float64(h.transactions) / middle(h.alone)
	note("auditcat | applylog", "%.2f s for what the application alone does in %.2f s", seconds, application)
	b.atMost("time, against the application's", 100*seconds/application, 15, "%")
}

func (b *bench) filter() {
	s := b.large()
	s.loaded()
	s.load("auditw -q --user bob --", "shop.db", s.txns/100)
	const pipeline, program = "auditcat -q | auditfilter -q --user bob", `jq -c select(.user=="bob")`
	seconds := s.median(func() float64 { return s.timed("", pipeline+" > "+os.DevNull) })
	note("auditcat | auditfilter --user", "%.2f s", seconds)
	if !peer("jq") {
		return
	}
	defer s.remove("trail.json", "selected.json")
	jq := func(what, flags string) float64 {
		s.timed("trail.json", "auditcat -q --format json %s > trail.json", flags)
		theirs := s.median(func() float64 { return s.timed("", program+" trail.json > selected.json") })
		note(what, "%.2f s over %s of JSON: %.1f x as long", theirs, megabytes(s.bytes("trail.json")), theirs/seconds)
		return theirs
	}
	jq("jq, with the page records", "--pages")
	theirs := jq("jq, spared the page records", "")
	const rows = `jq -c select(.type=="row").key`
	if got, want := s.run(pipeline+" --format json | "+rows), s.run(rows+" selected.json"); len(want) == 0 || !bytes.Equal(got, want) {
		check(errors.New("auditfilter and jq selected different rows"))
	}
	b.atLeast("speed, against the faster jq", theirs/seconds, 10, "x")
}
