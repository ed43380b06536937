package status

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sort"
	"sync"

	"afterlook/formats/control"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/discover"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/point"
)

// lookAtChains returns the serial from which the trail is needed to rebuild every area at the head.
func (r *Report) lookAtChains(h catalogue.History) (since uint64) {
	var stale []string
	since = h.Control.Head.Serial
	limit := r.now.Add(-h.Control.Settings.MaxDumpAge)
	// The trail holds the whole of an area that was added from this serial on, recently enough.
	recent := sync.OnceValue(func() uint64 {
		return uint64(sort.Search(int(r.Serial), func(i int) bool { return !point.TimeOf(h.Trail, uint64(i+1)).Before(limit) }) + 1)
	})
	for i := range h.Control.Areas {
		a, fresh := &h.Control.Areas[i], false
		if chain := h.Dumps.Chain(catalogue.SpanOf(a), catalogue.Newest); chain != nil {
			tip := chain.Tip().Header
			r.Areas[i].Dumped, fresh, since = tip.Created, !tip.Created.Before(limit), min(since, tip.Serial)
		} else if a.Added > 0 {
			fresh, since = a.Added >= recent(), min(since, a.Added-1)
		}
		if r.LastDump != nil && a.Status == control.Up && !fresh {
			stale = append(stale, a.Name)
		}
	}
	if stale != nil {
		r.fail(fmt.Errorf("the dumps are stale: none from the last %s holds %s; run dumpw", age(h.Control.Settings.MaxDumpAge), say.Some(stale)))
	}
	return since
}

// lookAtAreas names all the areas that have the same trouble in one message.
func (r *Report) lookAtAreas(db *store.DB, c *control.Control) {
	gone := r.lookAtWatches(db, c)
	var down, missing, recovering []string
	var others []error
	for i := range c.Areas {
		a := &c.Areas[i]
		path, _, err := db.StatArea(a.Name)
		area := Area{Name: a.Name, Kind: a.Kind, State: a.Status, Missing: errors.Is(err, fs.ErrNotExist), Bytes: a.Size, Serial: a.Serial}
		r.lookAtCapture(db, a, &area, path)
		switch _, retiring := slices.BinarySearch(gone, a.Name); {
		case a.Status == control.Down:
			down = append(down, a.Name)
		case retiring:
			area.Capture, area.Why = Off, "it was deleted"
		case area.Missing:
			missing = append(missing, a.Name)
		case a.Status == control.Recovering:
			recovering = append(recovering, a.Name)
		case err != nil:
			area.Capture, area.Why, others = Failing, err.Error(), append(others, err)
		}
		r.Areas = append(r.Areas, area)
	}
	if down != nil {
		r.warn("%s", about(down, "%s is down, so its changes are not logged; run ctlfile up %s"))
	}
	if missing != nil {
		r.fail(errors.New(about(missing, "%[1]s is missing; to rebuild it, run: dumpr && auditcat | applylog")))
	}
	if recovering != nil {
		r.fail(errors.New(about(recovering, "%s is recovering, so its changes are not logged; run auditcat | applylog, or accept it as it is with ctlfile up %s")))
	}
	for _, err := range others[:min(len(others), shownRows)] {
		r.fail(err)
	}
	r.checkLag()
	r.Advice = discover.JournalAdvice(db, c.Specs())
}

// about words a message for the first of some areas, by its name and then as an operand, and names the others.
func about(names []string, format string) string {
	text := fmt.Sprintf(format, names[0], say.Path(names[0]))
	if len(names) > 1 {
		text += "\nthe same goes for " + say.Some(names[1:])
	}
	return text
}
