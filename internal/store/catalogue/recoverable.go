package catalogue

import (
	"fmt"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/store/point"
)

// Recoverable is serials at each of which every area can be rebuilt.
type Recoverable struct {
	First     uint64    `json:"first"`
	FirstTime time.Time `json:"first_time,omitzero"`
	Last      uint64    `json:"last"`
	LastTime  time.Time `json:"last_time,omitzero"`
}

func (r *Recoverable) String() string {
	first, last := point.At{Serial: r.First, Time: r.FirstTime}, point.At{Serial: r.Last, Time: r.LastTime}
	if r.First == r.Last {
		return first.String()
	}
	return fmt.Sprintf("%v to %v", first, last)
}

// History is what there is to recover from.
type History struct {
	Control *control.Control
	Trail   *trail.Trail
	Dumps   Catalogue
}

// Within returns what can be recovered by way of an unbroken stretch of the trail, which leads
// from serial First to Last. If that is nothing, it returns the areas that have nothing to start from.
func (h History) Within(stretch record.Span) (r *Recoverable, lacking []string) {
	first := stretch.First
	for i := range h.Control.Areas {
		a := &h.Control.Areas[i]
		if a.Added > stretch.First { // the trail has all of it
			continue
		}
		if e := h.firstDump(SpanOf(a), stretch); e != nil {
			first = max(first, min(e.Header.Serial, stretch.Last))
		} else {
			lacking = append(lacking, a.Name)
		}
	}
	if lacking != nil {
		return nil, lacking
	}
	if first = max(first, h.afterRemoved(stretch)); first > stretch.Last {
		return nil, nil
	}
	return &Recoverable{First: first, FirstTime: h.timeOf(first), Last: stretch.Last, LastTime: h.timeOf(stretch.Last)}, nil
}

// firstDump returns the oldest dump that gives an area at a serial of the stretch.
func (h History) firstDump(span AreaSpan, stretch record.Span) *Entry {
	l := h.Dumps.links(span.Name)
	for _, e := range h.Dumps {
		if span.holds(e.Area(span.Name), stretch.Last) && e.Header.Serial >= stretch.First && l.whole(e) {
			return e
		}
	}
	return nil
}

// afterRemoved returns the serial from which the areas that were removed since do not need the damaged trail before a stretch.
func (h History) afterRemoved(stretch record.Span) (first uint64) {
	if len(h.Control.Removed) == 0 {
		return 0
	}
	if start, err := h.Trail.Start(); err == nil && start.PrevSerial == stretch.First {
		return 0
	}
	for _, r := range h.Control.Removed {
		span, _ := SpanAt(h.Control, r.Name, r.Serial)
		if r.Serial < stretch.First || span.First > stretch.First {
			continue
		} else if e := h.firstDump(span, stretch); e != nil {
			first = max(first, min(e.Header.Serial, r.Serial+1))
		} else {
			first = max(first, r.Serial+1)
		}
	}
	return first
}

// Alone returns each serial at which the dumps give every area with no help from the trail.
// Without a control file, the areas are those that the dumps show to have been added by then.
func (h History) Alone() (found []*Recoverable) {
	byArea := map[string]*links{}
	for i := 0; i < len(h.Dumps); {
		first, whole := h.Dumps[i].Header, map[string]bool{}
		if first == nil {
			i++
			continue
		}
		for ; i < len(h.Dumps) && h.Dumps[i].Header.Serial == first.Serial; i++ {
			for _, a := range h.Dumps[i].Header.Areas {
				if byArea[a.Name] == nil {
					byArea[a.Name] = h.Dumps.links(a.Name)
				}
				if byArea[a.Name].whole(h.Dumps[i]) {
					whole[a.Name] = true
				}
			}
		}
		complete := len(whole) == len(h.Dumps.AddedBy(first.Serial))
		if h.Control != nil {
			complete = len(whole) > 0 && first.Serial <= h.Control.Head.Serial && h.allAreas(whole, first.Serial)
		}
		if complete {
			found = append(found, &Recoverable{first.Serial, first.Time, first.Serial, first.Time})
		}
	}
	return found
}

// AddedBy returns, in order, the names that the dumps show to have become areas at a serial or before.
func (c Catalogue) AddedBy(serial uint64) (names []string) {
	for _, e := range c {
		for i := 0; e.Header != nil && i < len(e.Header.Areas); i++ {
			if a := &e.Header.Areas[i]; a.Added <= serial {
				names = append(names, a.Name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// allAreas reports whether a set has each name that was an area at a serial.
func (h History) allAreas(names map[string]bool, serial uint64) bool {
	return !slices.ContainsFunc(h.Control.AllNames(), func(name string) bool {
		if names[name] {
			return false
		}
		span, found := SpanAt(h.Control, name, serial)
		return found && span.Last >= serial
	})
}

// Holds reports whether a dump has an area, and not just an earlier one of the same name.
func Holds(e *Entry, a *control.Area) bool {
	dumped := e.Area(a.Name)
	return dumped != nil && dumped.Added == a.Added
}

// SpanOf returns the span that an area is in now.
func SpanOf(a *control.Area) AreaSpan {
	return AreaSpan{Name: a.Name, First: a.Added, Last: Newest}
}

func (h History) timeOf(serial uint64) time.Time {
	if serial == 0 {
		return h.Control.Created
	}
	return point.TimeOf(h.Trail, serial)
}
