package apply

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/match"
	"afterlook/internal/store/position"
)

// holder tells which of its own history's transactions an area has already, so that going forward skips them.
type holder interface {
	// holds reports whether the area has all that the stream holds of a transaction.
	holds(serial uint64) bool
	// explain says, once the stream's serials are known, where skipping or making them does not give what the user would expect.
	explain(a *areaJob) error
}

// restoredHolder goes by the position file.
type restoredHolder struct {
	at   *position.Area
	part string
}

func (j *job) restoredHolder(a *areaJob) (holder, error) {
	if at, h := a.restored, &j.script.Header; !h.Selective && !j.Rows && !at.Holds(h.Since) && h.Since > at.Serial {
		return nil, fault.Damagedf("there is a gap: %s is at serial %d, and the stream starts after serial %d; use auditcat --for %s, or add --rows to leave the gap",
			a.Name, at.Serial, h.Since, say.Word(j.dir))
	}
	return restoredHolder{a.restored, partOf(&j.script.Header)}, nil
}

func (h restoredHolder) holds(serial uint64) bool {
	return h.at.Holds(serial) || h.at.Partly[h.part].Contains(serial)
}

func (h restoredHolder) explain(a *areaJob) error {
	a.warnOfOtherParts(h.at.Partly)
	return nil
}

// warnOfOtherParts is for transactions of which an earlier apply made some rows, by other filters.
func (a *areaJob) warnOfOtherParts(partly map[string]position.Spans) {
	if partOf(&a.job.script.Header) != "" {
		return // the user is choosing rows, part by part
	}
	for _, part := range slices.Sorted(maps.Keys(partly)) {
		if both := a.serials.Within(partly[part]); len(both) > 0 {
			a.job.say.Warn("%s already has the rows of %s that auditfilter %s chose, and this stream holds them again; "+
				"to add only the rest, select it with auditfilter --invert", a.Name, history.Spell(both), part)
		}
	}
}

// liveHolder goes by the undos, restores and replays in the trail.
type liveHolder struct {
	*history.Holdings
	target *liveTarget
	head   uint64
	part   string
	// fills means that what a restore left out is made. It is not while another area is being
	// recovered: that stream is for the recovery, and must not reverse an earlier choice elsewhere.
	fills bool
}

func (t *liveTarget) holder(a *areaJob) (holder, error) {
	if a.restored != nil {
		return a.job.restoredHolder(a)
	}
	revisions, err := t.revisions(a.job.script.Oldest)
	return &liveHolder{revisions.Holdings(a.Name, nil), t, t.head(), partOf(&a.job.script.Header), len(t.recovering()) == 0}, err
}

// revisions reads the trail from a serial on, once for all the areas of a job.
func (t *liveTarget) revisions(oldest uint64) (history.Revisions, error) {
	if t.revised != nil {
		return *t.revised, nil
	}
	tr, err := t.trail()
	if err != nil {
		return nil, err
	}
	list, err := history.ReadRevisions(tr, max(oldest, 1)-1)
	if err != nil {
		return nil, fmt.Errorf("reading what was undone or left out since serial %d: %w", oldest, err)
	}
	t.revised = &list
	return list, nil
}

func (h *liveHolder) holds(serial uint64) bool {
	absence := h.Lacks(serial)
	return serial <= h.head && (absence == nil || absence.Reason != history.LeftOut || !h.fills || h.Partly()[h.part].Contains(serial))
}

func (h *liveHolder) explain(a *areaJob) error {
	if err := h.target.checkCurrent(a); err != nil {
		return err
	}
	a.warnOfOtherParts(h.Partly())
	for _, absence := range h.Absences() {
		if made := absence.Serials.Within(a.serials); len(made) > 0 {
			a.job.say.Info("%s lacks %s, which the restore at serial %d left out", a.Name, history.Spell(made), absence.By)
		}
		serials := absence.Serials.Within(a.skipped).Minus(h.Partly()[h.part])
		if len(serials) == 0 || absence.Reason == history.Undone && (a.skipped.Contains(absence.By) || a.serials.Contains(absence.By)) {
			continue // a stream that holds the undo too asks for just what there is
		}
		a.job.held -= min(a.job.held, serials.Count())
		lacks, again := a.Name+" does not hold "+history.Spell(serials), "run the same pipeline with applylog --again"
		if serials.Count() < a.skipped.Count() { // that would make the others twice
			again = "run auditcat | auditfilter --serial " + serials.String() + " | applylog --again"
		}
		switch absence.Reason {
		case history.Undone:
			a.job.say.Warn("%s, which serial %d undid, so that was skipped; to make it once more, %s", lacks, absence.By, again)
		case history.LeftOut:
			a.job.say.Warn("%s, which the restore at serial %d left out; to add that too, run the same pipeline when no area is recovering", lacks, absence.By)
		case history.Reverted:
			a.job.say.Warn("%s: serial %d took the file back to the bytes that it had before, as when an old copy is put in its place\n"+
				"if that was a mistake, run: auditcat | auditfilter --serial %[2]d | applylog --undo", lacks, absence.By)
		case history.Doubtful:
			a.job.say.Warn("%s may not hold %s: the restore at serial %d left out too much to list; for each that is missing, %s",
				a.Name, history.Spell(serials), absence.By, again)
		}
	}
	return h.warnOfReturns(a)
}

