package rowdiff

import (
	"slices"
	"strconv"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/sqltext"
)

// A rebuild makes a new table, copies the rows into it, and gives it the old one's name. It is how
// ORMs do whatever ALTER TABLE cannot, so it is logged as an alter and the rows that really changed.
//
// Columns are paired by name. Which of the others were renamed is told from their values.
// A wrong guess costs nothing in exactness, because rows are then compared under that pairing.

// rebuild returns how t carries on from the table that had its name, or nil if their rows cannot be compared.
func (m *matcher) rebuild(old, t *table) (*alteration, error) {
	from, to := old.layout, t.layout
	if t.kind != ordinary || old.Name != t.Name || len(from.key) != len(to.key) {
		return nil, nil
	}
	origins := make([]int, len(to.names))
	for i, name := range to.names {
		origins[i] = slices.IndexFunc(from.names, func(was string) bool { return sqltext.Fold(was) == sqltext.Fold(name) })
	}
	byName := sqltext.Paired(from.names, to.names, origins)
	reordered := !slices.IsSorted(slices.DeleteFunc(slices.Clone(origins), func(at int) bool { return at < 0 }))
	if reordered && inPlace(old, t) {
		return nil, nil // no copy was made, so the columns stayed and their names moved
	}
	if reordered || len(byName.Added) > 0 && len(byName.Dropped) > 0 {
		values, err := m.compareValues(old, t)
		if err != nil || values.tradedNames(origins) {
			return nil, err
		}
		m.findRenames(old, t, values, origins)
	}
	a := carryOver(old, t, origins, true)
	if a == nil || slices.Max(origins) < 0 || !m.sameComputations(old, t, origins) {
		return nil, nil
	}
	return a, nil
}

func inPlace(old, t *table) bool { return old.Rowid == t.Rowid && old.Root == t.Root }

// findRenames gives an origin to each new column that holds the values of one that is gone.
// Where the values do not tell, it goes by place and definition.
func (m *matcher) findRenames(old, t *table, values *columnValues, origins []int) {
	pair := func(renamed func(was, is int) bool) {
		for is := range origins {
			for was := 0; origins[is] < 0 && was < len(old.layout.names); was++ {
				if !slices.Contains(origins, was) && renamed(was, is) {
					origins[is] = was
				}
			}
		}
	}
	byPlace := sqltext.ByPlace(old.layout.names, t.layout.names).Origins
	before, after := sqltext.Split(old.SQL).Items, sqltext.Split(t.SQL).Items
	pair(func(was, is int) bool { return byPlace[is] == was && values.alike(was, is) })
	pair(values.alike)
	pair(func(was, is int) bool {
		return byPlace[is] == was && !values.unlike(was, is) && was < len(before) && is < len(after) && m.sameText(before[was][1:], after[is][1:])
	})
}

// sameComputations reports whether each stored generated column is computed as it was.
// No row record could take back what a new formula did, because no statement may set the column.
func (m *matcher) sameComputations(old, t *table, origins []int) bool {
	for _, c := range t.layout.columns {
		at := origins[slices.Index(t.layout.names, c.name)]
		if c.generated && (at < 0 || !m.sameText(sqltext.Tokens(sqltext.Column(old.SQL, old.layout.names[at])), sqltext.Tokens(sqltext.Column(t.SQL, c.name)))) {
			return false
		}
	}
	return true
}

// valuesAgree reports whether the values bear out the columns that ALTER TABLE seems to have renamed, added and dropped.
// Dropping the last column and adding another like it leaves the same text, and
// a rebuild that renames a column and moves it to the end looks like a drop and an addition.
func (m *matcher) valuesAgree(old, t *table, columns sqltext.Columns) (bool, error) {
	untouched := inPlace(old, t) && !m.pages.fresh && m.pages.clean(old.Root, old.trees[0].id)
	if len(columns.Renamed) == 0 && (len(columns.Added) == 0 || len(columns.Dropped) == 0) || untouched || t.kind != ordinary || old.Name != t.Name {
		return true, nil
	}
	values, err := m.compareValues(old, t)
	if err != nil {
		return false, err
	}
	for is, was := range columns.Origins {
		holds := func(dropped string) bool { return values.alike(slices.Index(old.layout.names, dropped), is) }
		if was < 0 && slices.ContainsFunc(columns.Dropped, holds) {
			return false, nil
		}
		if was < 0 || sqltext.Fold(old.layout.names[was]) == sqltext.Fold(t.layout.names[is]) {
			continue
		}
		// Without a copy, other values under a new name are a rename and an update.
		if values.unlike(was, is) && (!inPlace(old, t) || len(values.after[is]) == 0) {
			return false, nil
		}
	}
	return true, nil
}

