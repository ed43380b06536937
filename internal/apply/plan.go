package apply

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/script"
	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

// plan decides which transactions to make in which areas, and refuses all that the stream alone can tell.
func (j *job) plan() error {
	if j.script.Descending && !j.Undo {
		return fault.Usagef("the stream has its newest transaction first; add --undo, or leave out auditcat --reverse")
	}
	j.own = j.isOwn()
	parts, absent := j.script.Areas(), 0
	for _, part := range parts {
		if j.db == nil && j.own && j.restored(part.Name) == nil {
			if absent++; absent < len(parts) {
				j.say.Warn("%s is not in %s, so its changes are left out; to have it, run dumpr --area %s --to %s", part.Name, j.dir, say.Word(part.Name), say.Word(j.dir))
				continue
			}
		}
		if err := j.planArea(part); err != nil {
			return err
		}
	}
	if j.script.Written { // one of its transactions can span areas
		j.transactions = j.script.Transactions()
	}
	j.serials = normalized(j.serials)
	j.label = j.newLabel()
	return nil
}

// isOwn reports whether the serials are the target's. A stream that lost its header to jq is checked against the trail.
func (j *job) isOwn() bool {
	s := j.script
	if s.Written || s.Header.Source != "" || j.db == nil {
		return !s.Written && (s.Header.Source == record.FromTrail || s.Header.Source == "")
	}
	t, err := j.db.TrailAt(j.control)
	if err != nil || s.First.Serial == 0 {
		return false
	}
	own := false
	err = t.Read(s.First.Serial-1, s.First.Serial, func(raw record.Raw) error {
		var begin record.Record
		if raw.Type() != record.TypeBegin {
			return nil
		}
		own = raw.Decode(&begin) == nil && begin.Time.Equal(s.First.Time) && begin.Area == s.First.Area
		return trail.Stop
	})
	_, pruned := errors.AsType[*trail.Pruned](err)
	return own || pruned
}

func (j *job) spec(name string) (spec control.Spec, found bool) {
	if at := j.restored(name); at != nil && j.db == nil {
		return at.Spec, true
	} else if j.db != nil && j.control.Area(name) != nil {
		return j.control.Area(name).Spec, true
	}
	return control.Spec{Name: name}, false
}

func (j *job) planArea(part *script.Area) error {
	spec, _ := j.spec(part.Name)
	l := j.newLane(spec, part)
	if at := j.restored(l.Name); j.own && !j.Undo && !j.Again && at != nil {
		partly := at.Partly[rowFilters(&j.script.Header)]
		l.holds = func(serial uint64) bool { return at.Holds(serial) || partly.Contains(serial) }
		if h := j.script.Header; !h.Selective && !j.Rows && !at.Holds(h.Since) && h.Since > at.Serial {
			return fault.Damagedf("there is a gap: %s is at serial %d, and the stream starts after serial %d; use auditcat --for %s, or add --rows to leave the gap",
				l.Name, at.Serial, h.Since, say.Word(j.dir))
		}
	} else if j.own && !j.Undo && !j.Again && j.db != nil && !slices.Contains(j.recovering(), l.Name) {
		head := j.control.Head.Serial
		l.holds = func(serial uint64) bool { return serial <= head }
	}
	before := j.transactions
	if err := part.Each(j.script.Descending, l.survey); err != nil {
		l.history.Close()
		return err
	}
	if j.db != nil && !l.live && j.own {
		j.caughtUp = append(j.caughtUp, l.Name)
	}
	if j.transactions == before {
		return nil
	}
	j.lanes, j.serials = append(j.lanes, l), append(j.serials, l.serials...)
	return nil
}

// admit checks that an area is there to be changed.
func (l *lane) admit() (err error) {
	j, name := l.job, say.Path(l.Name)
	if l.path, err = j.path(l.Name); err != nil {
		return err
	}
	_, found := j.spec(l.Name)
	switch {
	case !found && j.db == nil:
		return fmt.Errorf("there is no area %q in %s; nothing changed; restore it with dumpr --area %s --to %s", l.Name, j.dir, name, say.Word(j.dir))
	case !found:
		return fmt.Errorf("there is no area %q; the areas are: %s; nothing changed; add it with ctlfile add, or leave it out with auditfilter --invert --area %s",
			l.Name, strings.Join(j.control.AreaNames(), ", "), name)
	case j.db == nil:
	case j.control.Area(l.Name).Status == control.Down:
		return fmt.Errorf("%s is down, so a change would not be logged; nothing changed; run ctlfile up %s first", l.Name, name)
	case j.control.Area(l.Name).Status == control.Recovering && (l.live || !j.own && !j.resumed):
		return fmt.Errorf("%s is recovering; nothing changed; finish that with auditcat | applylog, or accept it with ctlfile up %s", l.Name, name)
	}
	if _, err := os.Stat(l.path); errors.Is(err, fs.ErrNotExist) {
		advice := "dumpr && auditcat | applylog"
		if j.db == nil {
			advice = "dumpr --area " + name + " --to " + say.Word(j.dir)
		}
		return fmt.Errorf("%s is missing; nothing changed; to bring it back, run: %s", l.Name, advice)
	}
	return nil
}

