package apply

import (
	"fmt"
	"io"
	"os"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/tally"
)

// sqliteEditor changes a database inside one of SQLite's transactions.
type sqliteEditor struct {
	area         *areaJob
	engine       *sqlrows.Engine
	pristine     bool // it is a restored file that is about to get all of its own later history
	exact        bool // the result is a state that the database has been in
	schemaBefore string
	changes      int64 // row and schema records
	largest      int   // the bytes in the values of any one
}

func (e *sqliteEditor) checkBegin(*record.Record) error {
	if h := &e.area.job.script.Header; h.Source != "" && !h.Rows {
		return fault.Usagef("the stream holds no rows, and chosen pages cannot be applied to %s; select without --page and --type", e.area.Name)
	}
	return sqlrows.CheckFills(e.area.job.Fill)
}

func (e *sqliteEditor) checkRecord(rec *record.Record) error {
	switch j := e.area.job; {
	case rec.Type == record.TypeGap && (rec.Table == "" || j.script.Written): // the engine looks into any other
		return fmt.Errorf("%s: %w", rec.Area, sqlrows.GapRefusal(rec, false))
	case rec.Type == record.TypePage && j.script.Written:
		return fault.Damagedf("%s is a SQLite database, so hand-written page records cannot be applied to it; nothing changed", rec.Area)
	case rec.Type == record.TypeRow || rec.Type == record.TypeSchema:
		e.changes, e.largest = e.changes+1, max(e.largest, valueBytes(rec))
		return checkComplete(rec, j.script.Written, j.Undo)
	}
	return nil
}

func (e *sqliteEditor) keyed() bool { return true }

// retry takes the changes as they were made.
func (e *sqliteEditor) retry(_ *intent, s step, opposite bool) {
	e.area.invert, e.exact = opposite, s.Exact || opposite
}

func (e *sqliteEditor) prepare() (err error) {
	a, j := e.area, e.area.job
	if h := j.script.Header; !a.live && j.own && !j.Undo && !h.Selective {
		e.pristine = h.Since <= a.restored.Serial && stateOf(a.path) == a.restored.State
	}
	if e.engine, err = a.connect(); err != nil {
		return fmt.Errorf("%s: %w", a.Name, err)
	}
	return a.scan()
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

func (e *sqliteEditor) hasLock() bool { return true }

func (e *sqliteEditor) lock() error { return e.engine.Lock() }

func (e *sqliteEditor) change() (err error) {
	a, j := e.area, e.area.job
	if err := a.scan(); err != nil {
		return err
	}
	if e.schemaBefore, err = e.engine.SchemaSum(); err != nil {
		return err
	}
	rewinds := j.own && j.Undo && a.history != nil && a.history.Changes() == e.changes
	if !j.resumed { // it may be called again, after other commits
		e.exact = !j.json && (rewinds || e.pristine)
	}
	return e.engine.Apply(e.source, sqlrows.Options{
		Say:  a.job.say,
		Area: a.Name, OnConflict: a.policy, Undo: j.Undo, Written: j.script.Written, JSON: j.json,
		Unproved: j.json && j.script.Header.Probe != record.ExactProbe,
		Dump:     j.script.Header.Source == record.FromDump, Exact: e.exact, History: a.history,
		KeepLater: j.KeepLater, Fill: j.Fill, Script: j.SQL,
	})
}

func (e *sqliteEditor) source(visit func(*sqlrows.Transaction) error) error {
	a := e.area
	return a.each(func(t *script.Transaction) error {
		next := &sqlrows.Transaction{Serial: a.job.since(&t.Begin), Each: func(visit func(*record.Record) error) error {
			change := func(rec *record.Record) error {
				if !rec.Type.IsChange() {
					return nil
				}
				rec.Area = a.Name
				e.orient(rec)
				return visit(rec)
			}
			if a.part.Rows < 8*aheadRecords*a.job.transactions || a.job.resumed || e.largest > aheadBytes { // too few to pay for the hand-over, or too large to hold several
				return t.Each(a.invert, change)
			}
			return readAhead(func(visit func(record.Raw) error) error { return t.EachRaw(a.invert, visit) }, change)
		}}
		if !t.HasSchema {
			return visit(next)
		}
		err := t.EachRaw(a.invert, func(raw record.Raw) error {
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
	if e.area.job.script.Written {
		complete(rec, e.area.invert)
	}
	if e.area.invert {
		sqlrows.Invert(rec)
	}
}

func (e *sqliteEditor) tally() *tally.Tally { return &e.engine.Tally }

func (e *sqliteEditor) changed() bool { return e.engine.Tally.Applied.Total() > 0 }

func (e *sqliteEditor) list(out io.Writer) error {
	if e.area.job.SQL {
		return e.engine.WriteScript(out)
	}
	return listRecords(out, &e.engine.Made)
}

func (e *sqliteEditor) fingerprint() string { return e.schemaBefore }

func (e *sqliteEditor) describe(s *step) (err error) {
	s.Before, s.Exact = e.schemaBefore, e.exact
	s.After, err = e.engine.SchemaSum()
	return err
}

// save writes the changes as they were made, since those have the keys that SQLite chose and the names of today.
func (e *sqliteEditor) save(w *record.Writer) error {
	return e.area.saveMade(w, &e.engine.Made)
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
