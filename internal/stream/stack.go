package stream

import (
	"encoding/binary"
	"slices"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
	"afterlook/internal/stream/render"
)

// Stack holds records in scratch space, so that they can be passed on in
// another order. Its unit is a transaction, or a record that stands between two.
type Stack struct {
	records scratch.Spool
	index   scratch.Spool // for each whole unit: where it ends, and its serial plus one if it is a transaction
	open    bool
	serial  uint64
	buf     []byte
}

const entrySize = 16

// Push adds a record.
func (s *Stack) Push(raw record.Raw) error {
	if _, err := s.records.Write(raw); err != nil {
		return err
	}
	var entry [entrySize]byte
	switch t := raw.Type(); {
	case t == record.TypeBegin:
		s.open, s.serial = true, raw.Serial()
		return nil
	case t == record.TypeCommit:
		s.open = false
		binary.LittleEndian.PutUint64(entry[8:], s.serial+1)
	case s.open:
		return nil
	}
	binary.LittleEndian.PutUint64(entry[:], uint64(s.records.Size()))
	_, err := s.index.Write(entry[:])
	return err
}

func (s *Stack) len() int64 { return s.index.Size() / entrySize }

type unit struct {
	from, to    int64
	transaction bool
	serial      uint64
}

func (s *Stack) unit(i int64) (unit, error) {
	var pair [2 * entrySize]byte
	entries, at := pair[:], (i-1)*entrySize
	if i == 0 {
		entries, at = pair[entrySize:], 0
	}
	_, err := s.index.ReadAt(entries, at)
	le := binary.LittleEndian
	tag := le.Uint64(pair[entrySize+8:])
	return unit{int64(le.Uint64(pair[:])), int64(le.Uint64(pair[entrySize:])), tag != 0, tag - 1}, err
}

// Drain passes on the whole units, last first, and empties the stack.
func (s *Stack) Drain(sink render.Sink) error { return s.drain(sink, 0, s.len(), true) }

func (s *Stack) drain(sink render.Sink, from, to int64, backward bool) error {
	defer s.records.Reset()
	defer s.index.Reset()
	for i := from; i < to; i++ {
		at := i
		if backward {
			at = to - 1 - (i - from)
		}
		u, err := s.unit(at)
		if err == nil {
			err = s.pass(sink, u)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Stack) pass(sink render.Sink, u unit) error {
	const readAtOnce = 1 << 20
	size := u.to - u.from
	if size > readAtOnce {
		return s.records.Scan(u.from, u.to, sink.WriteRaw)
	}
	s.buf = slices.Grow(s.buf[:0], int(size))[:size]
	if _, err := s.records.ReadAt(s.buf, u.from); err != nil {
		return err
	}
	return render.WriteAll(sink, s.buf)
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
	h, units := r.header, r.len()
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
func (r *rearranger) countNewest(h *record.Header) (int64, error) {
	if r.last == 0 {
		return r.len(), nil
	}
	h.Bounded = true
	for n, wanted := int64(0), r.last; n < r.len(); n++ {
		at := r.len() - 1 - n
		if h.Reverse {
			at = n
		}
		u, err := r.unit(at)
		if err != nil {
			return 0, err
		} else if u.transaction && wanted == 0 {
			h.Since = u.serial
			return n, nil
		} else if u.transaction {
			wanted--
		}
	}
	return r.len(), nil
}
