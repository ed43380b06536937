package apply

import (
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"runtime/debug"
	"slices"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store/position"
)

// commit makes the tentative changes real, in all areas or, by way of the intent, eventually in all.
func (j *job) commit() error {
	lanes := j.changing()
	in, err := j.newIntent(lanes)
	if err != nil {
		return fmt.Errorf("%w; nothing changed", err)
	}
	if len(lanes) == 0 {
		if err := j.release(); err != nil {
			return err
		}
		j.closeLanes()
		return j.conclude(in)
	}
	if err := j.promise(in, lanes); err != nil {
		return j.withdraw(err)
	}
	for i, l := range lanes {
		if err := j.commitStep(in, l); fault.StatusOf(err) == fault.Busy && i == 0 {
			return j.withdraw(err)
		} else if err != nil {
			return j.unfinished(err)
		}
	}
	return j.finish(in)
}

func (j *job) newIntent(lanes []*lane) (*intent, error) {
	in := &intent{Version: intentVersion, ID: rand.Text(), Digest: j.script.Digest(), Label: j.label, Undo: j.Undo, Written: j.script.Written,
		JSON: j.json, Policy: j.OnConflict, Filters: rowFilters(&j.script.Header), Serials: map[string]position.Spans{}, Up: j.caughtUp}
	if j.db != nil {
		in.Serial = j.control.Head.Serial
	}
	for _, l := range j.lanes {
		if !l.live {
			in.Serials[l.Name] = l.serials
		}
	}
	for _, l := range lanes {
		s := step{Area: l.Name, Restored: !l.live}
		if err := l.describe(&s); err != nil {
			return nil, err
		}
		in.Steps = append(in.Steps, s)
	}
	return in, nil
}

// promise records the intent. Restored files name it in their position file, which
// dumpr rewrites, so that an intent is never completed on a file that was restored again.
func (j *job) promise(in *intent, lanes []*lane) error {
	if err := in.write(j.intentFile(), lanes); err != nil || len(in.Serials) == 0 {
		return err
	}
	for name := range in.Serials {
		j.restored(name).Intent = in.ID
	}
	return j.position.Save(j.dir)
}

// withdraw takes back an intent of which nothing was committed.
func (j *job) withdraw(cause error) error {
	if err := j.forgetIntent(); err != nil && j.interrupted() {
		return j.unfinished(cause)
	}
	return fmt.Errorf("%w; nothing changed", cause)
}

func (t *target) forgetIntent() error {
	if err := disk.Remove(t.intentFile()); err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(t.intentFile()))
}

// unfinished reports a failure after the point of no return. Its status must not be one that says that nothing changed.
func (t *target) unfinished(cause error) error {
	return fault.With(fault.Failed, fmt.Errorf("%w\nthe apply is recorded but not complete; when that is put right, complete it with: %s", cause, t.command("--resume")))
}

func (j *job) commitStep(in *intent, l *lane) error {
	wrote, err := l.commit()
	if err != nil {
		return fmt.Errorf("%s: %w", l.Name, err)
	}
	if wrote && l.live {
		j.session.Committed(l.Name)
		j.logged = true
	}
	return in.advance(j.intentFile(), 1+slices.IndexFunc(in.Steps, func(s step) bool { return s.Area == l.Name }))
}

// finish logs what was committed, and clears the intent away.
func (j *job) finish(in *intent) error {
	// Logging a large change takes memory of its own. A restored file's last connection
	// also checkpoints, so that the file alone holds the result.
	j.closeLanes()
	j.script.Close()
	debug.FreeOSMemory()
	for _, step := range []func() error{j.release, func() error { return j.conclude(in) }, j.forgetIntent} {
		if err := step(); err != nil {
			return j.unfinished(err)
		}
	}
	return nil
}

// conclude does the book-keeping that follows the commits. It can be repeated.
func (j *job) conclude(in *intent) error {
	if err := j.notePositions(in); err != nil || j.db == nil {
		return err
	}
	if err := j.bringUp(in.Label, in.Up); err != nil {
		return err
	}
	return j.noteLabel(in)
}

func (j *job) notePositions(in *intent) error {
	if len(in.Serials) == 0 {
		return nil
	}
	for name, spans := range in.Serials {
		at := j.restored(name)
		at.Intent = ""
		if at.Partly == nil {
			at.Partly = map[string]position.Spans{}
		}
		for _, span := range spans {
			if in.Undo {
				for filters, partly := range at.Partly {
					at.Partly[filters] = partly.Without(span)
				}
			}
			if in.Undo || in.Filters == "" {
				at.Note(span, in.Undo)
			} else {
				at.Partly[in.Filters] = at.Partly[in.Filters].With(span)
			}
		}
	}
	return j.position.Save(j.dir)
}

// noteLabel makes sure that the trail has what a restarting job will ask for. No transaction
// carries it if nothing needed to change, or if a crash came between the commit and its logging.
func (j *job) noteLabel(in *intent) error {
	live := slices.ContainsFunc(in.Steps, func(s step) bool { return !s.Restored })
	if in.Label.Restart == "" && len(in.Label.Undoes) == 0 || !in.Written && !live {
		return nil
	}
	t, err := j.db.Trail()
	if err != nil {
		return err
	}
	logged := false
	err = t.Events(func(rec *record.Record) error {
		if rec.Serial <= in.Serial {
			return trail.Stop
		}
		logged = logged || rec.User == in.Label.User && rec.Restart == in.Label.Restart && slices.Equal(rec.Undoes, in.Label.Undoes)
		return nil
	})
	if logged {
		return nil
	}
	return errors.Join(err, j.session.Note(in.Label))
}
