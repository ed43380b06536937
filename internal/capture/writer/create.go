package writer

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

// Locate returns the database that Init would make at root, with its store in storeDir if that is not "".
func Locate(report *say.Reporter, root, storeDir string) (*store.DB, error) {
	root, err := store.Resolve(root)
	if err != nil {
		return nil, err
	}
	db := &store.DB{Root: root, Say: report}
	db.Store = db.Path()
	if storeDir != "" {
		if err := disk.MkdirAll(storeDir); err != nil {
			return nil, err
		}
		db.Store, err = store.Resolve(storeDir)
	}
	return db, err
}

// Init makes a new database whose state at serial 0 is the given areas as they are now.
func Init(db *store.DB, specs []control.Spec) error {
	segments, _ := trail.ListDir(db.TrailDir())
	_, err := os.Stat(db.Path("control"))
	if _, linkErr := os.Stat(db.StoreLink()); err == nil || linkErr == nil || db.Store == db.Path() && holdsBlocks(segments) {
		return fmt.Errorf("%s is a database already; add files to it with ctlfile add", db.Root)
	} else if holdsBlocks(segments) {
		return fmt.Errorf("%s is the store of another database; choose an empty directory, or carry on its history with ctlfile recover --from %s", db.Store, say.Word(db.Store))
	}
	c := &control.Control{Created: time.Now().UTC().Truncate(time.Millisecond), Owner: rand.Text(), FirstBlock: 1, Settings: control.DefaultSettings()}
	_, _ = rand.Read(c.Database[:]) // it never fails
	w, err := prepareHome(db, c)
	if err != nil {
		return err
	}
	w.tail = newTail(db.TrailDir(), c.Database, c.Head)
	if err := w.seedAll(specs, segments); err != nil {
		w.drop()
		if w.tail.blocks.Position().Block == 0 {
			_ = os.RemoveAll(db.Path()) // nothing of value is in it
		}
		return err
	}
	return w.close()
}

// holdsBlocks reports whether there is more than the scrap that an interrupted Init leaves.
func holdsBlocks(segments []trail.Segment) bool {
	if len(segments) != 1 || segments[0].First != 1 || segments[0].Size > 1<<20 {
		return len(segments) > 0
	}
	c, _ := control.Rebuild(&trail.Trail{Segments: segments})
	data, _ := os.ReadFile(segments[0].Name)
	return c != nil && c.Head.Block > 0 || bytes.LastIndex(data, []byte(trail.Magic)) > 0
}

func (w *writer) seedAll(specs []control.Spec, scraps []trail.Segment) error {
	for _, s := range scraps {
		if err := disk.Remove(s.Name); err != nil {
			return err
		}
	}
	// The areas join the writer together, so that none is drained before there is a trail.
	seeded := make([]*capture.Area, len(specs))
	for i, spec := range specs {
		var err error
		if seeded[i], err = w.seed(spec, false); err != nil {
			w.keep(seeded[:i]...)
			return err
		}
	}
	w.keep(seeded...)
	if err := w.claimStore(); err != nil {
		return err
	}
	if err := errors.Join(w.rotate(), w.flush()); err != nil {
		return w.broken
	}
	return w.linkStore()
}

// prepareHome makes the directories of a database, and returns its writer, which has no tail yet.
func prepareHome(db *store.DB, c *control.Control) (*writer, error) {
	for _, dir := range []string{db.Path(), db.Path("shadow"), db.TrailDir(), db.DumpDir()} {
		if err := disk.MkdirAll(dir); err != nil {
			return nil, err
		}
	}
	lock, err := disk.TakeLock(db.Path(store.WriterLock), disk.Exclusive, time.Second)
	if err != nil {
		return nil, fault.IfLocked(err, "another Afterlook command is at work in %s; stop it, or try again when it has finished", db.Root)
	}
	c.Store = ""
	if db.Store != db.Path() {
		c.Store = db.Store
	}
	if c.Home, err = db.Home(); err != nil {
		lock.Release()
		return nil, err
	}
	w := newWriter(db, lock)
	w.control = c
	return w, nil
}

// claimStore and linkStore tie a store on another disk and its control directory to each other.
func (w *writer) claimStore() error { return w.writeIfElsewhere(w.db.OwnerFile(), w.control.Owner) }
func (w *writer) linkStore() error  { return w.writeIfElsewhere(w.db.StoreLink(), w.control.Store) }

func (w *writer) writeIfElsewhere(path, text string) error {
	if w.control.Store == "" {
		return nil
	}
	return disk.WriteFile(path, []byte(text))
}

// Revive makes a control directory at root from a control file that was rebuilt
// from the segments now in the store. Every area that was up is recovering.
func Revive(report *say.Reporter, root, storeDir string, c *control.Control) (*store.DB, error) {
	db, err := Locate(report, root, storeDir)
	if err != nil {
		return nil, err
	}
	for i := range c.Areas {
		a := &c.Areas[i]
		a.Stamp, a.Shadow = "", (control.Shadow{})
		if a.Status == control.Up {
			a.Status = control.Recovering
		}
	}
	c.OpenRuns = nil
	return db, takeOver(db, c)
}

// Adopt makes a control directory that was moved or copied the owner of its store and archives.
// The archives at the locations in away are left for the caller to claim.
func Adopt(db *store.DB, away ...string) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	if segments, err := trail.ListDir(db.TrailDir()); errors.Is(err, fs.ErrNotExist) || len(segments) == 0 {
		return fmt.Errorf("the store %s holds no trail; mount it first", db.Store)
	}
	owner, within := rand.Text(), *c
	within.Archives = slices.DeleteFunc(slices.Clone(c.Archives), func(a control.Archive) bool { return slices.Contains(away, a.Location) })
	if err := archive.Claim(context.Background(), db, &within, owner); err != nil {
		return err
	}
	c.Owner = owner
	return takeOver(db, c)
}

// takeOver makes db the home of the history that c describes.
func takeOver(db *store.DB, c *control.Control) error {
	w, err := prepareHome(db, c)
	if err != nil {
		return err
	}
	c.Tail = -1 // the segments may not be cut as they were
	err = errors.Join(w.claimStore(), w.linkStore())
	if err == nil {
		err = saveControl(db, c)
	}
	if err == nil {
		err = w.recover(c)
	}
	if err == nil {
		err = w.changed()
	}
	if err != nil {
		w.drop()
		return err
	}
	return errors.Join(w.close(), w.lasting)
}
