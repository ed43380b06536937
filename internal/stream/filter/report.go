package filter

import (
	"fmt"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/stream/render"
)

// streamStats is what the stream held.
type streamStats struct {
	transactions, rows, kept int64
	held                     record.Span
	lastRun                  uint64
	someKey                  string
}

func (c *streamStats) count(serial uint64) {
	c.transactions++
	if c.held.First == 0 || serial < c.held.First {
		c.held.First = serial
	}
	c.held.Last = max(c.held.Last, serial)
}

func (c *streamStats) noteKey(key record.Row) {
	if c.someKey == "" {
		c.someKey = render.Row(key)
	}
}

func (s *selector) report() {
	if s.transactions > 0 {
		for _, n := range []*names{&s.users, &s.programs, &s.areas, &s.tables, &s.columns} {
			n.reportMissing(s.say)
		}
		for _, c := range s.where {
			c.columns.reportMissing(s.say)
		}
	}
	if s.kept > 0 || len(s.typed) == 0 {
		return
	}
	held := []string{say.Count(s.transactions, "transaction") + " and " + say.Count(s.rows, "row")}
	if s.window.IsSet() && !s.invert && !s.dependents {
		held[0] += " between those points"
	}
	if s.held.Last > 0 {
		held = append(held, "serials "+s.held.String())
	}
	if s.lastRun > 0 {
		held = append(held, fmt.Sprint("runs up to ", s.lastRun))
	}
	for _, n := range []*names{&s.users, &s.areas, &s.tables} {
		if list := n.list(); list != "" {
			held = append(held, n.noun+"s "+list)
		}
	}
	if s.someKey != "" {
		held = append(held, "keys such as "+s.someKey)
	}
	s.say.Info("nothing matches; the stream held %s", strings.Join(held, "; "))
}
