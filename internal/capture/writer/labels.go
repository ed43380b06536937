package writer

import (
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/inuse"
	"afterlook/internal/capture"
)

// labels is what the writer knows about who is making changes.
type labels struct {
	runs []*liveRun

	scanned  time.Time
	scanCost time.Duration
}

// liveRun is an open run whose auditw is alive.
type liveRun struct {
	control.Run
	shared map[string]bool // the areas that someone else was seen to have open
}

// Draft implements capture.Log.
func (w *writer) Draft(a *capture.Area, seen time.Time, merged bool) record.Record {
	_ = w.prepare() // Append reports a failure
	begin := record.Record{Type: record.TypeBegin, Serial: w.tail.serial + 1, Time: w.now(seen), Area: a.Name, Kind: a.Kind, Merged: merged}
	w.label(a, &begin)
	if begin.Merged {
		if begin.Since = a.Checked; begin.Since.After(begin.Time) {
			begin.Since = begin.Time
		}
	}
	return begin
}

// label says who made a transaction, as far as is known before its rows are read.
func (w *writer) label(a *capture.Area, begin *record.Record) {
	if claimed, ok := w.claims[a.Name]; ok {
		begin.Label, begin.Op, begin.Merged = claimed.label, claimed.op, false
		begin.Attribution = record.ByContext
		return
	}
	begin.Attribution = record.Unknown
	if len(w.runs) == 0 {
		return
	}
	w.scan(false)
	run := w.runs[len(w.runs)-1]
	begin.Label = record.Label{User: run.User, Program: run.Program, Run: run.ID, Attribution: record.ByRun}
	if len(w.runs) > 1 || run.shared[a.Name] {
		begin.Attribution = record.Shared
	}
}

// scan looks for strangers who have an area open. Unless forced, it takes a twentieth of the time at most.
func (w *writer) scan(force bool) {
	began := time.Now()
	if len(w.runs) == 0 || !force && began.Sub(w.scanned) < max(20*w.scanCost, 10*time.Millisecond) {
		return
	}
	paths := make([]string, len(w.areas))
	for i, a := range w.areas {
		paths[i] = a.Path()
	}
	users := inuse.Scan(paths...)
	for _, a := range w.areas {
		for _, run := range w.runs {
			if slices.ContainsFunc(users[a.Path()], func(p inuse.Process) bool { return !p.Under(run.PID) }) {
				run.shared[a.Name] = true
			}
		}
	}
	w.scanned, w.scanCost = time.Now(), time.Since(began)
}

// reviewRuns forgets the runs of processes that have died, and takes up the runs of an earlier writer.
func (w *writer) reviewRuns() {
	live := w.runs[:0:0]
	for i := range w.control.OpenRuns {
		run := &w.control.OpenRuns[i]
		if run.Client == "" {
			continue
		}
		if !w.db.RunAlive(*run) {
			run.Client, run.PID, w.unsaved = "", 0, true
		} else if at := slices.IndexFunc(w.runs, func(r *liveRun) bool { return r.ID == run.ID }); at >= 0 {
			live = append(live, w.runs[at])
		} else {
			live = append(live, &liveRun{Run: *run, shared: map[string]bool{}})
		}
	}
	w.runs = live
}

// runOf returns the run that a process belongs to, or 0.
func (w *writer) runOf(pid int) uint64 {
	for _, run := range slices.Backward(w.runs) {
		if (inuse.Process{PID: pid}).Under(run.PID) {
			return run.ID
		}
	}
	return 0
}

// exclusive reports whether a run needs every area to itself.
func (w *writer) exclusive() bool {
	return slices.ContainsFunc(w.runs, func(r *liveRun) bool { return r.Exclusive })
}

// watch and unwatch say which areas are being followed.
func (l *labels) watch(*capture.Area)   {}
func (l *labels) unwatch(*capture.Area) {}

func (l *labels) close() {}

// evidence says what tells who made each commit, and what would tell more.
func (w *writer) evidence() (inUse, improve string) { return "", "" }
