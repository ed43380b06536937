package verify

import (
	"io"
	"os"
	"path/filepath"

	"afterlook/formats/control"
	"afterlook/internal/dump/drift"
)

// liveDatabase checks a copy of a live database, and compares it with the logged state, if that is at hand.
func (c *checker) liveDatabase(a *control.Area, path string, logged *io.SectionReader, scratch string) error {
	copied := filepath.Join(scratch, "live")
	still, err := snapshot(path, copied)
	if err != nil {
		return err
	}
	found := len(c.problems)
	if err := c.database(a.Name, copied, logged, repairAdvice(a)); err != nil || logged == nil {
		return err
	}
	file, err := os.Open(copied)
	if err != nil {
		return err
	}
	defer file.Close()
	live, err := section(file)
	if err != nil {
		return err
	}
	d, err := drift.Compare(c.say, a.Kind, live, logged)
	switch {
	case err != nil:
		return err
	case d.All.Count == 0:
		c.report("live", "%s matches the trail", a.Name)
	case len(c.problems) > found:
		c.say.Warn("%s differs from serial %d in %v", a.Name, a.Serial, d.All)
	case still != nil && drift.Untouched(still, a) || d.ProvesDamage():
		c.problem("%s differs from serial %d in %v, though nothing was committed to it since; %s", a.Name, a.Serial, d.All, repairAdvice(a))
	case c.db.Following():
		c.report("live", "%s has moved on since serial %d", a.Name, a.Serial)
	default:
		c.report("live", "%s has changes that are not logged yet, in %v", a.Name, d.All)
	}
	return nil
}
