package restore

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"afterlook/formats/control"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/materialize"
	"afterlook/internal/store/point"
	"afterlook/internal/store/position"
)

// part is one area on its way out of the dumps.
type part struct {
	materialize.Job
	entry position.Area    // what it is; its state and serial once it is made
	file  materialize.File // holds it, unless it is only proved
	made  bool
	asked point.At
}

// parts returns the chosen areas, described as well as they can be before they are read.
func (s *Selection) parts() (parts []*part) {
	for _, span := range s.spans {
		p := &part{Job: materialize.Job{AreaSpan: span}, asked: s.at}
		p.entry.Name, p.entry.Access = span.Name, control.Access{Mode: 0o600, UID: os.Getuid(), GID: os.Getgid()}
		if chain := s.dumps.Chain(span, s.until); chain != nil {
			p.entry.Spec = chain.Tip().Area(span.Name).Spec
		} else if s.control != nil && span.Last == catalogue.Newest {
			a := s.control.Area(span.Name)
			p.entry.Spec, p.entry.Access = a.Spec, a.Access
		}
		parts = append(parts, p)
	}
	return parts
}

// doubts returns what makes the dumps less than they seem: those that cannot be read, and newer ones than can be used.
func (s *Selection) doubts(parts []*part) (doubts []error) {
	for _, e := range s.dumps {
		if e.Err != nil {
			doubts = append(doubts, e.Err)
		}
	}
	said := map[*catalogue.Entry]bool{}
	for _, p := range parts {
		for _, e := range s.dumps.Orphans(p.AreaSpan, s.until) {
			if !said[e] {
				doubts, said[e] = append(doubts, orphaned(e, p.Name)), true
			}
		}
	}
	return doubts
}

func orphaned(e *catalogue.Entry, area string) error {
	return fault.Damagedf("%s holds only the changes to %s since serial %d, and a dump that it builds on is missing or damaged",
		e.Path, area, e.Area(area).Base.Serial)
}

func (s *Selection) run(parts []*part, label string, fallback bool) error {
	jobs := make([]*materialize.Job, len(parts))
	for i, p := range parts {
		jobs[i] = &p.Job
		if p.file != nil && p.Target == nil {
			p.Target = p.file
		}
	}
	return materialize.Plan{Say: s.say, Dumps: s.dumps, Until: s.until, Fallback: fallback, Label: label}.Run(jobs)
}

// fill makes each part's file, and returns the parts that it made.
func (s *Selection) fill(parts []*part, label string) ([]*part, error) {
	if err := s.checkComplete(parts); err != nil {
		return nil, err
	}
	doubts := s.doubts(parts)
	for _, err := range doubts {
		s.say.Warn("%v; passing over it", err)
	}
	if err := s.run(parts, label, s.source != nil); err != nil {
		return nil, adviseOnDamage(err)
	}
	for _, p := range parts {
		if p.Chain != nil {
			a := p.Area()
			p.entry, p.made = position.Area{Spec: a.Spec, Access: a.Access, State: a.State, Serial: min(p.Chain.Tip().Header.Serial, s.until)}, true
		} else if err := s.fromTrail(p, len(doubts) > 0); err != nil {
			return nil, err
		}
	}
	made := slices.DeleteFunc(slices.Clone(parts), func(p *part) bool { return !p.made })
	if len(made) == 0 {
		return nil, s.nothing()
	}
	return made, nil
}

func (s *Selection) nothing() error {
	if s.until != catalogue.Newest {
		return fmt.Errorf("there were no areas at serial %d; choose a later point", s.until)
	}
	return errors.New("the database has no areas; name one that was removed with --area")
}

func adviseOnDamage(err error) error {
	if _, ownFault := errors.AsType[*catalogue.VisitorError](err); ownFault || !catalogue.IsDamage(err) {
		return err
	}
	return fmt.Errorf("%w\nuse another copy of the dump, or an older one", err)
}

// fromTrail makes an area that was added since the last dump.
func (s *Selection) fromTrail(p *part, doubtful bool) error {
	if s.control == nil {
		return s.noDump(p, doubtful)
	}
	added, err := materialize.FromAdd(s.source, p.AreaSpan, s.until, p.file)
	switch {
	case err == nil:
		p.entry.Kind, p.entry.State, p.entry.Serial, p.made = added.Kind, added.State, added.Serial, true
	case !errors.Is(err, materialize.ErrNoDump):
		return err
	case p.Last == catalogue.Newest || len(s.request.Areas) > 0 || p.Damage != nil:
		return s.noDump(p, doubtful)
	default:
		s.say.Warn("left out %s, which was removed after serial %d and is in no dump from serial %d or before", p.Name, p.Last, s.until)
	}
	return nil
}

func (s *Selection) noDump(p *part, doubtful bool) error {
	if p.Damage != nil || doubtful {
		return fault.Damagedf("no sound dump of %s is left; if there is an archive, read that with --from, or mend the catalogue with ctlfile heal", p.Name)
	}
	for _, e := range s.dumps {
		if a := e.Area(p.Name); a != nil && a.Added >= p.First && a.Serial > s.until {
			return fmt.Errorf("the oldest dump of %s is at serial %d, after serial %d; choose a later point, "+
				"or restore that dump and take it back with auditcat --since %[3]d | applylog --undo", p.Name, e.Header.Serial, s.until)
		}
	}
	return fmt.Errorf("there is no dump of %s; write one with dumpw (if the file is lost, first run ctlfile down %s, "+
		"and the dump has it as it was last logged), or choose other areas with --area", p.Name, say.Path(p.Name))
}

// origin says where a part that was made came from.
func (p *part) origin() string {
	if p.Chain == nil {
		return fmt.Sprintf("serial %d, from the trail's record of its being added", p.entry.Serial)
	}
	tip := p.Chain.Tip().Header
	at := fmt.Sprintf("serial %d", p.entry.Serial)
	if p.asked.Serial == p.entry.Serial && !p.asked.Time.IsZero() {
		at = p.asked.String()
	} else if tip.Serial == p.entry.Serial {
		at = point.At{Serial: tip.Serial, Time: tip.Time}.String()
	}
	return fmt.Sprintf("%s, from %s", at, say.Count(len(p.Chain), "dump"))
}
