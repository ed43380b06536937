package archive

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"afterlook/internal/base/say"
	"afterlook/internal/store/archive/s3test"
)

// leaseholder returns a follower's two shippers, once it holds a lease.
func (s *site) leaseholder() (commits, merger *shipper) {
	commits, merger = newShipper(s.db, s.conf), newShipper(s.db, s.conf)
	commits.lease = newLease(s.conf)
	merger.lease = commits.lease
	for range 2 {
		s.commit("alice")
		check(s.T, commits.shipCommits(s.Context()))
	}
	return commits, merger
}

func TestShipmentIsOneRequest(t *testing.T) {
	server := s3test.Start(t)
	s := newSite(t, "s3://backups/shop", true)
	follower, merger := s.leaseholder()
	var requests atomic.Int32
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		requests.Add(1)
		next.ServeHTTP(w, r)
	})
	for i := range 2 * mergeEvery {
		s.commit("alice")
		requests.Store(0)
		check(t, follower.shipCommits(t.Context()))
		if n := requests.Load(); n != 1 {
			t.Fatalf("shipment %d took %d requests", i, n)
		}
		if i%mergeEvery == mergeEvery-1 {
			merger.tidy(t.Context())
		}
	}
	s.wantWhole()
}

// heir is a copy of the site on another machine, which has yet to claim the archive.
func (s *site) heir() *site {
	heir := s.clone()
	heir.c.Owner = "second"
	heir.save()
	return heir
}

// signal is closed by its first write.
type signal chan struct{}

func (s signal) Write(p []byte) (int, error) {
	close(s)
	return len(p), nil
}

func TestNewOwnerWaitsUntilTheOldOneIsShutOut(t *testing.T) {
	s3test.Start(t)
	s := newSite(t, "s3://backups/shop", false)
	follower, _ := s.leaseholder()
	heir, waiting, claimed := s.heir(), make(signal), make(chan error)
	heir.db.Say = say.To(waiting)
	go func() { claimed <- ClaimOne(t.Context(), heir.db, heir.c, heir.conf) }()
	select {
	case <-waiting:
	case err := <-claimed:
		t.Fatalf("the claim did not wait for the lease: %v", err)
	}

	follower.lease.checked = follower.lease.checked.Add(-leaseTerm)
	before := len(s.pieces())
	s.commit("bobby")
	if err := follower.shipCommits(t.Context()); !errors.Is(err, errTakenOver) || len(s.pieces()) != before || !s.lag().TakenOver {
		t.Fatalf("with its lease run out, the old owner got %v, and its lag is %+v", err, s.lag())
	}
	follower.lease.release(t.Context(), s.conf)
	check(t, <-claimed)
	heir.ship(1)
	heir.wantWhole()
}

func TestLeaseOfAMachineThatDiedLongAgoDelaysNobody(t *testing.T) {
	s := newSite(t, t.TempDir(), false)
	s.ship(1)
	check(t, s.reader().mark(t.Context(), leaseMarker+digest(s.c.Owner)))
	for _, p := range s.pieces() {
		long := time.Now().Add(-2 * leaseTerm)
		check(t, os.Chtimes(filepath.Join(s.conf.Location, p.name), long, long))
	}
	var said strings.Builder
	heir := s.heir()
	heir.db.Say = say.To(&said)
	check(t, ClaimOne(t.Context(), heir.db, heir.c, heir.conf))
	if m, err := s.reader().listMarkers(t.Context()); err != nil || len(m.leases) > 0 || said.Len() > 0 {
		t.Fatalf("leases %v, %v; it said %q", m.leases, err, &said)
	}
}
