package rowdiff

import (
	"slices"

	"afterlook/internal/base/sqltext"
)

// token is a word, a quoted name or string, or one other character of SQL.
type token struct {
	text   string // without its quotes
	quoted bool
}

// is reports whether the token is one of these keywords or signs, given in lower case.
func (t token) is(words ...string) bool {
	return !t.quoted && slices.Contains(words, sqltext.Fold(t.text))
}

// statement is a CREATE statement cut at its first parentheses and the commas within them.
// That is enough to compare two definitions; what a definition means is left to SQLite.
type statement struct {
	head  []token
	items [][]token
	tail  []token
}

func split(sql string) (s statement) {
	tokens := tokenize(sql)
	open := slices.IndexFunc(tokens, func(t token) bool { return t.is("(") })
	if open < 0 {
		return statement{head: tokens}
	}
	s.head = tokens[:open]
	for at, start, depth := open+1, open+1, 0; at < len(tokens); at++ {
		switch t := tokens[at]; {
		case t.is("("):
			depth++
		case depth > 0 && t.is(")"):
			depth--
		case depth == 0 && t.is(",", ")"):
			if at > start {
				s.items = append(s.items, tokens[start:at])
			}
			start = at + 1
			if t.is(")") {
				s.tail = tokens[start:]
				return s
			}
		}
	}
	return s
}

func tokenize(sql string) (tokens []token) {
	for text, quoted := range sqltext.Words(sql) {
		tokens = append(tokens, token{text, quoted})
	}
	return tokens
}
