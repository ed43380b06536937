package history

import (
	"cmp"
	"errors"
	"slices"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/sqltext"
)

// Replacement is a table that gave its name to another, as when a migration copies a table to change its definition.
//
// The trail has such a migration as one alter record if it took one transaction. It has the steps themselves if it
// took several, or if the first release logged it: a create, inserts, deletes, a drop and renames, in one of three orders.
type Replacement struct {
	// Name is the one that passed from the old table to the new.
	Name string
	// Vacate and Take are the records by which the old table gave up the name, and the new one got it.
	Vacate, Take *record.Record
	// Drop ended the old table, and Create began the new. Either is nil if the trail does not have it.
	Drop, Create *record.Record
	// Filled is the first serial that put rows in the new table, or the last batch of a copy made under the final name. It is 0 if there is none.
	Filled uint64
	// Alter is the record that would do the same to one table.
	Alter record.Record
	// SameKey means that the rows of both tables are known by the same columns.
	SameKey bool

	vacate, take, drop int  // places in History.schema
	decided            bool // whether to follow a table that is still there has been settled
	followed           bool
	reversed           bool // the stream has taken it back, step by step
	step               step
}

// Undecided reports whether the old table is still there, and Decide has not said which of the two to follow.
func (r *Replacement) Undecided() bool { return r != nil && !r.decided }

// Decide says whether the rows of a table that was moved aside live on in the one that took its name.
func (h *History) Decide(r *Replacement, liveOn bool) {
	r.decided, r.followed, h.names = true, liveOn, nil
}

// Replacements lists those since the stream's oldest serial, in order.
func (h *History) Replacements() []*Replacement {
	if h == nil {
		return nil
	}
	return h.replacements
}

// Records lists the schema records of a replacement that is complete, each once.
func (r *Replacement) Records() (list []*record.Record) {
	for _, rec := range []*record.Record{r.Create, r.Take, r.Vacate, r.Drop} {
		if !slices.Contains(list, rec) {
			list = append(list, rec)
		}
	}
	return list
}

// IsRebuild reports whether the trail has the whole of it, and the new table is the old one in another shape.
func (r *Replacement) IsRebuild() bool {
	return r.Drop != nil && r.Create != nil && r.SameKey && len(r.step.swapped) == 0 &&
		sameName(r.Drop.Name, r.Vacate.Name) && sameName(r.Create.Name, EarlierName(r.Take)) &&
		sqltext.Module(r.Alter.BeforeSQL) == "" && sqltext.Module(r.Alter.AfterSQL) == "" &&
		slices.Equal(r.Drop.OldColumns, r.Vacate.OldColumns) && slices.Equal(r.Create.NewColumns, r.Take.NewColumns)
}

func sameName(a, b string) bool { return sqltext.Fold(a) == sqltext.Fold(b) }

// InOld reports whether a row record is of the old table after it was moved aside, or one of the deletes that end it.
func (r *Replacement) InOld(serial uint64, table string, op record.Op) bool {
	switch {
	case r.Drop == nil || !sameName(table, r.Drop.Name) || serial < r.Vacate.Serial || serial > r.Drop.Serial:
		return false
	case r.Drop == r.Vacate: // inserts under the same name are the new table's
		return op == record.Delete
	}
	return true
}

// InNew reports whether a row record is of the new table, before it had both its name and its first rows.
func (r *Replacement) InNew(serial uint64, table string, op record.Op) bool {
	switch {
	case r.Create != nil && serial < r.Create.Serial:
		return false
	case serial < r.Take.Serial:
		return r.Take != r.Create && sameName(table, r.Take.OldName)
	}
	return serial <= max(r.Take.Serial, r.Filled) && sameName(table, r.Name) && !r.InOld(serial, table, op)
}

// isCopying reports whether a row record is only the one half of a row's move from a table to its replacement.
func (h *History) isCopying(serial uint64, table string, op record.Op) bool {
	return slices.ContainsFunc(h.replacements, func(r *Replacement) bool {
		if op == record.Delete {
			return r.InOld(serial, table, op) && serial == r.Drop.Serial
		}
		return op == record.Insert && (r.Drop != nil || r.followed) && r.InNew(serial, table, op)
	})
}

// findReplacements goes through the logged schema changes.
func (h *History) findReplacements() error {
	h.replacements, h.names = h.pairNames(), nil
	for _, c := range h.schema {
		c.replaced = nil
	}
	for _, r := range h.replacements {
		h.schema[r.vacate].replaced = r
		if err := h.survey(r); err != nil {
			return err
		}
	}
	return nil
}

