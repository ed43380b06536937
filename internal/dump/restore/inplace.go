package restore

import (
	"errors"
	"fmt"
	"strings"

	"afterlook/formats/control"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/position"
)

// InPlace restores a database's own areas: those that were named, or else those that are missing. They are then recovering.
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
		return nothingMissing(db, c)
	}
	if err := t.plan(parts, db.AreaPath); err != nil {
		return err
	}
	if err := t.checkUnused(true); err != nil {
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

// needed chooses among the selection's areas. With force, it starts an unfinished recovery afresh.
func (s *Selection) needed(db *store.DB, c *control.Control, force bool) (parts []*part, err error) {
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
		}
	}
	return parts, nil
}

func nothingMissing(db *store.DB, c *control.Control) error {
	f, err := position.Load(db.Root)
	if err != nil {
		f = &position.File{}
	}
	var waiting []string
	for _, a := range c.Areas {
		if path, err := db.AreaPath(a.Name); err != nil {
			return err
		} else if !exists(path) {
			return fmt.Errorf("%s is missing, but is not in these dumps or was not yet an area then; run dumpr --area %s", a.Name, say.Word(a.Name))
		} else if a.Status == control.Recovering && f.Area(a.Name) == nil {
			return fault.Conflictf("%s is recovering, and its file is not from a dump; replace it with dumpr --force, or accept it with ctlfile up %s", a.Name, say.Path(a.Name))
		} else if a.Status == control.Recovering {
			waiting = append(waiting, a.Name)
		}
	}
	if len(waiting) == 0 {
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
		// An archive that is out of reach must not hold up a recovery; applylog ships next.
		if err := session.Close(); err != nil {
			db.Say.Warn("%v", err)
		}
	}()
	if err := t.stopCapture(db, session); err != nil {
		return err
	}
	f, err := t.loadPosition(s)
	if err != nil {
		return err
	}
	if err := t.install(f); err != nil {
		return err
	}
	db.Say.Info("recovering, and not captured, until you run auditcat | applylog, or accept it as it is with ctlfile up AREA")
	return nil
}

func (t *site) stopCapture(db *store.DB, session *writer.Session) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	var names, live []string
	for _, p := range t.places {
		names = append(names, p.Name)
		if c.Area(p.Name) != nil && c.Area(p.Name).Status == control.Up && exists(p.path) {
			live = append(live, p.Name)
		}
	}
	for _, name := range live {
		if now, err := session.Sync(name); fault.StatusOf(err) == fault.Busy {
			return err
		} else if err == nil && now.Area(name).Serial > c.Head.Serial {
			db.Say.Warn("logged the last changes to %s, up to serial %d; to go on without them, replay with auditcat --until %d",
				name, now.Area(name).Serial, c.Head.Serial)
		} else if err != nil {
			cause, _, _ := strings.Cut(err.Error(), "\n")
			db.Say.Warn("%s\nwhat was not yet logged in %s is kept only in the file that is moved aside", cause, name)
		}
	}
	// A pause makes a follower let go and, unlike a status, leaves no trace if the restore is refused or killed.
	if err := session.Pause(names...); err != nil {
		return err
	}
	if err := errors.Join(t.checkFree(), t.checkUnused(false)); err != nil {
		return err
	}
	return session.SetStatus(control.Recovering, nil, names...)
}
