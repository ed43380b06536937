package writer

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
)

// serve carries out a request, and makes the result durable.
func (w *writer) serve(q *request) (a answer) {
	w.relay = &a.Warnings
	defer func() { w.relay = nil }()
	w.reviewClients()
	err := w.dispatch(q)
	if saveErr := w.save(q.Verb == verbPin, q.Verb == verbPin); saveErr != nil {
		err = saveErr
	}
	a.Control = w.controlNow()
	a.fail(err)
	return a
}

func (w *writer) dispatch(q *request) error {
	areas, err := w.named(q.Areas)
	if err != nil {
		return err
	}
	switch q.Verb {
	case verbSync:
		return w.catch(areas, false)
	case verbPin:
		return w.pin(areas)
	case verbMark:
		if err := w.catch(areas, false); err != nil {
			return err
		}
		// In a block of its own, a mark can outlive the commit before it when the trail is pruned.
		if err := w.fail(w.tail.blocks.Flush()); err != nil {
			return err
		}
		return w.event(&record.Record{Type: record.TypeMark, Name: q.Name, Label: q.Label})
	case verbNote:
		q.Label.Run = w.runOf(q.PID)
		return w.Note(q.Label)
	case verbStartRun:
		return w.startRun(q)
	case verbFinishRun:
		return w.finishRun(q)
	case verbExpect:
		return w.expect(q, areas)
	case verbPause:
		return w.pause(q, areas)
	case verbSettle:
		return w.settle(q, areas)
	case verbStatus:
		return w.setStatus(q, areas)
	case verbAdd:
		return w.add(q.Specs)
	case verbRespell:
		return w.respell(areas, q.Specs)
	case verbRemove:
		return w.remove(areas)
	case verbDistrust:
		for _, area := range areas {
			area.Distrust()
		}
		return w.pin(areas)
	case verbEdit:
		return w.edit(q.Edit)
	case verbEvent:
		return w.logEvent(q.Event)
	}
	return fmt.Errorf("the running auditw does not know the request %q; restart it", q.Verb)
}

// named returns the areas of the given names, or all of them.
func (w *writer) named(names []string) ([]*capture.Area, error) {
	if len(names) == 0 {
		return slices.Clone(w.areas), nil
	}
	areas := make([]*capture.Area, len(names))
	for i, name := range names {
		if areas[i] = w.area(name); areas[i] == nil {
			return nil, fmt.Errorf("there is no area %q; the areas are: %s", name, strings.Join(w.controlNow().AreaNames(), ", "))
		}
	}
	return areas, nil
}

// catch logs the pending changes of each area that is up. One that fails does not stop the others.
func (w *writer) catch(areas []*capture.Area, follow bool) error {
	var errs []error
	for _, a := range areas {
		if !w.capturing(a) || w.broken != nil {
			continue
		}
		errs = append(errs, a.Catch(capture.Mode{Follow: follow && !w.exclusive()}))
		if w.exclusive() {
			errs = append(errs, a.Finish())
		}
		w.unsaved = true
	}
	return errors.Join(errs...)
}

func (w *writer) pin(areas []*capture.Area) error {
	if err := w.catch(areas, false); err != nil {
		return err
	}
	for _, a := range areas {
		if err := a.OpenShadow(); err != nil {
			return err
		}
	}
	return nil
}

// deadRunsKept is how many runs that a crash left open stay in the control file. The trail has them all.
const deadRunsKept = 20

func (w *writer) startRun(q *request) error {
	if err := w.catch(w.areas, !q.Exclusive); err != nil {
		return fmt.Errorf("%w\nthe command was not started", err)
	}
	for _, a := range w.areas {
		if q.Exclusive && w.capturing(a) {
			if err := a.Finish(); err != nil {
				return err
			}
		}
	}
	c := w.control
	rec := &record.Record{Type: record.TypeRun, Op: record.Start, Label: q.Label}
	rec.Run = c.LastRun + 1
	if err := w.event(rec); err != nil {
		return err
	}
	surplus := len(c.OpenRuns) - deadRunsKept
	c.OpenRuns = slices.DeleteFunc(c.OpenRuns, func(r control.Run) bool {
		surplus--
		return r.Client == "" && (surplus >= 0 || r.User == rec.User && r.Program == rec.Program)
	})
	c.ObserveRun(rec)
	run := &c.OpenRuns[len(c.OpenRuns)-1]
	run.PID, run.Client, run.Exclusive = q.PID, q.Client, q.Exclusive
	w.reviewClients()
	w.scan(true)
	return nil
}