// warnOfReturns points out a user's skipped transactions whose rows an unknown hand has all put back since.
func (h *liveHolder) warnOfReturns(a *areaJob) error {
	if len(a.skipped) == 0 || a.Kind != record.SQLite {
		return nil
	}
	tr, err := h.target.trail()
	if err != nil {
		return err
	}
	returns, err := history.ReadReturns(tr, a.Name, a.skipped[0].First)
	if err != nil || len(returns) == 0 {
		return err
	}
	var lost []record.Span
	var last uint64
	err = a.part.Each(false, func(t *script.Transaction) error {
		serial := t.Begin.Serial
		if t.Begin.User == "" || !a.skipped.Contains(serial) || h.Lacks(serial) != nil {
			return nil
		}
		by := map[uint64]bool{}
		err := t.Each(false, func(rec *record.Record) error {
			if rec.Type == record.TypeRow {
				by[returns.By(rec, serial)] = true
			}
			return nil
		})
		if len(by) == 1 && !by[0] {
			lost, last = append(lost, record.Span{First: serial, Last: serial}), slices.Collect(maps.Keys(by))[0]
		}
		return err
	})
	if serials := position.Sorted(lost); len(serials) > 0 {
		a.job.held -= min(a.job.held, serials.Count())
		a.job.say.Warn("%s no longer holds %s: serial %d, by an unknown user, put those rows back as they were, as when an old copy takes the file's place\n"+
			"if that was a mistake, run: auditcat | auditfilter --serial %[3]d | applylog --undo", a.Name, history.Spell(serials), last)
	}
	return err
}

// checkCurrent keeps the trail from speaking for a file that is not the one it describes. It logs nothing,
// so that an old copy which was put in the area's place can still be rolled forward.
func (t *liveTarget) checkCurrent(a *areaJob) error {
	logged := t.control.Area(a.Name)
	path, err := t.db.AreaPath(a.Name)
	if len(a.skipped) == 0 || logged == nil || err != nil {
		return err
	}
	if err := checkPresent(a.Name, path, recoverCommand); err != nil {
		return err
	}
	state, err := match.StateOf(path, logged.Kind)
	if fault.StatusOf(err) == fault.Busy || err == nil && state == logged.State {
		return nil // a file that is busy is in use, and so no forgotten copy
	} else if err != nil {
		return err
	}
	tr, err := t.trail()
	if err != nil {
		return err
	}
	original, err := match.FindOriginal(tr, logged, t.db.ShadowPath(a.Name), path, state, match.Head)
	if err != nil {
		return err
	} else if original != nil {
		state = original.State
	}
	found, err := match.Find(tr, t.control, map[string]record.State{a.Name: state}, match.Head)
	if m, stale := found[a.Name]; stale && m.Serial < a.skipped[len(a.skipped)-1].Last {
		return fault.Conflictf("%s is as it stood at serial %d, so it lacks later work, as if an old copy was put in its place; nothing changed\n"+
			"to roll it forward, run: dumpr --adopt --area %s && auditcat | applylog", a.Name, m.Serial, say.Path(a.Name))
	}
	if err == nil && !t.db.Following() {
		t.say.Warn("%s has changes that are not logged yet, so it is not proved to hold what was skipped\n"+
			"if it is an old copy, restore it with: dumpr --at now --force --area %s", a.Name, say.Path(a.Name))
	}
	return err
}

// partOf identifies the filters that may have left out some rows of a stream's transactions. It is "" if they are whole.
func partOf(h *record.Header) string {
	if len(h.Cuts) > 0 {
		return strings.Join(h.Cuts, " | ")
	}
	// The first release's headers had only the flags as they were typed, which do not show what --invert applied to.
	byRow := func(filter string) bool {
		return slices.ContainsFunc([]string{"--table", "--op", "--key", "--column", "--where", "--type"}, func(flag string) bool { return strings.HasPrefix(filter, flag) })
	}
	switch {
	case !slices.ContainsFunc(h.Filters, byRow):
		return ""
	case slices.Contains(h.Filters, "--invert"):
		return "[" + strings.Join(h.Filters, " ") + "]"
	}
	return strings.Join(slices.DeleteFunc(slices.Clone(h.Filters), func(filter string) bool { return !byRow(filter) }), " ")
}
