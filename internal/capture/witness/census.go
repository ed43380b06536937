package witness

import (
	"slices"
	"time"

	"afterlook/internal/base/inuse"
)

// holders is who has an area's file open. Whoever wrote to it either has it open still, or has closed it since.
type holders struct {
	list    []*process
	counted time.Time // when the census that found them began
	listed  time.Time // and when it ended
	opened  time.Time // when someone was last seen to open the file
	closed  time.Time // or to close it, having had it open for writing
	// hidden is a writer that the census may not see: its pid, or -1 if it has none here.
	hidden int
}

func (a *area) censusIsFresh() bool { return a.notified && a.counted.After(a.opened) }

// censusCovers reports whether the last census came after every opening that preceded a change.
func (a *area) censusCovers(o observation) bool { return a.censusIsFresh() || a.counted.After(o.at) }

func (w *Witness) opened(a *area) {
	a.opened = time.Now()
	if !a.withPIDs || len(w.runs) > 0 {
		w.wakeCensus()
	}
}

func (w *Witness) wakeCensus() {
	select {
	case w.stale <- struct{}{}:
	default:
	}
}

// sawWriter notes a process that was caught writing, as the census does not see everyone.
func (a *area) sawWriter(pid int) {
	if a.hidden == 0 && !canInspect(pid) && isAlive(pid) {
		a.hidden = pid
	}
}

// sawHidden notes a write lock whose holder the system would not name.
func (w *Witness) sawHidden(a *area, pid int) {
	if pid != 0 {
		return // the census finds the open file that the lock belongs to
	}
	a.hidden = -1
	for _, r := range w.runs {
		if r.root != 0 {
			r.strangers[a.Name] = true
		}
	}
}

// alone reports whether each file that is being written to has one holder at most, so that looking less often loses nothing.
func (w *Witness) alone() bool {
	for a := range w.open {
		if !a.censusIsFresh() {
			w.wakeCensus()
			return false
		}
		if len(a.list) > 1 || a.hidden != 0 {
			return false
		}
	}
	return len(w.open) > 0
}

// keepCensus takes a census whenever a file has been opened, within the budget.
func (w *Witness) keepCensus() {
	for {
		select {
		case <-w.stop:
			return
		case <-w.stale:
		}
		w.mu.Lock()
		began := time.Now()
		w.takeCensus(nil)
		// As it shares the budget, it leaves the burst to those who have a commit to ask about.
		pause := max(runInterval, time.Duration(float64(time.Since(began))/w.census.share*2))
		w.mu.Unlock()
		select {
		case <-w.stop:
			return
		case <-time.After(pause):
		}
	}
}

// takeCensus finds the holders of the wanted area, if any, and of others that need it. It lets go of the mutex meanwhile.
func (w *Witness) takeCensus(wanted *area) {
	var areas []*area
	var paths []string
	for _, a := range w.areas {
		needed := a == wanted || a.notified && (!a.withPIDs || w.busy && w.open[a]) || slices.ContainsFunc(w.runs, func(r *run) bool { return !r.exact || !a.Tapped })
		if needed && !a.censusIsFresh() {
			areas, paths = append(areas, a), append(paths, a.Path)
		}
	}
	if len(areas) == 0 {
		return
	}
	began, runs := time.Now(), w.runs
	w.mu.Unlock()
	found := inuse.Scan(paths...)
	w.mu.Lock()
	w.census.spend(time.Since(began))
	for _, a := range areas {
		for _, r := range runs {
			if slices.ContainsFunc(found[a.Path], func(p inuse.Process) bool { return r.root == 0 || !p.Under(r.root) }) {
				r.strangers[a.Name] = true
			}
		}
		if a.counted.After(began) {
			continue
		}
		a.list, a.counted, a.listed = nil, began, time.Now()
		for _, holder := range found[a.Path] {
			a.list = append(a.list, w.processes.get(holder.PID, began))
		}
		if len(a.list) == 1 {
			a.list[0].sample()
		}
	}
}

// mayHaveOneHolder reports whether a census could show who made a change.
func (a *area) mayHaveOneHolder(o observation) bool {
	if a.hidden > 0 && !isAlive(a.hidden) {
		a.hidden = 0
	}
	return a.notified && !a.withPIDs && a.hidden == 0 && !o.from.IsZero() && !a.closed.After(o.from) &&
		(len(a.list) < 2 || a.closed.After(a.counted))
}

// countHolders takes a census, within the budget, if that could show who made a change.
func (w *Witness) countHolders(a *area, o observation) {
	if a.mayHaveOneHolder(o) && !a.censusCovers(o) && w.census.wait() == 0 {
		w.takeCensus(a)
	}
}

// onlyHolder returns the one process that can have made a change, or nil.
func (w *Witness) onlyHolder(a *area, o observation) *process {
	if len(a.list) != 1 || !a.mayHaveOneHolder(o) {
		return nil
	}
	if !w.drained.After(o.at) || !w.drained.After(a.listed) {
		w.drain() // one who left during the census is not in it
	}
	if !a.mayHaveOneHolder(o) || !a.censusCovers(o) {
		return nil
	}
	p := a.list[0]
	if p.sampled.Before(o.at) {
		p.sample()
	}
	if a.hasForked(p) {
		w.opened(a)
		return nil
	}
	// Requiring a write of its own guards against a holder that we may not see.
	if p.wrote.Before(o.from) || p.reaped.After(o.from) {
		return nil
	}
	return p
}

// hasForked reports whether a holder has been seen to fork since the census.
// A child can commit through a connection that it inherited, and no event tells of that.
func (a *area) hasForked(p *process) bool {
	return p.forked.After(a.counted) && p.forked.After(p.firstSampled)
}

// budget limits some work to a share of the time, beyond a burst.
type budget struct {
	share float64
	burst time.Duration
	paid  time.Time // when the work so far will have been earned
}

func (b *budget) spend(d time.Duration) {
	if now := time.Now(); b.paid.Before(now) {
		b.paid = now
	}
	b.paid = b.paid.Add(time.Duration(float64(d) / b.share))
}

// wait returns how long it is until more may be spent.
func (b *budget) wait() time.Duration {
	if b.paid.IsZero() {
		return 0
	}
	return max(0, time.Until(b.paid)-time.Duration(float64(b.burst)/b.share))
}
