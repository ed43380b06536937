package archive

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/store/archive/backend"
)

func TestMergingLosesNoCommit(t *testing.T) {
	onBoth(t, func(s *site) {
		s.ship(5)
		s.dump()
		early, err := s.reader().Trail()
		check(s.T, err)
		want, err := blocksOf(early)
		check(s.T, err)

		s.ship(3 * mergeCount)
		if n := len(s.pieces()); n > mergeCount {
			s.Errorf("%d objects after %d commits", n, s.c.Head.Serial)
		}
		s.wantWhole()
		if got, err := blocksOf(early); err != nil || !bytes.Equal(got, want) {
			s.Errorf("a reader that listed before the merge got %d bytes, %v; want %d", len(got), err, len(want))
		}

		s.rotate()
		s.ship(1)
		if pieces := s.pieces(); len(pieces) != 2 {
			s.Errorf("two segments are in %v", pieces)
		}
		s.wantWhole()
	})
}

func TestOnlyTheDurableHeadIsShipped(t *testing.T) {
	s := newSite(t, t.TempDir(), false)
	s.commit("alice")
	durable := s.c.Head
	s.commit("alice")
	s.c.Head = durable
	s.save()
	check(t, s.tryShip())
	s.wantWhole()
}

func TestListingWinsOverState(t *testing.T) {
	onBoth(t, func(s *site) {
		name := s.dump()
		s.ship(4)
		pieces := s.pieces()
		s.remove(pieces[1].name)
		s.remove(pieces[3].name)
		s.remove(s.reader().stored(dumpFolder + "/" + name))
		check(s.T, s.tryShip())
		s.wantWhole()

		check(s.T, os.RemoveAll(s.db.Path(stateDir)))
		if !s.lag().Behind() {
			s.Error("with no state, the archive passes for up to date")
		}
		s.ship(1)
		s.wantWhole()
	})
}

func TestEmptiedArchiveIsFilledOnlyOnRequest(t *testing.T) {
	s := newSite(t, t.TempDir(), false)
	s.dump()
	s.ship(2)
	check(t, os.RemoveAll(s.conf.Location))
	wantError(t, s.tryShip(), "no such directory")
	check(t, os.Mkdir(s.conf.Location, 0o700))
	wantError(t, s.tryShip(), "ctlfile archive add")
	if entries, _ := os.ReadDir(s.conf.Location); len(entries) > 0 {
		t.Errorf("the mount point was written to: %v", entries)
	}
	if lag := s.lag(); lag.Block != 0 || len(lag.Dumps) != 1 || lag.Failing.IsZero() {
		t.Errorf("lag: %+v", lag)
	}
	check(t, ClaimOne(t.Context(), s.db, s.c, s.conf))
	check(t, s.tryShip())
	s.wantWhole()
}

func TestFailureAtEveryWrite(t *testing.T) {
	defer func() { disk.Hook = nil }()
	for failAt, reached := 0, true; reached; failAt++ {
		s := newSite(t, t.TempDir(), false)
		s.ship(2)
		s.dump()
		s.rotate()
		count := 0
		disk.Hook = func(disk.Op) error {
			if count++; count > failAt {
				return syscall.EIO
			}
			return nil
		}
		err := s.tryShip()
		disk.Hook, reached = nil, count > failAt
		if _, readErr := contents(s.reader()); readErr != nil || !reached && err != nil {
			t.Fatalf("failing from write %d on: shipping: %v; reading: %v", failAt, err, readErr)
		}
		check(t, s.tryShip())
		s.wantWhole()
	}
}

func TestOneOwner(t *testing.T) {
	onBoth(t, func(s *site) {
		s.ship(1)
		heir := s.clone()
		heir.c.Owner = "second"
		heir.save()
		wantError(s.T, heir.tryShip(), "taken it over")
		check(s.T, Claim(s.Context(), heir.db, heir.c, "second"))
		heir.ship(1)

		s.commit("bobby")
		wantError(s.T, s.tryShip(), "a database of its own")
		if err := Claim(s.Context(), s.db, s.c, s.c.Owner); !errors.Is(err, ErrAhead) {
			s.Fatalf("the old owner's claim: %v", err)
		}
		heir.wantWhole()

		s.c.Database = trail.ID{2}
		wantError(s.T, ClaimOne(s.Context(), s.db, s.c, s.conf), "belongs to database")
	})
}

func TestCopiedControlDirectoryShipsNothing(t *testing.T) {
	onBoth(t, func(s *site) {
		s.ship(1)
		copied := s.clone()
		copied.c.Home = s.c.Home
		copied.commit("bobby")
		copied.dump()
		wantError(s.T, copied.tryShip(), "is a copy of the control directory")
		s.wantWhole()
	})
}

func TestKeyAsPeopleKeepIt(t *testing.T) {
	s := newSite(t, t.TempDir(), true)
	s.ship(1)
	key, err := os.ReadFile(s.identity)
	check(t, err)
	pasted := "\ufeff # from the safe\r\n\r\n  " + string(key) + " \r\n"
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String(pasted)
	check(t, err)
	for _, text := range []string{pasted, wide} {
		check(t, os.WriteFile(s.identity, []byte(text), 0o600))
		s.wantWhole()
	}
}

func TestClonedMachineCannotFork(t *testing.T) {
	onBoth(t, func(s *site) {
		s.ship(1)
		twin := s.clone()
		s.ship(1)
		for range 3 { // behind the archive, level with it, and past it
			if err := twin.tryShip(); !errors.Is(err, ErrAhead) {
				s.Fatalf("at serial %d: %v", twin.c.Head.Serial, err)
			}
			twin.commit("bobby")
		}
		s.wantWhole()
	})
}

