package rowdiff

import (
	"errors"
	"slices"
	"strings"

	"afterlook/internal/base/sqltext"
)

// pair is a table before and after. One side is nil if it was created or dropped.
type pair struct {
	old, new   *table
	alteration *alteration // if its definition differs
	scopes     [2]scope
}

// copied reports whether the table was rebuilt, even to the same definition. VACUUM never moves it down the schema.
func (p pair) copied() bool {
	return p.old != nil && p.new != nil && (p.new.Rowid > p.old.Rowid || p.alteration != nil && p.alteration.rebuilt)
}

// table returns the later of the two.
func (p pair) table() *table {
	if p.new != nil {
		return p.new
	}
	return p.old
}

// matcher decides which table of one schema is which of the next.
//
// The file does not record that, and SQLite reuses rowids and root pages, so two
// tables are one only if ALTER TABLE could have made the second from the first,
// or if the second has the first's name and key, as it does after a rebuild.
// Anything else is a drop and a create, which is exact whatever really happened.
type matcher struct {
	*Differ
	old, new    *catalog
	gone, fresh map[string]bool // names that a rename may have taken away, and given
	matched     map[*table]pair // by either table
}

func (d *Differ) match(old, next *catalog) ([]pair, error) {
	m := matcher{Differ: d, old: old, new: next, gone: map[string]bool{}, fresh: map[string]bool{}, matched: map[*table]pair{}}
	byRowid, byRoot := map[int64]*table{}, map[uint32]*table{}
	for _, t := range old.tables {
		byRowid[t.Rowid], byRoot[t.trees[0].root] = t, t
	}
	delete(byRoot, 0)
	sameName := func(t *table) *table { return old.byName[sqltext.Fold(t.Name)] }
	for _, t := range next.tables {
		m.noteRenames(byRowid[t.Rowid], t)
		m.noteRenames(sameName(t), t)
	}
	// A rename is tried first, for the migration that moves a table aside and makes a new
	// one, and again last, for the one that drops a table and moves another into its place.
	renamed := func(t *table) *table { return m.renamedFrom(byRowid[t.Rowid], t) }
	moved := func(t *table) *table { return m.renamedFrom(byRoot[t.trees[0].root], t) }
	for _, candidate := range []func(*table) *table{m.identical, renamed, sameName, renamed, moved} {
		for _, t := range next.tables {
			if err := m.try(candidate(t), t, m.alteration); err != nil {
				return nil, err
			}
		}
	}
	for _, t := range next.tables {
		if err := m.try(sameName(t), t, m.rebuild); err != nil {
			return nil, err
		}
	}
	return m.pairs(), nil
}

func (m *matcher) identical(t *table) *table {
	if old := m.old.byName[sqltext.Fold(t.Name)]; old != nil && old.SQL == t.SQL && old.Rowid == t.Rowid {
		return old
	}
	return nil
}

// renamedFrom returns old if renaming it to t is possible without first renaming another table.
func (m *matcher) renamedFrom(old, t *table) *table {
	// SQLite always writes a new name in double quotes.
	quoted := strings.HasPrefix(t.SQL, `CREATE TABLE "`) || strings.HasPrefix(t.SQL, `CREATE VIRTUAL TABLE "`)
	// A record cannot tell an empty earlier name from none.
	if old == nil || old.Name == "" || !quoted || sqltext.Fold(old.Name) == sqltext.Fold(t.Name) {
		return nil
	}
	if occupant := m.old.byName[sqltext.Fold(t.Name)]; occupant != nil && (!m.surelyDropped(occupant) || m.new.byName[sqltext.Fold(old.Name)] != nil) {
		return nil
	}
	return old
}

// surelyDropped reports whether an old table has no match, and no row of the new schema that could become one.
func (m *matcher) surelyDropped(old *table) bool {
	_, matched := m.matched[old]
	return !matched && !slices.ContainsFunc(m.new.tables, func(t *table) bool {
		return t.Rowid == old.Rowid || t.trees[0].root == old.trees[0].root && sqltext.Fold(t.Name) != sqltext.Fold(old.Name)
	})
}

func (m *matcher) noteRenames(old, t *table) {
	if old == nil || old.SQL == t.SQL {
		return
	}
	if old.Name != t.Name {
		m.gone[sqltext.Fold(old.Name)], m.fresh[sqltext.Fold(t.Name)] = true, true
	}
	was, is := firstWords(sqltext.Split(old.SQL)), firstWords(sqltext.Split(t.SQL))
	for name := range was {
		m.gone[sqltext.Fold(name)] = m.gone[sqltext.Fold(name)] || !is[name]
	}
	for name := range is {
		m.fresh[sqltext.Fold(name)] = m.fresh[sqltext.Fold(name)] || !was[name]
	}
}

func firstWords(s sqltext.Statement) map[string]bool {
	words := map[string]bool{}
	for _, item := range s.Items {
		words[item[0].Text] = true
	}
	return words
}

// sameText reports whether two stretches of SQL differ only by quoting and by renames.
func (m *matcher) sameText(was, is []sqltext.Token) bool {
	return slices.EqualFunc(was, is, func(a, b sqltext.Token) bool {
		return a.Text == b.Text || m.gone[sqltext.Fold(a.Text)] && m.fresh[sqltext.Fold(b.Text)]
	})
}

// try matches two tables that are both free, if they are defined alike or explain can say how they differ.
func (m *matcher) try(old, t *table, explain func(old, t *table) (*alteration, error)) error {
	_, oldTaken := m.matched[old]
	_, newTaken := m.matched[t]
	if old == nil || oldTaken || newTaken || old.kind != t.kind || old.Name != t.Name && sqltext.Fold(old.Name) == sqltext.Fold(t.Name) {
		return nil
	}
	p := pair{old: old, new: t}
	if old.SQL != t.SQL {
		_, err := m.layoutOf(old)
		if err == nil {
			_, err = m.layoutOf(t)
		}
		if err == nil {
			p.alteration, err = explain(old, t)
		}
		if err == nil && p.alteration != nil {
			p.alteration, err = m.unlessRenumbered(old, t, p.alteration)
		}
		if _, unreadable := errors.AsType[trouble](err); unreadable || p.alteration == nil && err == nil {
			return nil
		} else if err != nil {
			return err
		}
	}
	if p.alteration == nil || !p.alteration.rewritten {
		for i := range t.trees {
			t.trees[i].id = old.trees[i].id
		}
	}
	m.matched[old], m.matched[t] = p, p
	return nil
}

// pairs lists the dropped tables, newest first, and then the rest in the new schema's order.
func (m *matcher) pairs() (pairs []pair) {
	for _, t := range slices.Backward(m.old.tables) {
		if _, matched := m.matched[t]; !matched {
			pairs = append(pairs, pair{old: t})
		}
	}
	for _, t := range m.new.tables {
		p := m.matched[t]
		p.new = t
		pairs = append(pairs, p)
	}
	return pairs
}
