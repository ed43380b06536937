package capture

import (
	"cmp"
	"errors"
	"io"
	"iter"
	"sync"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/flatfile"
)

// parallelFrom is the size of a change from which its pages and its rows each get a core.
const parallelFrom = 1 << 20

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
	dir := a.db.Path()
	t.pages.start(dir)
	t.splices.start(dir)
	t.rows.start(dir)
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
	differs, err := t.derive()
	if err == nil && !differs {
		return nil
	} else if err == nil {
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
	if err := a.after.MoveTo(a.shadow.Image); err != nil {
		a.Distrust()
		return err
	}
	if begin.Merged && t.context.Restart != "" { // no label fits the whole, but a job must still find its place
		return a.log.Note(t.context)
	}
	return nil
}

// derive works out the records of the change in the making, and reports whether it changes any byte.
func (t *transaction) derive() (bool, error) {
	a := t.area
	t.aim(a.shadow.Image, a.after.Reader(), a.after.Touched)
	differs := func() bool { return !t.pages.empty() || t.state.Size != a.Size }
	// The rows of a large commit need not wait to learn which of the pages that it wrote really differ.
	if !t.begin.Merged && t.accept && !t.pager.shifts && a.after.Dirty() > parallelFrom {
		for page := range t.pager.pages {
			if page*int64(t.pager.size) < t.state.Size {
				t.changed = append(t.changed, uint32(page+1))
			}
		}
		compared := make(chan error, 1)
		go func() { compared <- t.comparePages(nil) }()
		err := cmp.Or(t.deriveRows(), <-compared)
		return differs(), err
	}
	err := t.comparePages(&t.changed)
	if err != nil || !differs() {
		return false, err
	}
	if t.begin.Splice, err = t.trySplices(); err != nil {
		return false, err
	}
	return true, t.deriveRows()
}

func (t *transaction) warnIfSuspect() {
	if what, cause := t.area.kind.suspicion(t); what != "" {
		t.area.log.Warn("%s %s; that is logged as serial %d\n"+
			"if %s, stop the application and run: dumpr --force --area %s --at %d",
			t.area.Name, what, t.begin.Serial, cause, say.Word(t.area.Name), t.begin.Serial-1)
	}
}

// aim sets the two versions of the file, and the pages of a given size in which they may differ.
func (t *transaction) aim(before io.ReaderAt, after *io.SectionReader, pages func(size int) iter.Seq[int64]) {
	p := &t.pager
	p.before, p.after, p.paging = before, after, t.area.kind.paging(before, after)
	p.pages, p.rec.Serial, p.rec.Area = pages(p.size), t.begin.Serial, t.area.Name
	t.state, t.cost = record.State{Size: after.Size(), Sum: t.area.Sum}, 0
	t.pages.reset()
	t.changed = t.changed[:0]
}

// comparePages keeps a record of each page that differs, and adds those that the file still has to changed, unless that is nil.
func (t *transaction) comparePages(changed *[]uint32) error {
	return t.pager.each(func(rec *record.Record, delta record.Sum) error {
		t.state.Sum += delta
		if changed != nil && rec.PageOffset() < t.state.Size {
			*changed = append(*changed, uint32(rec.Page))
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
