package archive

import (
	"context"
	"sync"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/say"
	"afterlook/internal/store/archive/backend"
)

// A lease lets a follower upload to a bucket without first listing it, which S3 bills like an upload.
//
//  1. The follower puts its lease marker in meta/.
//  2. A listing that shows that marker, and no later owner, lets it upload for leaseTerm,
//     counted from the start of that listing or of its last upload, whichever is earlier.
//  3. It removes the marker when it stops, or when it finds that it has lost the archive.
//
// A new owner puts its claim first and looks for lease markers second, so either the follower's
// listing shows the claim, or the new owner's shows the marker. The new owner then writes nothing
// until the marker is gone, or a term has passed since its claim or since the last upload.
const (
	leaseTerm = 20 * time.Second
	// leaseGrace covers an upload that is given up as the term ends, and times that are listed in whole seconds.
	leaseGrace = 2 * time.Second
)

// lease is shared by a follower's shipping and its merging. A nil lease is never held.
type lease struct {
	mu       sync.Mutex
	marker   string // the object, if it is known to be there
	markers  markers
	checked  time.Time
	uploaded time.Time
}

// newLease returns nil for a directory, where listings cost nothing.
func newLease(conf control.Archive) *lease {
	if !backend.IsBucket(conf.Location) {
		return nil
	}
	return &lease{}
}

// elapsed goes by the wall clock too, which alone runs on while a machine is suspended.
func elapsed(t time.Time) time.Duration { return max(time.Since(t), time.Since(t.Round(0))) }

// terms returns the markers as last listed, how long the lease still runs, and whether the last upload was within a term.
func (l *lease) terms() (m markers, left time.Duration, busy bool) {
	if l == nil {
		return m, 0, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.markers, leaseTerm - max(elapsed(l.checked), elapsed(l.uploaded)), elapsed(l.uploaded) < leaseTerm
}

// renew takes in a listing, begun at a time, which showed that c is the owner.
func (l *lease) renew(ctx context.Context, p *place, c *control.Control, m markers, began time.Time) {
	if l == nil {
		return
	}
	name := leaseMarker + digest(c.Owner)
	listed := m.leases[digest(c.Owner)] != ""
	if !listed && p.mark(ctx, name) != nil {
		return // shipping works without a lease, and reports what is wrong
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.marker = p.stored(metaFolder + "/" + name)
	if listed {
		l.markers, l.checked = m, began
	}
}

func (l *lease) noteUpload(began time.Time) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.uploaded = began
}

// revoke makes the next shipment list the archive.
func (l *lease) revoke() {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.checked, l.uploaded = time.Time{}, time.Time{}
}

// release spares a new owner the wait. No upload under the lease may be on its way.
func (l *lease) release(ctx context.Context, conf control.Archive) {
	if l == nil {
		return
	}
	l.revoke()
	l.mu.Lock()
	marker := l.marker
	l.marker = ""
	l.mu.Unlock()
	if marker == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaseGrace)
	defer cancel()
	if p, err := connect(conf); err == nil {
		_ = p.objects.Remove(ctx, marker) // if it stays, the lease still runs out
	}
}

// outwaitLeases returns, after a claim, once no earlier owner can still be uploading.
func (p *place) outwaitLeases(ctx context.Context, report *say.Reporter, c *control.Control, m markers) error {
	claimed, claimedThere := time.Now(), m.claimed
	for {
		var others []string
		for token, marker := range m.leases {
			if token != digest(c.Owner) {
				others = append(others, marker)
			}
		}
		if len(others) == 0 {
			return nil
		}
		objects, err := p.objects.List(ctx, trailFolder, "")
		if err != nil {
			return err
		}
		quiet := leaseTerm + leaseGrace // before the claim
		for _, o := range objects {
			quiet = min(quiet, max(claimedThere.Sub(o.Modified), 0))
		}
		if quiet+time.Since(claimed) >= leaseTerm+leaseGrace {
			_ = p.objects.Remove(ctx, others...) // they would only delay the next claim
			return nil
		}
		report.WarnOnce("another machine was shipping to %s a moment ago; waiting up to %v for it to stop", p.Location, leaseTerm+leaseGrace)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Second):
		}
		if m, err = p.listMarkers(ctx); err != nil {
			return err
		}
	}
}
