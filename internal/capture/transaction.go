package capture

import (
	"errors"
	"io"
	"iter"
	"sync"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/flatfile"
)

// transaction is one change on its way into the trail.
type transaction struct {
	area    *Area
	begin   record.Record
	accept  bool         // log it even if the file is unsound
	unsound bool         // and so it is refused
	context record.Label // what it wrote into afterlook_context

	// What comparing its pages found:
	state   record.State
	changed []uint32
	cost    int64 // bytes of page records

	pager                pager
	pages, splices, rows changes
}

// transactions passes the buffers of one transaction on to the next, whatever its area.
var transactions = sync.Pool{New: func() any { return new(transaction) }}

func newTransaction(a *Area, begin record.Record) *transaction {
	t := transactions.Get().(*transaction)
	t.area, t.begin, t.accept, t.unsound, t.context = a, begin, false, false, record.Label{}
	t.pages.spool.Dir, t.splices.spool.Dir, t.rows.spool.Dir = a.db.Path(), a.db.Path(), a.db.Path()
	return t
}

func (t *transaction) free() {
	t.pages.reset()
	t.splices.reset()
	t.rows.reset()
	transactions.Put(t)
}

// logChange logs the change in the making, if there is any, and makes it the shadow's.
func (a *Area) logChange(commit Commit, merged, accept bool) error {
	if !a.after.Changed() {
		return nil
	}
	defer a.discard()
	if !merged {
		a.logging = commit
	}
	t := newTransaction(a, a.log.Draft(a, commit.Seen, merged))
	a.logging = Commit{}
	defer t.free()
	begin := &t.begin
	begin.Old, t.accept = new(a.State), accept
	err := t.comparePages(a.shadow.Image, a.after.Reader(), a.after.Touched)
	if err != nil || t.pages.empty() && t.state.Size == a.Size {
		return err
	}
	if begin.Splice, err = t.trySplices(); err != nil {
		return err
	}
	if err = t.deriveRows(); err == nil {
		err = t.write()
	}
	if err != nil {
		a.kind.forget() // it has seen a change that was not logged
		return err
	}
	if merged {
		t.warnIfSuspect()
	} else if t.context.User+t.context.Program+t.context.Note != "" && t.context.Restart == "" {
		a.log.Labelled(a, begin.Serial, t.rows.empty())
	}
	a.shadow.Spliced = a.shadow.Spliced || begin.Splice
	if err := a.after.FlushTo(a.shadow.Image); err != nil {
		a.Distrust()
		return err
	}
	if begin.Merged && t.context.Restart != "" { // no label fits the whole, but a job must still find its place
		return a.log.Note(t.context)
	}
	return nil
}

func (t *transaction) warnIfSuspect() {
	if what, cause := t.area.kind.suspicion(t); what != "" {
		t.area.log.Warn("%s %s; that is logged as serial %d\n"+
			"if %s, stop the application and run: dumpr --force --area %s --until %d && auditcat --until %[6]d | applylog",
			t.area.Name, what, t.begin.Serial, cause, say.Word(t.area.Name), t.begin.Serial-1)
	}
}

// comparePages keeps a record of each of the pages, of a given size, that may differ between two versions of the file.
func (t *transaction) comparePages(before io.ReaderAt, after *io.SectionReader, pages func(size int) iter.Seq[int64]) error {
	p := &t.pager
	p.before, p.after, p.paging = before, after, t.area.kind.paging(before, after)
	p.pages, p.rec.Serial, p.rec.Area = pages(p.size), t.begin.Serial, t.area.Name
	t.state, t.cost = record.State{Size: after.Size(), Sum: t.area.Sum}, 0
	t.pages.reset()
	t.changed = t.changed[:0]
	return p.each(func(rec *record.Record, delta record.Sum) error {
		t.state.Sum += delta
		if rec.PageOffset() < t.state.Size {
			t.changed = append(t.changed, uint32(rec.Page))
		}
		for _, run := range rec.Runs {
			t.cost += int64(len(run.Old) + len(run.New))
		}
		return t.pages.add(rec)
	})
}

var errNoGain = errors.New("splices are no smaller")

// trySplices reports whether the change is far smaller as splices, as it is when it moved the bytes after it.
// A small one always counts as such: by pages it would claim the moved bytes, and could not be undone past a change to them.
func (t *transaction) trySplices() (bool, error) {
	a := t.area
	if grown := t.state.Size - a.Size; !t.pager.shifts || t.cost <= max(grown, -grown) || grown == 0 && t.cost < 2*flatPageSize {
		return false, nil // only the end changed, or little, and in place
	}
	rec := record.Record{Type: record.TypePage, Serial: t.begin.Serial, Area: a.Name}
	var cost int64
	err := flatfile.Splices(a.shadow.Reader(), a.after.Reader(), func(run record.Run) error {
		cost += int64(len(run.Old) + len(run.New))
		if cost > max(t.cost/2, flatPageSize) {
			return errNoGain
		}
		rec.Runs = append(rec.Runs[:0], run)
		return t.splices.add(&rec)
	})
	if errors.Is(err, errNoGain) {
		return false, nil
	}
	return true, err
}

// write appends the transaction to the trail.
func (t *transaction) write() error {
	a := t.area
	pages := &t.pages
	if t.begin.Splice {
		pages = &t.splices
	}
	err := a.log.AppendTransaction(&t.begin, func(out *trail.Writer) error {
		if err := pages.writeTo(out); err != nil {
			return err
		}
		return t.rows.writeTo(out)
	}, t.state)
	if err == nil {
		a.State, a.Serial, a.Stamp = t.state, t.begin.Serial, ""
	}
	return err
}
