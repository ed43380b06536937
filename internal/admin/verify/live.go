package verify

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
	"afterlook/internal/dump/drift"
	"afterlook/internal/dump/restore"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/sqlite/journal"
	"afterlook/internal/store/catalogue"
)

func (c *checker) live(a *control.Area, logged *io.SectionReader, scratch string) error {
	if a.Status != control.Up {
		c.report("live", "%s is %s, and was not checked", a.Name, a.Status)
		return nil
	}
	path, _, err := c.db.StatArea(a.Name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		c.problem("%s is missing; to rebuild it, run: dumpr --at now", a.Name)
		return nil
	case err == nil && restore.HasSidecars(a.Kind, path):
		err = c.liveDatabase(a, path, logged, scratch)
	case err == nil:
		err = c.liveFile(a, path)
	}
	if fault.StatusOf(err) == fault.Busy {
		c.say.Warn("%v", err)
		c.report("live", "%s would not hold still, and was not checked", a.Name)
		return nil
	} else if catalogue.IsDamage(err) {
		c.problem("%s: %v; %s", a.Name, err, repairAdvice(a))
		return nil
	}
	return err
}

func repairAdvice(a *control.Area) string {
	return "stop the application and run dumpr --repair --area " + say.Word(a.Name)
}

func (c *checker) liveFile(a *control.Area, path string) error {
	state, still, err := readStill(path)
	switch {
	case err != nil:
		return err
	case state == a.State:
		c.report("live", "%s matches the trail", a.Name)
	case still != nil && disk.Stamp(still) == a.Stamp:
		c.problem("%s differs from serial %d, though nothing has written to it since; %s", a.Name, a.Serial, repairAdvice(a))
	default:
		c.report("live", "%s has changes that are not logged yet", a.Name)
	}
	return nil
}

// snapshot copies a live database as capture reads it, so that the long checks hold no lock on it, and SQLite recovers nothing in it.
// If the file alone held the whole database and held still, it returns the file's description.
func (c *checker) snapshot(a *control.Area, path string, to *os.File) (fs.FileInfo, error) {
	alone := func() bool { return !conn.HasWAL(path) && !journal.Hot(path) }
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	before, wasAlone := disk.SettledStamp(info), alone()
	if err := capture.Snapshot(c.db, c.Control.Settings, *a, to); err != nil || !wasAlone || !alone() || disk.StampAt(path) != before {
		return nil, err
	}
	return info, nil
}

// liveDatabase checks a copy of a live database, and compares it with the logged state, if that is at hand.
func (c *checker) liveDatabase(a *control.Area, path string, logged *io.SectionReader, scratch string) error {
	file, err := os.CreateTemp(scratch, "live-")
	if err != nil {
		return err
	}
	defer file.Close()
	defer func() { _ = os.Remove(file.Name()) }() // or it goes with its directory
	still, err := c.snapshot(a, path, file)
	if err != nil {
		return err
	}
	found := len(c.problems)
	if a.Kind == record.SQLite { // an encrypted one can only be compared
		err = c.database(a.Name, file.Name(), logged, repairAdvice(a))
	}
	if err != nil || logged == nil {
		return err
	}
	if state, err := stateOf(file); err != nil {
		return err
	} else if state == a.State {
		c.report("live", "%s matches the trail", a.Name)
		return nil
	}
	live, err := section(file)
	if err != nil {
		return err
	}
	d, err := drift.Compare(c.say, a.Kind, live, logged)
	switch {
	case err != nil:
		return err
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