func (w *writer) finishRun(q *request) error {
	if !slices.ContainsFunc(w.control.OpenRuns, func(r control.Run) bool { return r.ID == q.Label.Run }) {
		return nil // the last writer did it, and died before it could say so
	}
	w.scan(true)
	caught := w.catch(w.areas, false)
	rec := &record.Record{Type: record.TypeRun, Op: record.Finish, Label: q.Label, Status: &q.Exit}
	if err := w.event(rec); err != nil {
		return err
	}
	w.control.ObserveRun(rec)
	w.reviewClients()
	return caught
}

func (w *writer) setStatus(q *request, areas []*capture.Area) error {
	var errs []error
	for _, a := range areas {
		was := a.Status
		if q.Status == control.Up {
			if err := w.bringUp(a, q); err != nil {
				errs = append(errs, err)
				continue
			}
		} else {
			errs = append(errs, a.Finish())
			a.Close()
		}
		if a.Status = q.Status; a.Status != was {
			errs = append(errs, w.changed())
		}
	}
	return errors.Join(errs...)
}

// bringUp logs how an area differs from the head, whatever state the file is in.
func (w *writer) bringUp(a *capture.Area, q *request) error {
	if a.Status == control.Recovering {
		q.Label.Run = w.runOf(q.PID)
		if q.Label.User == "" {
			q.Label.User, q.Label.Program = "ctlfile", "ctlfile"
		}
		w.claim(a, claim{label: q.Label, op: record.Restore})
		defer delete(w.claims, a.Name)
	}
	w.unsaved = true
	return a.Catch(capture.Mode{Accept: true})
}

func (w *writer) claim(a *capture.Area, c claim) {
	if w.claims == nil {
		w.claims = map[string]claim{}
	}
	w.claims[a.Name] = c
}

func (w *writer) add(specs []control.Spec) error {
	for _, spec := range specs {
		if w.area(spec.Name) != nil {
			return fmt.Errorf("%s is an area already; to change its kind or key, run ctlfile remove %s first", spec.Name, say.Path(spec.Name))
		}
	}
	for _, spec := range specs {
		a, err := w.seed(spec, true)
		if err != nil {
			return errors.Join(err, w.changed()) // for the areas before this one
		}
		w.areas = append(w.areas, a)
	}
	return w.changed()
}

// respell logs what is pending under the old specs, so that only later changes are read by the new.
func (w *writer) respell(areas []*capture.Area, specs []control.Spec) error {
	if err := w.catch(areas, false); err != nil {
		return err
	}
	for i, a := range areas {
		a.Spec = specs[i]
	}
	return w.changed()
}

func (w *writer) seed(spec control.Spec, logged bool) (*capture.Area, error) {
	a := capture.New(w.db, w, control.Area{Spec: spec, Status: control.Up})
	err := a.Seed(logged)
	if err == nil {
		err = a.MoveShadow(true)
	}
	if err != nil {
		a.Close()
		return nil, err
	}
	return a, nil
}

func (w *writer) remove(areas []*capture.Area) error {
	for _, a := range areas {
		if err := w.catch([]*capture.Area{a}, false); err != nil && w.broken == nil {
			w.Warn("%s: its last changes could not be logged", a.Name)
		}
		a.Close()
		w.areas = slices.DeleteFunc(w.areas, func(b *capture.Area) bool { return a == b })
		w.control.Removed = append(w.control.Removed, control.Removal{Name: a.Name, Serial: w.tail.serial})
		if err := errors.Join(w.changed(), w.Flush()); err != nil {
			return w.broken
		}
		if err := disk.Remove(w.db.ShadowPath(a.Name)); err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) edit(e Edit) error {
	c := w.control
	if e.Archives != nil {
		c.Archives = *e.Archives
	}
	if e.Settings != nil {
		c.Settings = *e.Settings
	}
	if len(e.PrunedDumps) > 0 {
		c.PrunedDumps = e.PrunedDumps
	}
	c.FirstBlock = max(c.FirstBlock, e.FirstBlock)
	if e.Owner != "" && e.Owner != c.Owner {
		c.Owner = e.Owner
		if c.Store != "" {
			if err := disk.WriteFile(w.db.OwnerFile(), []byte(c.Owner)); err != nil {
				return w.fail(err)
			}
		}
	}
	if e.Rotate {
		return w.rotate()
	}
	return w.changed()
}
