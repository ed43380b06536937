package control

import (
	"encoding/json"
	"fmt"
	"slices"

	"afterlook/formats/record"
	"afterlook/formats/trail"
)

// StateRecord returns the record that keeps a copy of the control file in the
// trail. One opens each segment and follows each change that no other record tells.
// The caller gives it its serial and time.
func (c *Control) StateRecord() (*record.Record, error) {
	shared := *c
	shared.Areas = slices.Clone(c.Areas)
	for i := range shared.Areas {
		shared.Areas[i].Stamp, shared.Areas[i].Shadow = "", Shadow{}
	}
	data, err := json.Marshal(&shared)
	return &record.Record{Type: record.TypeState, Data: string(data)}, err
}

// Rebuild returns the control file as it stood at the end of a trail, less what it knew about stamps and shadows.
func Rebuild(t *trail.Trail) (*Control, error) {
	for i := len(t.Segments) - 1; i >= 0; i-- {
		var state uint64
		err := t.Segment(i).Each(func(cursor *trail.Cursor, h *trail.Header) error {
			if i+1 < len(t.Segments) && h.Block >= t.Segments[i+1].First {
				return trail.Stop
			}
			if h.Flags&trail.HasState == 0 {
				return nil
			}
			_, err := cursor.Bytes() // a copy that is torn must not hide the one before it
			if err == nil {
				state = h.Block
			}
			return err
		})
		if state != 0 { // damage after it is for CatchUp to find
			c := &Control{Head: trail.Position{Block: state - 1}}
			return c, c.CatchUp(t)
		}
		if err != nil && i < len(t.Segments)-1 {
			return nil, err
		}
	}
	return nil, record.Damagedf("the trail holds no copy of the control file")
}

// CatchUp takes in the blocks of a trail that come after c.Head. If it meets
// damage, it leaves c at the last good point between transactions.
func (c *Control) CatchUp(t *trail.Trail) error {
	var pending []record.Raw
	from := c.Head
	return t.At(from.Block + 1).Each(func(cursor *trail.Cursor, h *trail.Header) error {
		// The cursor proves each link but the one to the block before its first.
		if len(pending) == 0 && c.Head == from && (h.Block != from.Block+1 || from.Hash != trail.Hash{} && h.PrevHash != from.Hash) {
			segment, offset := cursor.Where()
			return &trail.Damage{Segment: segment, Offset: offset,
				Reason: fmt.Sprintf("block %d does not follow from block %d, where the control file stands", h.Block, from.Block)}
		}
		records, err := cursor.Records()
		if err != nil {
			return err
		}
		err = record.Each(records, func(raw record.Raw) error {
			if !raw.Type().IsChange() {
				pending = append(pending, raw.Clone())
			}
			return nil
		})
		if err != nil || h.Flags&trail.EndsInside != 0 {
			return err
		}
		if err := c.observe(pending); err != nil {
			return err
		}
		c.Head, pending = h.Position, pending[:0]
		return nil
	})
}

func (c *Control) observe(records []record.Raw) error {
	var rec record.Record
	var area *Area
	for _, raw := range records {
		if err := raw.Decode(&rec); err != nil {
			return err
		}
		switch {
		case rec.Type == record.TypeState:
			if err := c.adopt(rec.Data); err != nil {
				return err
			}
		case rec.Type == record.TypeBegin:
			area = c.Area(rec.Area) // nil for a new one, which the next state record brings
		case rec.Type == record.TypeCommit && area != nil && rec.New != nil:
			area.State, area.Serial, area.Stamp = *rec.New, rec.Serial, ""
		case rec.Type == record.TypeRun:
			c.ObserveRun(&rec)
		}
	}
	return nil
}

// ObserveRun opens or closes the run that a run record is about.
func (c *Control) ObserveRun(rec *record.Record) {
	c.LastRun = max(c.LastRun, rec.Run)
	c.OpenRuns = slices.DeleteFunc(c.OpenRuns, func(r Run) bool { return r.ID == rec.Run })
	if rec.Op == record.Start {
		c.OpenRuns = append(c.OpenRuns, Run{ID: rec.Run, User: rec.User, Program: rec.Program, Note: rec.Note, Serial: rec.Serial, Started: rec.Time})
	}
}

// adopt replaces c with a state record's copy, keeping what c knows about its shadows.
func (c *Control) adopt(data string) error {
	next, err := parse([]byte(data))
	if err != nil {
		return err
	}
	known := make(map[string]*Area, len(c.Areas))
	for i := range c.Areas {
		known[c.Areas[i].Name] = &c.Areas[i]
	}
	for i := range next.Areas {
		a := &next.Areas[i]
		a.Shadow.Serial = a.Added
		if was := known[a.Name]; was != nil && was.Added == a.Added {
			a.Shadow = was.Shadow
		}
	}
	next.Head = c.Head
	*c = *next
	return nil
}
