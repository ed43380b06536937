package sqlrows

import (
	"regexp"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/sqltext"
)

// merger makes an alter record's changes in a definition that has had others since.
type merger struct {
	names   *history.Names
	renames map[string]bool // the names, folded, that the transaction takes or gives
	parts   []sqltext.Part
}

// defaultNull says nothing, and Rails adds it to each column of a table that it rebuilds.
var defaultNull = regexp.MustCompile(`(?i)\sDEFAULT\s+NULL\b`)

// same compares two parts of definitions, whatever the transaction calls things.
func (m *merger) same(a, b string) bool {
	blank := func(text string) string {
		return sqltext.Substitute(defaultNull.ReplaceAllString(text, ""), func(word string) (string, bool) { return "renamed", m.renames[sqltext.Fold(word)] })
	}
	return sqltext.Same(blank(a), blank(b))
}

// today spells a part of the record's definitions with the names that its columns have been given since.
func (m *merger) today(p sqltext.Part) sqltext.Part {
	p.Name, _ = m.names.Column(p.Name)
	p.Text = sqltext.Substitute(p.Text, func(word string) (string, bool) {
		present, _ := m.names.Column(word)
		return sqltext.Quote(present), present != word
	})
	return p
}

func (m *merger) column(name string) int {
	return slices.IndexFunc(m.parts, func(p sqltext.Part) bool { return !p.IsConstraint() && sqltext.Fold(p.Name) == sqltext.Fold(name) })
}

// merge returns the definition, given the present one with the record's renames made. It fails if both changed the same part.
func (m *merger) merge(now, name string, rec *record.Record, inPlace bool) (sql string, ok bool) {
	was, wasOptions := sqltext.Parts(rec.BeforeSQL)
	is, isOptions := sqltext.Parts(rec.AfterSQL)
	parts, options := sqltext.Parts(now)
	columns := sqltext.ColumnsOf(rec)
	if len(was) < len(rec.OldColumns) || len(is) < len(rec.NewColumns) {
		return "", false
	}
	m.parts = slices.Clone(parts)
	for _, dropped := range columns.Dropped {
		if at := m.column(m.today(sqltext.Part{Name: dropped}).Name); at >= 0 {
			m.parts = slices.Delete(m.parts, at, at+1)
		}
	}
	previous := -1
	for i, origin := range columns.Origins {
		goal := m.today(is[i])
		at := m.column(goal.Name)
		switch {
		case origin < 0 && at >= 0 && !inPlace:
			m.parts[at] = goal
		case origin < 0:
			if at >= 0 {
				m.parts = slices.Delete(m.parts, at, at+1)
			}
			at = min(previous+1, len(m.parts))
			m.parts = slices.Insert(m.parts, at, goal)
		case at < 0 || m.same(was[origin].Text, is[i].Text) || m.same(m.parts[at].Text, goal.Text):
		case m.same(m.parts[at].Text, m.today(was[origin]).Text):
			m.parts[at] = goal
		default:
			return "", false
		}
		if at >= 0 {
			previous = at
		}
	}
	m.mergeConstraints(was[len(rec.OldColumns):], is[len(rec.NewColumns):])
	if !sqltext.Same(wasOptions, isOptions) {
		options = isOptions
	} else if slices.EqualFunc(parts, m.parts, func(a, b sqltext.Part) bool { return a.Text == b.Text }) {
		return now, true
	}
	texts := make([]string, len(m.parts))
	for i, p := range m.parts {
		texts[i] = p.Text
	}
	return createTable(name, texts, options), true
}

func (m *merger) mergeConstraints(was, is []sqltext.Part) {
	like := func(p sqltext.Part) func(sqltext.Part) bool {
		return func(q sqltext.Part) bool { return m.same(p.Text, q.Text) }
	}
	for _, p := range was {
		if !slices.ContainsFunc(is, like(p)) {
			m.parts = slices.DeleteFunc(m.parts, like(m.today(p)))
		}
	}
	for _, p := range is {
		if !slices.ContainsFunc(was, like(p)) && !slices.ContainsFunc(m.parts, like(m.today(p))) {
			m.parts = append(m.parts, m.today(p))
		}
	}
}
