// Package apply is applylog: it makes a stream's changes in a restored copy or in live areas, or takes them back.
//
// A stream that fits goes by pages, through package pages. Any other goes by
// rows, as a job: the stream is read to its end, every area is changed
// tentatively, an intent is recorded, and only then is the first one committed.
package apply

import (
	"errors"
	"io"

	"afterlook/formats/record"
	"afterlook/internal/apply/pages"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
	"afterlook/internal/stream"
)

// Options are applylog's flags.
type Options struct {
	// To is a copy's directory. Without it, the work is on the database at Root, or the nearest one.
	Root, To   string
	As         string
	OnConflict tally.Policy

	Undo, Rows, Again, DryRun, AllowShared, All bool
	// Preview is where a dry run lists the changes.
	Preview io.Writer
}

// Run applies the stream on in, or undoes it.
func Run(report *say.Reporter, in io.Reader, o Options) error {
	t, err := openTarget(report, o)
	if err != nil {
		return err
	}
	return t.close(t.run(in, o))
}

func (t *target) run(in io.Reader, o Options) error {
	r, err := record.NewReader(in)
	if err != nil {
		return err
	}
	if r.Header != nil && r.Header.Follow {
		stream.AwaitProducer()
	}
	if pages.Fits(r.Header) && !o.Rows && !o.Again {
		if done, err := t.byPages(r, o); done || err != nil {
			return err
		}
	}
	if err := t.checkHeader(r.Header, o); err != nil {
		return err
	}
	s := script.New(t.say, r.Header)
	defer s.Close()
	if err := s.Read(r); err != nil {
		return err
	}
	return t.byRows(&job{Options: o, target: t, script: s, json: r.JSON() || s.Header.Probe != 0})
}

// checkHeader refuses what cannot go by rows, before the stream is read.
func (t *target) checkHeader(h *record.Header, o Options) error {
	switch {
	case h == nil:
		return nil
	case h.Database != "" && h.Database != t.database.String():
		return fault.Damagedf("the stream is from database %s, but %s belongs to database %s; nothing changed; "+
			"run auditcat in the right database, or name another target with -C ROOT or --to DIR", h.Database, t.dir, t.database)
	case h.Follow:
		return fault.Usagef("an apply by rows reads its stream to the end first, and one from auditcat --follow has none; " +
			"leave out --follow, or feed a restored copy the unfiltered stream")
	case o.Undo && !o.All && t.db != nil && h.Source != "" && h.Source != record.FromWAL && !h.Selective && !h.Bounded && h.Areas == nil:
		return fault.Usagef("this would undo everything that the %s holds; choose with auditfilter or auditcat --since, or add --all if you mean it", h.Source)
	}
	return nil
}

func (t *target) byRows(j *job) error {
	if err := t.lock(); err != nil {
		return err
	}
	finished, err := t.resume(Options{OnConflict: tally.Stop, DryRun: j.DryRun})
	if err != nil {
		return errors.Join(err, errors.New("the new stream was not applied"))
	}
	if finished != nil && finished.Digest == j.script.Digest() && finished.Undo == j.Undo {
		t.say.Info("that was this same stream, so there is no more to do")
		return nil
	}
	return j.run()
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
	finished, err := t.resume(o)
	if err == nil && finished == nil {
		report.Info("no apply is left to complete")
	}
	return t.close(err)
}
