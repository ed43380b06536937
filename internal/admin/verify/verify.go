// Package verify checks a history, and on request the live areas, without changing anything.
package verify

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/progress"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

// checker says each problem as it finds it, and goes on.
type checker struct {
	catalogue.History
	src          store.Source
	db           *store.DB // nil for an archive
	out          io.Writer
	say          *say.Reporter
	bar          *progress.Bar
	problems     []string
	storeDamaged bool // a dump or a segment is among the problems
	trailDamaged bool // a segment is
}

func newChecker(report *say.Reporter, src store.Source, h catalogue.History, out io.Writer) *checker {
	db, _ := src.(*store.DB)
	return &checker{say: report, History: h, src: src, db: db, out: out}
}

func (c *checker) problem(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(c.problems, text) {
		c.problems = append(c.problems, text)
		c.bar.Done()
		c.say.Warn("%s", text)
	}
}

// trailDamage is damage for an error from the trail.
func (c *checker) trailDamage(err error) error {
	c.trailDamaged = c.trailDamaged || err != nil
	return c.damage(err)
}

// damage notes an error that is the fault of a dump or a segment, and returns any other.
func (c *checker) damage(err error) error {
	if !catalogue.IsDamage(err) {
		return err
	}
	c.storeDamaged = true
	c.problem("%v", err)
	return nil
}

func (c *checker) report(label, format string, args ...any) {
	c.bar.Done()
	fmt.Fprintf(c.out, "%-12s %s\n", label, say.Escape(fmt.Sprintf(format, args...)))
}

func (c *checker) verdict() error {
	if len(c.problems) == 0 {
		return nil
	}
	var advice string
	switch {
	case !c.storeDamaged:
	case c.db == nil:
		advice = "; run dumpw in the database, so that the archive has a new starting point"
	case len(c.Control.Archives) > 0:
		advice = "; run ctlfile heal to fetch sound copies from an archive, or dumpw for a new starting point"
	case c.trailDamaged:
		advice = "; run dumpw for a new starting point; to give up the history before it, then run ctlfile prune --keep-dumps 1"
	default:
		advice = "; move the dumps that are named above out of " + c.db.DumpDir() + ", and run dumpw"
	}
	return fault.Damagedf("%s found%s", say.Count(len(c.problems), "problem"), advice)
}

// Load takes one look at a source. The dumps are listed first, so that none is newer than the trail.
func Load(src store.Source) (h catalogue.History, err error) {
	if h.Dumps, err = catalogue.List(src); err != nil {
		return h, err
	}
	if h.Control, err = src.Control(); err != nil {
		return h, err
	}
	if h.Trail, err = src.Trail(); err == nil {
		h.Trail.Head = &h.Control.Head
	}
	return h, err
}

// Run checks every dump, segment and link, and writes to out what it checked and what can be recovered.
// If deep, it also rebuilds each area in the system's scratch directory, and checks the shadows and the live files.
func Run(report *say.Reporter, src store.Source, deep bool, out io.Writer) error {
	lock, err := catalogue.Hold(src)
	if err != nil {
		return err
	}
	defer lock.Release()
	h, err := Load(src)
	c := newChecker(report, src, h, out)
	if catalogue.IsDamage(err) && len(h.Dumps) > 0 {
		return c.withoutTrail(err)
	} else if err != nil {
		return err
	}
	if c.db != nil {
		if _, err := c.db.ReadControl(); err != nil {
			c.problem("%v; run auditw to write it again from the trail", err)
		}
	}
	stretches, err := c.history(0)
	if err != nil {
		return err
	}
	c.reportRanges(stretches)
	if deep {
		if err := c.areas(); err != nil {
			return err
		}
	}
	return c.verdict()
}

// withoutTrail checks the dumps of a source whose trail is lost.
func (c *checker) withoutTrail(cause error) error {
	c.problem("%v", cause)
	c.bar = progress.Start(c.say, "verifying", c.dumpBytes())
	if err := c.checkDumps(); err != nil {
		return err
	}
	c.report("dumps", "%d checked, %s", len(c.Dumps), say.Bytes(c.dumpBytes()))
	c.reportRanges(nil)
	return fault.Damagedf("%s found; each serial that is listed as recoverable can be restored with dumpr --at SERIAL --to DIR", say.Count(len(c.problems), "problem"))
}

// Part checks the dumps in h, and its trail from a serial on. It says each problem.
func Part(report *say.Reporter, src store.Source, h catalogue.History, since uint64) error {
	c := newChecker(report, src, h, io.Discard)
	stretches, err := c.history(since)
	if err != nil {
		return err
	}
	c.reportRanges(stretches)
	return c.verdict()
}

// history checks the dumps and the trail, and returns the trail's unbroken stretches.
func (c *checker) history(since uint64) ([]record.Span, error) {
	dumps, segments := c.dumpBytes(), int64(0)
	for _, s := range c.Trail.Segments {
		segments += s.Size
	}
	c.bar = progress.Start(c.say, "verifying", dumps+segments)
	defer func() {
		c.bar.Done()
		c.bar = nil
	}()
	if err := c.checkDumps(); err != nil {
		return nil, err
	}
	stretches, err := c.walk(since)
	if err != nil {
		return nil, err
	}
	c.report("dumps", "%d checked, %s", len(c.Dumps), say.Bytes(dumps))
	c.report("segments", "%d checked, %s; head %s", len(c.Trail.Segments), say.Bytes(segments), c.Control.Head.Hash)
	return stretches, nil
}

func (c *checker) dumpBytes() (size int64) {
	for _, e := range c.Dumps {
		size += e.Size
	}
	return size
}

func (c *checker) checkDumps() error {
	for _, e := range c.Dumps {
		if err := c.damage(e.Verify(c.bar)); err != nil {
			return err
		}
	}
	for _, err := range c.Dumps.Orphaned() {
		_ = c.damage(err) // it is damage
	}
	return nil
}

// Orphans reports each dump that builds on one which is missing or damaged.
func Orphans(dumps catalogue.Catalogue) []error { return dumps.Orphaned() }

// reportRanges says what can be recovered. That the head cannot is a problem, unless the area was just never dumped.
func (c *checker) reportRanges(stretches []record.Span) {
	var lacking []string
	var ranges []*catalogue.Recoverable
	for _, stretch := range stretches {
		var r *catalogue.Recoverable
		if r, lacking = c.Within(stretch); r != nil {
			ranges = append(ranges, r)
		}
	}
	if c.trailDamaged || c.Trail == nil {
		for _, dumped := range c.Alone() {
			if !slices.ContainsFunc(ranges, func(r *catalogue.Recoverable) bool { return r.First <= dumped.First && dumped.First <= r.Last }) {
				ranges = append(ranges, dumped)
			}
		}
	}
	slices.SortFunc(ranges, func(a, b *catalogue.Recoverable) int { return cmp.Compare(a.First, b.First) })
	for _, r := range ranges {
		c.report("recoverable", "%v", r)
	}
	if len(ranges) == 0 {
		c.report("recoverable", "nothing")
	} else if c.trailDamaged {
		c.say.Warn("to restore the newest serial that can be recovered, run: dumpr --at %d --to DIR", ranges[len(ranges)-1].Last)
	}
	switch names := say.Some(lacking); {
	case lacking == nil:
	case stretches[len(stretches)-1].First == 0 && len(c.problems) == 0:
		c.say.Warn("no dump holds %s, so there is nothing to recover from; run dumpw", names)
	default:
		c.problem("no sound dump of %s joins the trail that leads to serial %d; run dumpw", names, c.Control.Head.Serial)
	}
}
