package archive

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"afterlook/formats/trail"
	"afterlook/internal/store"
	"afterlook/internal/store/archive/backend"
)

// piece is an object that holds a run of the trail's blocks.
type piece struct {
	name        string // with its folder
	first, last uint64 // last is 0 in a store, whose segments are not named by their ends
	size        int64
}

func (p *place) listPieces(ctx context.Context) ([]piece, error) { return p.listPiecesAfter(ctx, "") }

func (p *place) listPiecesAfter(ctx context.Context, name string) ([]piece, error) {
	objects, err := p.objects.List(ctx, trailFolder, name)
	var pieces []piece
	for _, o := range objects {
		if first, last, ok := trail.ParseSegmentName(strings.TrimSuffix(o.Name, sealedSuffix)); ok && (last == 0 || last >= first) {
			pieces = append(pieces, piece{trailFolder + "/" + o.Name, first, last, o.Size})
		}
	}
	return pieces, err
}

// arrange puts pieces in order, and sets apart those whose blocks are all in another.
func arrange(pieces []piece) (needed, spare []piece) {
	slices.SortFunc(pieces, func(a, b piece) int { return cmp.Or(cmp.Compare(a.first, b.first), cmp.Compare(b.last, a.last)) })
	for _, p := range pieces {
		if p.last == 0 || p.last > endOf(needed) {
			needed = append(needed, p)
		} else {
			spare = append(spare, p)
		}
	}
	return needed, spare
}

// endOf returns the last block of pieces that are in order.
func endOf(pieces []piece) uint64 {
	if len(pieces) == 0 {
		return 0
	}
	return pieces[len(pieces)-1].last
}

// storedDump is an object that holds a dump.
type storedDump struct {
	object, dump string
	size         int64
}

func (p *place) listDumps(ctx context.Context) ([]storedDump, error) {
	objects, err := p.objects.List(ctx, dumpFolder, "")
	var dumps []storedDump
	for _, o := range objects {
		if name := strings.TrimSuffix(o.Name, sealedSuffix); strings.HasSuffix(name, store.DumpSuffix) {
			dumps = append(dumps, storedDump{dumpFolder + "/" + o.Name, name, o.Size})
		}
	}
	return dumps, err
}

// Markers say all that they have to say in their names, because the machine that writes an encrypted archive cannot read it.
const (
	ownerMarker  = "owner-"  // see owner
	startMarker  = "start-"  // the first block that the archive is meant to hold
	prunedMarker = "pruned-" // a dump that is not to be shipped again
	leaseMarker  = "lease-"  // see lease
)

// markers is what the meta folder says.
type markers struct {
	owners  []owner  // oldest first
	start   uint64   // at least 1
	starts  []string // the objects that say so, or once did
	pruned  map[string]string
	sealed  bool
	leases  map[string]string // objects, by their owner's token
	claimed time.Time         // when the newest claim was made, by the archive's clock
}

func (p *place) listMarkers(ctx context.Context) (markers, error) {
	objects, err := p.objects.List(ctx, metaFolder, "")
	m := markers{start: 1, pruned: map[string]string{}, leases: map[string]string{}}
	for _, o := range objects {
		m.add(o)
	}
	return m, err
}

func (m *markers) add(listed backend.Object) {
	object := listed.Name
	name, sealed := strings.CutSuffix(object, sealedSuffix)
	if o, ok := parseOwner(name); ok {
		m.owners, m.sealed, m.claimed = append(m.owners, o), sealed, listed.Modified
	} else if token, ok := strings.CutPrefix(name, leaseMarker); ok {
		m.leases[token] = metaFolder + "/" + object
	} else if dump, ok := strings.CutPrefix(name, prunedMarker); ok {
		m.pruned[dump] = metaFolder + "/" + object
	} else if block, err := strconv.ParseUint(strings.TrimPrefix(name, startMarker), 10, 64); err == nil && name == startName(block) {
		m.start, m.starts = max(m.start, block), append(m.starts, metaFolder+"/"+object)
	}
}

func startName(block uint64) string { return fmt.Sprintf("%s%012d", startMarker, block) }
