// Package repair rewrites the damaged pages of live areas with what the trail's head has there.
package repair

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/materialize"
	"afterlook/internal/store/position"
)

// Options say what to repair.
type Options struct {
	Areas []string // as typed; none stands for all that are up
	// From has the dumps and the trail: the database itself, or an archive.
	From store.Source
	// Force takes every difference from the trail for damage.
	Force bool
}

// unproved is an area that was left alone, although it differs from the trail, because no damage shows in it.
type unproved struct{ error }

func (u unproved) Unwrap() error { return u.error }

// Run repairs each area. One that fails does not stop the others.
// It logs nothing first: damage that looks like a change would become the trail's head.
func Run(db *store.DB, o Options) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	names, err := chooseAreas(db, c, o)
	if err != nil {
		return err
	}
	lock, err := position.Lock(db.Root)
	if err != nil {
		return err
	}
	defer lock.Release()
	hold, err := catalogue.Hold(db)
	if err != nil {
		return err
	}
	defer hold.Release()
	var failures, doubts []error
	repaired := false
	for _, name := range names {
		j := &job{db: db, Options: o}
		err := j.run(c, name)
		if _, ok := errors.AsType[unproved](err); ok {
			doubts = append(doubts, err)
		} else {
			failures, repaired = append(failures, err), repaired || j.repaired
		}
	}
	// Once the damage has been found elsewhere, an area that merely has new changes is no failure.
	if repaired && len(o.Areas) == 0 && len(doubts) > 0 {
		db.Say.Warn("%v", errors.Join(doubts...))
		doubts = nil
	}
	return errors.Join(append(failures, doubts...)...)
}

func chooseAreas(db *store.DB, c *control.Control, o Options) (names []string, err error) {
	if len(c.Areas) == 0 {
		return nil, errors.New("the database has no areas to repair")
	}
	for _, typed := range o.Areas {
		if a, err := db.FindArea(c, typed); err != nil {
			return nil, err
		} else if !slices.Contains(names, a.Name) {
			names = append(names, a.Name)
		}
	}
	if len(names) > 0 {
		return names, nil
	}
	if o.Force && len(c.Areas) > 1 {
		return nil, fault.Usagef("--repair --force takes back every change that is not logged, so name the area with --area")
	}
	for _, a := range c.Areas {
		if a.Status == control.Down && len(c.Areas) > 1 {
			db.Say.Warn("%s is down, and was not looked at; name it with --area to repair it", a.Name)
		} else {
			names = append(names, a.Name)
		}
	}
	return names, nil
}

// job is the repair of one area.
type job struct {
	Options
	db       *store.DB
	area     *control.Area
	head     uint64
	path     string
	repaired bool
}

func (j *job) run(c *control.Control, name string) error {
	if err := j.load(c, name); err != nil {
		return err
	}
	if matches, err := j.quickLook(); err != nil || matches {
		return err
	}
	session, err := writer.Open(j.db)
	if err != nil {
		return err
	}
	defer func() {
		// An archive that is out of reach is no reason to doubt the repair.
		if err := session.Finish(context.Background()); err != nil {
			j.db.Say.Warn("%v", err)
		}
	}()
	if err := session.Pause(name); err != nil {
		return err
	}
	if c, err = j.db.Control(); err != nil { // a follower logs its last commits as it lets go
		return err
	}
	if err := j.load(c, name); err != nil {
		return err
	}
	if err := j.mend(); err != nil {
		return err
	}
	if _, err := session.Settle(); err != nil || !j.repaired {
		return err
	}
	return session.LogEvent("repair", fmt.Sprintf("%s at serial %d", name, j.area.Serial))
}

func (j *job) load(c *control.Control, name string) (err error) {
	j.head = c.Head.Serial
	if j.area, err = j.db.FindArea(c, name); err != nil {
		return err
	}
	switch j.path, _, err = j.db.StatArea(name); {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s is missing; to rebuild it, run: dumpr --at now", name)
	case err != nil:
		return err
	case j.area.Status == control.Recovering:
		return fault.Conflictf("%s is recovering; go on with auditcat | applylog, or start afresh with dumpr --at now --force", name)
	}
	return nil
}

// quickLook reads the file without a lock, so that an area which needs no repair is neither paused nor rebuilt.
func (j *job) quickLook() (matches bool, err error) {
	file, err := os.Open(j.path)
	if err != nil {
		return false, err
	}
	defer file.Close()
	l, err := j.readLive(file)
	if err != nil {
		return false, err
	}
	defer l.close()
	state, err := record.StateOf(l.reader())
	if err != nil && !errors.Is(err, syscall.EIO) {
		return false, err
	}
	if err == nil && state == j.area.State && !l.headless {
		return true, j.reportMatch(l)
	}
	for _, user := range inuse.By(j.path) {
		if j.db.IsWriter(user.PID) {
			continue
		}
		busy := fault.Busyf("%s is in use by %s, and was not repaired; stop that, and try again", j.area.Name, user)
		if err == nil && !j.untouched(l) && j.firstDamage(l.reader()) == nil {
			return false, unproved{busy}
		}
		return false, busy
	}
	return false, nil
}

func (j *job) reportMatch(l *live) error {
	if damage := j.firstDamage(l.reader()); damage != nil {
		return j.loggedDamage(damage)
	}
	j.db.Say.Info("%s is as the trail has it at serial %d; there is nothing to repair", j.area.Name, j.area.Serial)
	return nil
}

func (j *job) loggedDamage(damage error) error {
	return fault.Damagedf("%s is damaged (%w), but it was logged like that, so the trail's head cannot mend it\n"+
		"find the last good serial with auditcat --format text, then run: dumpr --at SERIAL --force --area %s",
		j.area.Name, damage, say.Word(j.area.Name))
}

// rebuilt returns the area as of the head, in a scratch file or, if the dumps and trail cannot give it, in the shadow.
func (j *job) rebuilt() (*os.File, error) {
	scratch, err := scratch.File(j.db.Path())
	if err != nil {
		return nil, err
	}
	state, err := materialize.Area(j.db.Say, j.From, j.area.Name, j.area.Serial, scratch)
	if err == nil && state == j.area.State {
		return scratch, nil
	}
	_ = scratch.Close()
	if err == nil {
		return nil, fault.Damagedf("these dumps and this trail do not give %s as it was at serial %d; "+
			"if they are an archive's, it is behind or is another database's", j.area.Name, j.area.Serial)
	}
	shadow, openErr := os.Open(j.db.ShadowPath(j.area.Name))
	if openErr == nil {
		if state, readErr := record.StateOf(shadow); readErr == nil && state == j.area.State {
			j.db.Say.Warn("%v; using the shadow, which matches the trail's checksum", err)
			return shadow, nil
		}
		_ = shadow.Close()
	}
	return nil, fmt.Errorf("%s cannot be rebuilt: %w\nif there is an archive, read that with --from", j.area.Name, err)
}

func whole(f io.ReaderAt, size int64) *io.SectionReader { return io.NewSectionReader(f, 0, size) }
