package witness

import (
	"slices"
	"time"

	"afterlook/formats/record"
)

// Run is a run whose auditw is alive.
type Run struct {
	ID  uint64
	PID int // of that auditw
	// Reports is the path of its [Reports].
	Reports string
}

type run struct {
	Run
	root      int // PID as we see it, or 0 if it is in another container
	reports   *reportReader
	started   bool
	exact     bool
	strangers map[string]bool // the areas that a process outside it was seen to have open

	members, activity steady // of its processes
	// pages changes whenever they may have written a page, and written is their count of bytes at the last sample.
	pages   steady
	written int64
	ticked  time.Time
}

// steady is something that is sampled, and since when it has been the same.
type steady struct {
	value string // "" if it is not known
	since time.Time
}

func (s *steady) set(value string) {
	if value == "" || value != s.value {
		s.value, s.since = value, time.Now()
	}
}

func (s *steady) sameSince(t time.Time) bool { return s.value != "" && !s.since.After(t) }

// BeforeRun puts all that has happened so far in the past. Call it before logging what is pending.
func (w *Witness) BeforeRun() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lookAtAll()
	for _, a := range w.areas {
		a.asked = len(a.changes)
	}
}

func (w *Witness) lookAtAll() {
	w.drain()
	for _, a := range w.areas {
		if w.due[a] || !a.notified || !a.window.from.IsZero() {
			w.look(a)
		}
		if len(w.open) > maxOpen {
			w.closeFiles(a)
		}
	}
}

// SetRuns says which runs there are now, oldest first.
func (w *Witness) SetRuns(runs []Run) {
	w.mu.Lock()
	defer w.mu.Unlock()
	old := w.runs
	if slices.EqualFunc(old, runs, func(a *run, b Run) bool { return a.Run == b }) {
		return
	}
	var now []*run
	added := false
	for _, r := range runs {
		if i := slices.IndexFunc(old, func(o *run) bool { return o.Run == r }); i >= 0 {
			now = append(now, old[i])
			continue
		}
		reports := openReports(r.Reports)
		now = append(now, &run{Run: r, root: reports.owner(r.PID), reports: reports, strangers: map[string]bool{}})
		added = true
	}
	for _, r := range old {
		if !slices.Contains(now, r) {
			r.reports.close()
		}
	}
	if !added {
		w.runs = now
		return
	}
	w.lookAtAll()
	w.runs = now
	for _, a := range w.areas {
		a.opened = time.Now()
	}
	w.takeCensus(nil)
	w.events.interrupt()
}

// tickRuns does what runs need from time to time, and reports whether it was time.
func (w *Witness) tickRuns() (due bool) {
	for _, r := range w.runs {
		if time.Since(r.ticked) >= runInterval/2 {
			due, r.ticked = true, time.Now()
			if r.hasStarted() && !r.exact {
				r.sample()
			}
		}
	}
	if due && w.events.missesSome() {
		w.wakeCensus()
	}
	return due
}

func (r *run) hasStarted() bool {
	if !r.started {
		state := r.reports.state()
		r.started, r.exact = state != waiting, state == exact
	}
	return r.started
}

func (r *run) sample() {
	members, activity := treeOf(r.root)
	r.members.set(members)
	r.activity.set(activity)
	basis, written := writtenUnder(r.root)
	r.pages.set(basis)
	if max(written-r.written, r.written-written) >= smallestPage { // it falls after a process was counted twice
		r.pages.since = time.Now()
	}
	r.written = written
}

// idleSince reports whether none of the run's processes has started, ended, read or written since a time.
// As far as a database is concerned, they are idle too if they have written less than a page.
func (r *run) idleSince(t time.Time, database bool) bool {
	idle := func() bool { return r.activity.sameSince(t) || database && r.pages.sameSince(t) }
	if idle() {
		r.sample()
	}
	return idle()
}

// hadVisitor reports whether someone else must have had the file open during a change: it has been
// closed since, although the run has the same processes as before, and one of them has it open still.
func (r *run) hadVisitor(a *area, o observation) bool {
	if !a.closed.After(o.from) || !r.members.sameSince(o.from) {
		return false
	}
	r.sample()
	return r.members.sameSince(o.from) && slices.ContainsFunc(a.list, func(p *process) bool { return !r.excludes(p) && hasOpen(p.PID, a.Path) })
}

// excludes reports whether a process is known to be outside the run.
func (r *run) excludes(p *process) bool {
	return r.root != 0 && p.Ancestors != nil && !slices.Contains(p.Ancestors, r.root)
}

// Verdict is who made a transaction.
type Verdict struct {
	Process     *record.Process // nil unless proved
	Run         uint64
	Attribution record.Attribution
	// ByElimination says that the process is known only as the file's one other holder.
	ByElimination bool
}

