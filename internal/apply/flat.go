package apply

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/tally"
	"afterlook/internal/flatfile"
)

// flatEditor changes a plain file or a record file by writing its replacement beside it.
// Such files have no locks, so it checks up to the last moment that no one else has written.
type flatEditor struct {
	area          *areaJob
	counts        tally.Tally
	found         fs.FileInfo
	before, after record.State
	staged        *disk.Staged
	preview       scratch.Tape // the changed rows, in a dry run
	promised      step         // by the interrupted job that this completes
}

// Package flatfile checks the records as it makes them.
func (e *flatEditor) checkBegin(*record.Record) error  { return nil }
func (e *flatEditor) checkRecord(*record.Record) error { return nil }

func (e *flatEditor) keyed() bool { return len(e.area.Key) > 0 }

// retry takes the changes as the stream had them.
func (e *flatEditor) retry(in *intent, s step, opposite bool) {
	e.area.invert = opposite != in.Undo
	if !opposite && e.fingerprint() == s.Before {
		e.area.policy, e.promised = in.Policy, s // which gave the promised result from these same bytes
	}
}

func (e *flatEditor) prepare() error {
	a := e.area
	f, err := os.Open(a.path)
	if err != nil {
		return err
	}
	defer f.Close()
	if e.found, err = f.Stat(); err != nil {
		return err
	}
	var failed error
	options := flatfile.Options{Undo: a.invert, OnConflict: a.policy, KeepLater: a.job.KeepLater,
		Conflict: func(c *flatfile.Conflict) { failed = errors.Join(failed, e.conflict(c)) }}
	options.Applied = e.applied
	if a.history != nil {
		options.Reused = e.reused
	}
	if err := a.scan(); err != nil {
		return err
	}
	old := io.NewSectionReader(f, 0, e.found.Size())
	p := flatfile.NewPatcher(a.job.say, a.Spec, old, options)
	defer p.Close()
	if err := e.feed(p.Add); err != nil {
		return err
	}
	result, err := p.Finish()
	if err = errors.Join(err, failed); err != nil {
		return err
	}
	e.counts.Applied, e.counts.Conflicts = result.Applied, result.Conflicts
	if a.policy == tally.Force { // under Skip, the report counts every conflict as skipped
		e.counts.Skipped = result.Skipped
	}
	if !result.Changed || a.job.DryRun {
		return nil
	}
	return e.stage(old, p.Reader())
}

func (e *flatEditor) feed(add func(*record.Record) error) error {
	return e.area.each(func(t *script.Transaction) error {
		return t.Each(false, func(rec *record.Record) error {
			// Rows that came as JSON may have been edited, and the pages would override the edits.
			if rec.Type == record.TypePage && e.area.job.json && t.HasRows {
				return nil
			}
			return add(rec)
		})
	})
}

func (e *flatEditor) conflict(c *flatfile.Conflict) error {
	if c.Firm {
		e.counts.Firm++
	}
	e.counts.Stamps.Add(c.Stamps...)
	return e.counts.Report(tally.Conflict{Area: e.area.Name, Serial: c.Serial, Text: c.String(), Cause: tally.Cause{Key: c.Key, Column: c.Column}})
}

// reused lets the same record pass in a file that was written anew, which deletes and reuses all of its keys.
func (e *flatEditor) reused(rec *record.Record, alike bool) (string, error) {
	fate, err := e.area.history.Fate(rec.Serial, "", rec.Key)
	if alike && fate.Rewritten {
		return "", err
	}
	return fate.Reuse(), err
}

func (e *flatEditor) applied(rec *record.Record) error {
	if rec.Op == record.Insert {
		if err := e.area.history.Returned("", rec.Key); err != nil {
			return err
		}
	}
	if !e.area.job.DryRun {
		return nil
	}
	shown := *rec
	shown.Type, shown.Area = record.TypeRow, e.area.Name
	return e.preview.Add(0, &shown)
}

func (e *flatEditor) stage(old, replacement *io.SectionReader) (err error) {
	if e.before, err = record.StateOf(io.NewSectionReader(old, 0, old.Size())); err != nil {
		return err
	}
	disk.Sweep(filepath.Dir(e.area.path))
	if e.staged, err = disk.Stage(e.area.path); err != nil {
		return fmt.Errorf("%s: %w; nothing changed", e.area.Name, err)
	}
	if e.after, err = record.StateOf(io.TeeReader(replacement, e.staged)); err != nil {
		return err
	}
	if stateText(e.before) == e.promised.Before && stateText(e.after) != e.promised.After {
		return fmt.Errorf("%s would not come out as it was to, so it is left as it is", e.area.Name)
	}
	if err := disk.SetAccess(e.staged.OS(), disk.AccessOf(e.found)); err != nil {
		e.area.job.say.Warn("%s: its replacement cannot be given the same owner: %v", e.area.Name, err)
	}
	return e.staged.Sync()
}

func (e *flatEditor) hasLock() bool             { return false }
func (e *flatEditor) wait(time.Duration) error  { return nil }
func (e *flatEditor) flush(time.Duration) error { return nil }

// lock refuses a file that a process is writing: that process would go on writing to the old one.
func (e *flatEditor) lock() error {
	if e.staged == nil {
		return nil
	}
	if writers := inuse.Writers(e.area.path); len(writers) > 0 {
		return fault.Busyf("%s has it open for writing; try again when that has closed it", writers[0])
	}
	return nil
}

func (e *flatEditor) change() error { return nil }

func (e *flatEditor) tally() *tally.Tally { return &e.counts }

func (e *flatEditor) changed() bool { return e.staged != nil }

func (e *flatEditor) list(out io.Writer) error {
	if n := e.counts.Applied.Total(); e.area.Kind == record.File && n > 0 {
		_, err := fmt.Fprintf(out, "%s: %s to its bytes\n", say.Escape(e.area.Name), say.Count(n, "change"))
		return err
	}
	return listRecords(out, &e.preview)
}

func (e *flatEditor) fingerprint() string { return stateText(stateOf(e.area.path)) }

func (e *flatEditor) checkUnchanged() error {
	if disk.StampAt(e.area.path) != disk.Stamp(e.found) {
		return fault.Busyf("%s was written to meanwhile; try again when it is at rest", e.area.Name)
	}
	return nil
}

func stateText(s record.State) string { return fmt.Sprintf("%d:%s", s.Size, s.Sum) }

func (e *flatEditor) describe(s *step) error {
	s.Before, s.After = stateText(e.before), stateText(e.after)
	return e.checkUnchanged()
}

func (e *flatEditor) save(w *record.Writer) error { return e.feed(w.Write) }

func (e *flatEditor) commit() (bool, error) {
	if err := e.checkUnchanged(); err != nil {
		return false, err
	}
	return true, e.staged.Commit()
}

func (e *flatEditor) unlock() {}

func (e *flatEditor) close() {
	e.counts.Reset()
	e.preview.Reset()
	if e.staged != nil {
		e.staged.Discard()
	}
	e.staged = nil
}
