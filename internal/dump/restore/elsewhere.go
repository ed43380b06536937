package restore

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"afterlook/formats/control"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

// To restores the areas into a directory, as a copy that applylog can take further.
func (s *Selection) To(dir string, force bool) (err error) {
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return fault.Usagef("%s is not a directory; --to names the directory that the areas go into", dir)
	}
	t := &site{say: s.say, force: force, roots: map[string]*control.Control{}}
	defer t.close()
	if err := t.mkdir(dir); err != nil {
		return err
	}
	if t.dir, err = store.Resolve(dir); err != nil {
		return err
	}
	if store.IsOwn(t.dir) {
		return fault.Usagef("%s is among Afterlook's own files; restore into another directory", dir)
	}
	if t.lock, err = position.Lock(t.dir); err != nil {
		return err
	}
	f, err := t.loadPosition(s)
	if err != nil {
		return err
	}
	if err := t.plan(s.parts(), t.pathOf); err != nil {
		return err
	}
	for _, step := range []func() error{t.checkIdle, func() error { return t.stage(s) }, t.seal, t.checkFree, t.checkIdle} {
		if err := step(); err != nil {
			return err
		}
	}
	if force && s.control != nil && len(s.request.Areas) == 0 {
		if err := t.dropLater(f, s.until); err != nil {
			return err
		}
	}
	return t.install(f)
}

func (t *site) checkIdle() error { return t.checkUnused(nil) }

// pathOf refuses a place that is a live area: to replace it behind the trail's back would be logged as a change by nobody.
func (t *site) pathOf(name string) (string, error) {
	path, err := store.AreaPath(t.dir, name)
	if err != nil {
		return "", err
	}
	for root := filepath.Dir(path); root != filepath.Dir(root); root = filepath.Dir(root) {
		area, _ := filepath.Rel(root, path) // it is below root
		if t.databaseAt(root).Area(filepath.ToSlash(area)) != nil {
			return "", fault.Usagef("%s is an area of the database at %s; to restore it in place, leave out --to", area, root)
		}
	}
	return path, nil
}

// databaseAt returns the control file at root, or one with no areas.
func (t *site) databaseAt(root string) *control.Control {
	if t.roots[root] == nil {
		t.roots[root] = &control.Control{}
		if db, err := store.Open(t.say, root); err == nil {
			if c, err := db.Control(); err == nil {
				t.roots[root] = c
			}
		}
	}
	return t.roots[root]
}

// dropLater moves aside the areas of an earlier copy that did not exist yet at this one's point.
func (t *site) dropLater(f *position.File, until uint64) error {
	for _, entry := range slices.Clone(f.Areas) {
		if entry.Serial <= until || slices.ContainsFunc(t.places, func(p *place) bool { return p.Name == entry.Name }) {
			continue
		}
		path, err := t.pathOf(entry.Name)
		if err != nil {
			return err
		}
		later := &site{say: t.say, places: []*place{{part: &part{entry: entry}, path: path}}}
		if err := later.checkIdle(); err != nil {
			return err
		}
		if err := later.places[0].moveAside(t.say, true); err != nil {
			return fmt.Errorf("%w; run the same command again", err)
		}
		f.Drop(entry.Name)
	}
	return nil
}
