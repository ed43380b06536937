package witness

import (
	"slices"
	"time"
)

// maxWriters is how many processes a window tells apart.
const maxWriters = 16

// window is the writes to a file in some stretch of time.
type window struct {
	from    time.Time // none came before this; zero if there were none
	writers []*process
	unnamed bool // one was by a process that is not among them
}

// add counts a write that came after from. A nil process is unknown.
func (v *window) add(p *process, from time.Time) {
	if v.from.IsZero() || from.Before(v.from) {
		v.from = from
	}
	switch {
	case slices.Contains(v.writers, p):
	case p == nil || len(v.writers) == maxWriters:
		v.unnamed = true
	default:
		v.writers = append(slices.Clip(v.writers), p) // windows are copied
	}
}

// complete reports whether the writers are all who can have made the change.
func (v *window) complete() bool { return !v.unnamed && len(v.writers) > 0 }

// observation is what was known about a change when it was seen.
type observation struct {
	window
	at   time.Time
	runs []*run // whose commands had started
	idle []*run // those of them that were seen to do too little meanwhile to have made it

	byElimination bool
}

// eliminate names the one process that can have made the change, unless that is nil.
func (o *observation) eliminate(only *process) {
	if only != nil {
		o.writers, o.unnamed, o.idle, o.byElimination = []*process{only}, false, nil, true
	}
}

// observe records the circumstances of a change that was seen before the call.
func (w *Witness) observe(a *area, v window) observation {
	o := observation{window: v, at: time.Now()}
	if !o.complete() && a.censusIsFresh() { // now, as it may be gone before the change is logged
		o.eliminate(w.onlyHolder(a, o))
	}
	for _, r := range w.runs {
		if !r.hasStarted() {
			continue
		}
		o.runs = append(o.runs, r)
		if slices.ContainsFunc(o.writers, r.excludes) {
			r.strangers[a.Name] = true
		}
		placed := o.complete() && !slices.ContainsFunc(o.writers, func(p *process) bool { return p.Ancestors == nil })
		if !placed && !v.from.IsZero() && r.idleSince(v.from, a.SQLite) {
			o.idle = append(o.idle, r)
		}
	}
	return o
}

// proved is observe for a change whose maker is known.
func (w *Witness) proved(a *area, pid int) observation {
	var v window
	v.add(w.processes.get(pid, a.opened), w.drained)
	a.sawWriter(pid)
	return w.observe(a, v)
}

// absorb makes o answer for a later observation too. It is for when no more can be kept, and can only lose evidence.
func (o *observation) absorb(later observation) {
	o.at, o.unnamed, o.from = later.at, true, time.Time{}
	for _, r := range slices.Concat(o.runs, later.runs) {
		if !slices.Contains(o.runs, r) {
			o.runs = append(o.runs, r)
		}
	}
	o.idle = o.runs // so that none of them is credited for want of a rival
}
