package point

import (
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// Finder finds a point among the records that it is shown, oldest or newest first.
type Finder struct {
	// Serial is where the point stands, once it is Found. Where the records
	// come oldest first, only a later mark of the same name can move it.
	Serial uint64
	Found  bool

	point   Point
	rec     record.Record
	areas   map[string]bool // those with a transaction after the time
	marks   []string        // a few, for the message when there is no such mark
	runs    record.Span
	started bool // the run's start was seen
	say     *say.Reporter
}

// Find returns a Finder for the point.
func (p Point) Find(report *say.Reporter) *Finder {
	p.warn(report)
	return &Finder{say: report, point: p, Serial: p.Number, Found: p.Kind == Serial}
}

// Observe takes in one record.
func (f *Finder) Observe(raw record.Raw) error {
	kind, t := f.point.Kind, raw.Type()
	switch {
	case f.point.cursor != "":
		return f.checkCursor(t, raw)
	case kind == Serial, kind == Time && t != record.TypeBegin, kind != Time && t != record.TypeMark && t != record.TypeRun:
		return nil
	}
	if err := raw.Decode(&f.rec); err != nil {
		return err
	}
	if kind == Time {
		return f.begin(&f.rec)
	}
	f.event(&f.rec)
	return nil
}

func (f *Finder) begin(rec *record.Record) error {
	if rec.Time.IsZero() || rec.Serial == 0 {
		return fmt.Errorf("%s cannot be found: this stream's transactions have no times or no serials", f.point.Text)
	}
	if !rec.Time.After(f.point.Time) {
		return nil
	}
	if !f.Found || rec.Serial <= f.Serial {
		f.Serial, f.Found = rec.Serial-1, true
	}
	if f.areas == nil {
		f.areas = map[string]bool{}
	}
	f.areas[rec.Area] = true
	if rec.Merged && !rec.Since.IsZero() && rec.Since.Before(f.point.Time) {
		f.say.WarnOnce("%s is inside a merged interval: serial %d holds all that was done to %s between %s and %s, and counts as after it",
			f.point.Text, rec.Serial, rec.Area, Spell(rec.Since), Spell(rec.Time))
	}
	return nil
}

const marksListed = 12

func (f *Finder) event(rec *record.Record) {
	p, matches := &f.point, false
	switch rec.Type {
	case record.TypeMark:
		matches = p.Kind == Mark && rec.Name == p.Text
		if word := say.Word(rec.Name); len(f.marks) <= marksListed && !slices.Contains(f.marks, word) {
			f.marks = append(f.marks, word)
		}
	case record.TypeRun:
		if f.runs.First == 0 || rec.Run < f.runs.First {
			f.runs.First = rec.Run
		}
		f.runs.Last = max(f.runs.Last, rec.Run)
		if p.Kind != Mark && rec.Run == p.Number {
			f.started = f.started || rec.Op == record.Start
			matches = (rec.Op == record.Start) == (p.Kind == RunStart)
		}
	}
	if matches && (!f.Found || rec.Serial > f.Serial) {
		f.Serial, f.Found = rec.Serial, true
	}
}

// Finish settles where the point stands in a stream that has ended.
func (f *Finder) Finish(end At) error {
	switch {
	case f.Found && f.Serial > end.Serial:
		return PastEnd(f.Serial, "stream", end)
	case !f.Found && f.point.Kind == Time:
		f.Serial, f.Found = end.Serial, true
	case !f.Found:
		return f.missing("stream")
	}
	return nil
}

// missing says that a mark or run is not in the trail or the stream, and what is.
func (f *Finder) missing(where string) error {
	p := &f.point
	if p.Kind == Mark && p.refuseAsTime() != nil {
		return p.refuseAsTime()
	}
	switch {
	case p.Kind == Cursor:
		return f.noCommit()
	case p.Kind == Mark && resemblesCursor.MatchString(p.Text):
		return fault.Usagef("%q is not a whole cursor, which has 16 hex digits after the @; copy it again from its commit", p.Text)
	case p.Kind == Mark && len(f.marks) == 0:
		return fmt.Errorf("there is no mark %q: the %s holds no marks\n%s", p.Text, where, Help)
	case p.Kind == Mark:
		if len(f.marks) > marksListed {
			f.marks[marksListed] = "and more (see ctlfile list marks)"
		}
		return fmt.Errorf("there is no mark %q; the %s holds: %s\n%s", p.Text, where, strings.Join(f.marks, ", "), Help)
	case f.started:
		return fmt.Errorf("run %d has no end in the %s: it is still going, or was interrupted; use run:%[1]d:start, or see ctlfile list runs", p.Number, where)
	case f.runs.Last == 0:
		return fmt.Errorf("there is no %s: the %s holds no runs", p.Text, where)
	}
	return fmt.Errorf("there is no %s; the %s holds runs %v (see ctlfile list runs)", p.Text, where, f.runs)
}
