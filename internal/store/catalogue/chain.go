package catalogue

import (
	"math"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/dump"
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
		if r.Name == name && first <= serial {
			span, first = AreaSpan{name, first, r.Serial}, r.Serial+1
		}
	}
	return span, span.Name != ""
}

// Life is the earlier name of AreaSpan.
type Life = AreaSpan

// The earlier names of SpanAt and SpanOf.
var LifeAt, LifeOf = SpanAt, SpanOf

// Chain is the dumps that give an area: one that holds it whole, then each that builds on the one before.
type Chain []*Entry

// Tip returns the newest dump of a chain.
func (c Chain) Tip() *Entry { return c[len(c)-1] }

// Chain returns the newest chain that gives an area as it was at or before a serial, or nil.
// Its tip is from after that serial only if the area had not changed in between.
func (c Catalogue) Chain(span AreaSpan, until uint64) Chain {
	for _, e := range slices.Backward(c) {
		if span.holds(e.Area(span.Name), until) {
			if chain := c.ChainOf(e, span.Name); chain != nil {
				return chain
			}
		}
	}
	return nil
}

func (s AreaSpan) holds(a *dump.Area, until uint64) bool {
	return a != nil && s.First <= a.Added && a.Added <= s.Last && a.Serial <= until
}

// Orphans returns the dumps that Chain passes over only because what they build on is missing or damaged.
func (c Catalogue) Orphans(span AreaSpan, until uint64) (orphans []*Entry) {
	for _, e := range slices.Backward(c) {
		if span.holds(e.Area(span.Name), until) {
			if c.ChainOf(e, span.Name) != nil {
				break
			}
			orphans = append(orphans, e)
		}
	}
	return orphans
}

// ChainOf returns the chain for an area that ends in tip, or nil if a link is missing or damaged.
func (c Catalogue) ChainOf(tip *Entry, name string) Chain {
	var chain Chain
	for e := tip; e != nil && e.Area(name) != nil && !slices.Contains(chain, e); e = c.base(e, name) {
		chain = append(chain, e)
		if e.Area(name).Base == nil {
			slices.Reverse(chain)
			return chain
		}
	}
	return nil
}

// base finds the dump that e was written over or, failing that, an earlier one that holds the same bytes.
func (c Catalogue) base(e *Entry, name string) (twin *Entry) {
	want, earlier := e.Area(name).Base, true
	for _, other := range c {
		earlier = earlier && other != e
		if a := other.Area(name); a == nil || a.State != want.State || other.Header.Database != e.Header.Database {
			continue
		} else if other.Header.ID == want.ID {
			return other
		} else if earlier && (twin == nil || a.Base == nil) {
			twin = other
		}
	}
	return twin
}
