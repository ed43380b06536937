package catalogue

import (
	"math"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/store/point"
)

// Newest stands for a point past every serial.
const Newest uint64 = math.MaxUint64

// AreaSpan is the range of serials from an area's addition to its removal.
// A name that was removed and added again has several, with nothing in common.
type AreaSpan struct {
	Name string
	// First and Last bound the serial at which it was added, and Last its transactions too. Last is Newest if it is still an area.
	First, Last uint64
}

// SpanAt returns the span that a name was in at a serial or, failing that, the last one to have ended by then.
func SpanAt(c *control.Control, name string, serial uint64) (AreaSpan, bool) {
	if a := c.Area(name); a != nil && a.Added <= serial {
		return AreaSpan{name, a.Added, Newest}, true
	}
	var span AreaSpan
	var first uint64
	for _, r := range c.Removed {
		if r.Name == name && max(first, r.Added) <= serial {
			span, first = AreaSpan{name, max(first, r.Added), r.Serial}, r.Serial+1
		}
	}
	return span, span.Name != ""
}

// Removal returns the record of the span's end, or nil if the name is still an area.
func (s AreaSpan) Removal(c *control.Control) *control.Removal {
	for i := 0; s.Last != Newest && i < len(c.Removed); i++ {
		if r := &c.Removed[i]; r.Serial == s.Last && r.Name == s.Name {
			return r
		}
	}
	return nil
}

// RemovedBy reports whether the area had been removed, or retired, by a point.
func (s AreaSpan) RemovedBy(c *control.Control, at point.State) bool {
	r := s.Removal(c)
	return r != nil && at.After(*r)
}

// Chain is the dumps that give an area: one that holds it whole, then each that builds on the one before.
type Chain []*Entry

// Tip returns the newest dump of a chain.
func (c Chain) Tip() *Entry { return c[len(c)-1] }

// Chain returns the newest chain that gives an area as it was at or before a serial, or nil.
// Its tip is from after that serial only if the area had not changed in between.
func (c Catalogue) Chain(span AreaSpan, until uint64) Chain {
	l := c.links(span.Name)
	for _, e := range slices.Backward(c) {
		if span.holds(e.Area(span.Name), until) && l.whole(e) {
			return l.chain(e)
		}
	}
	return nil
}

// ChainAfter returns the oldest chain that gives an area as it was at some point after a serial, or nil.
func (c Catalogue) ChainAfter(span AreaSpan, serial uint64) Chain {
	l := c.links(span.Name)
	for _, e := range c {
		if a := e.Area(span.Name); span.holds(a, Newest) && a.Added <= serial && serial < e.Header.Serial && l.whole(e) {
			return l.chain(e)
		}
	}
	return nil
}

func (s AreaSpan) holds(a *dump.Area, until uint64) bool {
	return a != nil && s.First <= a.Added && a.Added <= s.Last && a.Serial <= until
}

// Orphans returns the dumps that Chain passes over only because what they build on is missing or damaged.
func (c Catalogue) Orphans(span AreaSpan, until uint64) (orphans []*Entry) {
	l := c.links(span.Name)
	for _, e := range slices.Backward(c) {
		if span.holds(e.Area(span.Name), until) {
			if l.whole(e) {
				break
			}
			orphans = append(orphans, e)
		}
	}
	return orphans
}

// Orphaned reports each dump that builds on one which is missing or damaged.
func (c Catalogue) Orphaned() (errs []error) {
	byArea := map[string]*links{}
	for _, e := range c {
		for i := 0; e.Err == nil && i < len(e.Header.Areas); i++ {
			a := &e.Header.Areas[i]
			if byArea[a.Name] == nil {
				byArea[a.Name] = c.links(a.Name)
			}
			if e.Area(a.Name) != nil && !byArea[a.Name].whole(e) {
				errs = append(errs, e.Orphaned(a.Name))
				break
			}
		}
	}
	return errs
}

// Orphaned is the error for a dump whose chain for an area has lost a link.
func (e *Entry) Orphaned(area string) error {
	return record.Damagedf("%s holds only the changes to %s since serial %d, and a dump that it builds on is missing or damaged",
		e.Path, area, e.areas[area].Base.Serial)
}

// ChainOf returns the chain for an area that ends in tip, or nil if a link is missing or damaged.
func (c Catalogue) ChainOf(tip *Entry, name string) Chain {
	if l := c.links(name); l.whole(tip) {
		return l.chain(tip)
	}
	return nil
}

// links follows the dumps of one area to their bases. It follows each link once, however many chains share it.
type links struct {
	dumps Catalogue
	area  string
	byID  map[trail.ID]*Entry
	known map[*Entry]bool // the results of whole
}

func (c Catalogue) links(area string) *links { return &links{dumps: c, area: area} }

// whole reports whether a dump leads, by sound links, to one that holds all of the area.
func (l *links) whole(e *Entry) bool {
	if e == nil || e.Area(l.area) == nil {
		return false
	} else if e.Area(l.area).Base == nil {
		return true
	}
	if l.known == nil {
		l.known, l.byID = map[*Entry]bool{}, map[trail.ID]*Entry{}
		for _, other := range slices.Backward(l.dumps) {
			if other.Area(l.area) != nil {
				l.byID[other.Header.ID] = other
			}
		}
	}
	if _, seen := l.known[e]; !seen {
		l.known[e] = false // which ends a loop of links
		l.known[e] = l.whole(l.base(e))
	}
	return l.known[e]
}

// chain is for a tip that is whole.
func (l *links) chain(tip *Entry) Chain {
	chain := Chain{tip}
	for chain.Tip().Area(l.area).Base != nil {
		chain = append(chain, l.base(chain.Tip()))
	}
	slices.Reverse(chain)
	return chain
}

// base finds the dump that e was written over or, failing that, an earlier one that holds the same bytes.
func (l *links) base(e *Entry) (twin *Entry) {
	want := e.Area(l.area).Base
	fits := func(other *Entry) bool {
		a := other.Area(l.area)
		return a != nil && a.State == want.State && other.Header.Database == e.Header.Database
	}
	if named := l.byID[want.ID]; named != nil && fits(named) {
		return named
	}
	for _, other := range l.dumps {
		if other == e {
			break
		}
		if fits(other) && (twin == nil || other.Area(l.area).Base == nil) {
			twin = other
		}
	}
	return twin
}
