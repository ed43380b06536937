package apply

import (
	"crypto/rand"
	"fmt"
	"runtime/debug"
	"slices"

	"afterlook/internal/base/fault"
	"afterlook/internal/store/position"
)

// commit makes the tentative changes real, in all areas or, by way of the intent, eventually in all.
func (j *job) commit() error {
	areas := j.changing()
	in, err := j.newIntent(areas)
	if err != nil {
		return fmt.Errorf("%w; nothing changed", err)
	}
	if len(areas) == 0 {
		if err := j.release(); err != nil {
			return err
		}
		j.closeAreas()
		return j.noteResult(in)
	}
	if err := j.recordIntent(in, areas); err != nil {
		return j.cancelIntent(err)
	}
	if j.MaxLock > 0 {
		return j.commitInSlices()
	}
	for i, a := range areas {
		if err := j.commitStep(in, a); fault.StatusOf(err) == fault.Busy && i == 0 {
			return j.cancelIntent(err)
		} else if err != nil {
			return j.unfinished(err)
		}
	}
	return j.finish(in)
}

func (j *job) newIntent(areas []*areaJob) (*intent, error) {
	in := &intent{Version: wholeIntent, ID: rand.Text(), Digest: j.script.Digest(), Serial: j.head(), Label: j.label, Undo: j.Undo, Written: j.script.Written,
		JSON: j.json, Policy: j.OnConflict, Filters: partOf(&j.script.Header), Serials: map[string]position.Spans{}, Up: j.recovered}
	if j.MaxLock > 0 {
		in.Version, in.MaxLock, in.KeepLater = intentVersion, j.MaxLock, j.KeepLater
	}
	for _, a := range j.areas {
		if !a.live {
			in.Serials[a.Name] = a.serials
		}
	}
	for _, a := range areas {
		s := step{Area: a.Name, Restored: !a.live}
		if err := a.describe(&s); err != nil {
			return nil, err
		}
		if s.Pages {
			in.Version = intentVersion
		}
		in.Steps = append(in.Steps, s)
	}
	return in, nil
}

// recordIntent records the intent. Restored files name it in their position file, which
// dumpr rewrites, so that an intent is never completed on a file that was restored again.
func (j *job) recordIntent(in *intent, areas []*areaJob) error {
	if err := in.write(j.intentFile, areas); err != nil || len(in.Serials) == 0 {
		return err
	}
	for name := range in.Serials {
		j.position.Area(name).Intent = in.ID
	}
	return j.position.Save(j.dir)
}

// cancelIntent takes back an intent of which nothing was committed.
func (j *job) cancelIntent(cause error) error {
	if err := j.forgetIntent(); err != nil && j.interrupted() {
		return j.unfinished(cause)
	}
	return fmt.Errorf("%w; nothing changed", cause)
}

// unfinished reports a failure after the point of no return. Its status must not be one that says that nothing changed.
func (j *job) unfinished(cause error) error {
	return fault.With(fault.Failed, fmt.Errorf("%w\nthe apply is recorded but not complete; when that is put right, complete it with: %s --resume", cause, j.command))
}

func (j *job) commitArea(a *areaJob) error {
	wrote, err := a.commit()
	if err != nil {
		return fmt.Errorf("%s: %w", a.Name, err)
	}
	if wrote && a.live {
		j.committed(a.Name)
		j.logged = true
	}
	return nil
}

func (j *job) commitStep(in *intent, a *areaJob) error {
	if err := j.commitArea(a); err != nil {
		return err
	}
	return in.advance(j.intentFile, 1+slices.IndexFunc(in.Steps, func(s step) bool { return s.Area == a.Name }))
}

// finish logs what was committed, and clears the intent away.
func (j *job) finish(in *intent) error {
	// Logging a large change takes memory of its own. A restored file's last connection
	// also checkpoints, so that the file alone holds the result.
	j.closeAreas()
	j.script.Close()
	j.pages.units.Reset()
	debug.FreeOSMemory()
	for _, step := range []func() error{j.release, func() error { return j.noteResult(in) }, j.forgetIntent} {
		if err := step(); err != nil {
			return j.unfinished(err)
		}
	}
	return nil
}

// noteResult does the book-keeping that follows the commits. It can be repeated.
func (j *job) noteResult(in *intent) error {
	if len(in.Serials) == 0 {
		return j.conclude(in)
	}
	for name, spans := range in.Serials {
		at := j.position.Area(name)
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
	if err := j.position.Save(j.dir); err != nil {
		return err
	}
	return j.conclude(in)
}
