package pages

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"

	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/position"
)

// Finish completes a replay that was interrupted in dir, if there was one. The caller holds [position.Lock].
func Finish(report *say.Reporter, f *position.File, dir string) error {
	return finish(f, Options{Say: report, Dir: dir})
}

func finish(f *position.File, o Options) error {
	var areas []*area
	for _, entry := range f.Areas {
		if entry.Pending != "" && among(o.Areas, entry.Name) {
			a, err := newArea(o, entry)
			if err != nil {
				return err
			}
			areas = append(areas, a)
		}
	}
	switch {
	case o.DryRun && len(areas) > 0:
		return fmt.Errorf("an applylog was interrupted in %s, and a dry run cannot finish its work; run that command again first", o.Dir)
	case o.DryRun:
		return nil
	case len(areas) > 0:
		return resume(o.Say, f, o.Dir, areas)
	}
	disk.Sweep(o.Dir)
	if _, err := os.Lstat(logPath(o.Dir)); err != nil {
		return nil //nolint:nilerr // there is nothing to clear away
	}
	// The position file that stopped depending on the log may not have reached the disk.
	if err := disk.SyncDir(o.Dir); err != nil {
		return err
	}
	return disk.Remove(logPath(o.Dir))
}

func resume(report *say.Reporter, f *position.File, dir string, areas []*area) error {
	lost := func(err error) error {
		return fault.Damagedf("an applylog was interrupted in %s, and cannot be finished: %w; %s", dir, err, areas[0].restoreAgain())
	}
	file, err := os.Open(logPath(dir))
	if err != nil {
		return lost(err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	log, err := OpenRedoLog(io.NewSectionReader(file, 0, info.Size()))
	if err != nil {
		return lost(err)
	}
	defer release(areas)
	if err := checkUnused(areas); err != nil {
		return err
	}
	for _, a := range areas {
		a.edits = log.Edits(a.Name)
		if err := a.proveResumed(); err != nil {
			return err
		}
	}
	// The promise may have been renamed into place and not yet have reached the disk.
	if err := disk.SyncDir(dir); err != nil {
		return err
	}
	if err := writePending(f, dir, areas); err != nil {
		return err
	}
	report.Info("finished the interrupted work in %s, up to serial %d", dir, areas[0].Serial)
	return nil
}

// proveResumed shows that the edits lead from whatever the interruption left to the promised state.
func (a *area) proveResumed() error {
	_, err := os.Lstat(a.path)
	if a.fresh = errors.Is(err, fs.ErrNotExist); !a.fresh {
		if err := a.hold(); err != nil {
			return err
		}
	}
	defer a.closeBase()
	if err := errors.Join(a.checkSidecars(), a.openBase()); err != nil {
		return err
	}
	found, err := record.StateOf(io.NewSectionReader(a.base, 0, math.MaxInt64))
	if err != nil {
		return err
	}
	change, err := a.edits.SumChange(a.base)
	if err == nil && found.Sum+change != a.Sum {
		return fault.Damagedf("an applylog was interrupted in %s, and the file or its redo log has changed since; %s", a.label, a.restoreAgain())
	}
	return err
}
