package rowdiff

import "slices"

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
	was, is := split(old.SQL), split(t.SQL)
	if t.module != nil {
		if old.Name == t.Name || old.module.name != t.module.name || !slices.EqualFunc(was.items, is.items, slices.Equal) {
			return nil, nil
		}
		return &alteration{earlier: from}, nil
	}
	if len(was.items) < len(from.names) || len(is.items) < len(to.names) || !m.sameText(was.tail, is.tail) ||
		!slices.EqualFunc(was.items[len(from.names):], is.items[len(to.names):], m.sameText) {
		return nil, nil
	}
	origins := m.origins(from.names, to.names, was.items, is.items)
	inPlace := old.Rowid == t.Rowid && old.Root == t.Root
	for _, added := range is.items[len(origins):len(to.names)] {
		if slices.Contains(from.names, added[0].text) || !addable(added[1:], inPlace) {
			return nil, nil
		}
	}
	if len(origins) == 0 || !readsBack(from.names, to.names, origins) {
		return nil, nil
	}
	return carryOver(from, to, origins), nil
}

// origins returns the old name of each new column, up to the first that was added.
func (m *matcher) origins(from, to []string, was, is [][]token) (origins []string) {
	for i, name := range from {
		j := len(origins)
		if j == len(to) {
			break
		}
		renamed := !slices.Contains(to, name) && !slices.Contains(from, to[j])
		if (name == to[j] || renamed) && m.sameText(was[i][1:], is[j][1:]) {
			origins = append(origins, name)
		}
	}
	return origins
}

// readsBack reports whether a reader with only the two lists of names would come to the same origins:
// it takes a name that is gone, in the place of one that is new, for a rename.
func readsBack(from, to, origins []string) bool {
	j := 0
	for _, name := range from {
		if j < len(to) && (name == to[j] || !slices.Contains(to, name) && !slices.Contains(from, to[j])) {
			if j == len(origins) || origins[j] != name {
				return false
			}
			j++
		}
	}
	return true
}

// addable reports whether ADD COLUMN takes this definition. Some it takes only while the
// table is empty, which is believed of a table that has stayed in its place.
func addable(definition []token, inPlace bool) bool {
	has := func(words ...string) bool {
		return slices.ContainsFunc(definition, func(t token) bool { return t.is(words...) })
	}
	if has("primary", "unique", "stored") {
		return false
	}
	at := slices.IndexFunc(definition, func(t token) bool { return t.is("default") })
	if at < 0 || at+1 == len(definition) {
		return inPlace || !has("not")
	}
	return inPlace || !definition[at+1].is("(", "current_time", "current_date", "current_timestamp")
}

// carryOver returns nil if the key, or the meaning of a kept column's stored values, is not what it was.
func carryOver(from, to *layout, origins []string) *alteration {
	a := &alteration{earlier: &layout{names: to.names, columns: slices.Clone(to.columns), key: to.key, withoutRowid: to.withoutRowid}}
	sources := make([]int, len(to.columns))
	for i := range to.columns {
		c := &a.earlier.columns[i]
		at := slices.Index(to.names, c.name)
		if at >= len(origins) {
			c.field, sources[i] = fromDefault, -1
			continue
		}
		if sources[i] = from.index(origins[at]); sources[i] < 0 {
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
