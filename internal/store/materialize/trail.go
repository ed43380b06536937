package materialize

import (
	"errors"
	"fmt"
	"path/filepath"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/progress"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

// ErrNoDump is matched when neither a dump nor the trail holds an area's contents.
var ErrNoDump = errors.New("no usable dump")

// TrailError is damage in the trail that stands between the dumps and the point.
type TrailError struct {
	Err error
	// Reached is a serial up to which the trail was sound.
	Reached uint64
}

func (e *TrailError) Error() string { return e.Err.Error() }

func (e *TrailError) Unwrap() error { return e.Err }

// Area makes dst, which is empty, hold an area as it was at a serial, and returns its proved state.
// It starts from the newest sound chain of dumps, or else from the transaction that added the area.
func Area(report *say.Reporter, src store.Source, name string, until uint64, dst File) (record.State, error) {
	c, err := src.Control()
	if err != nil {
		return record.State{}, err
	}
	span, found := catalogue.SpanAt(c, name, until)
	if !found {
		return record.State{}, fmt.Errorf("%s was not an area at serial %d", name, until)
	}
	dumps, err := catalogue.List(src)
	if err != nil {
		return record.State{}, err
	}
	job := &Job{AreaSpan: span, File: dst}
	plan := Plan{Say: report, Source: src, Control: c, Dumps: dumps, Until: until, Exact: true, Fallback: true, Label: "rebuilding " + name}
	if err := plan.Run([]*Job{job}); err != nil {
		return record.State{}, err
	}
	if !job.Made {
		return record.State{}, errors.Join(job.Damage, fmt.Errorf("%s is in %w from serial %d or before", name, ErrNoDump, min(until, c.Head.Serial)))
	}
	return job.State, nil
}

// gather reads the edits that take the jobs on from their dumps, and that make those with no dump from
// the transaction that added their area. It reads the trail once for them all, and only if it must.
func (p Plan) gather(r *replay, jobs []*Job) error {
	var t *trail.Trail
	since, until := catalogue.Newest, uint64(0)
	for _, j := range jobs {
		if !p.needsTrail(j) {
			continue
		}
		if t == nil {
			var err error
			if t, err = p.Source.Trail(); err != nil {
				return err
			}
		}
		if j.Made || j.startAtAdd(t) {
			j.windows, r.streaming = map[int64]*window{}, r.streaming || j.streamed != nil
			r.windows.log = scratch.Spool{Dir: filepath.Dir(j.File.Name()), Limit: 256 << 10}
			r.jobs[j.Name], since, until = j, min(since, j.Serial), max(until, j.goal)
		}
	}
	if len(r.jobs) == 0 {
		return nil
	}
	r.left, r.bar = len(r.jobs), progress.Start(p.Say, "replaying", 0)
	defer r.bar.Done()
	err := Pages(t, since, until, r.wants, r.take)
	if catalogue.IsDamage(err) {
		return &TrailError{err, max(r.reached, since)}
	}
	return err
}

// goal returns the last serial that can change a job's file.
func (p Plan) goal(j *Job) uint64 {
	if a := p.Control.Area(j.Name); a != nil && j.Last == catalogue.Newest {
		return min(p.Until, a.Serial)
	}
	return min(p.Until, j.Last)
}

// needsTrail sets a job's goal, and reports whether its dumps stop short of that.
func (p Plan) needsTrail(j *Job) bool {
	j.goal = p.goal(j)
	if j.Made {
		return p.Exact && j.Serial < j.goal
	}
	return j.First > 0 || j.Last != catalogue.Newest // an area that was named at init is never added in the trail
}

// startAtAdd has a job look for the transaction that added its area, and reports whether the trail can hold that.
func (j *Job) startAtAdd(t *trail.Trail) bool {
	j.Serial = max(j.First, 1) - 1
	start, _ := t.Start() // reading reports damage, if it is in the way
	if j.Last == catalogue.Newest {
		return start.PrevSerial <= j.Serial
	}
	j.Serial = max(j.Serial, start.PrevSerial) // of a removed area, First is only a bound, and may lie in what was pruned
	return true
}

// replay plays transactions on the jobs' files. It checks that each starts from the state that the one
// before it left, and proves each file's checksum once, at the end.
type replay struct {
	jobs      map[string]*Job
	exact     bool
	left      int // jobs that still want transactions
	windows   windows
	streaming bool // some job has no file yet to make its edits in
	bar       *progress.Bar

	current *Job
	reached uint64 // the last transaction that is known to be whole
	// Splices move bytes, so a job's transactions go to an image of its file from its first splice until another job has one.
	splicing *Job
	image    *overlay.Image
	player   *overlay.Player
}

func (r *replay) wants(area string, serial uint64) bool {
	r.current, r.reached = r.jobs[area], serial-1
	return r.current != nil && r.current.Serial < serial && serial <= r.current.goal
}

func (r *replay) take(rec *record.Record) (err error) {
	j := r.current
	if j == nil {
		return nil
	}
	if rec.Type == record.TypeBegin {
		if err := r.begin(j, rec); err != nil || r.current == nil {
			return err
		}
	}
	if j == r.splicing {
		err = r.player.Play(rec, false)
	} else if rec.Type == record.TypePage {
		err = r.page(j, rec)
	}
	if err == nil && rec.Type == record.TypeCommit {
		err = r.commit(j, rec)
	}
	return err
}

func (r *replay) begin(j *Job, rec *record.Record) error {
	switch {
	case !j.Made && rec.Op != record.Add:
		r.current, j.goal = nil, 0
		return r.done()
	case !j.Made:
		j.Made, j.Kind = true, rec.Kind
		if !r.exact {
			j.goal = rec.Serial
		}
	}
	if rec.Old == nil || *rec.Old != j.State {
		return fault.Damagedf("serial %d does not start from %s as the dumps and trail before it leave it; run ctlfile verify", rec.Serial, j.Name)
	}
	if !rec.Splice || j == r.splicing {
		return nil
	}
	if err := errors.Join(r.endSplices(), r.windows.flush(j)); err != nil {
		return err
	}
	if err := j.prove(); err != nil {
		return err
	}
	r.splicing, r.image = j, overlay.New(j.File, j.State.Size, filepath.Dir(j.File.Name()))
	r.player = overlay.NewPlayer(r.image, j.State)
	return nil
}

func (r *replay) page(j *Job, rec *record.Record) error {
	const maxFileSize = 16 << 40
	if rec.Page == 0 || rec.PageOffset() > maxFileSize {
		return fault.Damagedf("%s: serial %d holds a page record that does not belong in it", j.Name, rec.Serial)
	}
	r.bar.Add(int64(rec.PageSize))
	return r.windows.add(j, rec)
}

// maxScratch is how many bytes of edits are gathered before they are made, if they can be.
const maxScratch = 1 << 30

func (r *replay) commit(j *Job, rec *record.Record) error {
	if rec.New == nil {
		return fault.Damagedf("%s: serial %d has no size and checksum", j.Name, rec.Serial)
	}
	j.State, j.Serial, r.reached = *rec.New, rec.Serial, rec.Serial
	j.Transactions++
	if r.windows.log.Size() > maxScratch && !r.streaming {
		if err := r.finish(); err != nil {
			return err
		}
		r.windows.log.Reset()
	}
	if j.Serial == j.goal {
		return r.done()
	}
	return nil
}

// done counts off a job, and stops the reading after the last.
func (r *replay) done() error {
	if r.left--; r.left == 0 {
		return trail.Stop
	}
	return nil
}

func (r *replay) endSplices() error {
	j := r.splicing
	if j == nil {
		return nil
	}
	defer r.dropSplices()
	j.sum, j.change, j.length = r.player.State.Sum, 0, r.player.State.Size
	return r.image.FlushTo(j.File)
}

func (r *replay) dropSplices() {
	if r.splicing != nil {
		r.image.Reset(0)
	}
	r.splicing = nil
}

func (r *replay) finish() error {
	if err := r.endSplices(); err != nil {
		return err
	}
	for _, j := range r.jobs {
		if err := r.windows.flush(j); err != nil {
			return err
		}
		if err := j.prove(); err != nil {
			return err
		}
	}
	return nil
}

func (r *replay) close() {
	r.dropSplices()
	r.windows.log.Reset()
}

// prove compares the checksum of a file that has all its edits with the logged one, and gives the file its size.
// Bytes that a file loses are logged as going to zeros, so until now it could be left longer.
func (j *Job) prove() error {
	if j.sum+j.change != j.State.Sum {
		return fault.Damagedf("%s, rebuilt, has checksum %s at serial %d, not the logged %s; run ctlfile verify", j.Name, j.sum+j.change, j.Serial, j.State.Sum)
	}
	j.length = j.State.Size
	return j.File.Truncate(j.length)
}
