// Package upkeep dumps and prunes beside a follower, as the settings say.
//
// What is due follows from the catalogue alone, so a restart neither repeats nor
// skips a dump, and one that was made by hand counts too.
package upkeep

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/internal/admin/prune"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/dump/backup"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

const (
	// lookEvery is how often a change of the settings or the catalogue is looked for.
	lookEvery = 250 * time.Millisecond
	// retryAfter is the longest pause after a failure.
	retryAfter = 5 * time.Minute
	// stopTimeout is how long Run waits for a dump that is under way. One that is cut off leaves nothing but a scrap, which the next sweeps away.
	stopTimeout = 5 * time.Second
)

// Run dumps whenever full-dump-every or dump-every says so, and prunes after each dump
// if keep-dumps or keep-for is set. It returns once ctx ends. Failures are said, and tried again.
func Run(ctx context.Context, db *store.DB) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		k := keeper{db: db.Offline()}
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(lookEvery):
				k.step(time.Now())
			}
		}
	}()
	<-ctx.Done()
	select {
	case <-done:
	case <-time.After(stopTimeout):
		db.Say.Warn("a dump or prune was under way, and is left to the next follower")
	}
}

type keeper struct {
	db *store.DB

	control      *control.Control
	controlStamp string
	controlRead  time.Time
	newest       newest
	dumpsStamp   string

	// partial is the last dumps that left an area out. They count, or one lost file would have the rest dumped over and over.
	partial newest

	notBefore time.Time     // after a failure
	backoff   time.Duration // the last pause after a failure
	pruneOwed bool
}

// newest is when the latest dumps of the whole database were begun.
type newest struct {
	full, any time.Time
	serial    uint64 // of the latest of any kind
}

func (k *keeper) step(now time.Time) {
	if now.Before(k.notBefore) || k.refresh(now) != nil { // the follower reports what cannot be read
		return
	}
	s := k.control.Settings
	var err error
	n := newest{full: later(k.newest.full, k.partial.full), any: later(k.newest.any, k.partial.any), serial: k.newest.serial}
	if kind := due(k.control, n, now); kind != "" {
		err = k.dump(kind, now)
		k.pruneOwed = err == nil
	}
	if k.pruneOwed && err == nil {
		if s.KeepDumps > 0 || s.KeepFor > 0 {
			err = prune.Run(k.db, prune.Options{Out: io.Discard})
		}
		k.pruneOwed = err != nil
	}
	if err == nil {
		k.backoff = 0
		return
	}
	k.backoff = min(max(2*k.backoff, time.Second), retryAfter)
	if fault.StatusOf(err) != fault.Busy || k.backoff == retryAfter {
		k.db.Say.Warn("%v\ncapture goes on, and this will be tried again", err)
	}
	k.notBefore = time.Now().Add(k.backoff)
}

func later(a, b time.Time) time.Time { return slices.MaxFunc([]time.Time{a, b}, time.Time.Compare) }

func (k *keeper) dump(kind dump.Kind, now time.Time) error {
	before, _ := k.db.Dumps() // the dump itself reports a catalogue that cannot be read
	err := backup.Run(k.db, backup.Options{Kind: kind})
	k.control, k.dumpsStamp = nil, ""
	if err == nil {
		return nil
	}
	if after, _ := k.db.Dumps(); len(after) > len(before) {
		k.partial.any = now
		if kind == dump.Full {
			k.partial.full = now
		}
	}
	return fmt.Errorf("the scheduled %s dump: %w", kind, err)
}

// refresh reads again only what has changed, and a busy follower's control file only once a second.
func (k *keeper) refresh(now time.Time) (err error) {
	if stamp := disk.StampAt(k.db.Path("control")); k.control == nil || stamp != k.controlStamp && now.Sub(k.controlRead) >= time.Second {
		if k.control, err = k.db.ReadControl(); err != nil {
			return err
		}
		k.controlStamp, k.controlRead = stamp, now
	}
	if s := k.control.Settings; s.FullDumpEvery == 0 && s.DumpEvery == 0 {
		return nil
	}
	if stamp := disk.StampAt(k.db.DumpDir()); stamp != k.dumpsStamp {
		dumps, err := catalogue.List(k.db)
		if err != nil {
			return err
		}
		k.newest, k.dumpsStamp = newestOf(k.control, dumps), stamp
	}
	return nil
}

// newestOf goes by the area that has waited longest, so that a dump of one area does not put off those of the others.
// An area that is newer than every dump is in the trail whole, and joins the next.
func newestOf(c *control.Control, dumps catalogue.Catalogue) (n newest) {
	full, latest := map[string]*dump.Header{}, map[string]*dump.Header{}
	for _, e := range dumps {
		if e.Err != nil {
			continue
		}
		for _, a := range e.Header.Areas {
			latest[a.Name] = e.Header
			if e.Header.Kind == dump.Full {
				full[a.Name] = e.Header
			}
		}
	}
	oldest := func(of map[string]*dump.Header) *dump.Header {
		var held []*dump.Header
		for i := range c.Areas {
			a := &c.Areas[i]
			if h := of[a.Name]; a.Status == control.Up && h != nil && h.Serial >= a.Added {
				held = append(held, h)
			} else if a.Status == control.Up && a.Added == 0 {
				return &dump.Header{}
			}
		}
		if held == nil {
			return &dump.Header{}
		}
		return slices.MinFunc(held, func(a, b *dump.Header) int { return a.Created.Compare(b.Created) })
	}
	h := oldest(latest)
	return newest{full: oldest(full).Created, any: h.Created, serial: h.Serial}
}

// due returns the kind of dump to write now, or "".
func due(c *control.Control, n newest, now time.Time) dump.Kind {
	s := c.Settings
	if !slices.ContainsFunc(c.Areas, func(a control.Area) bool { return a.Status == control.Up }) {
		return ""
	}
	waited := now.Sub(n.any)
	switch {
	case s.FullDumpEvery > 0 && now.Sub(n.full) >= s.FullDumpEvery, s.DumpEvery > 0 && n.full.IsZero():
		return dump.Full
	// An increment with nothing in it only lengthens the chain, unless it keeps the dumps from going stale.
	case s.DumpEvery > 0 && waited >= s.DumpEvery && (c.Head.Serial > n.serial || waited >= s.MaxDumpAge/2):
		return dump.Incremental
	}
	return ""
}
