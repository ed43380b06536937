package restore

import (
	"errors"
	"fmt"
	"os"
	"syscall"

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
	entry position.Area // what it is; its state and serial once it is made
	asked point.At
}

// parts returns the chosen areas, described as well as they can be before they are read.
func (s *Selection) parts() (parts []*part) {
	for _, span := range s.spans {
		p := &part{Job: materialize.Job{AreaSpan: span}, asked: s.at.At}
		p.entry.Name, p.entry.Access = span.Name, control.Access{Mode: 0o600, UID: os.Getuid(), GID: os.Getgid()}
		if chain := s.dumps.Chain(span, s.until); chain != nil {
			p.entry.Spec = chain.Tip().Area(span.Name).Spec
		} else if s.control != nil && span.Last == catalogue.Newest {
			a := s.control.Area(span.Name)
			p.entry.Spec, p.entry.Access = a.Spec, a.Access
		} else if r := span.Removal(s.control); r != nil && r.Spec != nil {
			p.entry.Spec, p.entry.Access = *r.Spec, r.Access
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
				doubts, said[e] = append(doubts, e.Orphaned(p.Name)), true
			}
		}
	}
	return doubts
}

func jobsOf(parts []*part) []*materialize.Job {
	jobs := make([]*materialize.Job, len(parts))
	for i, p := range parts {
		jobs[i] = &p.Job
	}
	return jobs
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
	plan := materialize.Plan{Say: s.say, Dumps: s.dumps, Source: s.history, Control: s.historyControl,
		Until: s.until, Exact: s.request.Exact, Fallback: s.source != nil, Label: label}
	if err := plan.Run(jobsOf(parts)); err != nil {
		return nil, adviseOnDamage(err)
	}
	var made []*part
	for _, p := range parts {
		if !p.Made && s.request.Exact && s.control != nil && p.Damage == nil && len(doubts) == 0 {
			if err := plan.Backward(&p.Job); catalogue.IsDamage(err) || errors.Is(err, syscall.ENOSPC) {
				return nil, err
			}
		}
		if !p.Made {
			if err := s.notMade(p, len(doubts) > 0); err != nil {
				return nil, err
			}
			continue
		}
		if p.Chain != nil {
			p.entry.Spec, p.entry.Access = p.Area().Spec, p.Area().Access
		}
		p.entry.Kind, p.entry.State, p.entry.Serial = p.Kind, p.State, p.Serial
		made = append(made, p)
	}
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
	if cut, ok := errors.AsType[*materialize.TrailError](err); ok {
		return fmt.Errorf("%w\nthe trail is sound up to serial %d, so --at %[2]d gives all that comes before this; "+
			"ctlfile heal mends it from an archive, and ctlfile verify lists what else can be recovered", err, cut.Reached)
	}
	if _, ownFault := errors.AsType[*catalogue.VisitorError](err); ownFault || !catalogue.IsDamage(err) {
		return err
	}
	return fmt.Errorf("%w\nuse another copy of the dump, or an older one", err)
}

// notMade accounts for an area that neither the dumps nor the trail could give. It fails unless the area can be done without.
func (s *Selection) notMade(p *part, doubtful bool) error {
	if p.Last == catalogue.Newest || len(s.request.Areas) > 0 || p.Damage != nil {
		return s.noDump(p, doubtful)
	}
	s.say.Warn("left out %s, which was removed after serial %d and is in no dump from serial %d or before", p.Name, p.Last, s.until)
	return nil
}

func (s *Selection) noDump(p *part, doubtful bool) error {
	if p.Damage != nil || doubtful {
		return fault.Damagedf("no sound dump of %s is left; if there is an archive, read that with --from, or mend the catalogue with ctlfile heal", p.Name)
	}
	for _, e := range s.dumps {
		if a := e.Area(p.Name); a != nil && a.Added >= p.First && a.Serial > s.until {
			advice := "choose a later point, or use --at, which can go back from a later state"
			if s.request.Exact {
				advice = fmt.Sprintf("choose a later point, or restore that dump and take it back with auditcat --since %d | applylog --undo", s.until)
			}
			return fmt.Errorf("the oldest dump of %s is at serial %d, after serial %d; %s", p.Name, e.Header.Serial, s.until, advice)
		}
	}
	return fmt.Errorf("there is no dump of %s; write one with dumpw (if the file is lost, first run ctlfile down %s, "+
		"and the dump has it as it was last logged), or choose other areas with --area", p.Name, say.Path(p.Name))
}

// origin says where a part that was made came from.
func (p *part) origin() string {
	at, from := point.At{Serial: p.Serial}, "the trail's record of its being added"
	if p.Transactions == 0 {
		from = "a later state and the trail"
	}
	if p.Chain != nil {
		from = say.Count(len(p.Chain), "dump")
		if tip := p.Chain.Tip().Header; tip.Serial == p.Serial {
			at.Time = tip.Time
		}
	}
	if p.asked.Serial == p.Serial && !p.asked.Time.IsZero() {
		at = p.asked
	}
	if p.Chain != nil && p.Transactions > 0 {
		from += " and " + say.Count(p.Transactions, "transaction")
	} else if p.Transactions > 1 {
		from = "the trail"
	}
	return fmt.Sprintf("%v, from %s", at, from)
}
