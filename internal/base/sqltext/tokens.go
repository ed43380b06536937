package sqltext

import (
	"slices"
	"strings"
)

type kind uint8

const (
	punctuation kind = iota
	word             // a keyword, a number or a name, quoted or not
	literal          // a string
)

// Token is a word, a quoted name or string, or one other character of SQL.
type Token struct {
	Text string // without its quotes

	kind       kind
	quoted     bool
	start, end int
}

// Is reports whether the token is one of these keywords or signs, given in lower case.
func (t Token) Is(words ...string) bool { return !t.quoted && slices.Contains(words, Fold(t.Text)) }

func (t Token) same(u Token) bool {
	return t.kind == u.kind && (t.Text == u.Text || t.kind == word && Fold(t.Text) == Fold(u.Text))
}

// Has reports whether any of the tokens is one of these keywords or signs, given in lower case.
func Has(list []Token, words ...string) bool {
	return slices.ContainsFunc(list, func(t Token) bool { return t.Is(words...) })
}

// Tokens returns the words, strings and signs of a statement, without its comments.
func Tokens(sql string) []Token {
	var list []Token
	for at := 0; at < len(sql); {
		rest := sql[at:]
		t, size := Token{Text: rest[:1]}, 1
		switch c := rest[0]; {
		case strings.IndexByte(" \t\n\r\f", c) >= 0:
			at++
			continue
		case strings.HasPrefix(rest, "--"):
			at += through(rest, 2, "\n")
			continue
		case strings.HasPrefix(rest, "/*"):
			at += through(rest, 2, "*/")
			continue
		case c == '[':
			size = through(rest, 1, "]")
			t = Token{kind: word, quoted: true, Text: strings.TrimSuffix(rest[1:size], "]")}
		case c == '\'' || c == '"' || c == '`':
			t, size = quoted(rest)
		case inWord(c):
			for size < len(rest) && inWord(rest[size]) {
				size++
			}
			t = Token{kind: word, Text: rest[:size]}
		}
		t.start, t.end = at, at+size
		list, at = append(list, t), t.end
	}
	return list
}

func inWord(c byte) bool {
	return c >= 0x80 || c == '_' || c == '$' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}

// through returns the length of s up to the end of the first closer at or after from.
func through(s string, from int, closer string) int {
	if i := strings.Index(s[from:], closer); i >= 0 {
		return from + i + len(closer)
	}
	return len(s)
}

func quoted(s string) (Token, int) {
	quote := s[:1]
	size := through(s, 1, quote)
	for strings.HasPrefix(s[size:], quote) {
		size = through(s, size+1, quote)
	}
	t := Token{kind: word, quoted: true, Text: strings.ReplaceAll(strings.TrimSuffix(s[1:size], quote), quote+quote, quote)}
	if quote == "'" {
		t.kind = literal
	}
	return t, size
}

// Statement is a CREATE statement cut at its first brackets and the commas within them.
type Statement struct {
	Head  []Token
	Items [][]Token // columns and constraints, or a module's arguments; none is empty
	Tail  []Token

	end int // of the closing bracket, if there is one
}

// Split cuts up a CREATE TABLE or CREATE VIRTUAL TABLE statement.
func Split(sql string) Statement {
	list := Tokens(sql)
	open := slices.IndexFunc(list, func(t Token) bool { return t.Is("(") })
	if open < 0 {
		return Statement{Head: list, end: len(sql)}
	}
	s := Statement{Head: list[:open], end: len(sql)}
	for at, start, depth := open+1, open+1, 0; at < len(list); at++ {
		switch t := list[at]; {
		case t.Is("("):
			depth++
		case depth > 0 && t.Is(")"):
			depth--
		case depth == 0 && t.Is(",", ")"):
			if at > start {
				s.Items = append(s.Items, list[start:at])
			}
			start = at + 1
			if t.Is(")") {
				s.Tail, s.end = list[start:], t.end
				return s
			}
		}
	}
	return s
}

// Single returns sql without its closing comments and semicolons, if it is one
// CREATE or ALTER statement that the sqlite3 shell would end at the next semicolon.
func Single(sql string) (string, bool) {
	// A quote or comment that is left open swallows this semicolon.
	list := Tokens(sql + "\n;")
	if len(list) == 0 || list[len(list)-1].start != len(sql)+1 || strings.ContainsRune(sql, 0) {
		return "", false
	}
	for len(list) > 0 && list[len(list)-1].Is(";") {
		list = list[:len(list)-1]
	}
	if len(list) < 3 || !list[0].Is("create", "alter") {
		return "", false
	}
	trigger, last := list[0].Is("create") && list[1].Is("trigger"), len(list)-1
	if trigger && (!list[last].Is("end") || !list[last-1].Is(";")) {
		return "", false
	}
	for i, t := range list {
		if t.Is(";") && (!trigger || list[i+1].Is("end") && i+1 != last) {
			return "", false
		}
	}
	return sql[list[0].start:list[last].end], true
}
