package archive

import (
	"context"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/archive/backend"
)

const (
	lookEvery    = time.Second // at the control file and the catalogue, for changes that no wake-up tells of
	recheckEvery = time.Minute // at a directory that seems to be up to date; a bucket would bill for it

	// mergeEvery is in shipments. At the usual interval, its listings renew the lease before that runs out.
	mergeEvery = 2 * mergeCount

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
	var senders []*sender
	var c *control.Control
	var stamp string
	for woken := true; ; {
		// With a thousand areas, reading the control file each second would be most of an idle follower's work.
		if now := disk.StampAt(db.Path("control")); woken || c == nil || now != stamp {
			stamp = now
			c, _ = db.ReadControl() // the writer reports one that is damaged
		}
		if c != nil {
			senders = slices.DeleteFunc(senders, func(k *sender) bool { return k.retire(c.Archives) })
			for _, conf := range c.Archives {
				if !slices.ContainsFunc(senders, func(k *sender) bool { return k.serves(conf) }) {
					senders = append(senders, startSender(ctx, &group, db, conf))
				}
			}
			for _, k := range senders {
				k.tell(c)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			woken = false
		case <-wake:
			woken = true
		}
	}
}

// sender keeps one archive up to date, with a goroutine for each lane.
type sender struct {
	conf         control.Archive
	stop         context.CancelFunc
	trail, dumps chan *control.Control
	failing      atomic.Int32 // lanes; an outage is announced once, not by each
	lost         atomic.Bool  // another machine has the archive, and that has been said
}

func startSender(ctx context.Context, group *sync.WaitGroup, db *store.DB, conf control.Archive) *sender {
	k := &sender{conf: conf, trail: make(chan *control.Control, 1), dumps: make(chan *control.Control, 1)}
	ctx, k.stop = context.WithCancel(ctx)
	commits, merger := newShipper(db, conf), newShipper(db, conf)
	commits.lease = newLease(conf)
	merger.lease = commits.lease
	turns, untidy := 0, make(chan struct{}, 1)
	ship := func(ctx context.Context) error {
		err := commits.shipCommits(ctx)
		if turns++; err == nil && (turns >= mergeEvery || commits.untidy) {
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
		defer commits.lease.release(ctx, conf)
		var seen string
		k.run(ctx, db.Say, k.trail, ship, trailBackoff, func(c *control.Control) bool {
			st, before := trailLane(db, conf).load(), seen
			seen = markersStamp(conf)
			return st.End.Block < c.Head.Block || st.Error != "" || seen != before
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

// markersStamp changes when a directory archive gets a new owner, so that an idle follower learns of it too. A bucket would bill for the look.
func markersStamp(conf control.Archive) string {
	if backend.IsBucket(conf.Location) {
		return ""
	}
	return disk.StampAt(filepath.Join(conf.Location, metaFolder))
}

func (k *sender) serves(conf control.Archive) bool { return reflect.DeepEqual(k.conf, conf) }

// retire stops the sender if its archive is not among these any more.
func (k *sender) retire(archives []control.Archive) bool {
	if slices.ContainsFunc(archives, k.serves) {
		return false
	}
	k.stop()
	return true
}

// tell replaces the news that each lane has yet to read.
func (k *sender) tell(c *control.Control) {
	for _, news := range []chan *control.Control{k.trail, k.dumps} {
		select {
		case <-news:
		default:
		}
		news <- c
	}
}

// run ships whenever it is due, at most once in each ship interval, and more slowly while it fails.
func (k *sender) run(ctx context.Context, report *say.Reporter, news <-chan *control.Control, ship func(context.Context) error,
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
		recheck := last.IsZero() || time.Since(last) >= recheckEvery && !backend.IsBucket(k.conf.Location)
		if backoff == 0 && !recheck && !due(c) {
			continue
		}
		last = time.Now()
		switch err := ship(ctx); {
		case ctx.Err() != nil:
			return
		case err != nil:
			first := backoff == 0 && k.failing.Add(1) == 1
			backoff = min(max(2*backoff, lookEvery/2), maxBackoff)
			if isLost(err) {
				backoff = recheckEvery
			}
			if isLost(err) && !k.lost.Swap(true) {
				report.Warn("%v\nSHIPPING HAS STOPPED: what is written on this machine no longer reaches that archive", about(k.conf, err))
			} else if first {
				report.Warn("%v\ncapture goes on, and shipping will be tried again", about(k.conf, err))
			}
		case backoff > 0:
			backoff = 0
			if k.failing.Add(-1) == 0 {
				k.lost.Store(false)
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
