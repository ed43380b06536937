package rowdiff

import (
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// alteration is how a table's columns carry over a change to its definition.
type alteration struct {
	origins   []int   // for each new column, its place among the old, or -1
	rebuilt   bool    // ALTER TABLE could not have done it
	earlier   *layout // reads the old records as the new columns
	dropped   []int   // the old layout's columns whose values go away
	rewritten bool    // a stored column is gone, so equal records no longer mean equal rows
}

// alteration returns how ALTER TABLE could turn old into t, or nil if it could not.
func (m *matcher) alteration(old, t *table) (*alteration, error) {
	from, to := old.layout, t.layout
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
	columns := sqltext.ByPlace(from.names, to.names)
	origins := columns.Origins
	for i, at := range origins {
		follows := i == 0 || 0 <= origins[i-1] && origins[i-1] < at
		if at < 0 && (i == 0 || !addable(is.Items[i][1:], inPlace(old, t) && m.wasEmpty(old))) || at >= 0 && (!follows || !m.sameText(was.Items[at][1:], is.Items[i][1:])) {
			return nil, nil
		}
	}
	if agree, err := m.valuesAgree(old, t, columns); !agree {
		return nil, err
	}
	return carryOver(old, t, origins, false), nil
}

func sameWords(was, is []sqltext.Token) bool {
	return slices.EqualFunc(was, is, func(a, b sqltext.Token) bool { return a.Text == b.Text })
}

// addable reports whether ADD COLUMN takes this definition. Some it takes only while the table is empty.
func addable(definition []sqltext.Token, empty bool) bool {
	if sqltext.Has(definition, "primary", "unique", "stored") {
		return false
	}
	at := slices.IndexFunc(definition, func(t sqltext.Token) bool { return t.Is("default") })
	if at < 0 || at+1 == len(definition) {
		return empty || !sqltext.Has(definition, "not")
	}
	return empty || !definition[at+1].Is("(", "current_time", "current_date", "current_timestamp")
}

func (m *matcher) wasEmpty(old *table) bool {
	root, err := m.before.read(old.Root)
	return err == nil && root.Kind.Leaf() && len(root.Cells) == 0 // damage is reported when its rows are compared
}

// carryOver returns nil if the key is not what it was, or a kept column is stored in a way that the change cannot explain.
func carryOver(old, t *table, origins []int, rebuilt bool) *alteration {
	from, to := old.layout, t.layout
	a := &alteration{origins: origins, rebuilt: rebuilt, rewritten: from.withoutRowid != to.withoutRowid,
		earlier: &layout{names: to.names, columns: slices.Clone(to.columns), key: to.key, withoutRowid: from.withoutRowid}}
	sources := slices.Repeat([]int{-1}, len(to.columns))
	for is, was := range origins {
		i := to.index(to.names[is])
		if was >= 0 && (i < 0) != (from.index(from.names[was]) < 0) {
			return nil // only one of the two is virtual
		}
		if i < 0 {
			continue
		}
		c := &a.earlier.columns[i]
		source := column{field: fromDefault, fallback: c.fallback}
		if was >= 0 {
			sources[i] = from.index(from.names[was])
			source = from.columns[sources[i]]
			if source.generated != c.generated || source.real != c.real && !rebuilt {
				return nil
			}
			a.rewritten = a.rewritten || source.field != c.field || source.real != c.real
		} else if rebuilt && sqltext.Default(sqltext.Column(t.SQL, c.name)) == "" {
			source.fallback = record.Value{}
		}
		// An added column may also stand where the old records have another.
		a.rewritten = a.rewritten || !source.fallback.Equal(c.fallback) || was < 0 && c.field < len(from.columns)
		c.field, c.real, c.fallback = source.field, source.real, source.fallback
	}
	if from.withoutRowid != to.withoutRowid && !rebuilt || !slices.EqualFunc(from.key, to.key, func(was, is int) bool { return sources[is] == was }) {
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
