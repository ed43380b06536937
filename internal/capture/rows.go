package capture

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"strings"

	"afterlook/formats/record"
)

// deriveRows spools the transaction's rows. If they cannot be derived, a gap stands for them.
func (t *transaction) deriveRows() error {
	err := t.area.kind.rows(t)
	if _, ours := errors.AsType[*fs.PathError](err); err == nil || ours { // a full disk is no reason to go without rows
		return err
	}
	t.area.kind.forget()
	if t.unsound {
		return t.area.unreadable(err)
	}
	t.rows.reset()
	return t.keepRow(&record.Record{Type: record.TypeGap, Reason: err.Error()})
}

// claim gives a transaction the label that it wrote into afterlook_context.
func (t *transaction) claim(label record.Label) {
	begin := &t.begin
	t.context = label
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

func (t *transaction) keepRow(rec *record.Record) error {
	a, begin, out := t.area, &t.begin, *rec
	out.Serial, out.Area = begin.Serial, a.Name
	switch out.Type {
	case record.TypeRow:
		out.Time, out.User = begin.Time, begin.User
		omit(&out, a.log.Settings().Omit)
	case record.TypeGap:
		a.log.Warn("%s: serial %d is logged byte for byte, but rows are missing from it: %s", a.Name, begin.Serial, out.Reason)
	}
	err := t.rows.add(&out)
	if errors.Is(err, record.ErrLimit) {
		return t.keepRow(&record.Record{Type: record.TypeGap, Table: rec.Table, Reason: err.Error()})
	}
	return err
}

// omit takes out the values that the settings leave out of row records. Keys stay.
func omit(rec *record.Record, rules []string) {
	if len(rules) == 0 {
		return
	}
	table := cmp.Or(rec.Table, rec.Area)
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
