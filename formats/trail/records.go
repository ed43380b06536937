package trail

import (
	"errors"

	"afterlook/formats/record"
)

// Chunks passes visit the transactions after since, up to until, as runs of
// whole records that are valid during the call. The marks, runs and notes at
// those serials, and at since itself, come in their places. A since from before
// the trail's start is a [*Pruned]. Damage in the transactions up to since is
// passed over if it can be, and the marks, runs and notes at since with it.
func (t *Trail) Chunks(since, until uint64, visit func(records []byte) error) error {
	return t.Blocks(since, until, func(_ *Header, records []byte) error { return visit(records) })
}

// Blocks is Chunks, with the header of the block that each run of records is from.
func (t *Trail) Blocks(since, until uint64, visit func(h *Header, records []byte) error) error {
	r := chunker{trail: t, since: since, until: until, visit: visit, reached: since}
	err := t.Seek(func(h *Header) bool { return h.Serial >= since }).Each(r.take)
	if r.isDamage(err) && !r.begun && (since > 0 || t.Lenient) {
		r.started, err = true, nil // After checks the start
		if since < until {
			err = t.After(since).Each(r.take)
		}
	}
	if r.isDamage(err) && t.Lenient && r.reached >= until {
		return nil
	}
	return err
}

type chunker struct {
	trail        *Trail
	since, until uint64
	visit        func(h *Header, records []byte) error

	started bool   // a block has been seen
	begun   bool   // a part of a transaction has been passed on
	reached uint64 // the last transaction that has been passed on whole
	failed  bool   // visit has
}

func (r *chunker) isDamage(err error) bool {
	return !r.failed && errors.Is(err, record.ErrDamaged)
}

func (r *chunker) take(c *Cursor, h *Header) error {
	if !r.started {
		if err := r.trail.checkStart(h, r.since); err != nil {
			return err
		}
	}
	r.started = true
	if h.start() > r.until {
		return Stop
	}
	if h.Flags&HasState != 0 {
		return nil
	}
	records, err := c.Records()
	if err == nil && (h.PrevSerial < r.since || h.end() > r.until) {
		records, err = trim(records, r.since, r.until)
	}
	if err != nil || len(records) == 0 {
		return err
	}
	err = r.visit(h, records)
	r.begun, r.reached, r.failed = h.end() > r.since, h.Serial, err != nil
	return err
}

// checkStart refuses a first block that comes too late to give all that follows since.
func (t *Trail) checkStart(first *Header, since uint64) error {
	start := first.start()
	if start <= since && (since > 0 || first.Block == 1) {
		return nil
	}
	if _, err := t.Start(); err != nil || start <= since {
		return err
	}
	return &Pruned{Wanted: since, Start: start}
}

// trim cuts a block's records down to those that Chunks promises.
func trim(records []byte, since, until uint64) ([]byte, error) {
	for rest := records; len(rest) > 0; {
		raw, after, err := record.Split(rest)
		if err != nil {
			return nil, err
		}
		serial, t := raw.Serial(), raw.Type()
		if serial > until {
			return records[:len(records)-len(rest)], nil
		}
		if serial < since || serial == since && (t.IsChange() || t == record.TypeBegin || t == record.TypeCommit) {
			records = after
		}
		rest = after
	}
	return records, nil
}

// Read is Chunks, a record at a time.
func (t *Trail) Read(since, until uint64, visit func(record.Raw) error) error {
	return t.Chunks(since, until, func(records []byte) error { return record.Each(records, visit) })
}

// Events visits the marks, runs and notes, and the begins that carry restart or
// undoes, newest first. It decompresses only the blocks that hold one, so a
// search that returns [Stop] early is cheap however long the trail is.
func (t *Trail) Events(visit func(*record.Record) error) error {
	for i := len(t.Segments) - 1; i >= 0; i-- {
		var events []record.Raw
		err := t.Segment(i).Each(func(c *Cursor, h *Header) error {
			if i+1 < len(t.Segments) && h.Block >= t.Segments[i+1].First {
				return Stop
			}
			if h.Flags&HasEvents == 0 {
				return nil
			}
			records, err := c.Records()
			if err != nil {
				return err
			}
			return record.Each(records, func(raw record.Raw) error {
				if isEvent(raw) {
					events = append(events, raw.Clone())
				}
				return nil
			})
		})
		for n := len(events) - 1; n >= 0 && err == nil; n-- {
			var rec record.Record
			if err = events[n].Decode(&rec); err == nil {
				err = visit(&rec)
			}
		}
		if errors.Is(err, Stop) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

func isEvent(raw record.Raw) bool {
	switch raw.Type() {
	case record.TypeMark, record.TypeRun, record.TypeNote:
		return true
	case record.TypeBegin:
		var rec record.Record
		return raw.Decode(&rec) != nil || rec.Restart != "" || len(rec.Undoes) > 0
	default:
		return false
	}
}
