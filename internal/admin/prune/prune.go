// Package prune removes the dumps and segments that no kept point needs.
package prune

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"time"

	"afterlook/formats/trail"
	"afterlook/internal/admin/verify"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/rowindex"
)

// readerPatience is how long to wait for those who are reading the dumps or the trail.
const readerPatience = 5 * time.Second

// Options say what to prune.
type Options struct {
	// Policy, if it is zero, is taken from the database's settings.
	Policy
	// Archive, unless it is nil, is pruned in place of the database's own store.
	Archive *archive.Reader
	DryRun  bool
	// Out gets the name of each file that goes.
	Out io.Writer
}

type pruner struct {
	Options
	db  *store.DB
	src store.Source
	now time.Time
}

// Run verifies what the policy keeps, and then removes the rest.
func Run(db *store.DB, o Options) error { return run(db, o, time.Now()) }

func run(db *store.DB, o Options, now time.Time) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	if o.Policy == (Policy{}) {
		o.Policy = Policy{c.Settings.KeepDumps, c.Settings.KeepFor}
	}
	if o.Policy == (Policy{}) {
		return fault.Usagef("say what to keep, with --keep-dumps N or --keep-for AGE, or once for all with ctlfile set keep-dumps N")
	}
	if err := db.CheckOwner(c); err != nil {
		return err
	}
	r := pruner{Options: o, db: db, src: db, now: now}
	if o.Archive != nil {
		if _, err := archive.Find(c, o.Archive.Location); err != nil {
			return err
		}
		r.src = o.Archive
	}
	p, err := r.verifiedPlan()
	if err != nil {
		return err
	}
	if o.DryRun || len(p.dumps(false))+len(p.segments()) == 0 {
		r.report(p)
		return nil
	}
	return r.carryOut(p)
}

func (r pruner) plan() (*plan, error) {
	h, err := verify.Load(r.src)
	if err != nil {
		return nil, err
	}
	return newPlan(r.db, h, r.Archive == nil, r.Policy, r.now)
}

// verifiedPlan shares the history with its other readers, so that a restore need not wait for the long check.
func (r pruner) verifiedPlan() (*plan, error) {
	lock, err := catalogue.Hold(r.src)
	if err != nil {
		return nil, err
	}
	defer lock.Release()
	p, err := r.plan()
	if err == nil {
		err = verify.Part(r.db.Say, r.src, p.stays(), p.since)
	} else if _, ok := errors.AsType[*trail.Damage](err); ok {
		err = fmt.Errorf("%w; run ctlfile verify", err)
	}
	if err != nil {
		return nil, fmt.Errorf("nothing was pruned: %w", err)
	}
	return p, nil
}

func (r pruner) carryOut(p *plan) error {
	lock, err := disk.TakeLock(r.db.Path(store.HistoryLock), disk.Exclusive, readerPatience)
	if err != nil {
		return fault.IfLocked(err, "nothing was pruned: another command, such as a restore, is reading the dumps or the trail; try again when it has finished")
	}
	defer lock.Release()
	if now, err := r.plan(); err != nil {
		return err
	} else if !now.allows(p) {
		return fault.Busyf("nothing was pruned: a dump or a restore that began meanwhile needs more of the history; try again")
	}
	if r.Archive != nil {
		if err := r.pruneArchive(p); err != nil {
			return err
		}
	}
	return writer.With(r.db, func(s *writer.Session) error {
		defer lock.Release() // before the session ships, which can take long
		where := "the store"
		if r.Archive != nil {
			where = r.Archive.Location
		} else if err := r.pruneStore(s, p); err != nil {
			return err
		}
		return s.LogEvent("prune", where+": "+r.report(p))
	})
}

// pruneStore works in an order that leaves a sound history wherever it is interrupted.
func (r pruner) pruneStore(s *writer.Session, p *plan) error {
	if names := p.prunedDumps(); len(names) > 0 {
		if err := s.Edit(writer.Edit{PrunedDumps: names}); err != nil {
			return err
		}
	}
	for _, e := range slices.Backward(p.dumps(false)) { // an increment goes before its base
		if err := remove(e.Path); err != nil {
			return err
		}
	}
	rotate, err := p.cutsLastSegment()
	if err == nil && rotate {
		err = s.Edit(writer.Edit{Rotate: true})
	}
	if err == nil && p.start > max(p.Control.FirstBlock, 1) {
		err = s.Edit(writer.Edit{FirstBlock: p.start})
	}
	if err != nil {
		return err
	}
	if err := cutStore(r.db, p.start); err != nil {
		return err
	}
	return rowindex.Prune(r.db)
}

func remove(path string) error {
	if err := disk.Remove(path); err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(path))
}

func (r pruner) pruneArchive(p *plan) error {
	var names []string
	for _, e := range p.dumps(false) {
		names = append(names, e.Name)
	}
	rotate, err := p.cutsLastSegment()
	if err == nil && rotate {
		err = writer.With(r.db, func(s *writer.Session) error { return s.Edit(writer.Edit{Rotate: true}) })
		if err == nil {
			err = archive.Ship(context.Background(), r.db) // a follower may not have got to it yet
		}
	}
	if err != nil {
		return err
	}
	return r.Archive.Prune(r.db, names, p.start)
}

// report lists what goes, and returns the line that sums it up.
func (r pruner) report(p *plan) string {
	size := -p.copied
	dumps, segments := p.dumps(false), p.segments()
	for _, e := range dumps {
		size += e.Size
		fmt.Fprintln(r.Out, say.Escape(e.Path))
	}
	for _, s := range segments {
		size += s.Size
		fmt.Fprintln(r.Out, say.Escape(s.Name))
	}
	for _, why := range p.held {
		r.db.Say.Info("%s", why)
	}
	done := fmt.Sprintf("%s and %s, %s", say.Count(len(dumps), "dump"), say.Count(len(segments), "segment"), say.Bytes(size))
	switch {
	case len(dumps)+len(segments) == 0:
		done = "nothing to remove"
	case r.DryRun:
		done = "would remove " + done
	default:
		done = "removed " + done
	}
	done += fmt.Sprintf("; keeping %s and the trail after serial %d", say.Count(len(p.Dumps)-len(dumps), "dump"), p.since)
	r.db.Say.Info("%s", done)
	if r.Archive == nil && len(dumps)+len(segments) > 0 {
		for _, a := range p.Control.Archives {
			r.db.Say.Info("the archive keeps its copy until you run: ctlfile prune --archive %s", say.Word(a.Location))
		}
	}
	return done
}