// sample stands for a set of hashes by its smallest, in order. Two samples overlap about as much as their sets do.
type sample []uint64

func (s *sample) add(hash uint64) {
	const size = 64
	if len(*s) == size && hash >= (*s)[size-1] {
		return
	}
	if at, found := slices.BinarySearch(*s, hash); !found {
		*s = slices.Insert((*s)[:min(len(*s), size-1)], at, hash)
	}
}

func (s sample) overlap(other sample) (n int) {
	for _, hash := range s {
		if _, found := slices.BinarySearch(other, hash); found {
			n++
		}
	}
	return n
}

// columnValues samples, for each column of two tables, the pairs of key and value, leaving out NULLs and defaults.
type columnValues struct {
	before, after []sample // by place among all columns
	related       bool     // the tables have keys in common; otherwise their values show nothing
}

func (v *columnValues) alike(was, is int) bool {
	return 2*v.before[was].overlap(v.after[is]) > max(len(v.before[was]), len(v.after[is]))
}

func (v *columnValues) unlike(was, is int) bool {
	return v.related && v.before[was].overlap(v.after[is]) == 0 && len(v.before[was])+len(v.after[is]) > 0
}

// tradedNames reports whether a column kept its place and its values, but has what was another's name.
func (v *columnValues) tradedNames(origins []int) bool {
	for is, was := range origins[:min(len(origins), len(v.before))] {
		if was >= 0 && was != is && v.alike(is, is) && !v.alike(was, is) {
			return true
		}
	}
	return false
}

func (m *matcher) compareValues(old, t *table) (*columnValues, error) {
	before, oldKeys, err := m.before.sampleColumns(old)
	if err != nil {
		return nil, err
	}
	after, newKeys, err := m.after.sampleColumns(t)
	return &columnValues{before, after, oldKeys.overlap(newKeys) > 0}, err
}

// hashLoosely hashes a value alike in every type that a column could convert it to.
func hashLoosely(v record.Value, seed uint64) uint64 {
	text := textOf(v)
	if len(text) > 0 && text[0] <= '9' {
		if number, err := strconv.ParseFloat(text, 64); err == nil {
			text = strconv.FormatFloat(number, 'g', 15, 64)
		}
	}
	return xxh3.HashStringSeed(text, seed)
}

// sampleColumns reads a whole table.
func (s *side) sampleColumns(t *table) (columns []sample, keys sample, err error) {
	l := t.layout
	stored := make([]sample, len(l.columns))
	w := sqlitefile.Walker{File: &s.File, Page: func(p *sqlitefile.Page) error {
		for i := range p.Cells {
			if p.Kind == sqlitefile.TableInterior || int(p.Cells[i].Size) > maxRowBytes {
				continue
			}
			row, err := s.image(l, place{p, i})
			if err != nil {
				return err
			}
			var key uint64
			for _, at := range l.key {
				key = hashLoosely(row[at].Value, key)
			}
			keys.add(key)
			for at, c := range row {
				if c.Value.Class != record.Null && !c.Value.Equal(l.columns[at].fallback) {
					stored[at].add(hashLoosely(c.Value, key))
				}
			}
		}
		return nil
	}}
	err = s.classify(w.Tree(t.Root))
	columns = make([]sample, len(l.names))
	for at, c := range l.columns {
		columns[slices.Index(l.names, c.name)] = stored[at]
	}
	return columns, keys, err
}
