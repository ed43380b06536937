package archive

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"afterlook/formats/trail"
	"afterlook/internal/store"
)

// Prune removes the named dumps from the archive, and all of its trail before a block. A copy of the control
// file must follow that block. Markers keep what goes from being shipped again. Only the owner may prune.
func (r *Reader) Prune(db *store.DB, dumps []string, firstBlock uint64) error {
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
		err = s.turn(r.ctx, trailLane(db, conf), func(*state) error { return s.pruneTrail(r, firstBlock) })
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

func (s *shipper) pruneTrail(r *Reader, first uint64) error {
	pieces, err := s.listPieces(r.ctx)
	if err != nil {
		return err
	}
	m, _, err := s.own(r.ctx)
	if err != nil {
		return err
	}
	first = max(first, m.start)
	var doomed []string
	var across piece // the one that reaches furthest past the new start
	for _, p := range pieces {
		if p.first < first {
			doomed = append(doomed, p.name)
			if p.last >= max(first, across.last) {
				across = p
			}
		}
	}
	if across.name != "" {
		if err := s.copyEnd(r, across, first); err != nil {
			return err
		}
	}
	if first == m.start {
		return s.objects.Remove(r.ctx, doomed...)
	}
	if err := s.mark(r.ctx, startName(first)); err != nil {
		return err
	}
	return errors.Join(s.objects.Remove(r.ctx, doomed...), s.objects.Remove(r.ctx, m.starts...))
}

// copyEnd makes an object of a piece's blocks from first on. The local trail may no longer have them.
func (s *shipper) copyEnd(r *Reader, p piece, first uint64) error {
	stamp, err := s.endStamp(r.ctx, p)
	if err != nil {
		return err
	}
	in, err := r.open(p.name)
	if err != nil {
		return err
	}
	defer in.Close()
	blocks := &blockReader{source: trail.NewScanner(r.path(p.name), in), next: first, last: p.last}
	if err := s.put(r.ctx, trailFolder+"/"+trail.SegmentName(first, p.last), blocks, p.size, stamp); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil // an interrupted prune made it
}
