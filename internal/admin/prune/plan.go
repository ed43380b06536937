package prune

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/position"
)

// Policy says how much history to keep: whatever either field asks for.
type Policy struct {
	// Dumps is how many full dumps of each area to keep, with everything after the oldest of them.
	Dumps int
	// For is how far back from now every point must stay recoverable.
	For time.Duration
}

// plan is what stays and what goes.
type plan struct {
	catalogue.History
	kept   map[*catalogue.Entry]bool
	since  uint64   // the trail stays from this serial,
	block  uint64   // and is checked from this block, which starts a segment
	start  uint64   // the first block to stay; the segment that it lies in is cut there
	copied int64    // so many of its bytes stay
	held   []string // why more stays than the policy asks for
}

// cut returns the index of the oldest dump of an area that the policy keeps, or -1 if it has none.
func (p Policy) cut(dumps catalogue.Catalogue, a *control.Area, now time.Time) int {
	cut, count := -1, 0
	for i, e := range slices.Backward(dumps) {
		if !catalogue.Holds(e, a) || e.Area(a.Name).Base != nil {
			continue
		}
		cut, count = i, count+1
		if count >= p.Dumps && (p.For == 0 || !e.Header.Created.After(now.Add(-p.For))) {
			break
		}
	}
	return cut
}

// newPlan applies a policy to a history: that of db itself if local, and else that of one of its archives.
func newPlan(db *store.DB, h catalogue.History, local bool, policy Policy, now time.Time) (*plan, error) {
	p := &plan{History: h, kept: map[*catalogue.Entry]bool{}, since: h.Control.Head.Serial}
	p.keepAreas(policy, now)
	var cutoff time.Time
	if policy.For > 0 {
		cutoff = now.Add(-policy.For)
		if err := p.keepTrailAfter(cutoff); err != nil {
			return nil, err
		}
	}
	if err := p.keepRemovedAreas(cutoff); err != nil {
		return nil, err
	}
	p.keepUnreadable()
	if err := p.keepRestores(db); err != nil {
		return nil, err
	}
	if local {
		p.keepWork(db)
	}
	err := p.chooseBlock()
	if err == nil {
		err = p.chooseStart(cutoff)
	}
	if err != nil {
		return nil, err
	}
	if local {
		p.keepUnshipped(db)
	}
	p.keepChains()
	p.start = max(p.start, p.Trail.First)
	p.measureCopy()
	p.block, err = archive.SegmentStart(p.Trail, max(min(p.block, p.start), p.Trail.First))
	return p, err
}

func (p *plan) keepAreas(policy Policy, now time.Time) {
	var undumped []*control.Area
	for i := range p.Control.Areas {
		a := &p.Control.Areas[i]
		cut := policy.cut(p.Dumps, a, now)
		if cut < 0 {
			undumped = append(undumped, a)
		} else {
			p.since = min(p.since, p.Dumps[cut].Header.Serial)
		}
		for _, e := range p.Dumps[max(cut, 0):] {
			p.kept[e] = p.kept[e] || catalogue.Holds(e, a)
		}
		// Before an area's first dump, its points come from the transaction that added it.
		if cut >= 0 && a.Added > 0 && policy.For > 0 && p.Dumps[cut].Header.Created.After(now.Add(-policy.For)) {
			p.since = min(p.since, a.Added-1)
		}
	}
	if len(p.Control.Areas) == 0 && policy.Dumps > 0 {
		p.hold(0, "the database has no areas to count dumps by")
	}
	for _, a := range undumped {
		p.hold(max(a.Added, 1)-1, a.Name+" is in no full dump")
	}
}

// keepTrailAfter keeps the transactions since a time, even those from before the first dump: they are still the record of who did what.
func (p *plan) keepTrailAfter(cutoff time.Time) error {
	return p.Trail.Seek(func(h *trail.Header) bool { return h.Time.After(cutoff) }).Each(func(_ *trail.Cursor, h *trail.Header) error {
		p.since = min(p.since, h.PrevSerial)
		return trail.Stop
	})
}

