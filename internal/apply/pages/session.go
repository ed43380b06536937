package pages

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/position"
)

// session is one stream on its way into a copy.
type session struct {
	Options
	header   *record.Header
	position *position.File
	areas    map[string]*area // those that the stream covers
	absent   map[string]bool  // those that it holds and the copy does not
	batch    *batch

	at     uint64 // the serial to which the stream has led so far
	time   time.Time
	totals Result

	current  *area // of the open transaction; nil if the copy has no use for it
	skipping bool
	begin    record.Record
	rec      record.Record
}

// open refuses, before a transaction is read, all that the header and the copy can tell.
func open(h *record.Header, o Options) (*session, error) {
	f, err := position.Load(o.Dir)
	if err != nil {
		return nil, err
	}
	if h.Database != f.Database.String() {
		return nil, fault.Damagedf("the stream is from database %s, but %s is a copy of database %s; "+
			"run auditcat in the database that the copy came from, or with --from its archive", h.Database, o.Dir, f.Database)
	}
	if err := finish(f, o); err != nil {
		return nil, err
	}
	s := &session{Options: o, header: h, position: f, areas: map[string]*area{}, absent: map[string]bool{}, at: h.Since}
	if err := s.chooseAreas(); err != nil {
		return nil, err
	}
	if err := s.checkRange(); err != nil {
		return nil, err
	}
	if o.Undo {
		s.at = math.MaxUint64
	}
	return s, s.checkCopy()
}

// among reports whether a list of areas, in which nil stands for all, holds a name.
func among(list []string, name string) bool { return list == nil || slices.Contains(list, name) }

func (s *session) chooseAreas() error {
	for _, name := range s.Areas {
		if s.position.Area(name) == nil {
			return fmt.Errorf("%s was not restored by dumpr, so its serial is unknown; run dumpr --force --area %s", name, say.Word(name))
		}
	}
	for _, entry := range s.position.Areas {
		if among(s.Areas, entry.Name) && among(s.header.Areas, entry.Name) {
			a, err := newArea(s.Options, entry)
			if err != nil {
				return err
			}
			s.areas[entry.Name] = a
		}
	}
	return nil
}

func (s *session) sorted() []*area {
	return slices.SortedFunc(maps.Values(s.areas), func(a, b *area) int { return strings.Compare(a.Name, b.Name) })
}

func (s *session) checkRange() error {
	for _, a := range s.sorted() {
		switch until := s.header.Until; {
		case s.Undo && a.Serial < s.header.Since:
			return fault.Damagedf("%s is at serial %d, already before serial %d, where the undo would stop; take it forward with auditcat --until %[3]d | applylog%s",
				a.label, a.Serial, s.header.Since, s.to())
		case !s.Undo && until != nil && a.Serial > *until:
			return fault.Damagedf("%s is at serial %d, already past serial %d, where the stream ends; "+
				"take it back with auditcat --since %[3]d | applylog --undo%s, or restore it again with dumpr --force --at %[3]d%[4]s",
				a.label, a.Serial, *until, s.to())
		}
	}
	if s.Undo {
		return nil
	}
	return s.checkGap(0, s.header.Since)
}

// to is the flag that names the copy in advice.
func (o Options) to() string {
	if o.Areas != nil {
		return ""
	}
	return " --to " + say.Word(o.Dir)
}

// checkGap refuses a stream that lacks the serials after from, up to last, if an area needs them.
func (s *session) checkGap(from, last uint64) error {
	if from >= last {
		return nil
	}
	for _, a := range s.sorted() {
		lacks, advice := record.Span{First: max(from, a.Serial) + 1, Last: last}, "auditcat --for "+say.Word(s.Dir)
		if s.Undo {
			lacks, advice = record.Span{First: from + 1, Last: min(last, a.Serial)}, fmt.Sprintf("auditcat --since %d", s.header.Since)
		}
		if lacks.First <= lacks.Last {
			return fault.Damagedf("there is a gap: %s is at serial %d, and the stream lacks serial %s; use %s", a.label, a.Serial, lacks, advice)
		}
	}
	return nil
}

// advance moves on to a transaction. A stream of all areas must hold every serial.
func (s *session) advance(serial uint64) error {
	from, last, next := s.at, serial-1, serial
	if s.Undo {
		from, last, next = serial, s.at, serial-1
	}
	if serial <= s.header.Since || from > last || s.header.Until != nil && serial > *s.header.Until {
		return fault.Damagedf("serial %d is out of order in the stream; produce the stream again", serial)
	}
	if s.header.Areas == nil {
		if err := s.checkGap(from, last); err != nil {
			return err
		}
	}
	s.at = next
	return nil
}

// end takes in where the stream says that it stopped.
func (s *session) end(end *record.Record) error {
	last := end.Serial
	if until := s.header.Until; until != nil && (s.header.Reverse || *until < last) {
		last = *until
	}
	var err error
	switch whole := s.header.Areas == nil; {
	case s.Undo && whole:
		err = s.checkGap(s.header.Since, s.at)
	case s.Undo && (last > s.header.Since || !s.header.Reverse):
		err = s.checkGap(last, math.MaxUint64)
	case whole:
		err = s.checkGap(s.at, last)
	}
	if err != nil {
		return err
	}
	if s.Undo {
		s.at = s.header.Since
	} else if s.at < last {
		s.at, s.time = last, time.Time{}
	}
	if s.time.IsZero() && end.Serial == s.at {
		s.time = end.Time
	}
	return s.checkCovered()
}

func (s *session) checkCovered() error {
	for _, a := range s.sorted() {
		if err := a.checkSkipped(s.at); err != nil {
			return err
		}
	}
	if len(s.areas) == 0 && (s.header.Areas != nil || len(s.absent) > 0) && !s.Undo {
		return fmt.Errorf("the stream holds no area that is in %s; restore the area first, with dumpr --area AREA%s", s.Dir, s.to())
	}
	return nil
}

func (s *session) result() Result {
	r := s.totals
	r.Serial, r.Time = s.at, s.time
	for _, a := range s.sorted() {
		if !a.removed {
			r.Areas = append(r.Areas, a.Name)
		}
	}
	return r
}

// scratch is where work that outgrows memory goes. A dry run may have no right to write in the copy.
func (s *session) scratch() string {
	if s.DryRun {
		return ""
	}
	return s.Dir
}
