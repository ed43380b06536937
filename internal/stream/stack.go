package stream

import (
	"io"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
	"afterlook/internal/stream/render"
)

// Stack holds records in scratch space, to pass them on with the last transaction first.
type Stack struct{ units scratch.Units }

// Push adds a record.
func (s *Stack) Push(raw record.Raw) error { return s.units.Add(0, raw) }

// Drain passes on the whole transactions, and the records between them, and empties the stack.
func (s *Stack) Drain(sink render.Sink) error { return s.drain(sink, 0, s.units.Len(), true) }

func (s *Stack) drain(sink render.Sink, first, end int64, backward bool) error {
	defer s.units.Reset()
	return s.units.Records(first, end, backward, sink.WriteRaw)
}

// Rearrange is the stage that keeps only the last transactions of a stream,
// unless last is 0, and puts the newest first if reverse is set.
func Rearrange(open render.Opener, last uint64, reverse bool) render.Opener {
	return func(h *record.Header) (render.Sink, error) {
		return &rearranger{open: open, header: *h, last: last, reverse: reverse}, nil
	}
}

type rearranger struct {
	Stack
	open    render.Opener
	header  record.Header
	last    uint64
	reverse bool
}

func (r *rearranger) WriteRaw(raw record.Raw) error { return r.Push(raw) }
func (r *rearranger) Flush() error                  { return nil }

func (r *rearranger) End(serial uint64, at time.Time) error {
	sink, err := r.release()
	if err != nil {
		return err
	}
	return sink.End(serial, at)
}

func (r *rearranger) Break() error {
	sink, err := r.release()
	if err != nil {
		return err
	}
	return sink.Break()
}

func (r *rearranger) release() (render.Sink, error) {
	h, units := r.header, r.units.Len()
	kept, err := r.countNewest(&h)
	if err != nil {
		return nil, err
	}
	h.Reverse, h.Follow = h.Reverse || r.reverse, false
	sink, err := r.open(&h)
	if err != nil {
		return nil, err
	}
	if r.header.Reverse {
		return sink, r.drain(sink, 0, kept, false)
	}
	return sink, r.drain(sink, units-kept, units, r.reverse)
}

// countNewest returns how many units to keep, and narrows the header to them.
func (r *rearranger) countNewest(h *record.Header) (kept int64, err error) {
	if r.last == 0 {
		return r.units.Len(), nil
	}
	h.Bounded = true
	var transactions uint64
	count := func(_ uint64, first record.Raw) error {
		if first.Type() == record.TypeBegin {
			transactions++
		}
		if transactions > r.last {
			h.Since = first.Serial()
			return io.EOF
		}
		kept++
		return nil
	}
	err = r.units.Each(0, r.units.Len(), !h.Reverse, func(u scratch.Unit) error { return u.First(count) })
	if transactions > r.last {
		return kept, nil
	}
	return kept, err
}