// keepRemovedAreas keeps what is needed to rebuild, at each kept point, the areas that were removed since.
// A removal takes no serial, so one at the oldest kept serial counts if it came after cutoff.
func (p *plan) keepRemovedAreas(cutoff time.Time) error {
	oldest := p.since
	undumped := map[string]catalogue.AreaSpan{}
	for _, r := range p.Control.Removed {
		span, found := catalogue.SpanAt(p.Control, r.Name, r.Serial)
		recent := !cutoff.IsZero() && r.Time.After(cutoff)
		if !found || r.Serial <= oldest && !recent {
			continue
		}
		if chain := p.Dumps.Chain(span, oldest); chain != nil {
			p.kept[chain.Tip()] = true
			p.hold(chain.Tip().Header.Serial, r.Name+stillAnArea)
		} else if span.First <= oldest {
			undumped[r.Name] = span
		}
		for _, e := range p.Dumps {
			p.kept[e] = p.kept[e] || e.Area(r.Name) != nil && e.Header.Serial >= oldest
		}
	}
	return p.keepAdds(undumped, oldest)
}

const stillAnArea = " was still an area at a point that is kept"

// keepAdds keeps the trail from where the first of these areas was added, if that was by a serial. Only the trail knows when it was.
func (p *plan) keepAdds(spans map[string]catalogue.AreaSpan, until uint64) error {
	if len(spans) == 0 {
		return nil
	}
	start, err := p.Trail.Start()
	if err != nil || start.PrevSerial >= until {
		return unlessDamage(err)
	}
	return unlessDamage(p.Trail.Read(start.PrevSerial, until, func(raw record.Raw) error {
		if raw.Type() != record.TypeBegin || record.Op(raw.Text("op")) != record.Add {
			return nil
		}
		span, ok := spans[string(raw.Text("area"))]
		if !ok || raw.Serial() < span.First {
			return nil
		}
		p.hold(raw.Serial()-1, span.Name+stillAnArea)
		return trail.Stop
	}))
}

// unlessDamage is for a look at the part of the trail that is to go: what is damaged there is lost already.
func unlessDamage(err error) error {
	if catalogue.IsDamage(err) {
		return nil
	}
	return err
}

// keepUnreadable keeps the damaged dumps that may be among the newest, so that the check of what stays meets them.
func (p *plan) keepUnreadable() {
	var oldest string
	if i := slices.IndexFunc(p.Dumps, func(e *catalogue.Entry) bool { return p.kept[e] }); i >= 0 {
		oldest = p.Dumps[i].Name
	}
	for _, e := range p.Dumps {
		foreign := e.Header != nil && e.Header.Database != p.Control.Database
		p.kept[e] = p.kept[e] || e.Err != nil && (foreign || e.Name >= oldest)
	}
}

// hold keeps the trail after a serial.
func (p *plan) hold(serial uint64, why string) {
	if serial < p.since {
		p.since, p.held = serial, append(p.held, fmt.Sprintf("keeping the trail after serial %d: %s", serial, why))
	}
}

// keepRestores keeps the trail that is yet to be applied to areas that were restored in place.
func (p *plan) keepRestores(db *store.DB) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	for _, a := range c.Areas {
		if a.Status != control.Recovering {
			continue
		}
		f, err := position.Load(db.Root)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err == nil && f.Area(a.Name) != nil {
			p.hold(f.Area(a.Name).Serial, a.Name+" is being restored")
		}
	}
	return nil
}

// keepWork keeps the trail that a run would be rolled back by, or a shadow caught up with.
func (p *plan) keepWork(db *store.DB) {
	for _, run := range p.Control.OpenRuns {
		if db.RunAlive(run) {
			p.hold(run.Serial, fmt.Sprintf("run %d is still going", run.ID))
		}
	}
	for _, a := range p.Control.Areas {
		if a.Shadow.Serial < a.Serial {
			p.hold(a.Shadow.Serial, "the shadow of "+a.Name+" has yet to catch up")
		}
	}
}

