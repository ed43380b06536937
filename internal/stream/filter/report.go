package filter

import (
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/stream/render"
)

// streamStats is what the stream held.
type streamStats struct {
	transactions, rows, kept int64
	held                     record.Span
	lastRun                  uint64
	unnamed                  unnamed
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

// checkWhere fails if --where cannot have selected what was meant. That is known only at the end, which is then left out.
func (s *selector) checkWhere() error {
	for _, c := range s.where {
		for _, name := range c.Bare {
			if len(s.whereColumns.seen) > 0 && !s.whereColumns.met[slices.Index(s.whereColumns.wanted, name)] {
				return fault.Usagef("--where: unknown name %s; the rows have the columns %s, and text goes in single quotes", say.Word(name), s.whereColumns.list())
			}
		}
		if err := c.Finish(); err != nil {
			return err
		}
	}
	return nil
}

func (s *selector) report() {
	if s.transactions > 0 {
		for _, n := range []*names{&s.users, &s.programs, &s.processes, &s.logins, &s.areas, &s.tables, &s.columns, &s.whereColumns, &s.onlyColumns} {
			n.reportMissing(s.say)
		}
		for _, c := range s.where {
			s.tables.asking(c.Tables).reportMissing(s.say)
			s.areas.asking(c.Areas).reportMissing(s.say)
		}
	}
	s.unnamed.report(s.say)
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