// Commit says who made a commit in a tapped WAL. Ask about an area's commits in their order.
// If the WAL has no index, all that happened since the given time counts.
func (w *Witness) Commit(name string, commit Position, since time.Time) Verdict {
	// Only this goroutine changes the runs or reads their reports, which need not hold up the loop.
	var outside []*run
	for _, r := range w.runs {
		maker, complete := r.reports.find(commit)
		if maker != nil {
			return Verdict{Process: &maker.Process, Run: w.innermost(maker, r, func(r *run) int { return r.PID }).ID, Attribution: record.ByRun}
		}
		if complete {
			outside = append(outside, r)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	a := w.areas[name]
	if a == nil {
		return w.unwatched(outside)
	}
	for _, r := range outside {
		r.strangers[name] = true
	}
	o, found := a.entryFor(commit)
	for try := 0; try < 3 && !found; try++ {
		if try > 0 {
			w.closeFiles(a) // they may have been replaced, or we met the index as it was being written
		}
		w.drain()
		w.look(a)
		o, found = a.entryFor(commit)
	}
	switch {
	case found:
		return w.judge(a, []observation{o}, outside)
	case len(a.changes) > 0:
		return w.judge(a, a.changesSince(since), outside)
	}
	return w.unwatched(outside)
}

// Interval says who made all the changes to a file since it was last read, which began at the given time.
func (w *Witness) Interval(name string, since time.Time) Verdict {
	w.mu.Lock()
	defer w.mu.Unlock()
	a := w.areas[name]
	if a == nil {
		return w.unwatched(nil)
	}
	w.look(a)
	seen := a.changesSince(since)
	if len(seen) == 0 || a.Tapped || a.mayHaveWAL() { // a commit that is still in the WAL has not touched the file
		seen = append(seen, w.observe(a, window{}))
	}
	return w.judge(a, seen, nil)
}

// unwatched is the verdict on a change about which nothing is known, not even whether it came before a run.
func (w *Witness) unwatched(outside []*run) Verdict {
	for _, r := range slices.Backward(w.runs) {
		if r.hasStarted() && !w.ruledOut(r, outside) {
			return Verdict{Run: r.ID, Attribution: record.Shared}
		}
	}
	return Verdict{Attribution: record.Unknown}
}

// ruledOut reports whether r is one of the runs that did not make a commit, or was started by one.
func (w *Witness) ruledOut(r *run, outside []*run) bool {
	return slices.ContainsFunc(outside, func(o *run) bool { return o == r || slices.Contains(o.reports.nested, r.ID) })
}

// innermost returns the nearest run among a process's ancestors, or else the fallback.
func (w *Witness) innermost(p *process, fallback *run, pid func(*run) int) *run {
	for _, ancestor := range p.Ancestors {
		if i := slices.IndexFunc(w.runs, func(r *run) bool { return pid(r) == ancestor }); i >= 0 {
			return w.runs[i]
		}
	}
	return fallback
}

// part says how some changes stand to a run: any of these together.
type part int

const (
	own     part = 1 << iota // made by one of its processes
	foreign                  // made by another, or before its command started
	open                     // not known
)

// judge weighs the evidence for a transaction. outside are the runs whose reports rule it out.
func (w *Witness) judge(a *area, seen []observation, outside []*run) Verdict {
	v := Verdict{Attribution: record.Unknown}
	var makers window
	for i := range seen {
		o := &seen[i]
		if !o.complete() {
			w.countHolders(a, *o)
			o.eliminate(w.onlyHolder(a, *o))
		}
		v.ByElimination = v.ByElimination || o.byElimination
		makers.unnamed = makers.unnamed || !o.complete()
		for _, p := range o.writers {
			makers.add(p, o.from)
		}
	}
	if makers.complete() && len(makers.writers) == 1 {
		v.Process = &makers.writers[0].Process
	}
	for _, r := range w.runs {
		parts := w.partsOf(r, seen)
		if parts == foreign || parts != own && w.ruledOut(r, outside) {
			continue
		}
		if parts&open != 0 && !r.strangers[a.Name] && !a.censusCovers(seen[len(seen)-1]) {
			w.takeCensus(a)
		}
		if parts&open != 0 && r.hadVisitor(a, seen[0]) {
			r.strangers[a.Name] = true
		}
		doubtful := parts&foreign != 0 || parts&open != 0 && r.strangers[a.Name]
		if doubtful || v.Run != 0 {
			v.Run, v.Attribution = r.ID, record.Shared
		} else {
			v.Run, v.Attribution = r.ID, record.ByRun
		}
	}
	return v
}

func (w *Witness) partsOf(r *run, seen []observation) (parts part) {
	for _, o := range seen {
		if !slices.Contains(o.runs, r) {
			parts |= foreign
			continue
		}
		for _, p := range o.writers {
			switch {
			case r.root == 0 || p.Ancestors == nil:
				parts |= open
			case w.innermost(p, nil, func(r *run) int { return r.root }) == r:
				parts |= own
			default:
				parts |= foreign
			}
		}
		if !o.complete() {
			parts |= open
		}
		if slices.Contains(o.idle, r) {
			parts |= foreign
		}
	}
	return parts
}
