package apply

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/progress"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/tally"
)

// With --max-lock, a job makes all of its changes on trial, with no lock, and records those that
// it made as its intent, in batches. It then completes that intent as --resume would. Each
// slice is as many batches as fit in the time, and checks its rows again.
const (
	batchRecords = 128
	batchBytes   = 256 << 10
)

// saveMade writes the changes that the row engine made as transactions. For --max-lock it also
// cuts them into batches: a begin that is not Merged starts one.
func (a *areaJob) saveMade(w *record.Writer, made *scratch.Tape) error {
	inside, records, bytes := false, 0, batchBytes
	return made.Scan(0, made.End(), false, func(tag uint64, raw record.Raw) error {
		sliced := a.job.MaxLock > 0
		cut := sliced && tag != sqlrows.Joined && (records >= batchRecords || bytes >= batchBytes)
		if cut {
			records, bytes = 0, 0
		}
		if cut && inside {
			if err := w.Write(&record.Record{Type: record.TypeCommit}); err != nil {
				return err
			}
		}
		if cut || !inside {
			if err := w.Write(&record.Record{Type: record.TypeBegin, Area: a.Name, Kind: record.SQLite, Merged: sliced && !cut}); err != nil {
				return err
			}
		}
		inside, records, bytes = raw.Type() != record.TypeCommit, records+1, bytes+len(raw)
		a.saved, a.largestBatch = a.saved+1, max(a.largestBatch, records)
		return w.WriteRaw(raw)
	})
}

// checkBatches refuses changes that cannot be cut small enough, going by the pace of the trial.
func (j *job) checkBatches() error {
	for _, a := range j.areas {
		if a.largestBatch <= 2*batchRecords {
			continue
		}
		if needs := time.Duration(float64(a.took) * float64(a.largestBatch) / float64(a.saved)); needs > j.MaxLock {
			return fmt.Errorf("%s: %s must be committed together, as with a change to a table's definition, and would hold the lock for about %v; "+
				"raise --max-lock, or leave it out", a.Name, say.Count(a.largestBatch, "change"), needs.Round(time.Millisecond))
		}
	}
	return nil
}

// commitInSlices completes the intent that a trial has recorded.
func (j *job) commitInSlices() error {
	if err := errors.Join(j.checkBatches(), j.release()); err != nil {
		return j.cancelIntent(err)
	}
	j.closeAreas()
	j.script.Close()
	j.say.Warn("with --max-lock this is not all-or-nothing: the application sees each slice as it is committed; if it stops, complete it with: %s --resume", j.command)
	rest := newJob(j.target, Options{OnConflict: j.OnConflict})
	defer rest.discard()
	in, err := rest.loadIntent()
	if err != nil {
		return j.cancelIntent(err)
	}
	defer rest.script.Close()
	in.resumed = false
	err = rest.complete(in)
	if err != nil && !rest.logged && in.done == 0 && in.slice.To == 0 {
		return j.cancelIntent(err)
	} else if err != nil {
		return j.unfinished(err)
	}
	j.logged = rest.logged
	j.tally.Conflicts.Merge(rest.late)
	if j.OnConflict == tally.Skip {
		j.tally.Applied.Merge(tally.Counts{Inserts: -rest.late.Inserts, Updates: -rest.late.Updates, Deletes: -rest.late.Deletes, Schema: -rest.late.Schema})
	}
	return nil
}

// completeSlices commits what is left of a database's step.
func (j *job) completeSlices(in *intent, number int) error {
	defer j.discard()
	s := step{Area: in.Steps[number].Area, Exact: true} // the trial has checked the foreign keys
	all, err := j.partFor(s)
	if err != nil {
		return err
	}
	next, end := all.Bounds()
	if in.slice.To > next { // else it is an earlier step's
		if next, err = j.resumePoint(in, s, all); err != nil {
			return err
		}
	}
	a, err := j.stepArea(in, s, all, false, j.OnConflict)
	if err == nil {
		err = a.prepareWithProgress()
	}
	if err != nil {
		return err
	}
	bar := progress.Start(j.say, "committing "+s.Area, all.Size)
	defer bar.Done()
	c := slicer{job: j, area: a, all: all, intent: in, next: next, end: end}
	for first, _ := all.Bounds(); c.next < end; {
		before := c.next
		if err := c.commitNext(); err != nil {
			return err
		}
		bar.Add(all.Size * (c.next - before) / (end - first))
	}
	bar.Done()
	if c.longest > j.MaxLock {
		j.say.Warn("%s: one slice held the write lock for %v, longer than --max-lock", s.Area, c.longest.Round(time.Millisecond))
	}
	return in.advance(j.intentFile, number+1)
}

// resumePoint returns the first transaction that is not committed. The last slice that was begun may be.
func (j *job) resumePoint(in *intent, s step, all *script.Area) (int64, error) {
	last := in.slice
	if last.From == last.To {
		return last.To, nil
	}
	part := all.Slice(last.From, last.To)
	a, err := j.retry(in, s, part, false, tally.Stop)
	if a == nil {
		return 0, err
	}
	made, err := j.wasMade(in, s, a, err == nil && !j.tally.Blocked(tally.Stop))
	if made {
		return last.To, err
	}
	return last.From, err
}

// slicer commits one area's batches.
type slicer struct {
	job       *job
	area      *areaJob
	all       *script.Area
	intent    *intent
	next, end int64 // transactions of the intent

	closing time.Duration // from the last change of a slice to its release, at worst of late
	longest time.Duration
}

func (c *slicer) commitNext() error {
	j, a, to := c.job, c.area, c.next
	err := j.withLocks(func() error {
		j.tally.Reset()
		// What is left of the time is for the commit, and for a batch that is slower than the others.
		stop := j.lockedAt.Add(min(j.MaxLock/2, j.MaxLock-2*c.closing))
		for to = c.next; to < c.end && (to == c.next || time.Now().Before(stop)); {
			if err := c.changeBatch(&to); err != nil || j.tally.Blocked(a.policy) {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	if j.tally.Blocked(a.policy) {
		return j.changedSince(a)
	}
	changed := time.Now()
	if err := c.intent.noteSlice(j.intentFile, slice{c.next, to}); err != nil {
		return err
	}
	if err := j.commitArea(a); err != nil {
		return err
	}
	c.closing, c.longest = max(time.Since(changed), c.closing/2), max(c.longest, time.Since(j.lockedAt))
	c.next = to
	j.late.Merge(j.tally.Conflicts)
	return cmp.Or(j.letApplicationIn(), c.intent.noteSlice(j.intentFile, slice{to, to}), j.listConflicts())
}

// changeBatch makes the changes of the batch that starts at a transaction, and moves on past it.
func (c *slicer) changeBatch(at *int64) error {
	from := *at
	for joined := true; joined; {
		*at++
		joined = false
		err := c.all.Slice(*at, *at+1).Each(false, func(t *script.Transaction) error {
			joined = t.Begin.Merged
			return nil
		})
		if err != nil {
			return err
		}
	}
	c.area.part = c.all.Slice(from, *at)
	if err := c.area.change(); err != nil {
		return err
	}
	return c.job.tally.Merge(c.area.tally())
}

// changedSince reports the conflicts of a step that had none when it was checked.
func (j *job) changedSince(a *areaJob) error {
	if err := errors.Join(j.release(), j.listConflicts()); err != nil {
		return err
	}
	err := fmt.Errorf("%s has changed since, in the rows that it was to change; decide with %s --resume --on-conflict skip, or force", a.Name, j.command)
	if j.logged {
		return err
	}
	return fault.With(fault.Conflict, err)
}
