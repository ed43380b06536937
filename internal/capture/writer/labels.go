package writer

import (
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/inuse"
	"afterlook/internal/capture"
	"afterlook/internal/capture/witness"
)

// emptyLabelsAllowed is how many commits in a row may hold only a label, once an application has shown
// that it can label its changes. A statement that matches no row leaves such a commit.
const emptyLabelsAllowed = 10

// labels is what the writer knows about who is making changes.
type labels struct {
	runs    []control.Run    // the open ones whose auditw is alive
	witness *witness.Witness // nil until an area is followed
	watched map[string]bool  // by area: whether it was tapped when the witness began to watch it
	// emptyLabels is how many more commits that hold only a label will pass without a warning, by area.
	emptyLabels map[string]int
}

// Draft implements capture.Log.
func (w *writer) Draft(a *capture.Area, seen time.Time, merged bool) record.Record {
	_ = w.prepare() // Append reports a failure
	begin := record.Record{Type: record.TypeBegin, Serial: w.tail.serial + 1, Time: w.now(seen), Area: a.Name, Kind: a.Kind, Merged: merged}
	v := w.label(a, &begin)
	if claimed, ok := w.claims[a.Name]; ok {
		begin.Label, begin.Op, begin.Merged = claimed.label, claimed.op, false
		begin.Attribution, begin.Process = record.ByContext, v.Process
		if v.ByElimination { // which does not reckon with our own process
			begin.Process = nil
		}
	}
	if begin.Merged {
		if begin.Since = a.Checked; begin.Since.After(begin.Time) {
			begin.Since = begin.Time
		}
	}
	return begin
}

// label says who made a transaction, as far as is known before its rows are read.
func (w *writer) label(a *capture.Area, begin *record.Record) (v witness.Verdict) {
	begin.Attribution = record.Unknown
	if w.witness == nil {
		return v
	}
	if c := a.Commit(); c.Last > 0 {
		v = w.witness.Commit(a.Name, witness.Position{Salt: c.Salt, Frame: c.Last, Checksum: c.Checksum}, a.Checked)
	} else {
		v = w.witness.Interval(a.Name, a.Checked)
		if a.Tapped() { // its next commits are being made while this transaction is logged
			w.watch(a)
		}
	}
	begin.Process = v.Process
	if i := slices.IndexFunc(w.runs, func(r control.Run) bool { return r.ID == v.Run }); i >= 0 {
		begin.User, begin.Program, begin.Run, begin.Attribution = w.runs[i].User, w.runs[i].Program, v.Run, v.Attribution
	}
	return v
}

// Labelled implements capture.Log.
func (w *writer) Labelled(a *capture.Area, serial uint64, empty bool) {
	if w.emptyLabels == nil {
		w.emptyLabels = map[string]int{}
	}
	left := w.emptyLabels[a.Name]
	switch {
	case left < 0: // it has been said
	case !empty:
		w.emptyLabels[a.Name] = emptyLabelsAllowed
	default:
		w.emptyLabels[a.Name] = left - 1
	}
	if empty && left == 0 {
		w.warnings.warn("%s: serial %d holds only a label, and a label covers only its own transaction\n"+
			"insert into afterlook_context between the BEGIN and COMMIT of the change; under autocommit, each statement is a transaction", a.Name, serial)
	}
}

// reviewRuns forgets the runs of processes that have died, and takes up the runs of an earlier writer.
func (w *writer) reviewRuns() {
	w.runs = w.runs[:0]
	var runs []witness.Run
	for i := range w.control.OpenRuns {
		run := &w.control.OpenRuns[i]
		if run.Client == "" {
			continue
		}
		if !w.db.RunAlive(*run) {
			run.Client, run.PID, w.unsaved = "", 0, true
			continue
		}
		w.runs = append(w.runs, *run)
		runs = append(runs, witness.Run{ID: run.ID, PID: run.PID, Reports: ReportsPath(w.db, run.Client)})
	}
	if len(runs) > 0 || w.witness != nil {
		w.startWitness().SetRuns(runs)
	}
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
	return slices.ContainsFunc(w.runs, func(r control.Run) bool { return r.Exclusive })
}

func (l *labels) startWitness() *witness.Witness {
	if l.witness == nil {
		l.witness, l.watched = witness.New(), map[string]bool{}
	}
	return l.witness
}

// watch has the witness gather evidence for an area, as it is now being captured.
func (l *labels) watch(a *capture.Area) {
	if tapped, ok := l.watched[a.Name]; ok && tapped == a.Tapped() || a.Path() == "" {
		return
	}
	l.startWitness().Watch(witness.Target{Name: a.Name, Path: a.Path(), SQLite: a.Kind == record.SQLite,
		Encrypted: a.Kind == record.File && capture.LooksEncrypted(a.Path()), Tapped: a.Tapped(), Stamp: a.Stamp})
	l.watched[a.Name] = a.Tapped()
}

func (l *labels) unwatch(a *capture.Area) {
	if l.witness != nil {
		l.witness.Unwatch(a.Name)
		delete(l.watched, a.Name)
	}
}

func (l *labels) close() {
	if l.witness != nil {
		l.witness.Close()
		l.witness = nil
	}
}

// evidence says what tells who made each commit, and what would tell more.
func (w *writer) evidence() (inUse, improve string) { return w.startWitness().Sources() }
