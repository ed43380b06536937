package point

import (
	"errors"
	"slices"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

// State is a point whose state is to be restored or queried.
type State struct {
	At
	// instant tells on which side of a removal the point lies: removals take no serial. It is zero for a serial.
	instant time.Time
}

// Head returns the state that a database is in now.
func Head(c *control.Control) State {
	return State{At{Serial: c.Head.Serial}, c.Head.Time.Add(time.Millisecond)}
}

// After reports whether the state comes after an area's removal.
func (s State) After(r control.Removal) bool {
	return s.Serial > r.Serial || s.Serial == r.Serial && !s.instant.IsZero() && !s.instant.Before(r.Time)
}

// State finds the point in a source whose control file is c, and warns if it is inside a run.
// A serial and the head are found without the trail, because a dump may be all that they need.
func (p Point) State(report *say.Reporter, src store.Source, c *control.Control) (State, error) {
	var s State
	var err error
	if p.Kind == Time && (strings.EqualFold(p.Text, "now") || p.Time.After(c.Head.Time)) {
		p.warn(report)
		s = Head(c)
	} else if s.At, err = p.In(report, src); p.Kind == Serial && p.Number <= c.Head.Serial && errors.Is(err, record.ErrDamaged) {
		s.Serial = p.Number
	} else if err != nil {
		return s, err
	} else if p.Kind == Time {
		s.instant = p.Time
	}
	if s.Serial == 0 && !p.Time.IsZero() && p.Time.Before(c.Created.Truncate(time.Millisecond)) {
		report.WarnOnce("%s is before the history began, so the state then is unknown; this is the earliest that is known, from %s", p.Text, Spell(c.Created))
	}
	t, err := src.Trail()
	if err != nil {
		return s, nil //nolint:nilerr // whoever needs the trail reports it
	}
	if s.Time.IsZero() {
		s.Time = TimeOf(t, s.Serial)
	}
	tied := slices.ContainsFunc(c.Removed, func(r control.Removal) bool { return r.Serial == s.Serial })
	if tied && (p.Kind == Mark || p.Kind == RunStart || p.Kind == RunEnd) {
		s.instant = p.eventTime(t)
	}
	if c.LastRun > 0 && (s.Serial < c.Head.Serial || len(c.OpenRuns) > 0) {
		WarnInsideRun(report, t, s.At)
	}
	return s, nil
}

func (p Point) eventTime(t *trail.Trail) (at time.Time) {
	f := Finder{say: say.Discard(), point: p}
	_ = t.Events(func(rec *record.Record) error { // the same search has just succeeded
		f.event(rec)
		if f.Found {
			at = rec.Time
			return trail.Stop
		}
		return nil
	})
	return at
}
