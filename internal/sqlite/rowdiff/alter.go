package rowdiff

import (
	"slices"

	"afterlook/internal/base/sqltext"
)

// alteration is how a table's columns carry over a change to its definition.
type alteration struct {
	earlier   *layout // reads the old records as the new columns
	dropped   []int   // the old layout's columns whose values go away
	rewritten bool    // a stored column is gone, so equal records no longer mean equal rows
}

// alteration returns how ALTER TABLE could turn old into t, or nil if it could not.
func (m *matcher) alteration(old, t *table) (*alteration, error) {
	from, err := m.layoutOf(old)
	if err != nil {
		return nil, err
	}
	to, err := m.layoutOf(t)
	if err != nil {
		return nil, err
	}
	was, is := sqltext.Split(old.SQL), sqltext.Split(t.SQL)
	if t.module != nil {
		if old.Name == t.Name || old.module.name != t.module.name || !slices.EqualFunc(was.Items, is.Items, sameWords) {
			return nil, nil
		}
		return &alteration{earlier: from}, nil
	}
	if len(was.Items) < len(from.names) || len(is.Items) < len(to.names) || !m.sameText(was.Tail, is.Tail) ||
		!slices.EqualFunc(was.Items[len(from.names):], is.Items[len(to.names):], m.sameText) {
		return nil, nil
	}
	origins := sqltext.ByPlace(from.names, to.names).Origins
	inPlace := old.Rowid == t.Rowid && old.Root == t.Root
	for i, at := range origins {
		follows := i == 0 || 0 <= origins[i-1] && origins[i-1] < at
		if at < 0 && (i == 0 || !addable(is.Items[i][1:], inPlace)) || at >= 0 && (!follows || !m.sameText(was.Items[at][1:], is.Items[i][1:])) {
			return nil, nil
		}
	}
	return carryOver(from, to, origins), nil
}

func sameWords(was, is []sqltext.Token) bool {
	return slices.EqualFunc(was, is, func(a, b sqltext.Token) bool { return a.Text == b.Text })
}

// addable reports whether ADD COLUMN takes this definition. Some it takes only while the
// table is empty, which is believed of a table that has stayed in its place.
func addable(definition []sqltext.Token, inPlace bool) bool {
	if sqltext.Has(definition, "primary", "unique", "stored") {
		return false
	}
	at := slices.IndexFunc(definition, func(t sqltext.Token) bool { return t.Is("default") })
	if at < 0 || at+1 == len(definition) {
		return inPlace || !sqltext.Has(definition, "not")
	}
	return inPlace || !definition[at+1].Is("(", "current_time", "current_date", "current_timestamp")
}

// carryOver returns nil if the key, or the meaning of a kept column's stored values, is not what it was.
func carryOver(from, to *layout, origins []int) *alteration {
	a := &alteration{earlier: &layout{names: to.names, columns: slices.Clone(to.columns), key: to.key, withoutRowid: to.withoutRowid}}
	sources := make([]int, len(to.columns))
	for i := range to.columns {
		c := &a.earlier.columns[i]
		at := origins[slices.Index(to.names, c.name)]
		if at < 0 {
			c.field, sources[i] = fromDefault, -1
			continue
		}
		if sources[i] = from.index(from.names[at]); sources[i] < 0 {
			return nil
		}
		source := from.columns[sources[i]]
		if source.real != c.real {
			return nil
		}
		a.rewritten = a.rewritten || source.field != c.field || !source.fallback.Equal(c.fallback)
		c.field, c.fallback = source.field, source.fallback
	}
	if from.withoutRowid != to.withoutRowid || !slices.EqualFunc(from.key, to.key, func(was, is int) bool { return sources[is] == was }) {
		return nil
	}
	for i, c := range from.columns {
		if !slices.Contains(sources, i) {
			a.rewritten = true
			if !c.generated {
				a.dropped = append(a.dropped, i)
			}
		}
	}
	return a
}
