package apply

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

// areaJob is a job's work in one area.
type areaJob struct {
	control.Spec
	editor
	job      *job
	path     string
	snapshot string         // for a trial, a file that holds the area and keeps still
	live     bool           // it is captured
	restored *position.Area // where it stands, if it is a restored file
	part     *script.Area

	backward bool // the script's transactions are taken last first
	invert   bool // and each record is turned round
	policy   tally.Policy
	holder   holder // nil unless transactions may be skipped

	serials, skipped position.Spans // of the stream's transactions, if they are the target's own
	takenBack        position.Spans // the serials that those transactions themselves undo
	history          *history.History

	took                time.Duration // to make the changes
	saved, largestBatch int           // records in the intent
}

// editor is all that differs between the kinds of area. Its methods are called in this order.
type editor interface {
	// checkBegin and checkRecord refuse what the stream alone shows cannot be made.
	checkBegin(begin *record.Record) error
	checkRecord(rec *record.Record) error
	// keyed reports whether rows have keys, by which their later history can be followed.
	keyed() bool
	// retry sets it up to make an interrupted job's step, or the opposite of that step.
	retry(in *intent, s step, opposite bool)

	// prepare does what needs no lock.
	prepare() error
	// hasLock reports whether lock keeps the application out.
	hasLock() bool
	// wait sets how long it waits for the application from now on.
	wait(patience time.Duration) error
	lock() error
	// change makes the changes, so that they can still be given up.
	change() error
	// flush does the waiting that commit would otherwise do.
	flush(patience time.Duration) error
	tally() *tally.Tally
	changed() bool
	// list writes each change, for a dry run.
	list(out io.Writer) error
	// fingerprint identifies the file as it was found, as a step's Before does.
	fingerprint() string
	// describe notes what will tell, after a crash, whether the commit took place.
	describe(*step) error
	// save writes the transactions that would make the changes again.
	save(*record.Writer) error
	// commit makes the changes durable, and reports whether the file was written.
	commit() (bool, error)
	unlock()
	close()
}

func (j *job) newArea(part *script.Area) *areaJob {
	a := &areaJob{job: j, part: part, backward: j.Undo != j.script.Descending, invert: j.Undo, policy: j.OnConflict}
	a.Spec, a.restored, a.live = j.area(part.Name)
	a.editor = &flatEditor{area: a}
	if a.Kind == record.SQLite {
		a.editor = &sqliteEditor{area: a}
	}
	return a
}

func checkPresent(name, path, advice string) error {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is missing; nothing changed; to bring it back, run: %s", name, advice)
	}
	return nil
}

// skips reports whether the area has a transaction already.
func (a *areaJob) skips(begin *record.Record) bool {
	return a.holder != nil && a.holder.holds(begin.Serial)
}

// each visits the transactions to make, in order.
func (a *areaJob) each(visit func(*script.Transaction) error) error {
	return a.part.Each(a.backward, func(t *script.Transaction) error {
		if a.skips(&t.Begin) || t.Begin.Op == record.Add {
			return nil
		}
		return visit(t)
	})
}

// scan brings the area's history up to the trail's head.
func (a *areaJob) scan() error {
	if a.history == nil {
		return nil
	}
	if !a.job.Undo {
		a.history.Repeats(a.job.serials)
	}
	t, err := a.job.trail()
	if err == nil {
		err = cmp.Or(a.history.Rewind(), a.history.Scan(t)) // it may know of changes that were tried and given up
	}
	if err != nil {
		return fmt.Errorf("reading what happened to %s since: %w", a.Name, err)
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