// pairNames finds the names that pass from one table to another. Migrations use the same passing names
// again and again, which is no replacement of one by the next.
func (h *History) pairNames() (list []*Replacement) {
	for i := range h.schema {
		r := h.replacementAt(i)
		if r == nil || slices.ContainsFunc(list, func(earlier *Replacement) bool { return earlier.passes(r) }) {
			continue
		}
		list = append(slices.DeleteFunc(list, func(earlier *Replacement) bool {
			return earlier.Take == r.Vacate || r.Create != nil && earlier.Create == r.Create
		}), r)
	}
	return list
}

// passes reports whether the name that a later replacement seems to be about is only one that this one's tables had in passing.
// Where one record could be either this one's Take or the other's Vacate, the name that stays vacant for less time is the real one.
func (r *Replacement) passes(later *Replacement) bool {
	return later.Vacate == r.Drop || later.Vacate == r.Take && r.take-r.vacate <= later.take-later.vacate
}

// replacementAt returns the replacement in which a schema change frees the name, if there is one.
func (h *History) replacementAt(i int) *Replacement {
	vacate := &h.schema[i].Record
	name := EarlierName(vacate)
	if vacate.Op != record.Drop && sameName(name, vacate.Name) {
		return nil
	}
	next := slices.IndexFunc(h.schema[i+1:], func(c *schemaChange) bool { return c.Op != record.Drop && sameName(c.Name, name) })
	if next < 0 {
		return nil
	}
	r := &Replacement{Name: name, Vacate: vacate, vacate: i, take: i + 1 + next, drop: -1}
	r.Take = &h.schema[r.take].Record
	for at, old := i, name; at < len(h.schema) && r.Drop == nil; at++ {
		switch c := &h.schema[at].Record; {
		case c.Op == record.Create || !sameName(EarlierName(c), old):
		case c == r.Take: // it is the same table, back again
			return nil
		case c.Op == record.Drop:
			r.Drop, r.drop, r.decided, r.followed = c, at, true, true
		default:
			old = c.Name
		}
	}
	for at, fresh := r.take, name; at >= 0 && r.Create == nil; at-- {
		switch c := &h.schema[at].Record; {
		case c.Op == record.Drop || !sameName(c.Name, fresh):
		case c.Op == record.Create:
			r.Create = c
		default:
			fresh = EarlierName(c)
		}
	}
	return r
}

// tableSums are digests of a table's rows, whatever their order.
type tableSums struct {
	rows    int64
	columns map[string]uint64 // of each column's values with their keys; absent if all are NULL
}

func (s *tableSums) add(key, image record.Row) {
	if s.rows == 0 {
		s.columns = map[string]uint64{}
	}
	s.rows++
	seed := hashOf(key)
	if isKeyless(key) { // a copy numbers its rows anew
		seed = 0
	}
	for i, c := range image {
		if c.Value.Class != record.Null {
			s.columns[c.Name] += xxh3.HashSeed(nil, seed^hashOf(image[i:i+1]))
		}
	}
}

// eachMoved reads the rows that left a replacement's old table, and those that its new one was filled with. It finds Filled, if that is not known.
func (h *History) eachMoved(r *Replacement, left, came func(key, image record.Row)) error {
	first, last, limit := r.Vacate.Serial, r.Take.Serial, h.fillLimit(r)
	if r.Create != nil {
		first = min(first, r.Create.Serial)
	}
	if r.Drop != nil {
		last = max(last, r.Drop.Serial)
	}
	hadRows := false
	return h.eachRow(first, func(rec *record.Record) error {
		if rec.Serial > max(last, r.Filled) && (r.Filled != 0 || !hadRows || rec.Serial > limit) {
			return trail.Stop
		}
		if rec.Op == record.Insert && r.Filled == 0 && rec.Serial >= r.Take.Serial && rec.Serial <= limit && sameName(rec.Table, r.Name) {
			r.Filled = rec.Serial
		}
		if rec.Op == record.Delete && r.InOld(rec.Serial, rec.Table, rec.Op) {
			hadRows = true
			left(rec.Key, rec.Before)
		} else if rec.Op == record.Insert && r.InNew(rec.Serial, rec.Table, rec.Op) {
			came(rec.Key, rec.After)
			if r.Filled == 0 {
				r.Filled = rec.Serial
			}
		}
		return nil
	})
}

// fillLimit is the last serial that can have filled a replacement's new table: the one before that table's next change.
func (h *History) fillLimit(r *Replacement) uint64 {
	if i := slices.IndexFunc(h.schema[r.take+1:], func(c *schemaChange) bool { return sameName(EarlierName(&c.Record), r.Name) }); i >= 0 {
		return h.schema[r.take+1+i].Serial - 1
	}
	return h.scanned
}

