package archive

import (
	"context"
	"errors"
	"slices"

	"afterlook/internal/store"
)

// Prune removes the named dumps from the archive, and its objects from before a block, which is
// moved back to a [SegmentStart]. Markers keep them from being shipped again. Only the owner may prune.
func (r *Reader) Prune(db *store.DB, dumps []string, firstBlock uint64) error {
	t, err := r.Trail()
	if err != nil {
		return err
	}
	if firstBlock, err = SegmentStart(t, firstBlock); err != nil {
		return err
	}
	c, err := db.Control()
	if err != nil {
		return err
	}
	conf, err := Find(c, r.Location)
	if err != nil {
		return err
	}
	s := newShipper(db, conf)
	// Dumps go first, so that an interruption leaves none without its trail.
	err = s.turn(r.ctx, dumpLane(db, conf), func(*state) error { return s.pruneDumps(r.ctx, dumps) })
	if err != nil {
		return about(conf, err)
	}
	merging, err := mergeLane(db, conf).lock(r.ctx)
	if err == nil {
		defer merging.Release()
		err = s.turn(r.ctx, trailLane(db, conf), func(*state) error { return s.pruneTrail(r.ctx, firstBlock) })
	}
	return about(conf, err)
}

func (s *shipper) pruneDumps(ctx context.Context, names []string) error {
	stored, local, m, err := s.surveyDumps(ctx)
	if err != nil {
		return err
	}
	isLocal := func(name string) bool {
		return slices.ContainsFunc(local, func(f store.File) bool { return f.Name == name })
	}
	var doomed []string
	for _, d := range slices.Backward(stored) { // an increment goes before its base
		if !slices.Contains(names, d.dump) {
			continue
		}
		doomed = append(doomed, d.object)
		if isLocal(d.dump) {
			if err := s.mark(ctx, prunedMarker+d.dump); err != nil {
				return err
			}
		}
	}
	if err := s.objects.Remove(ctx, doomed...); err != nil {
		return err
	}
	var stale []string
	for dump, marker := range m.pruned {
		if !isLocal(dump) {
			stale = append(stale, marker)
		}
	}
	return s.objects.Remove(ctx, stale...)
}

func (s *shipper) pruneTrail(ctx context.Context, first uint64) error {
	pieces, err := s.listPieces(ctx)
	if err != nil {
		return err
	}
	m, _, err := s.own(ctx)
	if err != nil {
		return err
	}
	var doomed []string
	for _, p := range pieces {
		if p.last < max(first, m.start) {
			doomed = append(doomed, p.name)
		}
	}
	if first <= m.start {
		return s.objects.Remove(ctx, doomed...)
	}
	if err := s.mark(ctx, startName(first)); err != nil {
		return err
	}
	return errors.Join(s.objects.Remove(ctx, doomed...), s.objects.Remove(ctx, m.starts...))
}
