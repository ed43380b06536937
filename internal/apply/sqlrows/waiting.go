package sqlrows

import (
	"cmp"
	"errors"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
	"afterlook/internal/stream/render"
)

// waiting holds the changes that met another row's key or unique value. A
// transaction's records give only its net effect, in no useful order, so the
// other row may be about to move: two rows may even have swapped values.
type waiting struct {
	changes scratch.Tape
	keys    map[string]bool // of a hand-written transaction, while they are few
}

const maxWaitingKeys = 50_000

func (w *waiting) add(c *change, rec *record.Record) error {
	if w.keys == nil {
		w.keys = map[string]bool{}
	}
	if len(w.keys) < maxWaitingKeys {
		w.keys[c.subject()] = true
	}
	rec.Type, rec.Table, rec.Op = record.TypeRow, c.table.name, c.op
	tag := c.n << 1
	if c.forced {
		tag |= 1
	}
	return w.changes.Add(tag, rec)
}

// concerns reports whether a change must come after one that is waiting.
func (w *waiting) concerns(c *change) bool { return len(w.keys) > 0 && w.keys[c.subject()] }

func (w *waiting) reset() {
	w.changes.Reset()
	w.keys = nil
}

func (e *rowEditor) eachWaiting(op record.Op, visit func(*change, *record.Record) error) error {
	return e.waiting.changes.Each(func(tag uint64, rec *record.Record) error {
		if rec.Op != op {
			return nil
		}
		t, err := e.write.table(rec.Table)
		if err != nil {
			return err
		}
		return visit(&change{n: tag >> 1, forced: tag&1 == 1, op: op, table: t, key: rec.Key, rowid: rec.Rowid, oldRowid: rec.OldRowid, set: rec.After}, rec)
	})
}

// flush makes the changes that are waiting.
func (e *rowEditor) flush() error {
	if e.waiting.changes.End() == 0 {
		return nil
	}
	defer e.waiting.reset()
	e.joining = true
	var failed bitSet
	err := errAgain
	for attempt := 0; errors.Is(err, errAgain) && attempt < maxAttempts; attempt++ {
		err = e.db.Try(func() error { return e.swap(&failed) })
	}
	stuck := errors.Is(err, errAgain)
	if err != nil && !stuck {
		return err
	}
	err = e.eachWaiting(record.Update, func(c *change, rec *record.Record) error {
		switch {
		case failed.has(c.n):
			return nil
		case stuck:
			_, err := e.proceed(c, firm(c.problemf("", "%s is held by a row that could not move", render.Row(c.set))))
			return err
		}
		return e.applied(c, rec)
	})
	if err != nil {
		return err
	}
	return e.eachWaiting(record.Insert, func(c *change, _ *record.Record) error { return e.insertLast(c) })
}

// swap makes the waiting updates by deleting all their rows and putting them back changed. If one cannot
// go back it joins failed, and the rest must be tried again without it, since its old values stay taken.
func (e *rowEditor) swap(failed *bitSet) error {
	var removed scratch.Tape
	defer removed.Reset()
	err := e.eachWaiting(record.Update, func(c *change, rec *record.Record) error {
		if failed.has(c.n) {
			return nil
		}
		found, err := e.db.find(c.table, c.key, cmp.Or(c.oldRowid, c.rowid))
		if err != nil {
			return err
		}
		if len(found) != 1 {
			failed.add(c.n)
			_, err := e.proceed(c, firm(c.problemf("", "the transaction changes this row twice")))
			return err
		}
		row := c.table.with(found[0], slices.DeleteFunc(slices.Clone(c.set), func(column record.Column) bool {
			return e.alters.dropping[idOf(c.table.name, column.Name)] != nil
		}))
		if c.oldRowid != nil {
			row.rowid = c.rowid
		}
		if err := e.write.deleteRow(c, found[0]); err != nil {
			return err
		}
		return removed.Add(c.n, &record.Record{Type: record.TypeRow, Table: rec.Table, Key: c.key, Rowid: row.rowid, Before: c.set, After: c.table.image(row)})
	})
	if err != nil {
		return err
	}
	var again error
	err = removed.Each(func(n uint64, rec *record.Record) error {
		t, err := e.write.table(rec.Table)
		if err != nil {
			return err
		}
		c := &change{n: n, op: record.Update, table: t, key: rec.Key, rowid: rec.Rowid, set: rec.Before}
		if err = e.write.insertRow(c, rec.After, true); !rejected(err) {
			return err
		}
		again = errAgain
		failed.add(n)
		return e.rejected(c, err)
	})
	if err != nil {
		return err
	}
	return again
}

// bitSet is a set of changes, by their numbers.
type bitSet []uint64

func (s bitSet) has(n uint64) bool { return n/64 < uint64(len(s)) && s[n/64]>>(n%64)&1 == 1 }

func (s *bitSet) add(n uint64) {
	for uint64(len(*s)) <= n/64 {
		*s = append(*s, 0)
	}
	(*s)[n/64] |= 1 << (n % 64)
}
