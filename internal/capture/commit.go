package capture

import (
	"cmp"
	"errors"
	"io"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/flatfile"
	"afterlook/internal/sqlite/conn"
)

// keptPages is how many bytes of page records wait in memory for the rows.
// Past that they are worked out a second time, which beats spooling a whole file twice over.
const keptPages = 2 << 20

// buffers is memory that one transaction leaves for the next.
type buffers struct {
	enc     record.Encoder
	pager   pager
	pages   []byte
	changed []uint32
	splices scratch.Spool
	rows    scratch.Spool
}

// survey is what a first pass over a transaction's pages found.
type survey struct {
	state    record.State
	differs  bool
	cost     int64 // bytes of page records
	overflow bool  // they were too many to keep
}

// commit logs the difference between a.after and the shadow, if there is any, and makes it the shadow's.
func (a *Area) commit(seen time.Time, merged, accept bool) error {
	if !a.after.Changed() {
		return nil
	}
	defer a.drop()
	defer a.splices.Reset()
	defer a.rows.Reset()
	begin := a.log.Draft(a, seen, merged)
	before := a.State
	begin.Old = &before

	a.aim(a.shadow.Image, a.after)
	a.pager.pages = a.after.Touched(a.pager.size)
	s, err := a.surveyPages(begin.Serial, a.after.Size())
	if err != nil || !s.differs {
		return err
	}
	if a.Kind != record.SQLite {
		if begin.Splice, err = a.trySplices(begin.Serial, s); err != nil {
			return err
		}
	}
	context, err := a.deriveRows(&begin, accept)
	if err == nil {
		err = a.write(&begin, s)
	}
	if err != nil {
		a.forgetRows()
		return err
	}
	suspect := func(what, cause string) {
		a.log.Warn("%s %s; that is logged as serial %d\n"+
			"if %s, stop the application and run: dumpr --force --area %s --until %d && auditcat --until %[6]d | applylog",
			a.Name, what, begin.Serial, cause, say.Word(a.Name), begin.Serial-1)
	}
	if merged && !accept && begin.Attribution == record.Unknown && a.wentBack() {
		suspect("was emptied, or replaced by a new or older database", "the real one was lost")
	} else if merged && a.bypassedSQLite() {
		suspect("was changed by something other than SQLite", "it is damage")
	}
	a.shadow.Spliced = a.shadow.Spliced || begin.Splice
	if err := a.after.FlushTo(a.shadow.Image); err != nil {
		a.Distrust()
		return err
	}
	if begin.Merged && context.Restart != "" { // no label fits the whole, but a job must still find its place
		return a.log.Note(context)
	}
	return nil
}

// aim points the pager at two versions of the file.
func (a *Area) aim(before, after io.ReaderAt) {
	p := &a.pager
	p.before, p.after, p.size, p.margin = before, after, flatPageSize, flatMargin
	if a.Kind == record.SQLite {
		p.margin = 0
		if p.size = conn.PageSize(after); p.size == 0 {
			p.size = cmp.Or(conn.PageSize(before), flatPageSize)
		}
	}
}

func (a *Area) surveyPages(serial uint64, size int64) (survey, error) {
	s := survey{state: record.State{Size: size, Sum: a.Sum}, differs: size != a.Size}
	a.pages, a.changed = a.pages[:0], a.changed[:0]
	a.pager.rec.Serial, a.pager.rec.Area = serial, a.Name
	err := a.pager.each(func(rec *record.Record, delta record.Sum) error {
		s.state.Sum += delta
		s.differs = true
		if a.Kind == record.SQLite && rec.PageOffset() < size {
			a.changed = append(a.changed, uint32(rec.Page))
		}
		for _, run := range rec.Runs {
			s.cost += int64(len(run.Old) + len(run.New))
		}
		if s.overflow = s.overflow || len(a.pages) > keptPages; s.overflow {
			return nil
		}
		raw, err := a.enc.Encode(rec)
		a.pages = append(a.pages, raw...)
		return err
	})
	return s, err
}

var errNoGain = errors.New("splices are no smaller")

// trySplices reports whether the change is far smaller as splices, as it is when it moved the bytes after it.
// A small one always counts as such: by pages it would claim the moved bytes, and could not be undone past a change to them.
func (a *Area) trySplices(serial uint64, s survey) (bool, error) {
	if grown := s.state.Size - a.Size; s.cost <= max(grown, -grown) || grown == 0 && s.cost < 2*flatPageSize {
		return false, nil // only the end changed, or little, and in place
	}
	a.splices.Dir = a.db.Path()
	rec := record.Record{Type: record.TypePage, Serial: serial, Area: a.Name}
	var cost int64
	err := flatfile.Splices(a.shadow.Reader(), a.after.Reader(), func(run record.Run) error {
		if cost += int64(len(run.Old) + len(run.New)); cost > max(s.cost/2, flatPageSize) {
			return errNoGain
		}
		rec.Runs = append(rec.Runs[:0], run)
		return a.keep(&a.splices, &rec)
	})
	if errors.Is(err, errNoGain) {
		return false, nil
	}
	return true, err
}

func (a *Area) keep(to *scratch.Spool, rec *record.Record) error {
	raw, err := a.enc.Encode(rec)
	if err == nil {
		_, err = to.Write(raw)
	}
	return err
}

// write appends the transaction to the trail.
func (a *Area) write(begin *record.Record, s survey) error {
	err := a.log.Append(begin, func(write func([]byte) error) (err error) {
		switch {
		case begin.Splice:
			err = a.splices.Chunks(write)
		case !s.overflow:
			err = write(a.pages)
		default:
			err = a.pager.each(func(rec *record.Record, _ record.Sum) error {
				raw, err := a.enc.Encode(rec)
				if err != nil {
					return err
				}
				return write(raw)
			})
		}
		if err != nil {
			return err
		}
		return a.rows.Chunks(write)
	}, s.state)
	if err == nil {
		a.State, a.Serial, a.Stamp = s.state, begin.Serial, ""
	}
	return err
}
