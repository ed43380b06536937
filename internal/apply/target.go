package apply

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/pages"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

// lockPatience is how long an apply waits for another to finish.
const lockPatience = time.Minute

// target is the files to change: a database's own areas, or a restored copy.
type target struct {
	dir      string
	database trail.ID

	db       *store.DB // nil for a copy, as are the next two
	control  *control.Control
	session  *writer.Session
	borrowed bool // the session is the caller's to close

	position *position.File // of a copy, or of the areas that are recovering; set by lock
	locks    []*disk.Lock
	say      *say.Reporter
}

func openTarget(report *say.Reporter, o Options) (*target, error) {
	if o.To == "" {
		db, err := store.Open(report, o.Root)
		if err != nil {
			return nil, err
		}
		if dir := enclosingCopy(db); o.Root == "" && dir != "" {
			return nil, fault.Usagef("the working directory is in a restored copy, and this would change the live areas above it; "+
				"name one or the other, with --to %s or -C %s", say.Word(dir), say.Word(db.Root))
		}
		return liveTarget(db, nil)
	}
	if _, err := os.Stat(filepath.Join(o.To, control.Dir)); err == nil {
		return nil, fault.Usagef("%s is a database's root, not a copy; to change its areas, use -C %s instead of --to", o.To, say.Word(o.To))
	}
	f, err := position.Load(o.To)
	if err != nil {
		return nil, err
	}
	return &target{say: report, dir: o.To, database: f.Database}, nil
}

// enclosingCopy returns the restored copy, if any, that lies between the working directory and the root above it.
func enclosingCopy(db *store.DB) string {
	dir, err := store.Resolve(".")
	for ; err == nil && len(dir) > len(db.Root); dir = filepath.Dir(dir) {
		if position.IsIn(dir) {
			return dir
		}
	}
	return ""
}

func liveTarget(db *store.DB, session *writer.Session) (*target, error) {
	c, err := db.Control()
	if err != nil {
		return nil, err
	}
	return &target{say: db.Say, dir: db.Root, database: c.Database, db: db, control: c, session: session, borrowed: session != nil}, nil
}

// lock keeps other applies out, and takes a fresh look at the target.
func (t *target) lock() error {
	if t.db != nil {
		if err := t.lockLive(); err != nil || len(t.recovering()) == 0 {
			return err
		}
	}
	lock, err := position.Lock(t.dir)
	if err != nil {
		return err
	}
	t.locks = append(t.locks, lock)
	if t.position, err = position.Load(t.dir); t.db != nil && errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return pages.Finish(t.say, t.position, t.dir)
}

func (t *target) lockLive() error {
	lock, err := disk.TakeLock(t.db.Path(store.ApplyLock), disk.Exclusive, lockPatience)
	if err != nil {
		return fault.IfLocked(err, "another applylog, or ctlfile quiesce, is at work; nothing changed; try again when it has finished")
	}
	t.locks = append(t.locks, lock)
	if t.session == nil {
		if t.session, err = writer.Open(t.db); err != nil {
			return err
		}
	}
	t.control, err = t.db.Control()
	return err
}

func (t *target) unlock() {
	for _, lock := range t.locks {
		lock.Release()
	}
	t.locks, t.position = nil, nil
}

// close ends the work, which came to err.
func (t *target) close(err error) error {
	t.unlock()
	if t.session == nil || t.borrowed {
		return err
	}
	closing := t.session.Close()
	if err == nil {
		return closing
	}
	if closing != nil && closing.Error() != err.Error() {
		t.say.Warn("%v", closing)
	}
	return err
}

// recovering names the database's areas that were restored in place and are not yet live.
func (t *target) recovering() (names []string) {
	for _, a := range t.control.Areas {
		if a.Status == control.Recovering {
			names = append(names, a.Name)
		}
	}
	return names
}

// restored returns where a file of a copy, or a recovering area, stands. It is nil for a live area.
func (t *target) restored(name string) *position.Area {
	if t.position == nil || t.db != nil && !slices.Contains(t.recovering(), name) {
		return nil
	}
	return t.position.Area(name)
}

func (t *target) path(name string) (string, error) {
	if t.db != nil {
		return t.db.AreaPath(name)
	}
	return store.AreaPath(t.dir, name)
}

// command spells an applylog command on this target.
func (t *target) command(flags string) string {
	if t.db == nil {
		return "applylog --to " + say.Word(t.dir) + " " + flags
	}
	return "applylog " + flags
}

// bringUp makes recovering areas live, and logs how they differ from the trail's head.
func (t *target) bringUp(label record.Label, names []string) error {
	if len(names) == 0 {
		return nil
	}
	label.Undoes, label.Restart = history.Abandoned(t.db, names...), ""
	if err := t.session.SetStatus(control.Up, &label, names...); err != nil {
		return err
	}
	for _, name := range names {
		t.say.Info("%s is up, and is captured again", name)
	}
	return position.Forget(t.dir, names...)
}
