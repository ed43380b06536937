package apply

import (
	"fmt"
	"os"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/tally"
)

// sqliteEditor changes a database inside one of SQLite's transactions.
type sqliteEditor struct {
	lane         *lane
	engine       *sqlrows.Engine
	pristine     bool // it is a restored file that is about to get all of its own later history
	exact        bool // the result is a state that the database has been in
	schemaBefore string
}

func (e *sqliteEditor) prepare() (err error) {
	l, j := e.lane, e.lane.job
	if h := j.script.Header; !l.live && j.own && !j.Undo && !h.Selective {
		at := j.restored(l.Name)
		e.pristine = h.Since <= at.Serial && stateOf(l.path) == at.State
	}
	if e.engine, err = sqlrows.Open(l.path); err != nil {
		return fmt.Errorf("%s: %w", l.Name, err)
	}
	return l.scan()
}

// stateOf returns a file's state, or one that no file has.
func stateOf(path string) record.State {
	f, err := os.Open(path)
	if err != nil {
		return record.State{Size: -1}
	}
	defer f.Close()
	state, err := record.StateOf(f)
	if err != nil {
		state.Size = -1
	}
	return state
}

func (e *sqliteEditor) lock() error { return e.engine.Lock() }

func (e *sqliteEditor) change() (err error) {
	l, j := e.lane, e.lane.job
	if err := l.scan(); err != nil {
		return err
	}
	if e.schemaBefore, err = e.engine.SchemaSum(); err != nil {
		return err
	}
	rewinds := j.own && j.Undo && l.history != nil && l.history.Changes() == l.changes
	e.exact = e.exact || !j.json && (rewinds || e.pristine)
	return e.engine.Apply(e.source, sqlrows.Options{
		Say:  l.job.say,
		Area: l.Name, OnConflict: l.policy, Undo: j.Undo, Written: j.script.Written, JSON: j.json,
		Unproved: j.json && j.script.Header.Probe != record.ExactProbe,
		Dump:     j.script.Header.Source == record.FromDump, Exact: e.exact, History: l.history,
	})
}

func (e *sqliteEditor) source(visit func(*sqlrows.Transaction) error) error {
	l := e.lane
	return l.each(func(t *script.Transaction) error {
		next := &sqlrows.Transaction{Serial: l.job.since(&t.Begin), Each: func(visit func(*record.Record) error) error {
			return t.Each(l.invert, func(rec *record.Record) error {
				if !rec.Type.IsChange() {
					return nil
				}
				e.orient(rec)
				return visit(rec)
			})
		}}
		if !t.HasSchema {
			return visit(next)
		}
		err := t.EachRaw(l.invert, func(raw record.Raw) error {
			if raw.Type() != record.TypeSchema || string(raw.Text("op")) != string(record.Alter) {
				return nil
			}
			var alter record.Record
			err := raw.Clone().Decode(&alter)
			e.orient(&alter)
			next.Alters = append(next.Alters, alter)
			return err
		})
		if err != nil {
			return err
		}
		return visit(next)
	})
}

// orient turns a record into the change to make.
func (e *sqliteEditor) orient(rec *record.Record) {
	if e.lane.job.script.Written {
		complete(rec, e.lane.invert)
	}
	if e.lane.invert {
		sqlrows.Invert(rec)
	}
}

func (e *sqliteEditor) tally() *tally.Tally { return &e.engine.Tally }

func (e *sqliteEditor) changed() bool { return e.engine.Tally.Applied.Total() > 0 }

func (e *sqliteEditor) describe(s *step) (err error) {
	s.Before, s.Exact = e.schemaBefore, e.exact
	s.After, err = e.engine.SchemaSum()
	return err
}

// save writes the changes as they were made, since those have the keys that SQLite chose and the names of today.
func (e *sqliteEditor) save(w *record.Writer) error {
	inside := false
	return e.engine.Made.Scan(0, e.engine.Made.End(), false, func(_ uint64, raw record.Raw) error {
		if !inside {
			if err := w.Write(&record.Record{Type: record.TypeBegin, Area: e.lane.Name, Kind: record.SQLite}); err != nil {
				return err
			}
		}
		inside = raw.Type() != record.TypeCommit
		return w.WriteRaw(raw)
	})
}

func (e *sqliteEditor) commit() (bool, error) { return e.engine.Commit() }

func (e *sqliteEditor) unlock() {
	if e.engine != nil {
		e.engine.Unlock()
	}
}

func (e *sqliteEditor) close() {
	if e.engine != nil {
		e.engine.Close()
	}
	e.engine = nil
}
