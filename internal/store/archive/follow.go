package archive

import (
	"context"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

const (
	lookEvery    = time.Second // at the control file and the catalogue, for changes that no wake-up tells of
	recheckEvery = time.Minute // at an archive that seems to be up to date

	// The longest pauses between tries. A try at a dump reads all of it.
	trailBackoff = 8 * time.Second
	dumpBackoff  = time.Minute
)

// Follow ships to every archive until ctx ends, and returns once its uploads have stopped.
// Wake says that the head has moved. Failures are said, recorded for status, and tried again.
func Follow(ctx context.Context, db *store.DB, wake <-chan struct{}) {
	var group sync.WaitGroup
	defer group.Wait()
	tick := time.NewTicker(lookEvery)
	defer tick.Stop()
	var couriers []*courier
	for {
		if c, err := db.ReadControl(); err == nil {
			couriers = slices.DeleteFunc(couriers, func(k *courier) bool { return k.retire(c.Archives) })
			for _, conf := range c.Archives {
				if !slices.ContainsFunc(couriers, func(k *courier) bool { return k.serves(conf) }) {
					couriers = append(couriers, startCourier(ctx, &group, db, conf))
				}
			}
			for _, k := range couriers {
				k.tell(c)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-wake:
		}
	}
}

// courier keeps one archive up to date, with a goroutine for each lane.
type courier struct {
	conf         control.Archive
	stop         context.CancelFunc
	trail, dumps chan *control.Control
	failing      atomic.Int32 // lanes; an outage is announced once, not by each
}

func startCourier(ctx context.Context, group *sync.WaitGroup, db *store.DB, conf control.Archive) *courier {
	k := &courier{conf: conf, trail: make(chan *control.Control, 1), dumps: make(chan *control.Control, 1)}
	ctx, k.stop = context.WithCancel(ctx)
	commits, merger := newShipper(db, conf), newShipper(db, conf)
	turns, untidy := 0, make(chan struct{}, 1)
	ship := func(ctx context.Context) error {
		err := commits.shipCommits(ctx)
		if turns++; err == nil && (turns >= mergeCount || commits.untidy) {
			turns = 0
			select {
			case untidy <- struct{}{}:
			default:
			}
		}
		return err
	}
	group.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-untidy:
				merger.tidy(ctx)
			}
		}
	})
	group.Go(func() {
		k.run(ctx, db.Say, k.trail, ship, trailBackoff, func(c *control.Control) bool {
			st := trailLane(db, conf).load()
			return st.End.Block < c.Head.Block || st.Error != ""
		})
	})
	group.Go(func() {
		k.run(ctx, db.Say, k.dumps, newShipper(db, conf).shipAll, dumpBackoff, func(c *control.Control) bool {
			dumps, _ := db.Dumps() // the periodic pass reports an unreadable catalogue
			return len(lagOf(db, c, conf, dumps).Dumps) > 0 || dumpLane(db, conf).load().Error != ""
		})
	})
	return k
}

func (k *courier) serves(conf control.Archive) bool { return reflect.DeepEqual(k.conf, conf) }

// retire stops the courier if its archive is not among these any more.
func (k *courier) retire(archives []control.Archive) bool {
	if slices.ContainsFunc(archives, k.serves) {
		return false
	}
	k.stop()
	return true
}

// tell replaces the news that each lane has yet to read.
func (k *courier) tell(c *control.Control) {
	for _, news := range []chan *control.Control{k.trail, k.dumps} {
		select {
		case <-news:
		default:
		}
		news <- c
	}
}

// run ships whenever it is due, at most once in each ship interval, and more slowly while it fails.
func (k *courier) run(ctx context.Context, report *say.Reporter, news <-chan *control.Control, ship func(context.Context) error,
	maxBackoff time.Duration, due func(*control.Control) bool) {
	var last time.Time
	var backoff time.Duration
	for {
		var c *control.Control
		select {
		case <-ctx.Done():
			return
		case c = <-news:
		}
		if backoff == 0 && time.Since(last) < recheckEvery && !due(c) {
			continue
		}
		last = time.Now()
		switch err := ship(ctx); {
		case ctx.Err() != nil:
			return
		case err != nil:
			if backoff == 0 && k.failing.Add(1) == 1 {
				report.Warn("%v\ncapture goes on, and shipping will be tried again", about(k.conf, err))
			}
			backoff = min(max(2*backoff, lookEvery/2), maxBackoff)
		case backoff > 0:
			backoff = 0
			if k.failing.Add(-1) == 0 {
				report.Warn("archive %s has caught up", k.conf.Location)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(max(backoff, c.Settings.ShipInterval-time.Since(last))):
		}
	}
}
