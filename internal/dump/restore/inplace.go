package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/position"
)

// Missing brings back, at the head and live, each area whose file is missing and that is not down.
// It also completes a call of its own that was interrupted. Leftover sidecars are moved aside.
func Missing(db *store.DB) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	restored, err := position.Load(db.Root)
	if err != nil {
		restored = &position.File{}
	}
	var names []string
	for _, a := range c.Areas {
		path, err := db.AreaPath(a.Name)
		if err != nil {
			return err
		}
		entry := restored.Area(a.Name)
		if a.Status != control.Down && !exists(path) || a.Status == control.Recovering && entry != nil && entry.State == a.State {
			names = append(names, a.Name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	s, err := Select(db.Say, Request{Source: func() (store.Source, error) { return db, nil }, Until: "now", Exact: true})
	if err != nil {
		return err
	}
	defer s.Close()
	s.spans = slices.DeleteFunc(s.spans, func(span catalogue.AreaSpan) bool { return !slices.Contains(names, span.Name) })
	s.request.Areas = names
	return s.InPlace(db, true)
}

// InPlace restores a database's own areas: those that were named, or else those that are missing.
// An exact state is live afterwards. A dump's is recovering.
func (s *Selection) InPlace(db *store.DB, force bool) (err error) {
	c, err := db.Control()
	if err != nil {
		return err
	}
	if err := s.checkDatabase(c); err != nil {
		return err
	}
	t := &site{say: s.say, dir: db.Root, force: force}
	defer t.close()
	if t.lock, err = position.Lock(t.dir); err != nil {
		return err
	}
	parts, err := s.needed(db, c, force)
	if err != nil {
		return err
	} else if len(parts) == 0 {
		return s.nothingMissing(db, c)
	}
	if err := t.plan(parts, db.AreaPath); err != nil {
		return err
	}
	if err := t.checkUnused(db); err != nil {
		return err
	}
	if err := t.stage(s); err != nil {
		return err
	}
	for _, p := range t.places {
		if a := c.Area(p.Name); a.Mode != 0 { // it may have changed since the dump
			p.entry.Access = a.Access
		}
	}
	if err := t.seal(); err != nil {
		return err
	}
	return t.takeOver(s, db)
}

// needed chooses among the selection's areas. With force, it starts an unfinished recovery afresh
// and, for an exact state of a database that lacks nothing, it takes every area that has changed since.
func (s *Selection) needed(db *store.DB, c *control.Control, force bool) (parts []*part, err error) {
	var changed []*part
	named := len(s.request.Areas) > 0
	for _, p := range s.parts() {
		a := c.Area(p.Name)
		if a == nil || p.Last != catalogue.Newest {
			if named {
				return nil, fmt.Errorf("%s was removed from the database since; restore it with --to DIR, move it into place, and run ctlfile add", p.Name)
			}
			continue
		}
		path, err := db.AreaPath(p.Name)
		if err != nil {
			return nil, err
		}
		p.entry.Kind = a.Kind
		if named || !exists(path) || force && a.Status == control.Recovering {
			parts = append(parts, p)
		} else if s.request.Exact && a.Serial > s.until {
			changed = append(changed, p)
		}
	}
	if len(parts) == 0 && force {
		parts, changed = changed, nil
	}
	if s.request.Exact && !named && len(parts) > 0 {
		s.warnOfLater(c, changed)
	}
	return parts, nil
}

// warnOfLater names the areas that a restore to an earlier point leaves as they are now.
func (s *Selection) warnOfLater(c *control.Control, changed []*part) {
	var later, added []string
	for _, p := range changed {
		later = append(later, p.Name)
	}
	for _, a := range c.Areas {
		if a.Added > s.until {
			added = append(added, a.Name)
		}
	}
	if len(later) > 0 {
		s.say.Warn("changed since serial %d, but not missing, and so not restored: %s; take them back too with dumpr --force --at %[1]d", s.until, say.Some(later))
	}
	if len(added) > 0 {
		s.say.Warn("added after serial %d, and so left as they are: %s", s.until, say.Some(added))
	}
}

func (s *Selection) nothingMissing(db *store.DB, c *control.Control) error {
	f, err := position.Load(db.Root)
	if err != nil {
		f = &position.File{}
	}
	var waiting []string
	for _, a := range c.Areas {
		if path, err := db.AreaPath(a.Name); err != nil {
			return err
		} else if !exists(path) {
			return fmt.Errorf("%s is missing, but is not in these dumps or was not yet an area then; run dumpr --at now --area %s", a.Name, say.Word(a.Name))
		} else if a.Status == control.Recovering && f.Area(a.Name) == nil {
			return fault.Conflictf("%s is recovering, and its file is not from a dump; replace it with dumpr --force, or accept it with ctlfile up %s", a.Name, say.Path(a.Name))
		} else if a.Status == control.Recovering {
			waiting = append(waiting, a.Name)
		}
	}
	if s.request.Exact && len(waiting) > 0 {
		return fault.Conflictf("restored already, and recovering: %s; start afresh with dumpr --force --at %d", say.Some(waiting), s.until)
	} else if len(waiting) == 0 {
		return errors.New("no area is missing, so nothing was restored; replace one with --force --area AREA, or make a copy with --to DIR")
	}
	db.Say.Warn("restored already, and recovering: %s; go on with auditcat | applylog, or start afresh with dumpr --force", strings.Join(waiting, ", "))
	return nil
}

// takeOver stops the capture of the areas, and only then lets their new files appear.
func (t *site) takeOver(s *Selection, db *store.DB) error {
	session, err := writer.Open(db)
	if err != nil {
		return err
	}
	defer func() {
		// An archive that is out of reach must not hold up a recovery.
		if err := session.Finish(context.Background()); err != nil {
			db.Say.Warn("%v", err)
		}
	}()
	if err := t.stopCapture(s, db, session); err != nil {
		return err
	}
	f, err := t.loadPosition(s)
	if err != nil {
		return err
	}
	if err := t.install(f); err != nil {
		return err
	}
	names := t.names()
	if err := session.LogEvent("restore", fmt.Sprintf("%s at serial %d", say.Some(names), f.Area(names[0]).Serial)); err != nil {
		return err
	}
	if s.request.Exact {
		return bringUp(db, session, s.until, names)
	}
	db.Say.Info("recovering, and not captured, until you run auditcat | applylog, or accept it as it is with ctlfile up AREA")
	return nil
}

func (t *site) names() (names []string) {
	for _, p := range t.places {
		names = append(names, p.Name)
	}
	return names
}

// bringUp makes restored areas live. How they differ from the head is logged as one more transaction each.
func bringUp(db *store.DB, session *writer.Session, serial uint64, names []string) error {
	label := record.Label{User: "dumpr", Program: "dumpr", Note: fmt.Sprintf("restore to serial %d", serial)}
	if err := history.BringUp(db, session, label, names, db.Say.Info); err != nil {
		return fmt.Errorf("%w\nthe files are restored, but are not captured yet; run ctlfile up %s", err, say.Path(names[0]))
	}
	return nil
}

func (t *site) stopCapture(s *Selection, db *store.DB, session *writer.Session) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	var live []string
	for _, p := range t.places {
		if a := c.Area(p.Name); a != nil && a.Status == control.Up && exists(p.path) {
			live = append(live, p.Name)
		}
	}
	if err := s.logLast(session, c.Head.Serial, live); err != nil {
		return err
	}
	// A pause makes a follower let go and, unlike a status, leaves no trace if the restore is refused or killed.
	names := t.names()
	if err := session.Pause(names...); err != nil {
		return err
	}
	if err := errors.Join(t.checkFree(), t.checkUnused(nil)); err != nil {
		return err
	}
	return session.SetStatus(control.Recovering, nil, names...)
}

// logLast logs the pending changes of files that are about to be replaced, as far as they are sound.
func (s *Selection) logLast(session *writer.Session, head uint64, names []string) error {
	if len(names) == 0 {
		return nil
	}
	c, err := session.Sync(names...)
	if fault.StatusOf(err) == fault.Busy {
		return err
	} else if err != nil && len(names) > 1 {
		return errors.Join(s.logLast(session, head, names[:len(names)/2]), s.logLast(session, head, names[len(names)/2:]))
	} else if err != nil {
		cause, _, _ := strings.Cut(err.Error(), "\n")
		s.say.Warn("%s\nwhat was not yet logged in %s is kept only in the file that is moved aside", cause, names[0])
		return nil
	}
	for _, a := range c.Areas {
		switch {
		case a.Serial <= head || !slices.Contains(names, a.Name):
		case s.request.Exact:
			s.say.Warn("logged the last changes to %s, up to serial %d; the restore leaves them out, and --at %[2]d brings them back", a.Name, a.Serial)
		default:
			s.say.Warn("logged the last changes to %s, up to serial %d; to go on without them, replay with auditcat --until %d", a.Name, a.Serial, head)
		}
	}
	return nil
}
