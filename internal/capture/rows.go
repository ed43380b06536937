package capture

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/say"
	"afterlook/internal/flatfile"
	"afterlook/internal/sqlite/rowdiff"
)

// deriveRows spools the transaction's row, schema and gap records, and returns
// the label that it gave itself in afterlook_context. Unless accept is set, a
// database that has become unsound is refused, which keeps its last good state at the head.
func (a *Area) deriveRows(begin *record.Record, accept bool) (context record.Label, err error) {
	a.rows.Dir = a.db.Path()
	emit := func(rec *record.Record) error { return a.keepRow(begin, rec) }
	if a.Kind != record.SQLite {
		err = flatfile.Diff(a.Spec, a.shadow.Reader(), a.after.Reader(), a.db.Path(), emit)
	} else {
		if a.differ == nil {
			a.differ = rowdiff.New(a.db.Path())
		}
		change := rowdiff.Change{Before: a.shadow.Reader(), After: a.after.Reader(), Pages: a.changed, Check: !accept}
		err = a.differ.Diff(change, rowdiff.Sink{Emit: emit, Label: func(label record.Label) {
			context = label
			claim(begin, label)
		}})
	}
	if _, ours := errors.AsType[*fs.PathError](err); err == nil || ours { // a full disk is no reason to go without rows
		return context, err
	}
	a.forgetRows()
	if !accept && a.Kind == record.SQLite && errors.Is(err, record.ErrDamaged) {
		return context, a.damaged(err)
	}
	a.rows.Reset()
	return context, emit(&record.Record{Type: record.TypeGap, Reason: err.Error()})
}

// forgetRows drops what the differ knows, once it has seen a change that was not logged as it saw it.
func (a *Area) forgetRows() {
	if a.differ != nil {
		a.differ.Reset()
	}
}

func (a *Area) damaged(cause error) error {
	return fault.Damagedf("%s is damaged: %w\nthe damage was not logged; the trail has the file as of serial %d\n"+
		"to mend it, run: dumpr --repair\nto log it as it is, run: ctlfile up %s", a.Name, cause, a.Serial, say.Path(a.Name))
}

// bypassedSQLite reports whether the change in the making is known not to be a commit. Without a WAL, each
// commit alters the header. A rollback may leave free pages changed, but never rows.
func (a *Area) bypassedSQLite() bool {
	if a.Kind != record.SQLite || a.overwritten || a.rows.Size() == 0 {
		return a.overwritten
	}
	before, after, err := a.headers()
	header, unsound := sqlitefile.ParseHeader(after[:])
	return err == nil && unsound == nil && !header.WAL && before == after
}

// wentBack reports whether a database's counters, which SQLite only raises, are lower than they were.
// That is what a lost file looks like once the application has made a new one in its place.
func (a *Area) wentBack() bool {
	if a.Kind != record.SQLite {
		return false
	}
	before, after, err := a.headers()
	was, _ := sqlitefile.ParseHeader(before[:]) // an empty file counts as zero
	now, _ := sqlitefile.ParseHeader(after[:])
	return err == nil && (now.SchemaCookie < was.SchemaCookie || !was.WAL && now.ChangeCounter < was.ChangeCounter)
}

func (a *Area) headers() (before, after [sqlitefile.HeaderSize]byte, err error) {
	err = errors.Join(overlay.ReadPadded(a.shadow, before[:], 0), overlay.ReadPadded(a.after, after[:], 0))
	return before, after, err
}

// claim gives a transaction the label that it wrote into afterlook_context.
func claim(begin *record.Record, label record.Label) {
	if begin.Merged || begin.Attribution == record.ByContext {
		return
	}
	if label.User != "" {
		if begin.User != label.User {
			begin.Program = ""
			if begin.Attribution == record.Shared { // it may not be the run's at all
				begin.Run = 0
			}
		}
		begin.User, begin.Attribution = label.User, record.ByContext
	}
	begin.Program, begin.Note, begin.Restart = cmp.Or(label.Program, begin.Program), label.Note, label.Restart
}

func (a *Area) keepRow(begin, rec *record.Record) error {
	out := *rec
	out.Serial, out.Area = begin.Serial, a.Name
	switch out.Type {
	case record.TypeRow:
		out.Time, out.User = begin.Time, begin.User
		a.omit(&out)
	case record.TypeGap:
		a.log.Warn("%s: serial %d is logged byte for byte, but rows are missing from it: %s", a.Name, begin.Serial, out.Reason)
	}
	err := a.keep(&a.rows, &out)
	if errors.Is(err, record.ErrLimit) {
		return a.keepRow(begin, &record.Record{Type: record.TypeGap, Table: rec.Table, Reason: err.Error()})
	}
	return err
}

// omit takes out the values that the settings leave out of row records. Keys stay.
func (a *Area) omit(rec *record.Record) {
	rules := a.log.Settings().Omit
	if len(rules) == 0 {
		return
	}
	table := cmp.Or(rec.Table, a.Name)
	omitted := func(c record.Column) bool {
		_, isKey := rec.Key.Get(c.Name)
		hide := !isKey && slices.ContainsFunc(rules, func(rule string) bool {
			return strings.EqualFold(rule, table) || strings.EqualFold(rule, table+"."+c.Name)
		})
		if hide && !slices.Contains(rec.Omitted, c.Name) {
			rec.Omitted = append(rec.Omitted, c.Name)
		}
		return hide
	}
	rec.Before = slices.DeleteFunc(slices.Clone(rec.Before), omitted)
	rec.After = slices.DeleteFunc(slices.Clone(rec.After), omitted)
	if rec.Omitted != nil {
		rec.Place = nil // it spells the values out
	}
}
