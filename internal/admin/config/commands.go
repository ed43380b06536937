package config

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/discover"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

// each does something, in one session, to each area that the user named.
func each(db *store.DB, event string, typed []string, do func(*writer.Session, *control.Area) (outcome string, err error)) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	named := make([]*control.Area, len(typed))
	for i := range typed {
		if named[i], err = db.FindArea(c, typed[i]); err != nil {
			return err
		}
	}
	return writer.With(db, func(s *writer.Session) error {
		var done []string
		for _, a := range named {
			var outcome string
			if outcome, err = do(s, a); err != nil {
				break
			}
			db.Say.Info("%s %s", a.Name, outcome)
			done = append(done, a.Name)
		}
		if len(done) > 0 {
			err = cmp.Or(err, s.LogEvent(event, say.Some(done)))
		}
		return err
	})
}

// Remove takes areas out of the database.
func Remove(db *store.DB, typed []string) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	return each(db, "remove", typed, func(s *writer.Session, a *control.Area) (string, error) {
		_, err := os.Lstat(filepath.Join(db.Root, a.Name))
		if _, watched := discover.Match(c.Watches, a.Name); watched && err == nil {
			return "", fmt.Errorf("%s matches a watched pattern, so the next look would add it again\n"+
				"to stop capturing it, run: ctlfile down %s\nto drop the pattern, run: ctlfile remove --watch PATTERN", a.Name, say.Path(a.Name))
		}
		return "is no longer an area; the file and its history stay", s.Remove(a.Name)
	})
}

// Down logs what is pending in areas, if it can, and stops capturing them.
func Down(db *store.DB, typed []string) error {
	return each(db, "down", typed, func(s *writer.Session, a *control.Area) (string, error) {
		_, _ = s.Sync(a.Name) // being missing or damaged is the usual reason to take an area down
		return "is down, and is not captured until ctlfile up " + say.Path(a.Name), s.SetStatus(control.Down, nil, a.Name)
	})
}

// Up accepts areas as they are, logging how they differ from the head.
func Up(db *store.DB, typed []string) error {
	return each(db, "up", typed, func(s *writer.Session, a *control.Area) (string, error) {
		accepted := len(db.AcceptedLinks())
		db.AcceptLink(a.Name)
		if links := db.AcceptedLinks(); len(links) > accepted {
			if err := s.Edit(writer.Edit{Links: links}); err != nil {
				return "", err
			}
		}
		label := &record.Label{User: "ctlfile", Program: "ctlfile"}
		if a.Status == control.Recovering {
			label.Undoes = history.Abandoned(db, a.Name)
		}
		return "is up", s.SetStatus(control.Up, label, a.Name)
	})
}
