package witness

import (
	"slices"
	"time"
)

// An event for each write costs an application that commits flat out a tenth of its rate. While one
// process alone has a WAL open, those events say nothing new, so at such a rate they are muted:
//
//  1. Each reading of events then counts as one write since the reading before.
//  2. That write is the lone process's, if nobody has opened the file since the census, and it has not forked.
//  3. Otherwise nobody is named for it. Events are turned on first, so that no later write goes uncounted.
const (
	// muteFrames is how many frames in a quarter of a second make a flood.
	muteFrames = 4000
	// countedFrames is the most that one look counts, so that a single large commit is no flood.
	countedFrames = muteFrames / 4
)

type muting struct {
	frames gauge
	lone   *process // nil unless the area is muted
	since  time.Time
}

func (a *area) countFrames(was, now Position) {
	if was.Salt != now.Salt {
		was.Frame = 0
	}
	a.frames.limit = muteFrames
	a.frames.exceeded(int(min(now.Frame-was.Frame, countedFrames)))
}

// muteFloods mutes the areas that one process is flooding, and reports whether any area is muted.
func (w *Witness) muteFloods() bool {
	for a := range w.open {
		// Without the events' pids, a holder in a container that we cannot see into would pass for the one that we see.
		if a.lone == nil && a.frames.high() && a.shm != nil && a.hasOneHolder() && (!a.withPIDs || seesEveryProcess()) {
			a.lone, a.since = a.list[0], time.Now()
			w.muted = append(w.muted, a)
			w.events.hearWrites(a, false)
		}
	}
	return len(w.muted) > 0
}

func (a *area) hasOneHolder() bool {
	return a.censusIsFresh() && a.hidden == 0 && len(a.list) == 1 && !a.closed.After(a.counted) && a.list[0].sample() && !a.hasForked(a.list[0])
}

// countMutedWrites follows each reading of events.
func (w *Witness) countMutedWrites(count func(a *area, writer *process)) {
	for _, a := range slices.Clone(w.muted) {
		p := a.lone
		alive, closed := p.sample(), a.closed.After(a.counted)
		alone := a.censusIsFresh() && slices.Equal(a.list, []*process{p}) && a.hidden == 0 && !a.hasForked(p) && !p.reaped.After(a.since) && (alive || closed)
		if !alone || closed || !a.frames.high() {
			w.unmute(a)
		}
		if !alone || !a.withPIDs { // as a real event would be, for the only holder to be weighed
			p = nil
		}
		count(a, p)
	}
}

func (w *Witness) unmute(a *area) {
	if a.lone != nil {
		w.events.hearWrites(a, true)
		w.muted = slices.DeleteFunc(w.muted, func(m *area) bool { return m == a })
		a.muting = muting{}
	}
}
