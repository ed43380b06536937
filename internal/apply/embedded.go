package apply

import (
	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/tally"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

// Undo takes back, all or none, the transactions of the database's own trail
// that feed passes to add. It is for a tool that has a session open already.
func Undo(db *store.DB, session *writer.Session, feed func(add func(record.Raw) error) error) error {
	t, err := liveTarget(db, session)
	if err != nil {
		return err
	}
	s := script.New(db.Say, &record.Header{Source: record.FromTrail, Pages: true, Rows: true, Selective: true})
	defer s.Close()
	if err := feed(s.Add); err != nil {
		return err
	}
	return t.close(t.byRows(&job{Options: Options{Undo: true, OnConflict: tally.Stop}, target: t, script: s}))
}

// Complete is Resume for a tool that has a session open already. It is silent if there is nothing to do.
func Complete(db *store.DB, session *writer.Session) error {
	t, err := liveTarget(db, session)
	if err != nil || !t.interrupted() {
		return err
	}
	return t.resumeNow(Options{})
}
