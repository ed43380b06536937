// Package sqltext quotes names, and compares and edits the text of schema statements, word by word.
// What a statement means is left to SQLite.
package sqltext

import (
	"slices"
	"strings"
)

// Fold returns a name as SQLite compares it: without the case of ASCII letters.
func Fold(name string) string {
	var folded []byte
	for i := range len(name) {
		if c := name[i]; 'A' <= c && c <= 'Z' {
			if folded == nil {
				folded = []byte(name)
			}
			folded[i] = c + 'a' - 'A'
		}
	}
	if folded == nil {
		return name
	}
	return string(folded)
}

// Quote returns a name as an SQL identifier.
func Quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// Verb returns a statement's first word, folded.
func Verb(sql string) string {
	if list := Tokens(sql); len(list) > 0 {
		return Fold(sql[list[0].start:list[0].end])
	}
	return ""
}

// Blank reports whether sql holds only space, comments and semicolons.
func Blank(sql string) bool {
	return !slices.ContainsFunc(Tokens(sql), func(t Token) bool { return !t.Is(";") })
}

// Same reports whether two statements differ at most in spacing, comments, letter case and the quoting of names.
func Same(a, b string) bool { return slices.EqualFunc(Tokens(a), Tokens(b), Token.same) }

// Respelt is Same, except that only the given names, folded, may be quoted or cased differently.
func Respelt(a, b string, names map[string]bool) bool {
	return slices.EqualFunc(Tokens(a), Tokens(b), func(t, u Token) bool {
		return a[t.start:t.end] == b[u.start:u.end] || t.same(u) && names[Fold(t.Text)]
	})
}

// Substitute replaces each word for which rename returns another spelling.
func Substitute(sql string, rename func(name string) (string, bool)) string {
	var out strings.Builder
	done := 0
	for _, t := range Tokens(sql) {
		if t.kind != word {
			continue
		}
		if spelling, renamed := rename(t.Text); renamed {
			out.WriteString(sql[done:t.start] + spelling)
			done = t.end
		}
	}
	return out.String() + sql[done:]
}

// Part is one of the items between a statement's outer brackets: a column, a constraint or a module's argument.
type Part struct {
	Name       string // its first word
	Text       string
	start, end int
}

// Parts splits a CREATE TABLE statement, and also returns the options that follow its brackets.
func Parts(sql string) (parts []Part, options string) {
	s := Split(sql)
	for _, item := range s.Items {
		start, end := item[0].start, item[len(item)-1].end
		parts = append(parts, Part{Name: item[0].Text, Text: sql[start:end], start: start, end: end})
	}
	return parts, sql[s.end:]
}

func part(sql, name string) (Part, bool) {
	parts, _ := Parts(sql)
	i := slices.IndexFunc(parts, func(p Part) bool { return Fold(p.Name) == Fold(name) })
	if i < 0 {
		return Part{}, false
	}
	return parts[i], true
}

// Column returns a column's definition in a CREATE TABLE statement, or "".
func Column(sql, name string) string {
	p, _ := part(sql, name)
	return p.Text
}

// Redefine returns a CREATE TABLE statement with another definition for one column.
func Redefine(sql, name, definition string) string {
	p, found := part(sql, name)
	if !found {
		return sql
	}
	return sql[:p.start] + definition + sql[p.end:]
}

// Module returns, folded, the module of a CREATE VIRTUAL TABLE statement, or "" for any other statement.
func Module(sql string) string {
	list := Tokens(sql)
	if len(list) < 2 || Fold(list[1].Text) != "virtual" {
		return ""
	}
	for i, t := range list[:len(list)-1] {
		if Fold(sql[t.start:t.end]) == "using" {
			return Fold(list[i+1].Text)
		}
	}
	return ""
}

// Option returns the value of a module's NAME=VALUE argument.
func Option(sql, name string) string {
	for _, item := range Split(sql).Items {
		if len(item) == 3 && Fold(item[0].Text) == name && item[1].Is("=") {
			return item[2].Text
		}
	}
	return ""
}

// Mentions reports whether a statement holds a word, given folded.
func Mentions(sql, folded string) bool {
	return slices.ContainsFunc(Tokens(sql), func(t Token) bool { return t.kind == word && Fold(t.Text) == folded })
}
