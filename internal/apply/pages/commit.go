package pages

import (
	"errors"
	"fmt"
	"path/filepath"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/scratch"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

func logPath(dir string) string { return filepath.Join(dir, control.Dir+"-redo") }

// batch is the transactions that have been played and not yet written to the copy.
type batch struct {
	log      *RedoLog
	file     *disk.File    // holds the log
	spool    scratch.Spool // or this does, in a dry run
	areas    []*area
	promised bool // the position file may depend on the log
}

// addToBatch brings an area into the batch, starting one if need be.
func (s *session) addToBatch(a *area) error {
	if a.edits != nil {
		return nil
	}
	if s.batch == nil {
		b := &batch{}
		b.log = NewRedoLog(&b.spool)
		if !s.DryRun {
			var err error
			if b.file, err = disk.Create(logPath(s.Dir)); err != nil {
				return err
			}
			b.log = NewRedoLog(&disk.Eager{File: b.file})
		}
		s.batch = b
	}
	a.edits, s.batch.areas = s.batch.log.Edits(a.Name), append(s.batch.areas, a)
	return a.openBase()
}

// discard drops the batch.
func (s *session) discard() {
	b := s.batch
	s.batch = nil
	if b == nil {
		return
	}
	for _, a := range b.areas {
		a.dropImage()
		a.closeBase()
		a.edits = nil
	}
	b.spool.Reset()
	if b.file != nil {
		_ = b.file.Close() // it was synced if it matters
	}
	if b.file != nil && !b.promised {
		_ = disk.Remove(b.file.Name()) // or else the next replay does
	}
}

// commit proves the batch and makes it durable. If it fails because the copy is busy, it can be tried again.
func (s *session) commit() error {
	b := s.batch
	if b == nil {
		if s.DryRun || !s.markPending() {
			return nil
		}
		return s.position.Save(s.Dir)
	}
	defer release(b.areas)
	if err := s.prove(b.areas); err != nil || s.DryRun {
		return err
	}
	if err := b.log.Flush(); err != nil {
		return err
	}
	if err := errors.Join(b.file.Sync(), disk.SyncDir(s.Dir)); err != nil {
		return err
	}
	b.promised = true
	s.markPending()
	err := s.position.Save(s.Dir)
	if err == nil {
		err = writePending(s.position, s.Dir, b.areas)
	}
	if err != nil {
		return fmt.Errorf("%w\n%s may be between two serials: do not use it until the same command has run again", err, s.Dir)
	}
	s.discard()
	return nil
}

// prove takes hold of the files, and shows that the edits would give each the logged checksum.
func (s *session) prove(areas []*area) error {
	if err := checkUnused(areas); err != nil {
		return err
	}
	for _, a := range areas {
		if !a.fresh && !s.DryRun {
			if err := a.hold(); err != nil {
				return err
			}
		}
	}
	for _, a := range areas {
		if err := errors.Join(a.checkUntouched(), a.imageToEdits()); err != nil {
			return err
		}
		change, err := a.edits.SumChange(a.base)
		if err != nil {
			return err
		}
		if a.Sum+change != a.reached.Sum {
			return fault.Damagedf("%s would have checksum %s at serial %d, not the logged %s, so it was left as it was; "+
				"produce the stream again with its page records, or %s", a.label, a.Sum+change, s.at, a.reached.Sum, a.restoreAgain())
		}
	}
	return nil
}

// promise puts in the position, in memory, where each area is going. It reports whether any moves.
func (s *session) markPending() (moved bool) {
	for _, a := range s.sorted() {
		serial := max(a.Serial, s.at)
		if s.Undo {
			serial = s.at
		}
		if serial == a.Serial && a.edits == nil {
			continue
		}
		a.Serial, a.Applied, a.Undone, a.Partly, moved = serial, nil, nil, nil, true
		if a.edits != nil {
			a.State, a.Stamp, a.Pending = a.reached, "", position.Write
		}
		if a.removed {
			a.Pending = position.Remove
		}
		s.position.Put(a.Area)
	}
	return moved
}

// writePending does to the files what the position file promises, and then says so there.
func writePending(f *position.File, dir string, areas []*area) error {
	for _, a := range areas {
		var err error
		if a.Pending == position.Remove {
			err = a.remove()
		} else {
			err = a.write()
		}
		if err != nil {
			return err
		}
	}
	for _, a := range areas {
		if a.Pending == position.Remove {
			f.Drop(a.Name)
			continue
		}
		info, err := a.held.Stat()
		if err != nil {
			return err
		}
		a.Access, a.Pending, a.fresh = disk.AccessOf(info), "", false
		if a.Size > alwaysRead {
			a.Stamp = disk.SettledStamp(info)
		}
		f.Put(a.Area)
	}
	if err := f.Save(dir); err != nil {
		return err
	}
	return disk.Remove(logPath(dir))
}

func (a *area) write() (err error) {
	dir := filepath.Dir(a.path)
	if a.fresh {
		if err := disk.MkdirAll(dir); err != nil {
			return err
		}
		if a.held, err = disk.Create(a.path); err != nil {
			return err
		}
	}
	if err := a.edits.Apply(&disk.Eager{File: a.held}, a.Size); err != nil {
		return err
	}
	if err := a.held.Sync(); err != nil || a.Mode != 0 {
		return err
	}
	return disk.SyncDir(dir) // an area has no mode until its file's name is durable
}

func (a *area) remove() error {
	paths := []string{a.path}
	if a.Kind == record.SQLite { // they were found to be empty
		for _, suffix := range store.Sidecars {
			paths = append(paths, a.path+suffix)
		}
	}
	for _, path := range paths {
		if err := disk.Remove(path); err != nil {
			return err
		}
	}
	return disk.SyncDir(filepath.Dir(a.path))
}
