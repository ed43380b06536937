package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/progress"
	"afterlook/internal/store"
	"afterlook/internal/store/archive/backend"
	"afterlook/internal/store/catalogue"
)

// Ship brings every archive up to date. One that fails holds up no other.
func Ship(ctx context.Context, db *store.DB) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	return ShipTo(ctx, db, c.Archives)
}

// ShipTo is Ship for some of the database's archives.
func ShipTo(ctx context.Context, db *store.DB, archives []control.Archive) error {
	err := each(archives, func(conf control.Archive) error {
		s := newShipper(db, conf)
		err := s.shipAll(ctx)
		if s.untidy && (err == nil || errors.Is(err, record.ErrDamaged)) {
			s.tidy(ctx)
		}
		return about(conf, err)
	})
	switch {
	case isLost(err):
		return fmt.Errorf("%w\nthe work itself is done, but will not reach that archive", err)
	case err != nil:
		return fmt.Errorf("%w\nthe work itself is done and kept locally; once that is put right, ctlfile archive sync ships it", err)
	}
	return nil
}

// each works on archives side by side.
func each(archives []control.Archive, work func(control.Archive) error) error {
	var group sync.WaitGroup
	errs := make([]error, len(archives))
	for i, conf := range archives {
		group.Go(func() { errs[i] = work(conf) })
	}
	group.Wait()
	return errors.Join(errs...)
}

// shipper writes to one archive, from one goroutine.
type shipper struct {
	*place
	db    *store.DB
	lease *lease // only a follower has one
	// newest is the trail object that this shipper's last turn ended with, if that went well.
	newest piece
	// untidy is set if that turn saw something to merge.
	untidy bool
	// complained is set while merging fails, and that has been said.
	complained bool
}

func newShipper(db *store.DB, conf control.Archive) *shipper {
	return &shipper{place: &place{Archive: conf}, db: db}
}

// turn takes a turn in a lane.
func (s *shipper) turn(ctx context.Context, l lane, work func(*state) error) error {
	if err := disk.MkdirAll(s.db.Path(stateDir)); err != nil {
		return err
	}
	return l.turn(ctx, func(st *state) error {
		return s.connected(func() error { return work(st) })
	})
}

// connected runs work, which must start from a listing, and again if another write may have misled it.
func (s *shipper) connected(work func() error) (err error) {
	if s.objects == nil {
		if s.objects, err = backend.New(s.Archive); err != nil {
			return err
		}
	}
	// An object in the way is most likely our own, from a request whose answer was lost. One that is gone was merged or pruned.
	err = work()
	for try := 0; try < 3 && (errors.Is(err, fs.ErrExist) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, backend.ErrUnsettled)); try++ {
		err = work()
	}
	if err != nil {
		s.lease.revoke()
		s.objects = nil // so that a follower reads credentials that were renewed
	}
	return err
}

// own reads the markers and the control file, and refuses unless this control directory is the archive's owner.
func (s *shipper) own(ctx context.Context) (markers, *control.Control, error) {
	began := time.Now()
	m, err := s.listMarkers(ctx)
	if err != nil {
		return m, nil, err
	}
	c, err := s.ownAsListed(m)
	if err == nil {
		s.lease.renew(ctx, s.place, c, m, began)
	}
	return m, c, err
}

func (s *shipper) ownAsListed(m markers) (*control.Control, error) {
	c, err := s.db.Control()
	if err == nil {
		err = s.db.CheckOwner(c)
	}
	if err == nil {
		err = s.checkOwner(m, c)
	}
	return c, err
}

// shipAll lists the dumps first and sends them last, so that an archive never has one from beyond its trail.
func (s *shipper) shipAll(ctx context.Context) error {
	dumps, err := s.db.Dumps()
	if err != nil {
		return err
	}
	// After damage to the local trail, a new dump is the way on, so that stops none.
	if err = s.shipTrail(ctx); err != nil && !errors.Is(err, record.ErrDamaged) {
		return err
	}
	return errors.Join(err, s.turn(ctx, dumpLane(s.db, s.Archive), func(st *state) error { return s.sendDumps(ctx, st, dumps) }))
}

// surveyDumps lists the dumps there and here, and refuses unless the archive is ours.
func (s *shipper) surveyDumps(ctx context.Context) (stored []storedDump, local []store.File, m markers, err error) {
	if stored, err = s.listDumps(ctx); err == nil {
		m, _, err = s.own(ctx)
	}
	if err == nil {
		local, err = s.db.Dumps()
	}
	return stored, local, m, err
}

func (s *shipper) sendDumps(ctx context.Context, st *state, dumps []store.File) error {
	// The catalogue is listed again, so that what another process shipped meanwhile stays on record.
	stored, local, m, err := s.surveyDumps(ctx)
	if err != nil {
		return err
	}
	st.Dumps = nil
	for _, f := range local {
		if m.pruned[f.Name] != "" || slices.ContainsFunc(stored, func(d storedDump) bool { return d.dump == f.Name }) {
			st.Dumps = append(st.Dumps, f.Name)
		}
	}
	var damaged []error
	for _, f := range dumps {
		if slices.Contains(st.Dumps, f.Name) {
			continue
		}
		if err := checkDump(f); errors.Is(err, fs.ErrNotExist) {
			continue // pruned since it was listed
		} else if err != nil {
			damaged = append(damaged, err) // the later ones matter all the more
		} else if err := s.sendDump(ctx, f); err != nil {
			return err
		} else {
			st.Dumps = append(st.Dumps, f.Name)
		}
	}
	slices.Sort(st.Dumps)
	return errors.Join(damaged...)
}

// checking keeps the memory that a check takes from growing with the number of archives.
var checking sync.Mutex

// checkDump keeps damage out of the archive, where nothing would ever replace it.
func checkDump(f store.File) error {
	checking.Lock()
	defer checking.Unlock()
	err := catalogue.Load(f).Verify(nil)
	if catalogue.IsDamage(err) {
		return fmt.Errorf("%w; it was not shipped: mend it from another archive with ctlfile heal, or delete it and run dumpw", err)
	}
	return err
}

// terminal is held by the one upload that shows its progress.
var terminal sync.Mutex

func (s *shipper) sendDump(ctx context.Context, f store.File) error {
	in, err := f.Open()
	if err != nil {
		return err
	}
	defer in.Close()
	var bar *progress.Bar
	if terminal.TryLock() {
		defer terminal.Unlock()
		bar = progress.Start(s.db.Say, "shipping", f.Size)
		defer bar.Done()
	}
	return s.put(ctx, dumpFolder+"/"+f.Name, io.TeeReader(in, bar), f.Size, "")
}
