package archive

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
)

// span is a run of blocks within one local segment.
type span struct{ first, last uint64 }

// pass is one turn at shipping or merging the trail.
type pass struct {
	*shipper
	local  *trail.Trail
	end    trail.Position // of the archive, when it was listed
	marked uint64         // where the archive is meant to start
	start  uint64         // nothing before this block is shipped
	pieces []piece        // in order
	spare  []piece
}

// shipTrail sends whatever a whole listing shows the archive to lack.
func (s *shipper) shipTrail(ctx context.Context) error {
	s.newest = piece{}
	return s.shipCommits(ctx)
}

// shipCommits is shipTrail, but lists only the archive's end if that is as this shipper left it, and
// nothing at all under a lease. So neither the time nor the price of a shipment grows with the archive.
func (s *shipper) shipCommits(ctx context.Context) error {
	return s.turn(ctx, trailLane(s.db, s.Archive), func(st *state) error {
		newest := s.newest
		s.newest = piece{}
		if newest.last != st.End.Block || st.Error != "" {
			newest = piece{}
		}
		if newest.name != "" && s.shipLeased(ctx, st, newest) {
			return nil
		}
		listed, err := s.listToShip(ctx, newest)
		if err != nil {
			return err
		}
		p, err := s.survey(ctx, listed, st.End)
		if errors.Is(err, errUnmarked) {
			st.End = trail.Position{}
		}
		if err != nil {
			return err
		}
		return p.ship(ctx, st)
	})
}

// shipLeased reports whether it has shipped without listing the trail. If not, a listing will tell what is wrong.
func (s *shipper) shipLeased(ctx context.Context, st *state, newest piece) bool {
	m, left, busy := s.lease.terms()
	if busy && left < leaseGrace {
		if _, _, err := s.own(ctx); err != nil {
			return false
		}
		m, left, _ = s.lease.terms()
	}
	if left < leaseGrace {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, left)
	defer cancel()
	c, err := s.ownAsListed(m)
	if err != nil {
		return false
	}
	p, err := s.newPass(ctx, m, c, []piece{newest.withAllBefore()}, st.End)
	if err == nil {
		err = p.ship(ctx, st)
	}
	if err != nil {
		s.lease.revoke()
	}
	return err == nil
}

// withAllBefore makes the newest piece stand for the whole archive.
func (p piece) withAllBefore() piece {
	p.first = 1
	return p
}

func (s *shipper) listToShip(ctx context.Context, newest piece) ([]piece, error) {
	if newest.name == "" {
		return s.listPieces(ctx)
	}
	// Without its suffix, the name sorts just before itself.
	before, _, _ := strings.Cut(path.Base(newest.name), ".")
	end, err := s.listPiecesAfter(ctx, before)
	if err != nil {
		return nil, err
	} else if len(end) != 1 || end[0].name != newest.name {
		return s.listPieces(ctx)
	}
	return []piece{newest.withAllBefore()}, nil
}

// survey proves that an archive with these pieces is ours to add to. Known is where it was last seen to end.
func (s *shipper) survey(ctx context.Context, listed []piece, known trail.Position) (*pass, error) {
	m, c, err := s.own(ctx)
	if err != nil {
		return nil, err
	}
	return s.newPass(ctx, m, c, listed, known)
}

func (s *shipper) newPass(ctx context.Context, m markers, c *control.Control, listed []piece, known trail.Position) (*pass, error) {
	t, err := s.db.TrailAt(c)
	if err != nil {
		return nil, err
	}
	p := &pass{shipper: s, local: buffered(t), marked: m.start, start: max(m.start, c.FirstBlock)}
	p.pieces, p.spare = arrange(listed)
	p.end, err = s.checkEnd(ctx, p.pieces, t, known)
	return p, err
}

