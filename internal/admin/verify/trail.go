package verify

import (
	"errors"
	"fmt"
	"io"
	"sort"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/store/catalogue"
)

// walker reads a trail's records, and follows each area's checksum from one transaction to the next.
type walker struct {
	*checker
	stretches []record.Span
	broken    bool   // the next sound block starts a new stretch
	block     uint64 // the last one whose header was sound

	states map[string]record.State // as far as this stretch has told them
	dumps  catalogue.Catalogue     // those that the walk has yet to reach
	begin  record.Record
	commit record.Record
	inside bool
}

// walk checks the trail from a serial on, going on past damage, and returns its unbroken stretches.
func (c *checker) walk(since uint64) ([]record.Span, error) {
	t := c.Trail
	if since == 0 {
		if _, err := t.Start(); c.trailDamage(err) != nil {
			return nil, err
		}
	}
	w := &walker{checker: c, broken: true, dumps: c.Dumps}
	cursor := t.Seek(func(h *trail.Header) bool { return h.Serial >= since && h.Block >= t.First })
	for next := 0; ; next++ {
		err := w.read(cursor)
		cursor.Close()
		if err == nil {
			w.checkHead()
			return w.stretches, nil
		} else if err := c.trailDamage(err); err != nil {
			return nil, err
		}
		// Without a sound header, the rest of that segment is out of the tools' reach.
		next = max(next, sort.Search(len(t.Segments), func(i int) bool { return t.Segments[i].First > w.block }))
		if next >= len(t.Segments) || t.Segments[next].First > t.Head.Block {
			return w.stretches, nil
		}
		cursor, w.broken = t.Segment(next), true
	}
}

// read goes on until the head, or until a block's header cannot be found or does not follow.
func (w *walker) read(cursor *trail.Cursor) error {
	for {
		h, err := cursor.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped one is a failed transfer
			return nil
		} else if err != nil {
			return err
		}
		w.block = h.Block
		w.bar.Add(int64(trail.HeaderSize + h.Payload))
		records, err := cursor.Records()
		if err == nil {
			if err = w.take(h, records); err != nil {
				segment, offset := cursor.Where()
				err = fmt.Errorf("%s: at byte %d: %w", segment, offset, err)
			}
		}
		if err != nil {
			w.broken = true
			if err := w.trailDamage(fmt.Errorf("%w (%s)", err, holding(h))); err != nil {
				return err
			}
		}
	}
}

func holding(h *trail.Header) string {
	last := h.Serial
	if h.Flags&trail.EndsInside != 0 {
		last++
	}
	if last == h.PrevSerial {
		return fmt.Sprintf("after serial %d", last)
	}
	return "it holds serial " + record.Span{First: h.PrevSerial + 1, Last: last}.String()
}

func (w *walker) take(h *trail.Header, records []byte) error {
	if w.broken {
		start := h.PrevSerial
		if h.Flags&trail.StartsInside != 0 {
			start++
		}
		if start > h.Serial {
			return nil // still inside a transaction whose start is lost
		}
		w.stretches = append(w.stretches, record.Span{First: start, Last: start})
		w.states, w.broken, w.inside = map[string]record.State{}, false, false
	}
	if h.Flags&trail.HasState != 0 {
		return nil
	}
	stretch := &w.stretches[len(w.stretches)-1]
	err := record.Each(records, func(raw record.Raw) error { return w.record(raw, stretch) })
	if err == nil && stretch.Last != h.Serial {
		return fault.Damagedf("block %d ends at serial %d, not where its header says", h.Block, stretch.Last)
	}
	return err
}

func (w *walker) record(raw record.Raw, stretch *record.Span) error {
	switch t := raw.Type(); {
	case t == record.TypeBegin:
		if err := raw.Decode(&w.begin); err != nil {
			return err
		}
		if w.inside || w.begin.Serial != stretch.Last+1 || w.begin.Old == nil {
			return fault.Damagedf("serial %d does not follow serial %d", w.begin.Serial, stretch.Last)
		}
		w.inside = true
		w.compareDumps(stretch.Last)
		if known, ok := w.states[w.begin.Area]; ok && w.begin.Op != record.Add && known != *w.begin.Old {
			return fault.Damagedf("serial %d does not start from the %s that the transaction before it left", w.begin.Serial, w.begin.Area)
		}
	case t == record.TypeCommit && w.inside:
		if err := raw.Decode(&w.commit); err != nil || w.commit.New == nil {
			return errors.Join(err, fault.Damagedf("serial %d has no checksum", w.begin.Serial))
		}
		w.states[w.begin.Area], w.inside, stretch.Last = *w.commit.New, false, w.begin.Serial
	}
	return nil
}

// compareDumps proves that the dumps at a serial hold what the trail says, or else makes theirs the checksums to go on from.
func (w *walker) compareDumps(serial uint64) {
	for ; len(w.dumps) > 0 && (w.dumps[0].Header == nil || w.dumps[0].Header.Serial <= serial); w.dumps = w.dumps[1:] {
		e := w.dumps[0]
		if e.Err != nil || e.Header.Serial != serial {
			continue
		}
		for _, a := range e.Header.Areas {
			known, ok := w.states[a.Name]
			if !ok {
				w.states[a.Name] = a.State
			} else if known != a.State {
				e.MarkDamaged(a.Name)
				_ = w.damage(fault.Damagedf("%s is from another history: its %s is not the trail's at serial %d; move it away", e.Path, a.Name, serial))
			}
		}
	}
}

// checkHead compares the control file, and the newest dumps, with the end of the trail.
func (w *walker) checkHead() {
	if w.broken {
		return
	}
	w.compareDumps(w.Control.Head.Serial)
	for _, a := range w.Control.Areas {
		if known, ok := w.states[a.Name]; ok && known != a.State {
			w.problem("the control file does not agree with the trail and dumps about %s at serial %d", a.Name, w.Control.Head.Serial)
		}
	}
	for _, e := range w.dumps {
		if e.Err == nil && w.db != nil { // an archive may get a dump before the trail that leads to it
			_ = w.damage(fault.Damagedf("%s is from serial %d, but the trail ends at serial %d: the trail was cut back, or the dump is another history's",
				e.Path, e.Header.Serial, w.Control.Head.Serial))
		}
	}
}
