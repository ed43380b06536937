package catalogue

import (
	"fmt"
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
		if e := h.firstDump(a, stretch); e != nil {
			first = max(first, min(e.Header.Serial, stretch.Last))
		} else {
			lacking = append(lacking, a.Name)
		}
	}
	if lacking != nil {
		return nil, lacking
	}
	return &Recoverable{First: first, FirstTime: h.timeOf(first), Last: stretch.Last, LastTime: h.timeOf(stretch.Last)}, nil
}

// firstDump returns the oldest dump that gives an area at a serial of the stretch.
func (h History) firstDump(a *control.Area, stretch record.Span) *Entry {
	l := h.Dumps.links(a.Name)
	for _, e := range h.Dumps {
		if Holds(e, a) && e.Header.Serial >= stretch.First && e.Area(a.Name).Serial <= stretch.Last && l.whole(e) {
			return e
		}
	}
	return nil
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
