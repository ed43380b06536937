package history

import (
	"context"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

// LastRestart returns the newest restart value of a user or program that is committed and not undone, or "" if there is none.
func LastRestart(db *store.DB, name string) (value string, err error) {
	// An apply that is under way, perhaps one that outlived its job, may be about to commit a newer value.
	lock, err := disk.TakeLock(db.Path(store.ApplyLock), disk.Shared, time.Minute)
	if err != nil {
		return "", fault.IfLocked(err, "an applylog is at work; try again when it has finished")
	}
	defer lock.Release()
	if err := db.CheckApplied(); err != nil {
		return "", err
	}
	session, err := writer.Open(db)
	if err != nil {
		return "", err
	}
	c, err := session.Sync()
	if closing := session.Finish(context.Background()); closing != nil && err == nil {
		db.Say.Warn("%v", closing) // an archive that is out of reach does not make the answer wrong
	}
	if err != nil {
		return "", err
	}
	return lastRestart(db, c, name)
}

func lastRestart(db *store.DB, c *control.Control, name string) (string, error) {
	for _, a := range c.Areas {
		if a.Status == control.Recovering {
			return "", fault.Busyf("%s is recovering, so what is committed is not settled; finish with auditcat | applylog", a.Name)
		}
	}
	t, err := db.TrailAt(c)
	if err != nil {
		return "", err
	}
	s := search{name: name}
	if err := t.Events(s.visit); err != nil {
		return "", err
	}
	if i := slices.IndexFunc(s.candidates, func(c candidate) bool { return c.named }); i >= 0 {
		return s.candidates[i].value, nil
	}
	if start, err := t.Start(); err == nil && start.PrevSerial > 0 {
		db.Say.Warn("the trail is pruned up to serial %d, so a restart value from before that is no longer known", start.PrevSerial)
	}
	return "", nil
}

// search goes through the trail's events, newest first.
type search struct {
	name       string
	undone     position.Spans
	candidates []candidate // newest first
}

// candidate is a value that is not undone. Unless it is named already, the start of its run will tell whose it is.
type candidate struct {
	value string
	run   uint64
	named bool
}

func (s *search) visit(rec *record.Record) error {
	named := rec.User == s.name || rec.Program == s.name
	ofRun := func(c candidate) bool { return c.run == rec.Run && !c.named }
	switch {
	case rec.Type == record.TypeRun && rec.Op == record.Start:
		if i := slices.IndexFunc(s.candidates, ofRun); i >= 0 && named {
			s.candidates[i].named = true
		}
		s.candidates = slices.DeleteFunc(s.candidates, ofRun)
	case s.undone.Contains(rec.Serial): // then its own undoing of others is taken back too
	default:
		for _, span := range rec.Undoes {
			s.undone = s.undone.With(span)
		}
		settled := slices.ContainsFunc(s.candidates, func(c candidate) bool { return c.named })
		if rec.Restart != "" && !settled && (named || rec.Run != 0 && !slices.ContainsFunc(s.candidates, ofRun)) {
			s.candidates = append(s.candidates, candidate{rec.Restart, rec.Run, named})
		}
	}
	if len(s.candidates) > 0 && s.candidates[0].named {
		return trail.Stop
	}
	return nil
}
