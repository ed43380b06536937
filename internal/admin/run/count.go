package run

import (
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/store"
)

// count is what has been logged since a run started.
type count struct {
	run    uint64
	nested []uint64 // the runs that its command started, whose work is its own too
	serial uint64   // the last that is counted

	own, shared, others int64 // transactions
	rows, sharedRows    int64
	countsRows          bool // which takes reading all of them
}

// includes reports whether a transaction is labelled as the run's work.
func (n *count) includes(begin *record.Record) bool {
	return begin.Run == n.run || slices.Contains(n.nested, begin.Run)
}

// advance counts on to the head of c. If it fails, nothing is counted.
func (n *count) advance(db *store.DB, c *control.Control, nested func() []uint64) error {
	if c.Head.Serial <= n.serial {
		return nil
	}
	next := *n
	next.serial, next.nested = c.Head.Serial, nested()
	var rows *int64
	err := readSince(db, c, n.serial, n.countsRows, func(begin *record.Record, raw record.Raw) error {
		switch kind := raw.Type(); {
		case kind == record.TypeRow && rows != nil:
			*rows++
		case kind != record.TypeBegin:
		case !next.includes(begin):
			next.others, rows = next.others+1, nil
		case begin.Attribution == record.Shared:
			next.shared, rows = next.shared+1, &next.sharedRows
		default:
			next.own, rows = next.own+1, &next.rows
		}
		return nil
	})
	if err == nil {
		*n = next
	}
	return err
}

// readSince visits the records after a serial, each with the last begin so far. Unless changes is set, it visits only the begins.
func readSince(db *store.DB, c *control.Control, serial uint64, changes bool, visit func(begin *record.Record, raw record.Raw) error) error {
	t, err := db.TrailAt(c)
	if err != nil {
		return err
	}
	t.Lenient = true // earlier damage is no concern of the run's
	var begin record.Record
	read := t.Begins
	if changes {
		read = t.Read
	}
	return read(serial, c.Head.Serial, func(raw record.Raw) error {
		if raw.Type() == record.TypeBegin {
			if err := raw.Decode(&begin); err != nil {
				return err
			}
		}
		return visit(&begin, raw)
	})
}
