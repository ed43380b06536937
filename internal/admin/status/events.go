package status

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/point"
)

type event control.Event

func (e event) cells() []string { return []string{point.Spell(e.Time), e.Event, e.User, e.Detail} }

// events gathers the operators' acts from the control file, and from its copies in the trail if that lacks some.
func events(_ *say.Reporter, src store.Source) ([]event, error) {
	c, err := src.Control()
	if err != nil {
		return nil, err
	}
	byNumber := map[uint64]event{}
	for _, e := range c.Events {
		byNumber[e.Number] = event(e)
	}
	if len(c.Events) > 0 && c.Events[0].Number > 1 {
		err = earlierEvents(src, c.Events[0].Number, byNumber)
	}
	return slices.SortedFunc(maps.Values(byNumber), func(a, b event) int { return cmp.Compare(a.Number, b.Number) }), err
}

// earlierEvents reads state records from the start of the trail until one has reached a known event.
func earlierEvents(src store.Source, known uint64, byNumber map[uint64]event) error {
	t, err := src.Trail()
	if err != nil {
		return err
	}
	return t.At(0).Each(func(cursor *trail.Cursor, h *trail.Header) error {
		if h.Flags&trail.HasState == 0 {
			return nil
		}
		records, err := cursor.Records()
		if err != nil {
			return err
		}
		return record.Each(records, func(raw record.Raw) error {
			var state struct{ Events []event }
			if raw.Type() != record.TypeState {
				return nil
			} else if err := json.Unmarshal(raw.Text("data"), &state); err != nil {
				return fault.Damagedf("the state record in block %d is not a control file: %w", h.Block, err)
			}
			for _, e := range state.Events {
				if e.Number >= known {
					return trail.Stop
				}
				byNumber[e.Number] = e
			}
			return nil
		})
	})
}
