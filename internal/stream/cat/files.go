package cat

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/point"
	"afterlook/internal/stream"
	"afterlook/internal/stream/render"
)

// Files emits the records of segments, saved streams and WALs, in order, as one stream.
func Files(names []string, r Request) error {
	inputs, err := openAll(r.Say, names, r.Salvage)
	if err != nil {
		return err
	}
	header, err := join(inputs)
	if err != nil {
		return err
	}
	open := r.Open
	if r.Last > 0 || r.Reverse && !header.Reverse {
		open = stream.Rearrange(open, r.Last, r.Reverse)
	}
	sink, err := r.Cut(open)(header)
	if err != nil {
		return err
	}
	end, err := copyAll(r.Say, sink, inputs, header, r.Salvage)
	return stream.Finish(sink, end, err)
}

// openAll opens the files. Neighbouring segments become one input, so that the chain is proved across them.
func openAll(report *say.Reporter, names []string, salvaging bool) (inputs []*input, err error) {
	for i, name := range names {
		if name == "-" && slices.Contains(names[:i], "-") {
			return nil, fault.Usagef("standard input can be read only once")
		}
		in, err := openInput(report, name, salvaging)
		if err != nil {
			return nil, err
		}
		if n := len(inputs); n > 0 && in.trail != nil && inputs[n-1].trail != nil {
			inputs[n-1].trail.Segments = append(inputs[n-1].trail.Segments, in.trail.Segments...)
		} else {
			inputs = append(inputs, in)
		}
	}
	return inputs, nil
}

// join returns a header that is true of all the inputs together.
func join(inputs []*input) (*record.Header, error) {
	h := inputs[0].header
	for _, in := range inputs[1:] {
		next := &in.header
		switch {
		case h.Reverse || next.Reverse:
			return nil, fault.Usagef("a stream in reverse cannot be joined to another; join them forward, and add --reverse")
		case h.Database != "" && next.Database != "" && h.Database != next.Database:
			return nil, fault.Damagedf("%s is from database %s, but the files before it are from %s; read them one at a time", in.name, next.Database, h.Database)
		}
		h.Selective = h.Selective || next.Selective || h.Source != next.Source || !slices.Equal(h.Areas, next.Areas)
		if h.Selective {
			h.Since, h.Areas = min(h.Since, next.Since), nil
		}
		h.Database, h.Source = cmp.Or(h.Database, next.Database), cmp.Or(h.Source, next.Source)
		h.Pages, h.Rows, h.Follow = h.Pages && next.Pages, h.Rows && next.Rows, next.Follow
		h.Bounded = h.Bounded && next.Bounded
		if h.Until != nil && next.Until != nil {
			h.Until = new(max(*h.Until, *next.Until))
		} else {
			h.Until = nil
		}
		h.Inverted, h.Net = h.Inverted || next.Inverted, cmp.Or(h.Net, next.Net)
		if !slices.Equal(h.Cuts, next.Cuts) { // no one filter describes both
			h.Cuts = []string{fmt.Sprintf("%q up to serial %d, then %q", h.Cuts, next.Since, next.Cuts)}
		}
		if next.Probe != 0 && !h.Rounded() {
			h.Probe = next.Probe
		}
		for _, filter := range next.Filters {
			if !slices.Contains(h.Filters, filter) {
				h.Filters = append(h.Filters, filter)
			}
		}
	}
	return &h, nil
}

func copyAll(report *say.Reporter, sink render.Sink, inputs []*input, header *record.Header, salvaging bool) (end point.At, failure error) {
	continuous := header.Source == record.FromTrail && !header.Selective
	for i, in := range inputs {
		out, since := sink, in.header.Since
		switch {
		case i == 0 || !continuous || since == end.Serial:
		case since < header.Since:
			return end, fault.Damagedf("%s starts after serial %d, earlier than the files before it; name them oldest first", in.name, since)
		case since < end.Serial:
			out = &skipper{Sink: sink, upTo: end.Serial}
		default:
			failure = fault.Damagedf("there is a gap before %s: serials %v are in none of the files; name the file that holds them too",
				in.name, record.Span{First: end.Serial + 1, Last: since})
			if !salvaging {
				return end, failure
			}
			report.Warn("lost: serials %v", record.Span{First: end.Serial + 1, Last: since})
		}
		var salvaged *wholeOnly
		if salvaging && in.trail == nil {
			salvaged = &wholeOnly{Sink: out, serial: since}
			out = salvaged
		}
		at, err := in.copy(out)
		if err != nil && (!salvaging || !errors.Is(err, record.ErrDamaged)) {
			return end, err
		}
		if err != nil && salvaged != nil {
			at.Serial = salvaged.serial
			report.Warn("lost: whatever %s held after serial %d", in.name, at.Serial)
		}
		failure = cmp.Or(err, failure)
		if at.Serial >= end.Serial {
			end = at
		}
	}
	return end, failure
}

// skipper is a stage that drops what an earlier file has already given.
type skipper struct {
	render.Sink
	upTo uint64
}

func (s *skipper) WriteRaw(raw record.Raw) error {
	if raw.Serial() <= s.upTo {
		return nil
	}
	return s.Sink.WriteRaw(raw)
}
