package restore

import (
	"errors"
	"fmt"
	"slices"

	"afterlook/internal/base/progress"
	"afterlook/internal/base/say"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/materialize"
)

// Verify checks every byte of the dumps that were named, or that a restore would
// read, and proves that each chain gives its area's checksum. It writes nothing.
func (s *Selection) Verify() error {
	parts := s.parts()
	dumps := s.chained(parts)
	if s.source != nil {
		if err := errors.Join(s.doubts(parts)...); err != nil {
			return fmt.Errorf("%w\nwrite a new dump with dumpw; ctlfile verify shows what can still be recovered", err)
		}
	}
	plan := materialize.Plan{Say: s.say, Dumps: s.dumps, Until: s.until, Label: "checking"}
	if err := plan.Run(jobsOf(parts)); err != nil {
		return adviseOnDamage(err)
	}
	for _, e := range dumps {
		if err := verifyRest(s.say, e); err != nil {
			return adviseOnDamage(err)
		}
	}
	if len(parts) == 0 {
		return s.nothing()
	}
	for _, p := range parts {
		if err := s.reportProof(p); err != nil {
			return err
		}
	}
	s.say.Info("%s checked, and no damage found", say.Count(len(dumps), "dump"))
	return nil
}

// verifyRest reads a dump again unless proving the chains has checked all of it.
func verifyRest(report *say.Reporter, e *catalogue.Entry) error {
	if e.Checked() {
		return nil
	}
	bar := progress.Start(report, "checking", e.Size)
	defer bar.Done()
	return e.Verify(bar)
}

func (s *Selection) reportProof(p *part) error {
	if orphans := s.dumps.Orphans(p.AreaSpan, s.until); len(orphans) > 0 {
		s.say.Warn("%s holds only the changes to %s since serial %d; name the dumps that it builds on to prove the area too",
			orphans[0].Path, p.Name, orphans[0].Area(p.Name).Base.Serial)
		return nil
	}
	switch {
	case p.Chain != nil:
		s.say.Info("proved %s at %s", p.Name, p.origin())
	case p.First > 0 && slices.ContainsFunc(s.dumps, func(e *catalogue.Entry) bool { return e.Err == nil }) || p.Last != catalogue.Newest:
		s.say.Warn("%s is in no dump, only in the trail; write one with dumpw", p.Name)
	default:
		return s.noDump(p, false)
	}
	return nil
}