func (p *plan) keepUnshipped(db *store.DB) {
	for _, lag := range archive.Lags(db, p.Control) {
		behind := lag.Block+1 < p.start
		p.start = min(p.start, lag.Block+1)
		for _, e := range p.Dumps {
			if slices.Contains(lag.Dumps, e.Name) && !p.kept[e] {
				p.kept[e], behind = true, true
			}
		}
		if behind && lag.Behind() {
			p.held = append(p.held, "keeping what the archive "+lag.Location+" does not have yet")
		}
	}
}

// keepChains keeps each dump that a kept one builds on.
func (p *plan) keepChains() {
	for _, e := range slices.Backward(p.Dumps) {
		if !p.kept[e] || e.Err != nil {
			continue
		}
		for _, a := range e.Header.Areas {
			for _, link := range p.Dumps.ChainOf(e, a.Name) {
				p.kept[link] = true
			}
		}
	}
}

// chooseBlock finds the first block to keep: the first with anything to say about the serial
// since, be it its commit or a mark that names it, unless damage would stay with that block.
func (p *plan) chooseBlock() error {
	err := p.Trail.Seek(func(h *trail.Header) bool { return h.Serial >= p.since }).Each(func(_ *trail.Cursor, h *trail.Header) error {
		p.block = h.Block
		return trail.Stop
	})
	if err == nil {
		err = p.proveLeadIn()
	}
	if !catalogue.IsDamage(err) {
		return err
	}
	// dumpw starts a new segment after damage, so that the damaged one can go whole.
	for i := len(p.Trail.Segments) - 1; i > 0 && p.Trail.Segments[i].First > p.block; i-- {
		rest := trail.Trail{Segments: p.Trail.Segments[i:]}
		if h, err := rest.Start(); err == nil && h.PrevSerial <= p.since && h.Flags&trail.HasState != 0 && h.Block <= p.Control.Head.Block {
			p.block = h.Block
			break
		}
	}
	return nil // whatever matters of the damage, the check of what stays reports
}

// proveLeadIn checks the blocks that would stay although they end by the serial since.
func (p *plan) proveLeadIn() error {
	first, err := archive.SegmentStart(p.Trail, p.block)
	if err != nil {
		return err
	}
	return p.Trail.At(first).Each(func(c *trail.Cursor, h *trail.Header) error {
		if h.Serial > p.since {
			return trail.Stop
		}
		_, err := c.Bytes()
		return err
	})
}

// stays returns the history that is checked before anything goes: all that stays, from the start of its first segment.
func (p *plan) stays() catalogue.History {
	t := *p.Trail
	t.Segments, t.First = slices.DeleteFunc(slices.Clone(t.Segments), func(s trail.Segment) bool { return max(s.First, s.Last) < p.block }), p.block
	return catalogue.History{Control: p.Control, Trail: &t, Dumps: p.dumps(true)}
}

// dumps returns those that stay, or those that go.
func (p *plan) dumps(kept bool) catalogue.Catalogue {
	return slices.DeleteFunc(slices.Clone(p.Dumps), func(e *catalogue.Entry) bool { return p.kept[e] != kept })
}

// prunedDumps names the dumps, gone or going, from which the trail that stays goes on. Heal could take them for lost.
func (p *plan) prunedDumps() []string {
	names := slices.Clone(p.Control.PrunedDumps)
	for _, e := range p.dumps(false) {
		names = append(names, e.Name)
	}
	start, _ := p.stays().Trail.Start() // if it is not known, every name stays
	return slices.DeleteFunc(names, func(name string) bool {
		digits, _, _ := strings.Cut(name, "-")
		serial, err := strconv.ParseUint(digits, 10, 64)
		return err == nil && serial < start.PrevSerial
	})
}

// segments returns those that go, the last of them perhaps to be replaced by its own end.
func (p *plan) segments() []trail.Segment {
	return slices.DeleteFunc(slices.Clone(p.Trail.Segments), func(s trail.Segment) bool { return s.First >= p.start })
}

// allows reports whether everything that an earlier plan removes can still go.
func (p *plan) allows(earlier *plan) bool {
	for _, e := range p.dumps(true) {
		if slices.ContainsFunc(earlier.dumps(false), func(gone *catalogue.Entry) bool { return gone.Name == e.Name }) {
			return false
		}
	}
	return p.start >= earlier.start
}
