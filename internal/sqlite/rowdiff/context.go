package rowdiff

import (
	"errors"
	"strconv"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// contextTable is where an application says who is making a transaction.
const contextTable = "afterlook_context"

// label reports the last row inserted into the context table. Failing that it reports
// a lone updated row, because that is how REPLACE, or an insert after a delete, appears.
func (d *Differ) label(p *pair) error {
	c, err := d.compare(p)
	var inserted, updated record.Label
	var insertions, changes int
	found := func(before, after place) error {
		if after.absent() || int(after.cell().Size) > maxRowBytes {
			return nil
		}
		old, err := d.before.image(c.old, before)
		if err != nil {
			return err
		}
		row, err := d.after.image(c.new, after)
		if old == nil {
			inserted, insertions = labelOf(row), insertions+1
		} else if !old.Equal(row) {
			updated, changes = labelOf(row), changes+1
		}
		return err
	}
	if err == nil {
		err = d.merge(&c, found)
	}
	switch _, unreadable := errors.AsType[trouble](err); {
	case unreadable:
		return nil // the user stays unknown; no row is missing, so there is no gap
	case err == nil && insertions > 0:
		d.sink.Label(inserted)
	case err == nil && changes == 1:
		d.sink.Label(updated)
	}
	return err
}

func labelOf(row record.Row) record.Label {
	l := record.Label{Attribution: record.ByContext}
	for _, c := range row {
		switch sqltext.Fold(c.Name) {
		case "user":
			l.User = textOf(c.Value)
		case "program":
			l.Program = textOf(c.Value)
		case "note":
			l.Note = textOf(c.Value)
		case "restart":
			l.Restart = textOf(c.Value)
		}
	}
	return l
}

// textOf spells a value, cut to a size that a begin record can always hold.
func textOf(v record.Value) string {
	const longest = 16 << 20
	switch v.Class {
	case record.Integer:
		return strconv.FormatInt(v.Int, 10)
	case record.Real:
		return strconv.FormatFloat(v.Real, 'g', -1, 64)
	}
	return string(v.Bytes[:min(len(v.Bytes), longest)])
}