// ship sends what the archive lacks.
func (p *pass) ship(ctx context.Context, st *state) error {
	st.End = p.end
	if err := p.markStart(ctx); err != nil {
		return err
	}
	err := p.sendMissing(ctx, st)
	if err == nil {
		p.newest = p.pieces[len(p.pieces)-1]
	}
	p.untidy = len(p.spare) > 0 || len(p.merges()) > 0
	return err
}

// markStart deals with blocks that were pruned here before the archive got them.
func (p *pass) markStart(ctx context.Context) error {
	switch {
	case p.marked == p.start:
	case len(p.pieces) == 0:
		return p.mark(ctx, startName(p.start))
	case p.end.Block+1 < p.start:
		p.db.Say.Warn("archive %s will lack blocks %d to %d, which were pruned before it got them; only dumps from after that lead to the present", p.Location, p.end.Block+1, p.start-1)
	}
	return nil
}

// segments returns the blocks of each local segment that belong in the archive.
func (p *pass) segments() []span {
	var spans []span
	for i, s := range p.local.Segments {
		last := p.local.Head.Block
		if i+1 < len(p.local.Segments) {
			last = min(last, p.local.Segments[i+1].First-1)
		}
		if first := max(s.First, p.start); first <= last {
			spans = append(spans, span{first, last})
		}
	}
	return spans
}

// within returns the pieces that hold any of a span's blocks.
func (p *pass) within(s span) []piece {
	from, _ := slices.BinarySearchFunc(p.pieces, s.first, func(p piece, block uint64) int {
		if p.last < block {
			return -1
		}
		return 1
	})
	to := from
	for to < len(p.pieces) && p.pieces[to].first <= s.last {
		to++
	}
	return p.pieces[from:to]
}

// missing returns the runs of blocks that no piece holds: the newest, and any whose objects were deleted.
func (p *pass) missing() []span {
	var spans []span
	for _, segment := range p.segments() {
		next := segment.first
		for _, piece := range p.within(segment) {
			if piece.first > next {
				spans = append(spans, span{next, piece.first - 1})
			}
			next = piece.last + 1
		}
		if next <= segment.last {
			spans = append(spans, span{next, segment.last})
		}
	}
	return spans
}

// sendMissing goes on past a damaged segment, so that the archive still gets what is logged after it.
// The state stops at the first hole, for prune must not take the archive's word for what follows one.
func (p *pass) sendMissing(ctx context.Context, st *state) (damage error) {
	for _, s := range p.missing() {
		if damage == nil && s.first <= st.End.Block {
			st.End, _ = positionAt(p.local, s.first-1) // if that fails, nothing counts as shipped
		}
		switch end, err := p.send(ctx, s); {
		case errors.Is(err, record.ErrDamaged):
			damage = cmp.Or(damage, err)
		case err != nil:
			return err
		case damage == nil:
			st.End = end
		}
	}
	if damage == nil && endOf(p.pieces) != p.local.Head.Block {
		return localDamage(fault.Damagedf("the trail's last segment is missing"))
	} else if damage == nil {
		st.End = *p.local.Head
	}
	return damage
}

// send makes one object of a span, from the local trail.
func (p *pass) send(ctx context.Context, s span) (trail.Position, error) {
	end, err := positionAt(p.local, s.last)
	if err != nil {
		return end, localDamage(err)
	}
	var limit int64
	for _, segment := range p.local.Segments {
		if segment.First <= s.first {
			limit = segment.Size
		}
	}
	cursor := p.local.At(s.first)
	defer cursor.Close()
	name := trailFolder + "/" + trail.SegmentName(s.first, s.last)
	blocks := &blockReader{source: cursor, next: s.first, last: s.last}
	began := time.Now()
	if err := p.put(ctx, name, blocks, limit, stampOf(end.Hash)); err != nil {
		return end, localDamage(err)
	}
	p.lease.noteUpload(began)
	var spare []piece
	p.pieces, spare = arrange(append(p.pieces, piece{p.stored(name), s.first, s.last, blocks.size}))
	p.spare = append(p.spare, spare...)
	return end, nil
}
