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
func (s *Selection) Run(in io.Reader, out io.Writer, output render.Options, root string) error {
	r, err := record.NewReader(in)
	if err != nil {
		return err
	}
	header := stream.HeaderOf(r)
	if header.Reverse && (s.dependents || s.net || s.blame) {
		return fault.Usagef("--with-dependents, --net and --blame need the oldest transaction first; leave out --reverse, which applylog --undo does not need")
	}
	if header.Follow {
		stream.AwaitProducer()
	}
	if header.Follow && (s.net || s.blame) {
		s.say.Info("--net and --blame write nothing until the stream ends; stop auditcat --follow with SIGINT to see the result")
	}
	for _, p := range []*point.Point{s.window.Since, s.window.Until} {
		if err := lookUp(s.say, p, root, &header); err != nil {
			return err
		}
	}
	sink, err := s.stages(out, output)(&header)
	if err != nil {
		return err
	}
	end, err := stream.Copy(sink, r)
	return stream.Finish(sink, end, err)
}

// stages joins up the work: cut at the points, select, reshape, write.
func (s *Selection) stages(out io.Writer, output render.Options) render.Opener {
	selecting := func(h *record.Header) (_ render.Sink, err error) {
		s.describe(h)
		sel := &selector{Selection: s, runKept: map[uint64]bool{}, renames: renames{reverse: h.Reverse}}
		if s.blame || s.dependents {
			sel.lineage = newLineage()
		}
		if sel.Sink, err = sel.reshaping(h, out, output); err != nil {
			return nil, err
		}
		switch {
		case s.dependents:
			return sel.lineage.before(withDependents(sel, h.Pages)), nil
		case s.blame:
			return sel.lineage.before(sel), nil
		}
		return sel, nil
	}
	if s.invert || s.dependents { // what lies outside the window may be kept
		return s.window.Locate(selecting)
	}
	return s.window.Cut(selecting)
}

// reshaping returns the stages that come after the selector.
func (s *selector) reshaping(h *record.Header, out io.Writer, output render.Options) (sink render.Sink, err error) {
	switch {
	case s.blame:
		sink, err = newBlame(s, out, output)
	case s.net:
		sink = newNet(s.say, *h, output.To(out))
	default:
		sink, err = output.Start(out, h)
	}
	if s.onlyColumns.any() {
		sink = &columnCutter{Sink: sink, columns: &s.onlyColumns, say: s.say}
	}
	return sink, err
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
