package history

import (
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/sqlite/conn"
)

// redo is what is known of a stream that goes forward over its own trail.
//
// If the trail has an undo of just these serials, then neither they nor the undo are part of the later
// history: each record will meet the names and rows that it met the first time.
type redo struct {
	serials []record.Span
	undone  bool
	skips   uint64 // the serial whose records are passed over
}

// Repeats names, before Scan, the serials of a stream that is to be applied again.
func (h *History) Repeats(serials []record.Span) { h.redo.serials = serials }

// noteRedo looks at each begin for an undo of the stream, or for an earlier redo of it.
func (h *History) noteRedo() error {
	r, begin := &h.redo, &h.begin
	if replayed, _ := Replayed(begin); r.undone && slices.Equal(replayed, r.serials) {
		r.skips = begin.Serial
	}
	if len(r.serials) == 0 || !slices.Equal(begin.Undoes, r.serials) {
		return nil
	}
	r.undone, r.skips = true, begin.Serial
	h.names = nil
	for _, span := range r.serials {
		h.schema = slices.DeleteFunc(h.schema, func(c *schemaChange) bool { return span.Contains(c.Serial) })
	}
	if h.events == nil {
		return nil
	}
	// By way of undoes, so that one pass over the events serves any number of spans.
	for _, span := range r.serials {
		if err := h.events.Exec("INSERT OR IGNORE INTO undoes VALUES(?,?,?)", conn.Int(begin.Serial), conn.Int(span.First), conn.Int(span.Last)); err != nil {
			return err
		}
	}
	return h.events.Exec(`DELETE FROM event WHERE
		(SELECT last>=event.serial FROM undoes u WHERE u.serial=? AND first<=event.serial ORDER BY first DESC LIMIT 1)`, conn.Int(begin.Serial))
}
