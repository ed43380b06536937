// Package restore reads dumps: into a directory, in place, as records, or only to check, list or copy them.
package restore

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/point"
)

// Request says which dumps to read.
type Request struct {
	// Source opens the catalogue. With Files it is needed only for a point that is not a serial, or for a base that they lack.
	Source func() (store.Source, error)
	Files  []string // dumps, directories of them, or "-"
	Areas  []string // as typed; none stands for all
	Until  string   // a point; empty for the newest
	// Exact asks for the state at that very point, from the dumps and the trail, and not for the last dump before it.
	Exact bool
}

// Selection is the dumps and areas that a request comes to.
type Selection struct {
	request  Request
	source   store.Source     // nil if files were named
	control  *control.Control // nil too if it is lost
	hold     *disk.Lock
	dumps    catalogue.Catalogue
	database trail.ID
	until    uint64
	at       point.State // the same point, if the trail was asked for it
	spans    []catalogue.AreaSpan
	say      *say.Reporter
	// history and its control file give the trail. It is the source or, for an exact state from named files, their database.
	history        store.Source
	historyControl *control.Control
}

// Select reads the dumps' headers and chooses the areas. Close the result.
func Select(report *say.Reporter, r Request) (*Selection, error) {
	s := &Selection{say: report, request: r, until: catalogue.Newest}
	steps := []func() error{s.openCatalog, s.findPoint, s.chooseAreas}
	if len(r.Files) > 0 {
		steps = []func() error{s.openFiles, s.findPoint, s.chooseAreas, s.borrowBases}
	}
	for _, step := range steps {
		if err := step(); err != nil {
			s.Close()
			return nil, err
		}
	}
	return s, nil
}

// Close lets prune run again.
func (s *Selection) Close() { s.hold.Release() }

func (s *Selection) openCatalog() (err error) {
	if s.source, err = s.request.Source(); err != nil {
		return err
	}
	if s.hold, err = catalogue.Hold(s.source); err != nil {
		return err
	}
	if s.dumps, err = catalogue.List(s.source); err != nil {
		return err
	}
	c, err := s.source.Control()
	if err == nil {
		s.control, s.database, s.history, s.historyControl = c, c.Database, s.source, c
		return nil
	}
	if !errors.Is(err, record.ErrDamaged) || len(s.dumps) == 0 || s.dumps[len(s.dumps)-1].Header == nil {
		return err
	}
	s.say.Warn("%v\ngoing by the dumps alone", err)
	return s.findDatabase()
}

func (s *Selection) findDatabase() error {
	newest := s.dumps[len(s.dumps)-1]
	for _, e := range s.dumps {
		if e.Header != nil && e.Header.Database != newest.Header.Database {
			return fault.Damagedf("%s and %s are dumps of different databases; restore them one at a time", e.Path, newest.Path)
		}
	}
	s.database = newest.Header.Database
	return nil
}

func (s *Selection) findPoint() error {
	if s.request.Until == "" {
		return nil
	}
	p, err := point.Parse(s.request.Until, point.Until, time.Now())
	if err != nil {
		return err
	}
	src, c := s.source, s.control
	if c == nil && p.Kind == point.Serial && (!s.request.Exact || s.dumpedAt(p.Number)) {
		s.until = p.Number
		return nil
	} else if c == nil {
		if src, c, err = s.ownSource(); err != nil {
			return fmt.Errorf("only the trail can lead to %q: %w", p.Text, err)
		}
	}
	if s.at, err = p.State(s.say, src, c); err != nil {
		return err
	}
	s.until = s.at.Serial
	if s.until > c.Head.Serial { // it was logged a moment ago
		c, err = src.Control()
		if s.control != nil {
			s.control, s.historyControl = c, c
		}
	}
	if s.request.Exact {
		s.history, s.historyControl = src, c
	}
	return err
}

// dumpedAt reports whether the dumps hold every area at that very serial.
func (s *Selection) dumpedAt(serial uint64) bool {
	names := s.dumps.AddedBy(serial)
	return len(names) > 0 && !slices.ContainsFunc(names, func(name string) bool {
		chain := s.dumps.Chain(catalogue.AreaSpan{Name: name, Last: catalogue.Newest}, serial)
		return chain == nil || chain.Tip().Header.Serial < serial
	})
}

// ownSource opens the catalogue and trail of the database that the named files came from.
func (s *Selection) ownSource() (store.Source, *control.Control, error) {
	src, err := s.request.Source()
	if err != nil {
		return nil, nil, err
	}
	c, err := src.Control()
	if err == nil && s.hold == nil {
		s.hold, err = catalogue.Hold(src)
	}
	if err != nil {
		return nil, nil, err
	}
	return src, c, s.checkDatabase(c)
}

func (s *Selection) checkDatabase(c *control.Control) error {
	if c.Database != s.database {
		return fault.Damagedf("the dump is of database %s, but this is database %s; restore it elsewhere with --to DIR", s.database, c.Database)
	}
	return nil
}

// names lists every name that is or was an area.
func (s *Selection) names() []string {
	if s.control == nil {
		return s.dumps.AddedBy(catalogue.Newest)
	}
	return slices.Compact(slices.Sorted(slices.Values(s.control.AllNames())))
}

func (s *Selection) span(name string) (catalogue.AreaSpan, bool) {
	if s.control == nil {
		return catalogue.AreaSpan{Name: name, Last: catalogue.Newest}, true
	}
	return catalogue.SpanAt(s.control, name, s.until)
}

func (s *Selection) chooseAreas() error {
	names := s.names()
	if len(s.request.Areas) == 0 {
		present := names
		if added := s.dumps.AddedBy(s.until); s.control == nil && len(added) > 0 {
			present = added
		}
		for _, name := range present {
			if span, found := s.span(name); found && span.Last >= s.until && !span.RemovedBy(s.control, s.at) {
				s.spans = append(s.spans, span)
			}
		}
	}
	for _, typed := range s.request.Areas {
		name, err := store.PickArea(s.say, store.RootOf(s.source), typed, names)
		if err != nil {
			return err
		}
		span, found := s.span(name)
		if !found {
			return fmt.Errorf("%s was not yet an area at serial %d; choose a later point", name, s.until)
		}
		if !slices.Contains(s.spans, span) {
			s.spans = append(s.spans, span)
		}
	}
	return nil
}
