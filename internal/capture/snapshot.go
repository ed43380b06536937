package capture

import (
	"afterlook/formats/control"
	"afterlook/internal/store"
)

// Snapshot makes dst, which is empty, hold an area's live file as of one commit, with its WAL and without any open
// transaction. It reads as capture does, so it recovers nothing, and does not need the application to let go.
func Snapshot(db *store.DB, settings control.Settings, area control.Area, dst Target) error {
	a := New(db, noTrail{db: db, settings: &settings}, control.Area{Spec: area.Spec, Exclusive: area.Exclusive})
	defer a.Close()
	if _, err := a.stat(); err != nil {
		return err
	}
	_, err := a.read(&mirror{area: a, Target: dst}, Mode{Accept: true})
	return err
}

// noTrail is as much of a Log as reading needs.
type noTrail struct {
	Log
	db       *store.DB
	settings *control.Settings
}

func (n noTrail) Settings() *control.Settings     { return n.settings }
func (n noTrail) Warn(format string, args ...any) { n.db.Say.Warn(format, args...) }
func (noTrail) Yield(*Area) error                 { return nil }
