package config

import (
	"cmp"
	"path/filepath"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

// Init makes a database at root, or in the working directory, with the given files as its areas.
func Init(report *say.Reporter, root, storeDir string, operands []string, choice Choice) error {
	db, err := writer.Locate(report, cmp.Or(root, "."), storeDir)
	if err != nil {
		return err
	}
	specs, err := specsOf(db, nil, operands, choice)
	if err == nil {
		err = writer.Init(db, specs)
	}
	if err != nil {
		return err
	}
	if outer := filepath.Dir(db.Root); outer != db.Root {
		if root := store.Above(outer); root != "" {
			report.Info("this is a second database, inside that of %s; to add to that one instead, run: rm -r %s && ctlfile add FILE", root, say.Word(db.Path()))
		}
	}
	if len(specs) == 0 {
		report.Info("made an empty database in %s; next, run: ctlfile add FILE", db.Root)
	} else {
		report.Info("made a database of %s; nothing can be restored until you run: dumpw", describe(specs))
	}
	return nil
}

// Add makes files areas, and logs their contents.
func Add(db *store.DB, operands []string, choice Choice) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	specs, err := specsOf(db, c.Areas, operands, choice)
	if err != nil {
		return err
	}
	if len(specs) == 0 {
		db.Say.Info("found no new files to add")
		return nil
	}
	var added, respelt []control.Spec
	for _, spec := range specs {
		if c.Area(spec.Name) == nil {
			added = append(added, spec)
		} else {
			respelt = append(respelt, spec)
		}
	}
	return writer.With(db, func(s *writer.Session) error {
		if len(respelt) > 0 {
			if err := s.Respell(respelt); err != nil {
				return err
			}
			db.Say.Info("later changes to %s are read as you have said", describe(respelt))
		}
		if len(added) > 0 {
			if c, err = s.Add(added); err != nil {
				return err
			}
			db.Say.Info("added %s; the trail is at serial %d", describe(added), c.Head.Serial)
		}
		return s.LogEvent("add", describe(specs))
	})
}

func describe(specs []control.Spec) string {
	if len(specs) > 5 {
		return say.Count(len(specs), "area")
	}
	var words []string
	for _, spec := range specs {
		words = append(words, spec.Name+" ("+string(spec.Kind)+")")
	}
	return strings.Join(words, ", ")
}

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
	return each(db, "remove", typed, func(s *writer.Session, a *control.Area) (string, error) {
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
		label := &record.Label{User: "ctlfile", Program: "ctlfile"}
		if a.Status == control.Recovering {
			label.Undoes = history.Abandoned(db, a.Name)
		}
		return "is up", s.SetStatus(control.Up, label, a.Name)
	})
}