// survey takes in one transaction, oldest first.
func (l *lane) survey(t *script.Transaction) error {
	j, begin := l.job, &t.Begin
	if l.skips(begin) {
		j.held++
		return countRows(t, &j.tally.Skipped)
	}
	if begin.Op == record.Add && (j.Undo || l.live) {
		l.job.say.Info("serial %d made %s an area, and changed nothing in it", begin.Serial, l.Name)
		return nil
	}
	if l.path == "" {
		if err := l.admit(); err != nil {
			return err
		}
	}
	if err := l.checkBegin(begin); err != nil {
		return err
	}
	j.transactions++
	if j.own {
		l.serials = l.serials.With(record.Span{First: begin.Serial, Last: begin.Serial})
	}
	if begin.Run != 0 && (j.oldestRun == 0 || begin.Run < j.oldestRun) {
		j.oldestRun = begin.Run
	}
	if l.Kind == record.File {
		return nil
	}
	if keyed := l.Kind == record.SQLite || len(l.Key) > 0; keyed && l.history == nil && l.live && (j.own || j.script.Header.Source == record.FromDump) {
		l.history = history.New(l.job.say, l.Name, j.since(begin), l.part.Rows)
	}
	return t.Each(false, l.surveyRecord)
}

func (l *lane) checkBegin(begin *record.Record) error {
	j := l.job
	switch h := &j.script.Header; {
	case begin.Op == record.Add:
		return fault.Damagedf("serial %d adds %s anew, as pages with no rows; nothing changed; restore it with dumpr --force --until %[1]d", begin.Serial, l.Name)
	case j.Undo && begin.Attribution == record.Shared && !j.AllowShared:
		return fault.Conflictf("serial %d is shared: another process had %s open during run %d, or runs overlapped, so it may not be %s's work\n"+
			"nothing changed; look at it with auditcat | auditfilter --serial %[1]d, and add --allow-shared to undo it all the same",
			begin.Serial, l.Name, begin.Run, begin.User)
	case begin.Kind != "" && (begin.Kind == record.SQLite) != (l.Kind == record.SQLite):
		return fault.Damagedf("the stream has %s as a %s area, but it is a %s area now; nothing changed", l.Name, begin.Kind, l.Kind)
	case l.Kind == record.SQLite && h.Source != "" && !h.Rows:
		return fault.Usagef("the stream holds no rows, and chosen pages cannot be applied to %s; select without --page and --type", l.Name)
	}
	return nil
}

func (l *lane) surveyRecord(rec *record.Record) error {
	if err := checkMisspeltBefore(rec); err != nil {
		return err
	}
	if l.job.script.Header.Rounded() {
		if err := checkUnrounded(rec); err != nil {
			return err
		}
	}
	if l.Kind != record.SQLite { // flatfile checks its own records
		if l.history != nil && rec.Type == record.TypeRow {
			l.history.Watch(rec.Key)
		}
		return nil
	}
	switch rec.Type {
	case record.TypeGap:
		return fault.Damagedf("%s: serial %d has changes that are not known as rows (%s); nothing changed\n"+
			"leave it out with auditfilter --invert --serial %[2]d, or get the file as it stood at any point with dumpr --to DIR and an unfiltered stream",
			l.Name, rec.Serial, strings.TrimPrefix(rec.Table+": "+rec.Reason, ": "))
	case record.TypePage:
		if !l.job.script.Written {
			return nil
		}
		return fault.Damagedf("%s is a SQLite database, so hand-written page records cannot be applied to it; nothing changed", l.Name)
	case record.TypeRow, record.TypeSchema:
		l.changes++
		if l.history != nil && rec.Type == record.TypeRow {
			l.history.Watch(rec.Key)
		}
		return checkRecord(rec, l.job.script.Written, l.job.Undo)
	default:
		return nil
	}
}

func countRows(t *script.Transaction, counts *tally.Counts) error {
	if t.Begin.Kind == record.File && t.Begin.Op != record.Add {
		counts.Add(record.Update)
	}
	return t.EachRaw(false, func(raw record.Raw) error {
		if kind := raw.Type(); kind == record.TypeSchema || kind == record.TypeRow && string(raw.Text("table")) != sqlrows.SequenceTable {
			counts.Add(record.Op(raw.Text("op")))
		}
		return nil
	})
}

// rowFilters spells a stream's filters if they may have left out some rows of a transaction, and is empty otherwise.
func rowFilters(h *record.Header) string {
	byRow := func(filter string) bool {
		return slices.ContainsFunc([]string{"--table", "--op", "--key", "--column", "--where", "--type"}, func(flag string) bool { return strings.HasPrefix(filter, flag) })
	}
	if !slices.ContainsFunc(h.Filters, byRow) {
		return ""
	}
	return strings.Join(slices.DeleteFunc(slices.Clone(h.Filters), func(filter string) bool { return !byRow(filter) && filter != "--invert" }), " ")
}

func normalized(spans position.Spans) (set position.Spans) {
	slices.SortFunc(spans, func(a, b record.Span) int { return cmp.Compare(a.First, b.First) })
	for _, span := range spans {
		set = set.With(span)
	}
	return set
}