func flip(t *testing.T, path string, at int) {
	data, err := os.ReadFile(path)
	check(t, err)
	data[(at+len(data))%len(data)] ^= 1
	check(t, os.WriteFile(path, data, 0o600))
}

func TestDamageIsNotShipped(t *testing.T) {
	onBoth(t, func(s *site) {
		s.ship(1)
		s.commit("alice")
		segment := filepath.Join(s.db.TrailDir(), s.segment)
		flip(s.T, segment, -1)
		if err := s.tryShip(); !errors.Is(err, record.ErrDamaged) || len(s.pieces()) != 1 {
			s.Fatalf("got %v, and %v", err, s.pieces())
		}
		flip(s.T, segment, -1)

		dump := filepath.Join(s.db.DumpDir(), s.dump())
		flip(s.T, dump, -1)
		if err := s.tryShip(); !errors.Is(err, record.ErrDamaged) || len(s.lag().Dumps) != 1 {
			s.Fatalf("got %v, and %+v", err, s.lag())
		}
		flip(s.T, dump, -1)
		check(s.T, s.tryShip())
		s.wantWhole()
	})
}

func TestShippingGoesOnPastAHole(t *testing.T) {
	s := newSite(t, t.TempDir(), false)
	s.ship(1)
	s.commit("alice")
	flip(t, filepath.Join(s.db.TrailDir(), s.segment), -1)
	s.rotate()
	s.commit("alice")
	s.dump()
	wantError(t, s.tryShip(), "ctlfile heal")
	c, err := s.reader().Control()
	check(t, err)
	if lag := s.lag(); c.Head != s.c.Head || lag.Serial != 1 || len(lag.Dumps) > 0 {
		t.Fatalf("the archive is at %+v, and its lag %+v", c.Head, lag)
	}
}

func TestDamageInAnArchiveIsFound(t *testing.T) {
	for _, encrypted := range []bool{false, true} {
		s := newSite(t, t.TempDir(), encrypted)
		s.ship(3)
		for _, p := range s.pieces() {
			path := filepath.Join(s.conf.Location, p.name)
			good, err := os.ReadFile(path)
			check(t, err)
			for at := 0; at < len(good); at += 7 {
				flip(t, path, at)
				_, flipped := contents(s.reader())
				check(t, os.WriteFile(path, good[:at], 0o600))
				_, cut := contents(s.reader())
				if !errors.Is(flipped, record.ErrDamaged) && !errors.Is(flipped, ErrNoKey) || !errors.Is(cut, record.ErrDamaged) {
					t.Fatalf("%s at %d: flipped: %v; cut: %v", p.name, at, flipped, cut)
				}
				check(t, os.WriteFile(path, good, 0o600))
			}
		}
	}
}

func TestPrunedObjectsStayPruned(t *testing.T) {
	onBoth(t, func(s *site) {
		old := s.dump()
		s.ship(2)
		s.rotate()
		start := s.c.Head.Block
		s.ship(3)
		s.dump()
		check(s.T, s.tryShip())
		check(s.T, s.reader().Prune(s.db, []string{old}, start))
		s.ship(1)

		check(s.T, os.Remove(filepath.Join(s.db.DumpDir(), old)))
		check(s.T, os.Remove(filepath.Join(s.db.TrailDir(), trail.SegmentName(1, 0))))
		s.wantWhole()
		if c, err := s.reader().Control(); err != nil || c.FirstBlock != start {
			s.Fatalf("got %+v, %v; want the trail to start at block %d", c, err, start)
		}
	})
}

func FuzzMarkers(f *testing.F) {
	f.Add(owner{3, trail.ID{1}.String(), digest("a"), digest("b")}.String() + sealedSuffix)
	f.Add(startName(12))
	f.Add(prunedMarker + "a.dump")
	f.Fuzz(func(t *testing.T, name string) {
		m := markers{pruned: map[string]string{}, leases: map[string]string{}}
		m.add(backend.Object{Name: name})
		name = strings.TrimSuffix(name, sealedSuffix)
		if len(m.owners) > 0 && m.owner().String() != name || len(m.starts) > 0 && startName(m.start) != name {
			t.Fatalf("%q was read as %+v", name, m)
		}
	})
}

func FuzzReadStamp(f *testing.F) {
	f.Add("age-encryption.org/v1\n-> X25519 a\nb\n-> afterlook-end 0123\n\n--- c\n")
	f.Add("--- c\n-> afterlook-end 0123\n")
	f.Fuzz(func(t *testing.T, header string) {
		stamp, err := readStamp(strings.NewReader(header))
		if before, _, _ := strings.Cut("\n"+header, "\n---"); err != nil || !strings.Contains(before, stamp) {
			t.Fatalf("got %q, %v", stamp, err)
		}
	})
}

func TestSegmentThatIsWholeAlreadyIsNotMergedAgain(t *testing.T) {
	local := &trail.Trail{Segments: []trail.Segment{{First: 1}, {First: 6}, {First: 9}}, Head: &trail.Position{Block: 9}}
	p := pass{local: local, start: 1, pieces: []piece{{first: 1, last: 6}, {first: 6, last: 8}, {first: 9, last: 9}}}
	if spans := p.merges(); len(spans) > 0 {
		t.Errorf("it would write %v, which is there", spans)
	}
}
