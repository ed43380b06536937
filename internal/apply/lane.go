package apply

import (
	"fmt"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

// lane is a job's work in one area.
type lane struct {
	control.Spec
	editor
	job  *job
	path string
	live bool
	part *script.Area

	backward bool // the script's transactions are taken last first
	invert   bool // and each record is turned round
	policy   tally.Policy
	holds    func(serial uint64) bool // nil unless transactions may be skipped

	serials position.Spans
	changes int64 // row and schema records
	history *history.History
}

// editor changes one kind of file. Its methods are called in this order.
type editor interface {
	// prepare does what needs no lock.
	prepare() error
	lock() error
	// change makes the changes, so that they can still be given up.
	change() error
	tally() *tally.Tally
	changed() bool
	// describe notes what will tell, after a crash, whether the commit took place.
	describe(*step) error
	// save writes the transactions that would make the changes again.
	save(*record.Writer) error
	// commit makes the changes durable, and reports whether the file was written.
	commit() (bool, error)
	unlock()
	close()
}

func (j *job) newLane(spec control.Spec, part *script.Area) *lane {
	l := &lane{Spec: spec, job: j, part: part, live: j.db != nil && j.restored(spec.Name) == nil,
		backward: j.Undo != j.script.Descending, invert: j.Undo, policy: j.OnConflict}
	l.editor = (&flatEditor{lane: l})
	if spec.Kind == record.SQLite {
		l.editor = &sqliteEditor{lane: l}
	}
	return l
}

// skips reports whether the area has a transaction already.
func (l *lane) skips(begin *record.Record) bool { return l.holds != nil && l.holds(begin.Serial) }

// each visits the transactions to make, in order.
func (l *lane) each(visit func(*script.Transaction) error) error {
	return l.part.Each(l.backward, func(t *script.Transaction) error {
		if l.skips(&t.Begin) || t.Begin.Op == record.Add {
			return nil
		}
		return visit(t)
	})
}

// scan brings the area's history up to the trail's head.
func (l *lane) scan() error {
	if l.history == nil {
		return nil
	}
	if !l.job.Undo {
		l.history.Repeats(l.job.serials)
	}
	t, err := l.job.db.TrailAt(l.job.control)
	if err == nil {
		err = l.history.Scan(t)
	}
	if err != nil {
		return fmt.Errorf("reading what happened to %s since: %w", l.Name, err)
	}
	return nil
}

// since is the serial at which a transaction's images were current, or 0 if that is not known.
func (j *job) since(begin *record.Record) uint64 {
	switch {
	case j.own:
		return begin.Serial
	case j.script.Header.Source == record.FromDump:
		return j.script.End
	}
	return 0
}
