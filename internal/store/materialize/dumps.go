// Package materialize makes an area's bytes from dumps and the trail, and proves them.
package materialize

import (
	"errors"
	"io"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/progress"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

// File is a file to rebuild an area in, such as a *disk.File or an *os.File. Scratch files go beside it.
type File interface {
	overlay.Target
	io.ReaderAt
	Name() string
}

// Job is one area to make.
type Job struct {
	catalogue.AreaSpan
	// File starts empty, and keeps a hole wherever the dumps have none of its bytes. If it is nil, the dumps are only proved.
	File File

	// Made says that the dumps or the trail gave the area. File then has its State as of Serial.
	Made   bool
	Kind   record.Kind
	State  record.State
	Serial uint64
	// Chain is the dumps that it was made from, if any, and Transactions how many of the trail's came on top.
	Chain        catalogue.Chain
	Transactions int
	// Damage is the last damage in a dump that stood in its way.
	Damage error

	// Dumps are read newest first, so that each byte is written once and no dump has to read the file.
	dumped  *dump.Area
	left    catalogue.Chain
	covered dump.Units        // by newer dumps
	limit   int64             // what older dumps hold beyond it was cut off later
	sum     record.Sum        // of what the dumps gave
	change  record.Sum        // what the trail's edits have added to that
	windows map[int64]*window // edits that are yet to be made
	// streamed says that its edits were gathered first, to be laid over its oldest dump as that is read.
	streamed *windows
	length   int64  // of the file on disk
	goal     uint64 // the last serial that it wants from the trail
}

// Area returns what the chain's newest dump says about the area.
func (j *Job) Area() *dump.Area { return j.dumped }

// Plan says what to make areas from.
type Plan struct {
	Dumps catalogue.Catalogue
	// Source and its Control give the trail. Without them there are only the dumps.
	Source  store.Source
	Control *control.Control
	Until   uint64
	// Exact takes each area all the way to Until. Otherwise it stays as its dumps have it, or as it was added.
	Exact bool
	// Fallback lets an older chain stand in, with a warning, for one that is damaged.
	Fallback bool
	// Label names the work on the progress bar.
	Label string
	Say   *say.Reporter
}

// Run makes each job's area, if there is anything to make it from. However many
// areas there are, it reads each dump once, and the trail once.
func (p Plan) Run(jobs []*Job) error {
	for _, j := range jobs {
		p.start(j)
	}
	if p.Control == nil {
		return p.fromDumps(jobs)
	}
	r := &replay{jobs: map[string]*Job{}, exact: p.Exact}
	defer r.close()
	first, streamed := p.split(jobs, &r.windows)
	if err := p.fromDumps(first); err != nil {
		return err
	}
	if err := p.gather(r, jobs); err != nil {
		return err
	}
	once := p
	once.Fallback = false // an older dump would need more of the trail
	if err := once.fromDumps(streamed); p.mayFallBack(err) {
		r.close()
		return p.runAgain(jobs, streamed, err)
	} else if err != nil {
		return err
	}
	if err := r.finish(); err != nil || !p.Exact {
		return err
	}
	for _, j := range jobs {
		j.Serial = min(p.Until, j.Last, max(p.Control.Head.Serial, j.Serial))
	}
	return nil
}

// leastStreamed is the size from which a file is worth writing once, rather than from its dumps and again with its edits.
const leastStreamed = 2 * windowSize

// split picks the jobs whose dumps are read after the trail. They are databases, since a splice needs the file at hand.
func (p Plan) split(jobs []*Job, w *windows) (first, streamed []*Job) {
	for _, j := range jobs {
		if a := j.dumped; j.Chain == nil || !p.Exact || a.Kind != record.SQLite || a.Size < leastStreamed || j.Serial >= p.goal(j) || p.outweighs(j) {
			first = append(first, j)
			continue
		}
		j.made()
		j.streamed, streamed = w, append(streamed, j)
	}
	return first, streamed
}

// outweighs reports whether a job's edits could take much more scratch space than its file.
func (p Plan) outweighs(j *Job) bool {
	if j.Damage != nil { // and try no second dump this way
		return true
	}
	t, err := p.Source.Trail()
	return err != nil || t.Distance(j.Serial, p.goal(j)) > max(j.dumped.Size, maxScratch/2)
}

func (p Plan) mayFallBack(err error) bool {
	_, ownFault := errors.AsType[*catalogue.VisitorError](err)
	return p.Fallback && !ownFault && catalogue.IsDamage(err)
}

func (p Plan) runAgain(jobs, damaged []*Job, cause error) error {
	p.Say.Warn("%v; looking for an older dump", cause)
	for _, j := range damaged {
		j.Damage = cause
	}
	for _, j := range jobs {
		if err := j.reset(); err != nil {
			return err
		}
	}
	return p.Run(jobs)
}

func (j *Job) reset() error {
	*j = Job{AreaSpan: j.AreaSpan, File: j.File, Damage: j.Damage}
	if j.File == nil {
		return nil
	}
	return j.File.Truncate(0)
}

func (j *Job) made() {
	j.Made, j.Kind, j.State, j.length = true, j.dumped.Kind, j.dumped.State, j.dumped.Size
}

func (p Plan) fromDumps(jobs []*Job) error {
	bar := progress.Start(p.Say, p.Label, storedSize(jobs))
	defer bar.Done()
	for {
		e, group := p.next(jobs)
		if e == nil {
			return nil
		}
		err := e.Err // after a step of the clock, a base may have been read, and found damaged, before what builds on it
		if err == nil {
			err = lay(e, group, bar)
		}
		if err == nil {
			continue
		} else if !p.mayFallBack(err) {
			return err
		}
		bar.Done()
		p.Say.Warn("%v; looking for an older dump", err)
		if err := p.restart(group, err); err != nil {
			return err
		}
	}
}

func (p Plan) start(j *Job) {
	j.Chain = p.Dumps.Chain(j.AreaSpan, p.Until)
	j.left, j.covered = j.Chain, dump.Units{}
	if j.Chain != nil {
		j.dumped = j.Chain.Tip().Area(j.Name)
		j.limit, j.Serial = j.dumped.Size, min(j.Chain.Tip().Header.Serial, p.Until)
	}
}

func (p Plan) restart(group map[string]*Job, cause error) error {
	for _, j := range group {
		j.Damage = cause
		if err := j.reset(); err != nil {
			return err
		}
		p.start(j)
	}
	return nil
}

func storedSize(jobs []*Job) (size int64) {
	seen := map[*catalogue.Entry]bool{}
	for _, j := range jobs {
		for _, e := range j.Chain {
			if !seen[e] {
				size, seen[e] = size+e.Size, true
			}
		}
	}
	return size
}

// next returns the newest dump that some job needs next, and those jobs.
func (p Plan) next(jobs []*Job) (*catalogue.Entry, map[string]*Job) {
	groups := map[*catalogue.Entry]map[string]*Job{}
	for _, j := range jobs {
		if len(j.left) == 0 {
			continue
		}
		if groups[j.left.Tip()] == nil {
			groups[j.left.Tip()] = map[string]*Job{}
		}
		groups[j.left.Tip()][j.Name] = j
	}
	for _, e := range slices.Backward(p.Dumps) {
		if groups[e] != nil {
			return e, groups[e]
		}
	}
	return nil, nil
}

// lay puts one dump under what each job has so far.
func lay(e *catalogue.Entry, group map[string]*Job, bar *progress.Bar) error {
	for _, j := range group {
		j.limit = min(j.limit, e.Area(j.Name).Size)
	}
	err := e.Read(bar, func(a *dump.Area) bool { return group[a.Name] != nil }, func(x dump.Extent) error {
		return group[x.Area.Name].take(x)
	})
	if err != nil {
		return err
	}
	for _, j := range group {
		if j.left = j.left[:len(j.left)-1]; len(j.left) > 0 {
			continue
		}
		if err := j.finish(); err != nil {
			return err
		}
	}
	return nil
}

func (j *Job) take(x dump.Extent) error {
	end := min(x.Offset+int64(len(x.Data)), j.limit)
	for from, to := range j.covered.Runs(x.Offset, end, false) {
		data := x.Data[from-x.Offset : to-x.Offset]
		if len(data) == len(x.Data) {
			j.sum += x.Sum
		} else {
			j.sum += record.SumOf(from, data)
		}
		if j.File == nil || overlay.IsZero(data) {
			continue
		}
		if err := j.write(from, data); err != nil {
			return err
		}
	}
	if x.Area.Base != nil {
		j.covered.Add(x.Offset, end)
	}
	return nil
}

func (j *Job) write(offset int64, data []byte) error {
	if j.streamed != nil && len(j.left) == 1 {
		if taken, err := j.streamed.put(j, offset, data); taken || err != nil {
			return err
		}
	}
	_, err := j.File.WriteAt(data, offset)
	return err
}

func (j *Job) finish() error {
	area, tip := j.Area(), j.Chain.Tip()
	j.covered = nil
	if j.sum != area.Sum {
		tip.MarkDamaged(j.Name)
		return fault.Damagedf("%s: %s does not match its checksum when laid over the dumps before it", tip.Path, j.Name)
	}
	if j.streamed == nil {
		j.made()
	}
	if j.File == nil {
		return nil
	}
	if err := j.File.Truncate(area.Size); err != nil {
		return &catalogue.VisitorError{Err: err}
	}
	return nil
}
