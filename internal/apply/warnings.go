package apply

import (
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/tally"
)

// review points out where an undo of the database's own history would do less, or more, than it seems to say.
func (t *liveTarget) review(j *job) error {
	if !j.own || !j.Undo {
		return nil
	}
	t.warnOfLaterWork(j.script)
	for _, a := range j.areas {
		if err := t.refuseSecondUndo(a); err != nil {
			return err
		}
	}
	tr, err := t.trail()
	if err != nil {
		return err
	}
	return j.warnOfPrunedRun(tr)
}

// warnOfRestoredWork is for "all but bob's", which cannot take out what the dump already held.
func (j *job) warnOfRestoredWork() {
	h := &j.script.Header
	if !j.own || j.Undo || j.position == nil || !h.Inverted && !slices.Contains(h.Filters, "--invert") {
		return
	}
	newest := h.Since
	for _, at := range j.position.Areas {
		newest = max(newest, at.Serial)
	}
	if partOf(h) == "" && uint64(j.held) == newest-h.Since { // the filter left out none of those
		return
	}
	for _, at := range j.position.Areas {
		if _, _, live := j.area(at.Name); !live && at.Serial > h.Since && covers(h, at.Name) {
			j.say.Warn("%s already holds everything up to serial %d, whatever the filter left out; to be without work from before then, "+
				"restore with dumpr --until an earlier point, or undo that work", at.Name, at.Serial)
		}
	}
}

// checkNetFits refuses a net change for a copy that is past its start: a row that changed and changed back would stay as it was between.
func (j *job) checkNetFits() error {
	h := &j.script.Header
	if h.Net == 0 || !j.own || j.Undo || j.position == nil {
		return nil
	}
	for _, at := range j.position.Areas {
		if _, _, live := j.area(at.Name); !live && h.Net <= at.Serial && at.Serial < j.script.End && covers(h, at.Name) {
			return fault.Damagedf("%s is at serial %d, but the net change starts with serial %d; nothing changed; take it from there, with auditcat --since %[2]d",
				at.Name, at.Serial, h.Net)
		}
	}
	return nil
}

// warnOfLaterWork is for "everything since", which lacks what was not yet logged when auditcat ran.
func (t *liveTarget) warnOfLaterWork(s *script.Script) {
	h := &s.Header
	if h.Source != record.FromTrail || h.Selective || h.Until != nil {
		return
	}
	var names []string
	for _, a := range t.control.Areas {
		if a.Status == control.Up && covers(h, a.Name) {
			names = append(names, a.Name)
		}
	}
	_ = t.sync(names) // an area that fails is reported if the job needs it
	if t.head() > s.End {
		t.say.Warn("the stream ends at serial %d, and lacks later changes, now logged up to serial %d; to take those back too, run the same pipeline again",
			s.End, t.head())
	}
}

// warnOfPrunedRun is for a run whose first transactions are gone from the trail.
func (j *job) warnOfPrunedRun(t *trail.Trail) error {
	if j.oldestRun == 0 || !j.script.Header.Selective {
		return nil
	}
	start, err := t.Start()
	if err != nil || start.PrevSerial == 0 || j.script.Header.Since != start.PrevSerial {
		return err
	}
	started := false
	err = t.Events(func(rec *record.Record) error {
		if started = rec.Type == record.TypeRun && rec.Op == record.Start && rec.Run == j.oldestRun; started {
			return trail.Stop
		}
		return nil
	})
	if err == nil && !started {
		j.say.Warn("run %d began in the part of the trail that is pruned, so what it did up to serial %d is not undone; "+
			"an archive may still have that: auditcat --from LOCATION", j.oldestRun, start.PrevSerial)
	}
	return err
}

// refuseSecondUndo guards a record file with no key. Its records are known by their
// contents alone, so a second undo would find their twins and see no conflict.
func (t *liveTarget) refuseSecondUndo(a *areaJob) error {
	if !a.live || a.keyed() || a.part.Rows == 0 || a.Kind == record.Fixed || a.policy == tally.Force {
		return nil
	}
	revisions, err := t.revisions(a.job.script.Oldest)
	held := revisions.Holdings(a.Name, a.serials)
	for _, absence := range held.Absences() {
		gone := absence.Serials.Within(a.serials).Minus(held.Partly()[partOf(&a.job.script.Header)])
		if len(gone) > 0 && (absence.Reason == history.Undone || absence.Reason == history.LeftOut) {
			return fault.Conflictf("%s: serial %d was undone already, by serial %d, and with no key a second undo would change other records that look the same\n"+
				"nothing changed; if the first took back only a part, select the rest and add --on-conflict force", a.Name, gone[0].First, absence.By)
		}
	}
	return err
}

// adviseOnSize comes before a long hold of the write lock, while there is time to press Ctrl-C.
func (j *job) adviseOnSize() {
	const manyRows = 100_000
	for _, a := range j.areas {
		if a.live && a.hasLock() && !j.onTrial && len(a.skipped) == 0 && a.part.Rows >= manyRows {
			j.say.Info("%s: the application cannot write until all %d rows are changed; --max-lock 200ms would let it in between", a.Name, a.part.Rows)
		}
	}
}
