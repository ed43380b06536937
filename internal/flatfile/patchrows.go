package flatfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/change"
	"afterlook/internal/base/fault"
	"afterlook/internal/flatfile/table"
)

// eachRow visits the transaction's rows as they are to be made. Logged rows
// touch each key once and name the record before them, so they keep their order even in an undo.
func (p *Patcher) eachRow(visit func(*record.Record) error) error {
	rows, rec := &p.tx.rows, &record.Record{}
	return rows.Scan(0, rows.End(), p.options.Undo && p.tx.unplaced, func(_ uint64, raw record.Raw) error {
		if err := raw.Decode(rec); err != nil {
			return err
		}
		if err := p.checkShape(rec); err != nil {
			return err
		}
		if rec.Serial == 0 {
			rec.Serial = p.tx.serial
		}
		if p.options.Undo {
			change.InvertRow(rec)
		}
		return visit(rec)
	})
}

// meetsReusedKey reports whether a row of the transaction is another's now, although the file has the same bytes.
func (p *Patcher) meetsReusedKey() (found bool, err error) {
	if p.options.Reused == nil {
		return false, nil
	}
	err = p.eachRow(func(rec *record.Record) error {
		if found || rec.Op == record.Insert {
			return nil
		}
		reason, err := p.options.Reused(rec, true)
		found = reason != ""
		return err
	})
	return found, err
}

// checkShape refuses a hand-written row that does not say enough.
func (p *Patcher) checkShape(rec *record.Record) error {
	lack := change.Lack(rec, p.options.Undo)
	if lack == "" {
		return nil
	}
	if rec.Key == nil {
		return fault.Damagedf("%s: a row needs %s; nothing changed", p.spec.Name, lack)
	}
	return fault.Damagedf("%s: the row %s needs %s; nothing changed", p.spec.Name, keyText(rec.Key), lack)
}

// applyRows adds the transaction's rows to the batch. One that changed the
// header gets its new columns first, and loses its old ones last.
func (p *Patcher) applyRows() error {
	if err := p.forgetState(); err != nil {
		return err
	}
	columns := &p.tx.columns
	if len(columns.added) > 0 {
		if err := p.reshape(columns.all, nil); err != nil {
			return err
		}
	}
	if err := p.eachRow(p.enqueue); err != nil || len(columns.dropped) == 0 {
		return err
	}
	if err := p.flush(); err != nil {
		return err
	}
	if used, err := p.stillUsed(columns.dropped); err != nil || used {
		return err
	}
	return p.reshape(nil, columns.dropped)
}

// warnOfPreamble says so if the transaction also changed what stands above the rows, which no row record can change.
func (p *Patcher) warnOfPreamble() error {
	tx := &p.tx
	if p.spec.Kind != record.CSV || tx.from.Size == 0 || tx.to.Size == 0 {
		return nil
	}
	t := p.batch.table
	if t == nil {
		var err error
		if t, err = p.open(); err != nil {
			return err
		}
	}
	title, end := t.Preamble()
	if len(tx.columns.added)+len(tx.columns.dropped) > 0 {
		end = title // the header follows the rows
	}
	touched := false
	err := p.eachHunk(func(h *hunk) error {
		touched = touched || h.core().start < end && !bytes.Equal(h.from, h.to)
		return nil
	})
	if touched {
		p.say.Warn("%s: serial %d also changed the title or the header's spelling; the file has changed since, so that is left as it is: "+
			"see the bytes with auditcat | auditfilter --serial %[2]d --format text --pages", p.spec.Name, tx.serial)
	}
	return err
}

// columnChange is what a transaction did to a csv file's header, in the direction of travel.
type columnChange struct {
	known               bool
	all, added, dropped []string
}

// learn goes by the first logged update, whose images have the columns of the two headers.
func (c *columnChange) learn(rec *record.Record, undo bool) {
	if c.known || rec.Op != record.Update || rec.Place == nil || len(rec.Omitted) > 0 {
		return
	}
	from, to := table.Headings(rec.Before), table.Headings(rec.After)
	if undo {
		from, to = to, from
	}
	*c = columnChange{known: true, all: to, added: table.Without(to, from), dropped: table.Without(from, to)}
}

// open reads the file as it stands.
func (p *Patcher) open() (*table.Table, error) {
	t, err := table.Open(p.spec, p.file.reader())
	return t, p.unreadable(err)
}

func (p *Patcher) unreadable(err error) error {
	if _, ok := errors.AsType[*table.Problem](err); ok {
		return fault.Conflictf("%s: %w; rows cannot be changed until that is corrected or undone", p.spec.Name, err)
	}
	return err
}

func (p *Patcher) reshape(want, drop []string) error {
	if err := p.flush(); err != nil {
		return err
	}
	t, err := p.open()
	if err != nil || t.Headless() {
		return err
	}
	// Only the columns that the transaction added: the others may have been dropped since.
	want = slices.DeleteFunc(slices.Clone(want), func(name string) bool {
		return !t.Has(name) && !slices.Contains(p.tx.columns.added, name)
	})
	return p.unreadable(p.rewrite(func(out io.Writer) error { return t.Reshape(out, want, drop) }))
}

// stillUsed reports each row that has a value in a column that is to go, and whether the columns must stay.
func (p *Patcher) stillUsed(columns []string) (used bool, err error) {
	t, err := p.open()
	if err != nil {
		return false, err
	}
	var row record.Row
	lines := t.Scan()
	for lines.Next() {
		if lines.Blank {
			continue
		}
		if row, err = t.Row(row, lines.Raw, lines.Index); err != nil {
			return false, p.unreadable(t.Problemf(lines.Offset, "%v", err))
		}
		for _, name := range columns {
			if found := t.Get(row, name, 0); !t.Same(found, nil) {
				key, _ := t.KeyOf(row) // a whole row has it
				used = !p.conflict(&Conflict{Serial: p.tx.serial, Op: record.Update, Key: key, Column: name,
					Reason: fmt.Sprintf("%s is %s, which would be lost with the column", name, valueText(found))}) || used
				break
			}
		}
	}
	return used, p.unreadable(lines.Err())
}
