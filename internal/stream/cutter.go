package stream

import (
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

// cutter is the stage behind [Window.Cut] and [Window.Locate].
type cutter struct {
	*Window
	open   render.Opener
	header record.Header
	cut    bool

	sink     render.Sink // nil until the points are known
	held     scratch.Spool
	holding  bool // the open transaction is being held
	passing  bool // the open transaction is being passed on
	last     uint64
	lastTime []byte
	runs     map[uint64]bool // the open runs that have a transaction before the end
}

func (c *cutter) WriteRaw(raw record.Raw) error {
	t := raw.Type()
	dropped := c.sink == nil && !c.holding && FollowsBegin(t) // even if this very commit is the point
	if !t.IsChange() {
		if err := c.observe(raw); err != nil {
			return err
		}
	}
	switch {
	case dropped:
		return nil
	case c.sink != nil:
		return c.pass(raw)
	case t == record.TypeBegin:
		if c.holding = !c.cut || c.header.Reverse || c.mayHold(raw.Serial()); !c.holding {
			return nil
		}
	}
	_, err := c.held.Write(raw)
	return err
}

// mayHold reports whether a transaction can still turn out to be in the window.
func (c *cutter) mayHold(serial uint64) bool {
	return c.Contains(serial) || c.past(serial) && c.Until.Kind == point.Mark // a later mark may take its name
}

func (c *cutter) observe(raw record.Raw) error {
	for _, f := range []*point.Finder{c.since, c.until} {
		// Once output has begun, a mark that was found stays where it is.
		if f == nil || c.sink != nil && raw.Type() == record.TypeMark && f.Found {
			continue
		}
		if err := f.Observe(raw); err != nil {
			return err
		}
		if err := f.CheckPassed(raw.Serial()); err != nil && !c.header.Reverse {
			return err
		}
	}
	if c.cut && !c.header.Reverse && c.until != nil {
		c.noteRun(raw)
	}
	return c.startIfKnown()
}

// noteRun warns of a run that has transactions on both sides of the end.
func (c *cutter) noteRun(raw record.Raw) {
	t := raw.Type()
	if t != record.TypeBegin && t != record.TypeRun {
		return
	}
	switch id := raw.Number("run"); {
	case id == 0:
	case t == record.TypeRun:
		delete(c.runs, id)
	case !c.past(raw.Serial()):
		c.runs[id] = true
	case c.runs[id]:
		delete(c.runs, id)
		point.WarnOfPartOfRun(c.say, c.until.Serial, control.Run{ID: id, User: string(raw.Text("user")), Program: string(raw.Text("program"))}, true)
	}
}

func (c *cutter) startIfKnown() error {
	known := func(p *point.Point, f *point.Finder) bool {
		return p == nil || p.Kind == point.Serial || f.Found && !c.header.Reverse && (p.Kind != point.Mark || c.header.Follow)
	}
	// A stream that follows cannot wait to learn its end.
	if c.sink != nil || !known(c.Since, c.since) || !known(c.Until, c.until) && !c.header.Follow {
		return nil
	}
	return c.start()
}

func (c *cutter) start() (err error) {
	h := c.header
	if c.cut {
		if err := c.narrow(&h); err != nil {
			return err
		}
	}
	if c.sink, err = c.open(&h); err != nil {
		c.sink = nil
		return err
	}
	defer c.held.Reset()
	return c.held.Records(c.pass)
}

func (c *cutter) narrow(h *record.Header) error {
	h.Bounded = true
	if c.since != nil {
		h.Since = max(h.Since, c.since.Serial)
	}
	if c.until == nil || !c.until.Found {
		return nil
	}
	until := c.until.Serial
	if h.Until != nil && until > *h.Until {
		return point.PastEnd(until, "stream", point.At{Serial: *h.Until})
	}
	h.Until = &until
	return CheckOrder(h.Since, until)
}

func (c *cutter) pass(raw record.Raw) error {
	if !c.cut {
		return c.sink.WriteRaw(raw)
	}
	t, passing := raw.Type(), c.passing
	switch t {
	case record.TypeCommit:
		c.passing = true // for records of unknown types
	case record.TypeBegin, record.TypeMark, record.TypeRun, record.TypeNote:
		serial := raw.Serial()
		if c.header.Follow && c.past(serial) {
			return c.stopAtUntil()
		}
		passing = c.holds(serial, t == record.TypeBegin)
		if t == record.TypeBegin {
			c.passing = passing
			if passing && serial >= c.last {
				c.last, c.lastTime = serial, append(c.lastTime[:0], raw.Text("time")...)
			}
		}
	}
	if !passing {
		return nil
	}
	if err := c.sink.WriteRaw(raw); err != nil {
		return err
	}
	if c.header.Follow && (t == record.TypeCommit || !t.IsChange() && t != record.TypeBegin) && c.past(raw.Serial()+1) {
		return c.stopAtUntil()
	}
	return nil
}

func (c *cutter) stopAtUntil() error {
	if err := c.end(c.until.Serial, time.Time{}); err != nil {
		return err
	}
	return errReachedUntil
}

func (c *cutter) Flush() error {
	if c.sink == nil {
		return nil
	}
	return c.sink.Flush()
}

func (c *cutter) Break() error {
	// What comes before an end that was never reached is still in the window.
	if c.sink == nil && c.held.Size() > 0 && (c.since == nil || c.since.Found) {
		if err := c.start(); err != nil {
			return err
		}
	}
	if c.sink == nil {
		return nil
	}
	return c.sink.Break()
}

func (c *cutter) End(serial uint64, at time.Time) error {
	end := point.At{Serial: serial, Time: at}
	for _, f := range []*point.Finder{c.since, c.until} {
		if f == nil {
			continue
		}
		if err := f.Finish(end); err != nil {
			_ = c.Flush() // err is the one to report
			return err
		}
	}
	c.header.Follow = false
	if c.sink == nil {
		if err := c.start(); err != nil {
			return err
		}
	}
	if c.cut && c.past(serial) {
		serial, at = c.until.Serial, time.Time{}
	}
	return c.end(serial, at)
}

func (c *cutter) end(serial uint64, at time.Time) error {
	if at.IsZero() && c.last == serial {
		at, _ = time.Parse(time.RFC3339, string(c.lastTime)) // zero if it has none
	}
	if err := c.sink.End(serial, at); err != nil {
		return err
	}
	if c.cut && c.Until != nil {
		c.say.Info("stopped at %v", point.At{Serial: serial, Time: at})
	}
	return nil
}
