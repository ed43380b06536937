// Package apply is applylog: it makes a stream's changes in a restored copy or in live areas, or takes them back.
//
// A stream that fits goes by pages, through package pages. Any other goes by
// rows, as a job: the stream is read to its end, every area is changed
// tentatively, an intent is recorded, and only then is the first one committed.
// A job may be tried first and committed in slices (slices.go), and a large undo
// of a live database's newest transactions, or one that SQL cannot make, puts their pages back (rewind.go).
package apply

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/apply/pages"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
	"afterlook/internal/stream"
)

// Options are applylog's flags.
type Options struct {
	// To is a copy's directory. Without it, the work is on the database at Root, or the nearest one.
	Root, To   string
	As         string
	OnConflict tally.Policy

	Undo, Rows, Again, DryRun, AllowShared, All bool
	// KeepLater and Fill are as they were typed. A job adds the setting keep-later to the first.
	KeepLater, Fill []string
	// SQL makes a dry run write a script for the application to run, in place of the list of changes.
	SQL bool
	// MaxLock, unless it is 0, is the longest to hold a write lock. The changes are then committed in slices.
	MaxLock time.Duration
	// Preview is where a dry run lists the changes.
	Preview io.Writer
}

// Run applies the stream on in, or undoes it.
func Run(report *say.Reporter, in io.Reader, o Options) error {
	t, err := openTarget(report, o)
	if err != nil {
		return err
	}
	return t.close(newJob(t, o).read(in))
}

// Resume completes an apply that was interrupted, if there is one.
func Resume(report *say.Reporter, o Options) error {
	t, err := openTarget(report, o)
	if err != nil {
		return err
	}
	if err := t.lock(); err != nil {
		return t.close(err)
	}
	finished, err := newJob(t, o).resume()
	if err == nil && finished == nil {
		report.Info("no apply is left to complete")
	}
	return t.close(err)
}

// Undo takes back, all or none, the transactions of the database's own trail
// that feed passes to add. It is for a tool that has a session open already.
func Undo(db *store.DB, session *writer.Session, feed func(add func(record.Raw) error) error) error {
	t, err := newLive(db, session)
	if err != nil {
		return err
	}
	j := newJob(t, Options{Undo: true, OnConflict: tally.Stop})
	j.script = script.New(&record.Header{Source: record.FromTrail, Pages: true, Rows: true, Selective: true})
	defer j.script.Close()
	defer j.pages.units.Reset()
	j.keepPages()
	if err := feed(j.script.Add); err != nil {
		return err
	}
	return t.close(j.byRows())
}

// Complete is Resume for a tool that has a session open already. It is silent if there is nothing to do.
func Complete(db *store.DB, session *writer.Session) error {
	t, err := newLive(db, session)
	if err != nil {
		return err
	}
	return newJob(t, Options{}).resumeFirst()
}

// read makes the changes of the stream on in.
func (j *job) read(in io.Reader) error {
	r, err := record.NewReader(in)
	if err != nil {
		return err
	}
	if r.Header != nil && r.Header.Follow {
		stream.AwaitProducer()
	}
	err = j.apply(r)
	if broken, ok := errors.AsType[*stream.Broken](err); ok && !j.Undo {
		return j.adviseOnDamage(r.Header, broken)
	}
	return err
}

// adviseOnDamage adds to the error of a replay the command that gets all that came before the fault.
func (j *job) adviseOnDamage(h *record.Header, broken *stream.Broken) error {
	if h == nil || h.Source != record.FromTrail || h.Follow || h.Reverse {
		return broken
	}
	var at uint64
	if f, err := position.Load(j.dir); err == nil {
		at = f.Since()
	}
	source, what := fmt.Sprintf("auditcat --until %d", broken.Whole), "to get all that comes before that"
	if at > broken.Whole {
		source, what = "auditcat --for "+say.Word(j.dir), fmt.Sprintf("the files need only what comes after serial %d; to get that", at)
	} else if h.Since > 0 && h.Bounded {
		source = fmt.Sprintf("auditcat --since %d --until %d", h.Since, broken.Whole)
	}
	if len(h.Filters) > 0 || j.Rows || j.Again || j.DryRun || j.OnConflict != tally.Stop {
		return fmt.Errorf("%w\nnothing changed; it breaks off after serial %d; %s, start the same pipeline with: %s", broken, broken.Whole, what, source)
	}
	return fmt.Errorf("%w\nnothing changed; it breaks off after serial %d; %s, run: %s | %s", broken, broken.Whole, what, source, j.command)
}

func (j *job) apply(r *record.Reader) error {
	if pages.Fits(r.Header) && !j.Rows && !j.Again {
		if done, err := j.byPages(j, r); done || err != nil {
			return err
		}
	}
	if err := j.checkHeader(r.Header); err != nil {
		return err
	}
	j.script = script.New(r.Header)
	defer j.script.Close()
	defer j.pages.units.Reset()
	j.json = r.JSON() || j.script.Header.Probe != 0
	j.keepPages()
	if err := j.script.Read(r); err != nil {
		return err
	}
	return j.byRows()
}

// checkHeader refuses what cannot go by rows, before the stream is read.
func (j *job) checkHeader(h *record.Header) error {
	switch {
	case h == nil:
		return nil
	case h.Database != "" && h.Database != j.database.String():
		return fault.Damagedf("the stream is from database %s, but %s belongs to database %s; nothing changed; "+
			"run auditcat in the right database, or name another target with -C ROOT or --to DIR", h.Database, j.dir, j.database)
	case h.Follow:
		return fault.Usagef("an apply by rows reads its stream to the end first, and one from auditcat --follow has none; " +
			"leave out --follow, or feed a restored copy the unfiltered stream")
	case j.Undo && !j.All && j.To == "" && h.Source != "" && h.Source != record.FromWAL && !h.Selective && !h.Bounded && h.Areas == nil:
		return fault.Usagef("this would undo everything that the %s holds; choose with auditfilter or auditcat --since, or add --all if you mean it", h.Source)
	}
	return nil
}

func (j *job) byRows() error {
	if err := j.lock(); err != nil {
		return err
	}
	finished, err := j.earlier().resume()
	if err != nil {
		return errors.Join(err, errors.New("the new stream was not applied"))
	}
	if finished != nil && finished.Digest == j.script.Digest() && finished.Undo == j.Undo {
		j.say.Info("that was this same stream, so there is no more to do")
		return nil
	}
	return j.run()
}

// covers reports whether a stream would hold an area's transactions.
func covers(h *record.Header, area string) bool {
	return h.Areas == nil || slices.Contains(h.Areas, area)
}
