package run

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/inuse"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

// bringBack puts back, as they were last logged, the files that a failed run deleted. A deletion is
// never logged, so no undo would. It returns cause, the run's failure to finish, unless that mends it.
func bringBack(db *store.DB, s *writer.Session, run control.Run, cause error) (*control.Control, error) {
	c, err := db.Control()
	if err != nil || slices.ContainsFunc(c.OpenRuns, db.RunAlive) { // another run may have meant to delete it
		return nil, cause
	}
	missing := slices.DeleteFunc(slices.Clone(c.Areas), func(a control.Area) bool {
		_, _, err := db.StatArea(a.Name)
		return a.Status != control.Up || !errors.Is(err, fs.ErrNotExist)
	})
	if len(missing) == 0 {
		return nil, cause
	}
	if _, release, err := s.Pin(); err == nil { // it brings the shadows up to date, even as it fails
		release()
	}
	for _, a := range missing {
		if err := copyShadow(db, &a); err != nil {
			return nil, errors.Join(cause, err)
		}
		db.Say.Warn("%s was deleted during run %d, and is back as it was last logged", a.Name, run.ID)
	}
	end, err := s.Sync()
	if err == nil && end.Head.Serial != c.Head.Serial {
		err = fmt.Errorf("serial %d was logged after the run, but may be its work", end.Head.Serial)
	}
	return end, err
}

func copyShadow(db *store.DB, a *control.Area) error {
	path, err := db.AreaPath(a.Name)
	if err != nil {
		return err
	}
	for _, suffix := range []string{"-wal", "-journal", "-shm"} {
		info, err := os.Stat(path + suffix)
		if a.Kind == record.SQLite && err == nil && (suffix != "-shm" && info.Size() > 0 || len(inuse.By(path+suffix)) > 0) {
			return fmt.Errorf("it was not put back, because %s%s is still there", a.Name, suffix)
		}
	}
	shadow, err := os.Open(db.ShadowPath(a.Name))
	if err != nil {
		return err
	}
	defer shadow.Close()
	if err := disk.MkdirAll(filepath.Dir(path)); err != nil {
		return err
	}
	staged, err := disk.Stage(path)
	if err != nil {
		return err
	}
	defer staged.Discard()
	if state, err := record.StateOf(io.TeeReader(shadow, staged)); err != nil {
		return err
	} else if state != a.State {
		return fmt.Errorf("%s was not put back, because its shadow is not as it was last logged", a.Name)
	}
	if err := disk.SetAccess(staged.OS(), a.Access); err != nil {
		db.Say.Warn("%s cannot be given the owner that it had: %v", a.Name, err)
	}
	return staged.CommitNew()
}
