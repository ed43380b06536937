package apply

import (
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/script"
	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

// plan decides which transactions to make in which areas, and refuses all that the stream alone can tell.
func (j *job) plan() error {
	if j.script.Descending && !j.Undo {
		return fault.Usagef("the stream has its newest transaction first; add --undo, or leave out auditcat --reverse")
	}
	if err := j.checkTypes(); err != nil {
		return err
	}
	j.own = j.owns(j.script)
	if j.Undo {
		j.KeepLater = slices.Concat(j.KeepLater, j.settings().KeepLater)
	}
	for _, part := range j.parts(j) {
		if err := j.planArea(part); err != nil {
			return err
		}
	}
	if j.script.Written { // one of its transactions can span areas
		j.transactions = j.script.Transactions()
	}
	j.serials = position.Sorted(j.serials)
	j.label = j.newLabel()
	return nil
}

func (j *job) planArea(part *script.Area) (err error) {
	a := j.newArea(part)
	if j.own && !j.Undo && !j.Again && (a.live || a.restored != nil) {
		if a.holder, err = j.holder(a); err != nil {
			return err
		}
	}
	before := j.transactions
	err = part.Each(j.script.Descending, a.planTransaction)
	if err == nil && a.holder != nil {
		err = a.holder.explain(a)
	}
	if err != nil {
		a.history.Close()
		return err
	}
	if a.restored != nil && j.own && j.To == "" {
		j.recovered = append(j.recovered, a.Name)
	}
	if j.transactions == before {
		return nil
	}
	j.areas, j.serials = append(j.areas, a), append(j.serials, a.serials...)
	return nil
}

// planTransaction takes in one transaction, oldest first.
func (a *areaJob) planTransaction(t *script.Transaction) (err error) {
	j, begin := a.job, &t.Begin
	if a.skips(begin) {
		j.held++
		a.skipped = a.skipped.With(record.Span{First: begin.Serial, Last: begin.Serial})
		return countRows(t, &j.skipped)
	}
	if begin.Op == record.Add && (j.Undo || a.live) {
		a.job.say.Info("serial %d made %s an area, and changed nothing in it", begin.Serial, a.Name)
		return nil
	}
	if a.path == "" {
		if a.path, err = j.locate(a); err != nil {
			return err
		}
	}
	if err := a.checkTransaction(begin); err != nil {
		return err
	}
	j.transactions++
	if j.own {
		a.serials = a.serials.With(record.Span{First: begin.Serial, Last: begin.Serial})
	}
	if len(begin.Undoes)+len(begin.Replays) > 0 {
		a.takenBack = a.takenBack.Minus(position.Sorted(begin.Replays)).Union(position.Sorted(begin.Undoes))
	}
	if begin.Run != 0 && (j.oldestRun == 0 || begin.Run < j.oldestRun) {
		j.oldestRun = begin.Run
	}
	if a.keyed() && a.history == nil && a.live && (j.own || j.script.Header.Source == record.FromDump) {
		a.history = history.New(a.job.say, a.Name, j.since(begin), a.part.Rows)
	}
	return nil
}

// planRecords checks every record that is to be made.
func (a *areaJob) planRecords() error {
	return a.showProgress("checking", func() error {
		return a.part.Each(a.job.script.Descending, func(t *script.Transaction) error {
			if a.skips(&t.Begin) || t.Begin.Op == record.Add {
				return nil
			}
			return t.Each(false, a.planRecord)
		})
	})
}

func (a *areaJob) checkTransaction(begin *record.Record) error {
	j := a.job
	switch {
	case begin.Op == record.Add:
		return fault.Damagedf("serial %d adds %s anew, as pages with no rows; nothing changed; restore it with dumpr --force --at %[1]d", begin.Serial, a.Name)
	case j.Undo && begin.Attribution == record.Shared && !j.AllowShared:
		return fault.Conflictf("serial %d is shared: another process had %s open during run %d, or runs overlapped, so it may not be %s's work\n"+
			"nothing changed; look at it with auditcat | auditfilter --serial %[1]d, and add --allow-shared to undo it all the same",
			begin.Serial, a.Name, begin.Run, begin.User)
	case begin.Kind != "" && (begin.Kind == record.SQLite) != (a.Kind == record.SQLite):
		return fault.Damagedf("the stream has %s as a %s area, but it is a %s area now; nothing changed", a.Name, begin.Kind, a.Kind)
	}
	return a.checkBegin(begin)
}

func (a *areaJob) planRecord(rec *record.Record) error {
	if err := checkFields(rec, a.job.script.Written); err != nil {
		return err
	}
	if a.job.script.Header.Rounded() {
		if err := checkUnrounded(rec); err != nil {
			return err
		}
	}
	if a.history != nil && rec.Type == record.TypeRow {
		a.history.Watch(rec.Key)
	}
	return a.checkRecord(rec)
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
