package apply

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
)

// resume completes an interrupted job, under lock, and returns its intent. It returns nil if there was none.
func (t *target) resume(o Options) (*intent, error) {
	f, err := os.Open(t.intentFile())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	if o.DryRun {
		return nil, fmt.Errorf("an applylog was interrupted, and a dry run cannot complete it; run %s first", t.command("--resume"))
	}
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	j := &job{Options: o, target: t, script: script.New(t.say, nil)}
	defer j.script.Close()
	defer j.discard()
	in, err := readIntent(io.NewSectionReader(f, 0, info.Size()), j.script)
	if err != nil {
		return nil, fmt.Errorf("an applylog was interrupted, and its record %s cannot be read: %w\nsee which areas it changed, then remove that file", f.Name(), err)
	}
	if !j.dropStale(in) {
		return nil, t.forgetIntent()
	}
	if err := j.complete(in); err != nil {
		return nil, fmt.Errorf("completing an interrupted applylog: %w\nto give it up half done instead, remove %s", err, f.Name())
	}
	t.say.Warn("completed an interrupted applylog, over %s", say.Count(len(in.Steps), "area"))
	if t.db != nil {
		t.control, err = t.db.Control()
	}
	return in, err
}

// dropStale leaves out the restored files that do not name the intent, and reports whether any work remains.
// Either the job is over for them, or it was interrupted before it changed any, or they have been restored again.
func (j *job) dropStale(in *intent) bool {
	stale := func(name string) bool {
		_, restored := in.Serials[name]
		return restored && (j.restored(name) == nil || j.restored(name).Intent != in.ID)
	}
	fresh := slices.ContainsFunc(in.Steps, func(s step) bool { return !stale(s.Area) })
	if in.done == 0 && stale(in.Steps[0].Area) {
		return false
	}
	in.Up = slices.DeleteFunc(in.Up, func(name string) bool { return stale(name) || j.restored(name) == nil })
	for _, name := range slices.Collect(maps.Keys(in.Serials)) {
		if stale(name) {
			delete(in.Serials, name)
		}
	}
	return fresh
}

func (j *job) complete(in *intent) error {
	j.Undo, j.json, j.label, j.resumed = in.Undo, in.JSON, in.Label, true
	for i := in.done; i < len(in.Steps); i++ {
		s := in.Steps[i]
		if _, named := in.Serials[s.Area]; s.Restored && !named {
			continue
		}
		if err := j.completeStep(in, s, i == in.done); err != nil {
			return err
		}
	}
	if j.db != nil { // a commit from before the crash may not be logged yet
		var names []string
		for _, s := range in.Steps {
			if !s.Restored && j.control.Area(s.Area) != nil {
				names = append(names, s.Area)
			}
		}
		if len(names) > 0 {
			if _, err := j.session.Sync(names...); err != nil {
				return err
			}
		}
	}
	return j.finish(in)
}

// completeStep makes one area's commit. If it is the first that is not known to be made, it may have been.
func (j *job) completeStep(in *intent, s step, doubtful bool) error {
	defer j.discard()
	l, err := j.retry(s, false, tally.Stop)
	if err != nil && (l == nil || !doubtful) {
		return err
	}
	if doubtful {
		if made, failed := j.wasMade(s, l, err == nil && !j.tally.Blocked(tally.Stop)); made || failed != nil {
			return failed
		}
	}
	policy := j.OnConflict
	if l.Kind != record.SQLite && spell(stateOf(l.path)) == s.Before {
		policy = in.Policy // which gave the promised result from these same bytes
	}
	if l, err = j.retry(s, false, policy); err != nil {
		return err
	}
	if j.tally.Blocked(policy) {
		if err := errors.Join(j.release(), j.listConflicts()); err != nil {
			return err
		}
		return fault.Conflictf("%s has changed since, in the rows that it was to change; decide with %s, or force",
			s.Area, j.command("--resume --on-conflict skip"))
	}
	if e, ok := l.editor.(*flatEditor); ok && spell(e.before) == s.Before && spell(e.after) != s.After {
		return fmt.Errorf("%s would not come out as it was to, so it is left as it is", s.Area)
	}
	if err := j.listConflicts(); err != nil || !l.changed() {
		return err
	}
	if err := j.commitStep(in, l); err != nil {
		return err
	}
	return j.release()
}

// wasMade works out whether a step was committed, given whether it could now be made without a conflict.
func (j *job) wasMade(s step, l *lane, fits bool) (bool, error) {
	var now string
	if e, ok := l.editor.(*sqliteEditor); ok {
		now = e.schemaBefore
	} else {
		now = spell(stateOf(l.path))
	}
	if s.Before != s.After && (now == s.After || now == s.Before) {
		return now == s.After, nil
	}
	if fits {
		return false, nil
	}
	_, err := j.retry(s, true, tally.Stop)
	if fault.StatusOf(err) == fault.Busy {
		return false, err
	}
	return err == nil && !j.tally.Blocked(tally.Stop), nil
}

// retry makes a step's changes tentatively, or their opposite. It returns no lane if the area cannot be changed at all.
func (j *job) retry(s step, opposite bool, policy tally.Policy) (*lane, error) {
	j.discard()
	spec, _ := j.spec(s.Area)
	part := j.script.Area(s.Area)
	if part == nil {
		return nil, fault.Damagedf("its record holds no changes for %s", s.Area)
	}
	l := j.newLane(spec, part)
	// A database's changes were saved as they were made, and a flat file's as the stream had them.
	l.backward, l.invert, l.policy = opposite, opposite != (j.Undo && l.Kind != record.SQLite), policy
	if e, ok := l.editor.(*sqliteEditor); ok {
		e.exact = s.Exact || opposite
	}
	if err := l.admit(); err != nil {
		return nil, err
	}
	j.lanes = []*lane{l}
	err := j.try()
	if fault.StatusOf(err) == fault.Busy {
		return nil, err
	}
	return l, err
}
