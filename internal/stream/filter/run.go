package filter

import (
	"io"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/point"
	"afterlook/internal/stream"
	"afterlook/internal/stream/render"
)

// Run filters the stream on in. If the database at root, or the nearest one, is
// the stream's own, marks and runs are looked up there; it need not exist.
func (s *Selection) Run(in io.Reader, open render.Opener, root string) error {
	r, err := record.NewReader(in)
	if err != nil {
		return err
	}
	header := stream.HeaderOf(r)
	if s.dependents && header.Reverse {
		return fault.Usagef("--with-dependents needs the oldest transaction first; leave out --reverse, which applylog --undo does not need")
	}
	if header.Follow {
		stream.AwaitProducer()
	}
	for _, p := range []*point.Point{s.window.Since, s.window.Until} {
		if err := lookUp(s.say, p, root, &header); err != nil {
			return err
		}
	}
	sink, err := s.stages(open)(&header)
	if err != nil {
		return err
	}
	end, err := stream.Copy(sink, r)
	return stream.Finish(sink, end, err)
}

func (s *Selection) stages(open render.Opener) render.Opener {
	selecting := func(h *record.Header) (render.Sink, error) {
		s.describe(h)
		sink, err := open(h)
		if err != nil {
			return nil, err
		}
		sel := &selector{Selection: s, Sink: sink, runKept: map[uint64]bool{}}
		if s.dependents {
			return withDependents(sel, h.Pages), nil
		}
		return sel, nil
	}
	if s.invert || s.dependents { // what lies outside the window may be kept
		return s.window.Locate(selecting)
	}
	return s.window.Cut(selecting)
}

// lookUp turns a mark or a run into a serial if the stream's database is at hand. Then the stream need
// not be held back until the point is found in it, and it is no matter if an earlier filter dropped the record.
// Only the database can tell that a point comes before the stream because the trail was pruned.
func lookUp(report *say.Reporter, p *point.Point, root string, h *record.Header) error {
	if p == nil {
		return nil
	}
	named := p.Kind != point.Serial && p.Kind != point.Time
	if !named && h.Since == 0 {
		return nil
	}
	db := origin(report, root, h)
	if db == nil {
		return nil
	} else if !named {
		return p.CheckKept(db, h.Since)
	}
	if at, err := p.In(report, db); err == nil {
		*p = p.Resolved(at)
	}
	return nil
}

// origin returns the database at root, or the nearest one, if the stream is from it.
func origin(report *say.Reporter, root string, h *record.Header) *store.DB {
	db, err := store.Open(report, root)
	if err != nil {
		return nil
	}
	if c, err := db.ReadControl(); err != nil || c.Database.String() != h.Database {
		return nil
	}
	return db
}
