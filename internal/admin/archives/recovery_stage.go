package archives

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"afterlook/formats/control"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

// stage is a store that is being filled, out of sight of other tools until it is whole.
type stage struct {
	*store.DB           // only its Store is set
	final     *store.DB // where it will go
	lock      *disk.Lock

	next, first uint64 // the block to fetch next, and the first that was
	skipped     error  // damage that the trail starts after
}

// installing is a file in the stage which says that the final store is a copy, from a recovery that has not finished.
const installing = "installing"

func newStage(final *store.DB, from string) (*stage, error) {
	dir := final.Store
	if dir == final.Path() {
		dir = final.Root
	}
	s := &stage{DB: &store.DB{Store: filepath.Join(dir, control.Dir+"-recovering"), Say: final.Say}, final: final}
	_, err := os.Stat(filepath.Join(s.Store, installing))
	resumed := err == nil
	if !resumed && (hasEntries(final.TrailDir()) || hasEntries(final.DumpDir())) {
		if dir == final.Root {
			return nil, occupied(final.Root)
		}
		return nil, fmt.Errorf("%s already holds a trail or dumps; give --store an empty directory, or recover from it instead of %s with --from %s",
			final.Store, from, say.Word(final.Store))
	}
	if err := disk.MkdirAll(s.Store); err != nil {
		return nil, err
	}
	if s.lock, err = disk.TakeLock(filepath.Join(s.Store, "lock"), disk.Exclusive, 0); err != nil {
		return nil, fault.IfLocked(err, "another ctlfile recover is at work in %s; wait for it", dir)
	}
	err = errors.Join(empty(s.TrailDir()), empty(s.DumpDir()))
	if resumed {
		err = errors.Join(err, empty(final.TrailDir()), empty(final.DumpDir()))
	}
	if err != nil {
		s.lock.Release()
		return nil, err
	}
	return s, nil
}

func hasEntries(dir string) bool {
	entries, _ := os.ReadDir(dir)
	return len(entries) > 0
}

// empty makes dir a directory with nothing in it.
func empty(dir string) error {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return disk.MkdirAll(dir)
	}
	for _, entry := range entries {
		err = errors.Join(err, disk.Remove(filepath.Join(dir, entry.Name())))
	}
	return errors.Join(err, disk.SyncDir(dir))
}

func (s *stage) install() error {
	if err := disk.WriteFile(filepath.Join(s.Store, installing), nil); err != nil {
		return err
	}
	if err := disk.MkdirAll(s.final.Store); err != nil {
		return err
	}
	for _, move := range [][2]string{{s.DumpDir(), s.final.DumpDir()}, {s.TrailDir(), s.final.TrailDir()}} {
		if err := errors.Join(disk.Remove(move[1]), disk.Rename(move[0], move[1])); err != nil {
			return err
		}
	}
	return disk.SyncDir(s.final.Store)
}

// remove clears the stage away, unless it is needed to tell the next try that the final store is only half a database.
func (s *stage) remove() {
	defer s.lock.Release()
	_, notInstalling := os.Stat(filepath.Join(s.Store, installing))
	if _, noControl := os.Stat(s.final.Path("control")); notInstalling == nil && noControl != nil {
		return
	}
	if disk.Remove(filepath.Join(s.Store, installing)) == nil && disk.SyncDir(s.Store) == nil {
		_ = os.RemoveAll(s.Store) // what is left is of no use and does no harm
	}
}
