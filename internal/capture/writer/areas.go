package writer

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
	"afterlook/internal/store"
)

func (h handler) setStatus() error {
	var errs []error
	for _, a := range h.named {
		was := a.Status
		if h.q.Status == control.Up {
			if err := h.bringUp(a); err != nil {
				errs = append(errs, err)
				continue
			}
		} else {
			errs = append(errs, a.Finish())
			h.release(a)
		}
		if a.Status = h.q.Status; a.Status != was {
			errs = append(errs, h.changed())
		}
	}
	return errors.Join(errs...)
}

// bringUp logs how an area differs from the head, whatever state the file is in.
func (h handler) bringUp(a *capture.Area) error {
	if a.Status == control.Recovering {
		h.q.Label.Run = h.runOf(h.q.PID)
		if h.q.Label.User == "" {
			h.q.Label.User, h.q.Label.Program = "ctlfile", "ctlfile"
		}
		h.claims[a.Name] = claim{label: h.q.Label, op: record.Restore}
		defer delete(h.claims, a.Name)
	}
	h.unsaved = true
	return a.Catch(capture.Mode{Accept: true})
}

func (h handler) add() error {
	for _, spec := range h.q.Specs {
		if h.area(spec.Name) != nil {
			return fmt.Errorf("%s is an area already; to change its kind or key, run ctlfile remove %s first", spec.Name, say.Path(spec.Name))
		}
	}
	for _, spec := range h.q.Specs {
		if err := h.addArea(spec); err != nil {
			return errors.Join(err, h.changed()) // for the areas before this one
		}
	}
	return h.changed()
}

// respell logs what is pending under the old specs, so that only later changes are read by the new.
func (h handler) respell() error {
	if err := h.catch(h.named, false); err != nil {
		return err
	}
	for i, a := range h.named {
		a.Spec = h.q.Specs[i]
	}
	return h.changed()
}

func (h handler) remove() error {
	for _, a := range h.named {
		if err := h.catch([]*capture.Area{a}, false); err != nil && h.broken == nil {
			h.log.Warn("%s: its last changes could not be logged", a.Name)
		}
	}
	return h.removeAreas(h.named)
}

// removeAreas takes areas out of the database. Their shadows go only once that is durable.
func (w *writer) removeAreas(areas []*capture.Area) error {
	for _, a := range areas {
		w.release(a)
		delete(w.byName, a.Name)
		w.control.Removed = append(w.control.Removed, control.Removal{Name: a.Name, Added: a.Added, Serial: w.tail.serial, Time: w.now(time.Now()), Spec: new(a.Spec), Access: a.Access})
	}
	w.areas = slices.DeleteFunc(w.areas, func(a *capture.Area) bool { return w.area(a.Name) != a })
	if err := errors.Join(w.changed(), w.flush()); err != nil {
		return w.broken
	}
	return w.dropShadows()
}

// dropShadows removes the shadows of former areas, unless a dump may be reading them.
func (w *writer) dropShadows() error {
	if len(w.control.Removed) == 0 {
		return nil
	}
	lock, err := disk.TakeLock(w.db.Path(store.ShadowLock), disk.Shared, 0)
	w.strayShadows = errors.Is(err, disk.ErrLocked)
	if w.strayShadows {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Release()
	former := map[string]bool{}
	for _, r := range w.control.Removed {
		former[w.db.ShadowPath(r.Name)] = w.area(r.Name) == nil
	}
	entries, _ := os.ReadDir(w.db.Path("shadow")) // if it is lost, there is nothing to remove
	for _, entry := range entries {
		if path := w.db.Path("shadow", entry.Name()); former[path] {
			err = errors.Join(err, disk.Remove(path))
		}
	}
	return err
}

// addArea logs a new area's contents. The caller records the change to the control file.
func (w *writer) addArea(spec control.Spec) error {
	a, err := w.seed(spec, true)
	if err != nil {
		return err
	}
	w.keep(a)
	if w.monitor != nil {
		w.monitor.schedule.activate(0, a)
	}
	return w.log.Yield(a)
}

func (w *writer) seed(spec control.Spec, logged bool) (*capture.Area, error) {
	a := capture.New(w.db, w.log, control.Area{Spec: spec, Status: control.Up})
	err := a.Seed(logged)
	if err == nil {
		err = a.MoveShadow(true)
	}
	if err != nil {
		a.Close()
		return nil, err
	}
	a.Rest()
	return a, nil
}

// release lets go of an area that is no longer captured.
func (w *writer) release(a *capture.Area) {
	w.unwatch(a)
	delete(w.warnings.troubles, a.Name)
	if w.monitor != nil {
		w.monitor.forget(a)
	}
	a.Close()
}
