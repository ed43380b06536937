package archive

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"afterlook/formats/record"
)

// The segment that is still growing is merged in tiers: mergeCount objects or
// more become one, provided that it is mergeGrowth times the size of the first.
// So few objects stand at any time, and a byte is sent again only a few times.
const (
	mergeCount  = 16
	mergeGrowth = 4
)

// tidy merges, unless another process is doing so. That adds no commit, so trouble with it only gets a warning.
func (s *shipper) tidy(ctx context.Context) {
	l := mergeLane(s.db, s.Archive)
	l.wait = 0
	lock, err := l.lock(ctx)
	if err != nil {
		return
	}
	defer lock.Release()
	err = s.connected(func() error {
		listed, err := s.listPieces(ctx)
		if err != nil {
			return err
		}
		p, err := s.survey(ctx, listed, trailLane(s.db, s.Archive).load().End)
		if err != nil {
			return err
		}
		return p.merge(ctx)
	})
	if err != nil && ctx.Err() == nil && !s.complained {
		s.db.Say.Warn("archive %s keeps small objects that could not be merged: %v", s.Location, err)
	}
	s.complained = err != nil
}

// merge replaces small objects by larger ones, until each closed segment is one object.
// The new one is durable before the old ones go, and readers pass over what is there twice.
func (p *pass) merge(ctx context.Context) (damage error) {
	for _, whole := range p.merges() {
		if _, err := p.send(ctx, whole); errors.Is(err, record.ErrDamaged) {
			damage = err
		} else if err != nil {
			return err
		}
	}
	var spare []string
	for _, piece := range p.spare {
		spare = append(spare, piece.name)
	}
	return cmp.Or(p.objects.Remove(ctx, spare...), damage)
}

// merges returns the objects that it is time to make of smaller ones.
func (p *pass) merges() (spans []span) {
	for _, segment := range p.segments() {
		pieces := p.within(segment)
		// The newest object stays, for a follower finds its place by it.
		if len(pieces) > 0 && endOf(pieces) == endOf(p.pieces) {
			pieces = mergeable(pieces[:len(pieces)-1])
		}
		if len(pieces) < 2 {
			continue
		}
		// After a recovery from another archive, an object may reach over from the segment before, beside one that has it all.
		whole := span{max(pieces[0].first, segment.first), min(endOf(pieces), segment.last)}
		if !slices.ContainsFunc(pieces, func(p piece) bool { return p.first == whole.first && p.last == whole.last }) {
			spans = append(spans, whole)
		}
	}
	return spans
}

// mergeable returns the last of the pieces if it is time to merge them, or else none.
func mergeable(pieces []piece) []piece {
	var total int64
	for _, p := range pieces {
		total += p.size
	}
	for ; len(pieces) >= mergeCount; pieces = pieces[1:] {
		if pieces[0].size*mergeGrowth <= total {
			return pieces
		}
		total -= pieces[0].size
	}
	return nil
}
