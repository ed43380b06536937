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
	covered dump.Units // by newer dumps
	limit   int64      // what older dumps hold beyond it was cut off later
	sum     record.Sum // of what has been written
	length  int64      // of the file on disk
	goal    uint64     // the last serial that it wants from the trail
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
	if err := p.fromDumps(jobs); err != nil || p.Control == nil {
		return err
	}
	if err := p.forward(jobs); err != nil || !p.Exact {
		return err
	}
	for _, j := range jobs {
		j.Serial = min(p.Until, j.Last, max(p.Control.Head.Serial, j.Serial))
	}
	return nil
}

func (p Plan) fromDumps(jobs []*Job) error {
	for _, j := range jobs {
		p.start(j)
	}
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
		_, ownFault := errors.AsType[*catalogue.VisitorError](err)
		if err == nil {
			continue
		} else if ownFault || !p.Fallback || !catalogue.IsDamage(err) {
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
	j.left, j.covered, j.sum, j.Serial = j.Chain, dump.Units{}, 0, 0
	if j.Chain != nil {
		j.dumped = j.Chain.Tip().Area(j.Name)
		j.limit, j.Serial = j.dumped.Size, min(j.Chain.Tip().Header.Serial, p.Until)
	}
}

func (p Plan) restart(group map[string]*Job, cause error) error {
	for _, j := range group {
		j.Damage, j.Made, j.State, j.length = cause, false, record.State{}, 0
		p.start(j)
		if j.File != nil {
			if err := j.File.Truncate(0); err != nil {
				return err
			}
		}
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
		if _, err := j.File.WriteAt(data, from); err != nil {
			return err
		}
	}
	if x.Area.Base != nil {
		j.covered.Add(x.Offset, end)
	}
	return nil
}

func (j *Job) finish() error {
	area, tip := j.Area(), j.Chain.Tip()
	j.covered = nil
	if j.sum != area.Sum {
		tip.MarkDamaged(j.Name)
		return fault.Damagedf("%s: %s does not match its checksum when laid over the dumps before it", tip.Path, j.Name)
	}
	j.Made, j.Kind, j.State, j.length = true, area.Kind, area.State, area.Size
	if j.File == nil {
		return nil
	}
	if err := j.File.Truncate(area.Size); err != nil {
		return &catalogue.VisitorError{Err: err}
	}
	return nil
}
