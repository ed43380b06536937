package apply

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

// earlier returns the job that would complete an interrupted one, before this one starts.
func (j *job) earlier() *job {
	return newJob(j.target, Options{OnConflict: tally.Stop, DryRun: j.DryRun})
}

// resumeFirst completes an interrupted job, if there is one, and holds no lock afterwards.
func (j *job) resumeFirst() error {
	if !j.interrupted() {
		return nil
	}
	defer j.unlock()
	err := j.lock()
	if err == nil {
		_, err = j.earlier().resume()
	}
	return err
}

// resume completes an interrupted job, under lock, and returns its intent. It returns nil if there was none.
func (j *job) resume() (*intent, error) {
	if !j.interrupted() {
		return nil, nil
	}
	if j.DryRun {
		return nil, fmt.Errorf("an applylog was interrupted, and a dry run cannot complete it; run %s --resume first", j.command)
	}
	in, err := j.loadIntent()
	if err != nil {
		return nil, fmt.Errorf("an applylog was interrupted, and its record %s cannot be read: %w\nsee which areas it changed, then remove that file", j.intentFile, err)
	}
	defer j.script.Close()
	defer j.discard()
	if !j.dropStale(in) {
		return nil, j.forgetIntent()
	}
	if in.Steps[0].Pages {
		if made, err := j.wasRewound(in); err != nil {
			return nil, err
		} else if !made {
			return nil, j.forgetIntent()
		}
		in.done = 1
	}
	if j.MaxLock > 0 && in.MaxLock == 0 {
		j.say.Warn("the interrupted applylog had no --max-lock, so each of its areas is still committed whole")
	}
	if err := j.complete(in); err != nil {
		return nil, fmt.Errorf("completing an interrupted applylog: %w\nto give it up half done instead, remove %s", err, j.intentFile)
	}
	j.say.Warn("completed an interrupted applylog, over %s", say.Count(len(in.Steps), "area"))
	return in, nil
}

// loadIntent reads the intent, and makes its changes the job's script.
func (j *job) loadIntent() (*intent, error) {
	f, err := os.Open(j.intentFile)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	j.script = script.New(nil)
	return readIntent(io.NewSectionReader(f, 0, info.Size()), j.script)
}

// dropStale leaves out the restored files that do not name the intent, and reports whether any work remains.
// Either the job is over for them, or it was interrupted before it changed any, or they have been restored again.
func (j *job) dropStale(in *intent) bool {
	stale := func(name string) bool {
		_, restored := in.Serials[name]
		_, at, _ := j.area(name)
		return restored && (at == nil || at.Intent != in.ID)
	}
	fresh := slices.ContainsFunc(in.Steps, func(s step) bool { return !stale(s.Area) })
	if in.done == 0 && stale(in.Steps[0].Area) {
		return false
	}
	in.Up = slices.DeleteFunc(in.Up, func(name string) bool {
		_, at, _ := j.area(name)
		return at == nil || stale(name)
	})
	maps.DeleteFunc(in.Serials, func(name string, _ position.Spans) bool { return stale(name) })
	return fresh
}

func (j *job) complete(in *intent) error {
	j.Undo, j.json, j.label, j.resumed = in.Undo, in.JSON, in.Label, true
	if in.MaxLock == 0 {
		j.MaxLock = 0
	} else {
		j.MaxLock, j.KeepLater = cmp.Or(j.MaxLock, in.MaxLock), in.KeepLater
		j.label.Restart = "" // it holds only when all is committed, and is noted then
		if j.OnConflict == tally.Stop {
			j.OnConflict = in.Policy
		}
	}
	for i := in.done; i < len(in.Steps); i++ {
		s := in.Steps[i]
		if _, named := in.Serials[s.Area]; s.Restored && !named {
			continue
		}
		var err error
		if spec, _, _ := j.area(s.Area); j.MaxLock > 0 && spec.Kind == record.SQLite {
			err = j.completeSlices(in, i)
		} else {
			err = j.completeStep(in, s, i == in.done)
		}
		if err != nil {
			return err
		}
	}
	var live []string // a commit from before the crash may not be logged yet
	for _, s := range in.Steps {
		if spec, _, _ := j.area(s.Area); !s.Restored && spec.Kind != "" {
			live = append(live, s.Area)
		}
	}
	if err := j.sync(live); err != nil {
		return err
	}
	return j.finish(in)
}

// completeStep makes one area's commit. If it is the first that is not known to be made, it may have been.
func (j *job) completeStep(in *intent, s step, doubtful bool) error {
	defer j.discard()
	part, err := j.partFor(s)
	if err != nil {
		return err
	}
	a, err := j.retry(in, s, part, false, tally.Stop)
	if err != nil && (a == nil || !doubtful) {
		return err
	}
	if doubtful {
		if made, failed := j.wasMade(in, s, a, err == nil && !j.tally.Blocked(tally.Stop)); made || failed != nil {
			return failed
		}
	}
	if a, err = j.retry(in, s, part, false, j.OnConflict); err != nil {
		return err
	}
	if j.tally.Blocked(a.policy) {
		return j.changedSince(a)
	}
	if err := j.listConflicts(); err != nil || !a.changed() {
		return err
	}
	if err := j.commitStep(in, a); err != nil {
		return err
	}
	return j.release()
}

// wasMade works out whether a step was committed, given whether it could now be made without a conflict.
func (j *job) wasMade(in *intent, s step, a *areaJob, fits bool) (bool, error) {
	if now := a.fingerprint(); s.Before != s.After && (now == s.After || now == s.Before) {
		return now == s.After, nil
	}
	if fits {
		return false, nil
	}
	_, err := j.retry(in, s, a.part, true, tally.Stop)
	if fault.StatusOf(err) == fault.Busy {
		return false, err
	}
	return err == nil && !j.tally.Blocked(tally.Stop), nil
}

// retry makes some of a step's changes tentatively, or their opposite. It returns no area if the area cannot be changed at all.
func (j *job) retry(in *intent, s step, part *script.Area, opposite bool, policy tally.Policy) (*areaJob, error) {
	a, err := j.stepArea(in, s, part, opposite, policy)
	if err != nil {
		return nil, err
	}
	err = j.try()
	if fault.StatusOf(err) == fault.Busy {
		return nil, err
	}
	return a, err
}

func (j *job) partFor(s step) (*script.Area, error) {
	if part := j.script.Area(s.Area); part != nil {
		return part, nil
	}
	return nil, fault.Damagedf("its record holds no changes for %s", s.Area)
}

// stepArea makes a step's area the job's only one.
func (j *job) stepArea(in *intent, s step, part *script.Area, opposite bool, policy tally.Policy) (_ *areaJob, err error) {
	j.discard()
	a := j.newArea(part)
	if a.path, err = j.locate(a); err != nil {
		return nil, err
	}
	a.backward, a.policy = opposite, policy
	a.retry(in, s, opposite)
	j.areas = []*areaJob{a}
	return a, nil
}