// followBatches moves Filled on over the transactions that do nothing to the new table but insert more of the old one's rows.
// A row is taken for one of those if it has its key, and most of its values.
func (h *History) followBatches(r *Replacement, rows, missing int64) error {
	cells := newKeySet(rows * int64(len(r.Vacate.OldColumns)))
	cell := func(key, image record.Row, i int) uint64 { return hashOf(key)*31 + hashOf(image[i:i+1]) }
	err := h.eachMoved(r, func(key, image record.Row) {
		for i := range image {
			cells.add(cell(key, image, i))
		}
	}, func(_, _ record.Row) {})
	if err != nil {
		return err
	}
	batch, limit := r.Filled, h.fillLimit(r)
	err = h.eachRow(r.Filled+1, func(rec *record.Record) error {
		if rec.Serial > batch {
			r.Filled = batch
		}
		if rec.Serial > limit || missing == 0 && rec.Serial > batch {
			return trail.Stop
		}
		if !sameName(rec.Table, r.Name) {
			return nil
		}
		known := 0
		for i := range rec.After {
			if cells.has(cell(rec.Key, rec.After, i)) {
				known++
			}
		}
		if rec.Op != record.Insert || missing == 0 || 2*known <= len(rec.After) {
			batch = r.Filled
			return trail.Stop
		}
		batch, missing = rec.Serial, missing-1
		return nil
	})
	r.Filled = batch
	return err
}

// survey reads the rows that a replacement moved, to learn which columns it renamed: those that have the same values.
func (h *History) survey(r *Replacement) error {
	var old, fresh tableSums
	err := h.eachMoved(r, old.add, fresh.add)
	if err == nil && r.Filled >= r.Take.Serial && fresh.rows < old.rows {
		old, fresh, err = tableSums{}, tableSums{}, h.followBatches(r, old.rows, old.rows-fresh.rows)
		err = cmp.Or(err, h.eachMoved(r, old.add, fresh.add))
	}
	if _, pruned := errors.AsType[*trail.Pruned](err); err != nil && !pruned {
		return err
	}
	r.Alter = record.Record{Type: record.TypeSchema, Serial: r.Vacate.Serial, Area: h.area, Op: record.Alter, Object: "table", Name: r.Name, Table: r.Name,
		Rebuilt: true, BeforeSQL: r.Vacate.BeforeSQL, AfterSQL: r.Take.AfterSQL, OldColumns: r.Vacate.OldColumns, NewColumns: r.Take.NewColumns}
	r.inferRenames(old, fresh)
	r.step = step{Columns: sqltext.ColumnsOf(&r.Alter), swapped: swaps(r.Vacate, r.Take), serial: r.Take.Serial}
	r.SameKey = slices.EqualFunc(sqltext.Key(r.Alter.BeforeSQL), sqltext.Key(r.Alter.AfterSQL), func(was, is string) bool {
		return sameName(was, is) || sameName(r.step.Renamed[sqltext.Fold(was)], is)
	})
	return nil
}

// inferRenames pairs the columns that went with those that came: by their values or, where neither has any, by place and definition.
func (r *Replacement) inferRenames(old, fresh tableSums) {
	a := &r.Alter
	in := func(names []string, name string) bool {
		return slices.ContainsFunc(names, func(other string) bool { return sameName(name, other) })
	}
	pair := func(moved func(was, is string, inPlace bool) bool) {
		for i, was := range a.OldColumns {
			for j, is := range a.NewColumns {
				renamed := !in(a.NewColumns, was) && !in(a.OldColumns, is) && moved(was, is, i == j)
				if (renamed || was != is && sameName(was, is)) && !in(a.RenamedFrom, was) && !in(a.RenamedTo, is) {
					a.RenamedFrom, a.RenamedTo = append(a.RenamedFrom, was), append(a.RenamedTo, is)
				}
			}
		}
	}
	sameValues := func(was, is string) bool { return old.columns[was] != 0 && old.columns[was] == fresh.columns[is] }
	pair(func(was, is string, inPlace bool) bool { return inPlace && sameValues(was, is) })
	pair(func(was, is string, _ bool) bool { return sameValues(was, is) })
	pair(func(was, is string, inPlace bool) bool {
		before, after := sqltext.Column(a.BeforeSQL, was), sqltext.Column(a.AfterSQL, is)
		return inPlace && old.columns[was] == 0 && fresh.columns[is] == 0 &&
			sqltext.Same(sqltext.Type(before), sqltext.Type(after)) && sqltext.NotNull(before) == sqltext.NotNull(after)
	})
}
