package stream

import (
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

// Window is the part of a history between two points. A nil point leaves that end open.
type Window struct {
	Since, Until *point.Point

	since, until *point.Finder
	say          *say.Reporter
}

// ParseWindow reads two points as the user typed them. A nil one leaves that end open.
func ParseWindow(report *say.Reporter, since, until *string) (w Window, err error) {
	w.say = report
	now := time.Now()
	parse := func(text *string, side point.Side) (*point.Point, error) {
		if text == nil {
			return nil, nil
		}
		p, err := point.Parse(*text, side, now)
		return &p, err
	}
	if w.Since, err = parse(since, point.Since); err != nil {
		return w, err
	}
	if w.Until, err = parse(until, point.Until); err != nil {
		return w, err
	}
	if w.Since != nil && w.Until != nil && w.Since.Kind == point.Time && w.Until.Kind == point.Time && w.Since.Time.After(w.Until.Time) {
		return w, fault.Usagef("--since %s is later than --until %s; swap them", say.Word(w.Since.Text), say.Word(w.Until.Text))
	}
	return w, nil
}

// IsSet reports whether either end is.
func (w *Window) IsSet() bool { return w.Since != nil || w.Until != nil }

// CheckOrder refuses a start that comes after the end.
func CheckOrder(since, until uint64) error {
	if since > until {
		return fault.Usagef("the start, serial %d, comes after the end, serial %d; check --since and --until", since, until)
	}
	return nil
}

// Contains reports whether a transaction is in the window. It is for the stage after [Window.Locate].
func (w *Window) Contains(serial uint64) bool { return w.holds(serial, true) }

// holds is Contains for any record. Those between transactions belong to the state that they follow.
func (w *Window) holds(serial uint64, transaction bool) bool {
	if f := w.since; f != nil && (!f.Found || serial < f.Serial || serial == f.Serial && transaction) {
		return false
	}
	return !w.past(serial)
}

func (w *Window) past(serial uint64) bool {
	return w.until != nil && w.until.Found && serial > w.until.Serial
}

// Cut is the stage that passes on only what is in the window. A header names
// serials, so the stage holds records back until the stream has shown where the points are.
func (w *Window) Cut(open render.Opener) render.Opener { return w.stage(open, true) }

// Locate is a stage like Cut that passes on everything.
func (w *Window) Locate(open render.Opener) render.Opener { return w.stage(open, false) }

func (w *Window) stage(open render.Opener, cut bool) render.Opener {
	if !w.IsSet() {
		return open
	}
	return func(h *record.Header) (render.Sink, error) {
		if w.Since != nil {
			w.since = w.Since.Find(w.say)
		}
		if w.Until != nil {
			w.until = w.Until.Find(w.say)
		}
		c := &cutter{Window: w, open: open, header: *h, cut: cut, passing: true, runs: map[uint64]bool{}}
		return c, c.startIfKnown()
	}
}
