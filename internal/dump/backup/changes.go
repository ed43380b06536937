package backup

import (
	"crypto/subtle"
	"io"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/internal/base/overlay"
	"afterlook/internal/store"
	"afterlook/internal/store/materialize"
)

// changes is the part of an area that differs from its base.
type changes struct {
	units dump.Units
	size  int64
	sum   record.Sum // of those units, once they are proved
}

// tracker follows one area through the trail since its base.
//
// To prove the changed units without reading the rest of the shadow, it keeps
// the exclusive or of every old and new byte. That and the shadow give the
// base's bytes, so the base's checksum can be carried forward to the area's.
type tracker struct {
	area     *dump.Area
	state    record.State
	diverged bool // the trail does not lead on from the base
	touched  dump.Units
	span     int64 // the larger of the two sizes; beyond it both are zeros
	slot     int64 // where its part of the shared difference starts

	spliced    bool
	shift, end int64 // of the splices so far in this transaction: how far they move later bytes, and where the last ends in the new file
}

// readChanges finds what changed in each area that has a base. It leaves out those for which the trail cannot tell.
func readChanges(db *store.DB, c *control.Control, h *dump.Header) (map[string]*changes, error) {
	w := walk{trackers: map[string]*tracker{}, diff: overlay.New(strings.NewReader(""), 0, db.Path()), since: h.Serial}
	defer w.diff.Reset(0)
	t, err := db.TrailAt(c)
	if err != nil {
		return nil, err
	}
	start, _ := t.Start() // reading reports the same damage
	changed := map[string]*changes{}
	for i := range h.Areas {
		switch a := &h.Areas[i]; {
		case a.Base == nil:
		case a.Base.State == a.State:
			changed[a.Name] = &changes{}
		case a.Base.Serial >= start.PrevSerial:
			w.follow(a)
		}
	}
	if len(w.trackers) == 0 {
		return changed, nil
	}
	err = materialize.Pages(t, w.since, h.Serial, w.wants, w.take)
	if w.failed != nil {
		return nil, w.failed
	} else if err != nil {
		db.Say.WarnOnce("the trail cannot tell what changed since the last dump: %v; run ctlfile verify", err)
		return changed, nil
	}
	for name, tr := range w.trackers {
		if tr.diverged || tr.state != tr.area.State {
			db.Say.WarnOnce("the trail does not lead from the last dump of %s to its present state; run ctlfile verify", name)
		} else if changed[name], err = tr.prove(db, w.diff); err != nil {
			return nil, err
		}
	}
	return changed, nil
}

// walk is one pass over the trail for all areas, which share one difference so that memory does not grow with their number.
type walk struct {
	trackers map[string]*tracker
	diff     *overlay.Image
	slots    int64
	since    uint64
	failed   error // of the scratch space

	current *tracker
	buf     [dump.PageSize]byte
}

func (w *walk) follow(a *dump.Area) {
	span := (max(a.Size, a.Base.Size) + dump.PageSize - 1) / dump.PageSize * dump.PageSize
	w.trackers[a.Name] = &tracker{area: a, state: a.Base.State, touched: dump.Units{}, span: span, slot: w.slots}
	w.slots, w.since = w.slots+span, min(w.since, a.Base.Serial)
}

func (w *walk) wants(area string, serial uint64) bool {
	w.current = w.trackers[area]
	return w.current != nil && serial > w.current.area.Base.Serial
}

func (w *walk) take(rec *record.Record) error {
	switch tr := w.current; {
	case rec.Type == record.TypeBegin:
		tr.diverged = tr.diverged || rec.Old == nil || *rec.Old != tr.state
		tr.shift, tr.end = 0, 0
	case rec.Type == record.TypeCommit && rec.New != nil:
		if tr.shift != 0 {
			tr.touch(tr.end, max(tr.state.Size, rec.New.Size))
		}
		tr.state = *rec.New
	case rec.Page == 0:
		tr.splice(rec.Runs)
	default:
		w.failed = w.patch(tr, rec)
	}
	return w.failed
}

func (tr *tracker) touch(start, end int64) { tr.touched.Add(start, min(end, tr.span)) }

// splice touches the new bytes, and all that stand elsewhere than they did.
func (tr *tracker) splice(runs []record.Run) {
	for _, run := range runs {
		start := run.Offset + tr.shift
		if tr.shift != 0 {
			tr.touch(tr.end, start)
		}
		tr.spliced, tr.end, tr.shift = true, start+int64(len(run.New)), tr.shift+int64(len(run.New)-len(run.Old))
		tr.touch(start, tr.end)
	}
}

func (w *walk) patch(tr *tracker, page *record.Record) error {
	for _, run := range page.Runs {
		start := page.PageOffset() + run.Offset
		diff := w.buf[:max(min(int64(run.Len()), tr.span-start), 0)]
		tr.touch(start, start+int64(len(diff)))
		if err := w.diff.ReadPadded(diff, tr.slot+start); err != nil {
			return err
		}
		xor(diff, run.Old)
		xor(diff, run.New)
		if _, err := w.diff.WriteAt(diff, tr.slot+start); err != nil {
			return err
		}
	}
	return nil
}

func xor(dst, with []byte) {
	n := min(len(dst), len(with))
	subtle.XORBytes(dst[:n], dst[:n], with[:n])
}

// prove shows that the shadow is right where it was touched, and drops the units that came back to what they were.
func (tr *tracker) prove(db *store.DB, diff *overlay.Image) (*changes, error) {
	f, err := openShadow(db, tr.area)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	c, sum := &changes{units: dump.Units{}}, tr.area.Base.Sum
	nowBuf, wasBuf := make([]byte, dump.PageSize), make([]byte, dump.PageSize)
	for start, end := range tr.touched.Below(tr.span) {
		now, was := nowBuf[:end-start], wasBuf[:end-start]
		if err := f.read(now, start); err != nil {
			return nil, err
		}
		if err := diff.ReadPadded(was, tr.slot+start); err != nil {
			return nil, err
		}
		for at := int64(0); at < end-start && start+at < f.size; at += record.SumUnit {
			if tr.spliced || !overlay.IsZero(was[at:at+record.SumUnit]) {
				c.add(start+at, now[at:at+record.SumUnit])
			}
		}
		xor(was, now)
		sum += record.SumOf(start, now) - record.SumOf(start, was)
	}
	if tr.spliced { // bytes have moved, so only the whole file can be proved
		state, err := record.StateOf(io.NewSectionReader(f, 0, f.size))
		sum = state.Sum
		if err != nil {
			return nil, err
		}
	}
	if sum != tr.area.Sum {
		return nil, badShadow(tr.area.Name)
	}
	return c, nil
}

func (c *changes) add(offset int64, unit []byte) {
	c.units.Add(offset, offset+record.SumUnit)
	c.size, c.sum = c.size+record.SumUnit, c.sum+record.SumOf(offset, unit)
}
