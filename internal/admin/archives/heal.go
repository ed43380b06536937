package archives

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

type healer struct {
	db       *store.DB
	c        *control.Control
	archives []*archive.Reader
	dryRun   bool

	mended   int
	failures []error
}

// Heal checks every segment and dump, and mends each bad one from the first archive that has a good copy.
func Heal(db *store.DB, archives []*archive.Reader, dryRun bool) error {
	lock, err := disk.TakeLock(db.Path(store.HistoryLock), disk.Shared, time.Minute)
	if err != nil {
		return fault.IfLocked(err, "ctlfile prune is at work; try again when it has finished")
	}
	defer lock.Release()
	h := &healer{db: db, archives: archives, dryRun: dryRun}
	if h.c, err = db.Control(); err != nil {
		return err
	}
	if err := errors.Join(db.CheckOwner(h.c), h.checkArchives()); err != nil {
		return err
	}
	start, err := h.segments()
	if err == nil {
		err = h.dumps(start)
	}
	switch {
	case err != nil:
		return err
	case len(h.failures) > 0:
		return fault.Damagedf("%w\nctlfile verify shows what can still be recovered; dumpw makes a new starting point", errors.Join(h.failures...))
	case h.mended == 0:
		db.Say.Info("every segment and dump is sound; nothing to heal")
	}
	return nil
}

// checkArchives drops the archives that cannot be read, and fails if that is all of them.
func (h *healer) checkArchives() error {
	var usable []*archive.Reader
	var errs []error
	for _, r := range h.archives {
		t, err := r.Objects()
		if err == nil && t.First != 0 && t.Database != h.c.Database {
			err = fmt.Errorf("archive %s belongs to database %s, not %s", r.Location, t.Database, h.c.Database)
		}
		if err == nil {
			cursor := t.Segment(0)
			if _, unread := cursor.Next(); errors.Is(unread, archive.ErrNoKey) {
				err = unread
			}
			cursor.Close()
		}
		errs = append(errs, err)
		if err == nil {
			usable = append(usable, r)
		}
	}
	err := errors.Join(errs...)
	h.archives = usable
	if len(usable) == 0 {
		return err
	} else if err != nil {
		h.db.Say.Warn("%v", err)
	}
	return nil
}

// mend lets replace try each archive in turn, with a new file that is staged for path.
func (h *healer) mend(path string, cause error, replace func(*archive.Reader, *disk.Staged) error) bool {
	if errors.Is(cause, fs.ErrNotExist) {
		cause = fmt.Errorf("%s is missing", path)
	}
	reasons := []string{cause.Error()}
	for _, r := range h.archives {
		staged, err := disk.Stage(path)
		if err == nil {
			err = replace(r, staged)
			staged.Discard()
		}
		if err != nil {
			reasons = append(reasons, fmt.Sprintf("not healed from %s: %v", r.Location, err))
			continue
		}
		h.mended++
		if h.dryRun {
			h.db.Say.Info("%v; it can be healed from %s", cause, r.Location)
		} else {
			h.db.Say.Info("%v; healed from %s", cause, r.Location)
		}
		return true
	}
	h.failures = append(h.failures, errors.New(strings.Join(reasons, "\n")))
	return false
}
