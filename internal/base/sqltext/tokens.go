package sqltext

import (
	"iter"
	"strings"
)

type kind uint8

const (
	punctuation kind = iota
	word             // a keyword, a number or a name, quoted or not
	literal          // a string
)

type token struct {
	kind       kind
	text       string // without quotes
	start, end int
}

func (t token) is(text string) bool { return t.kind == punctuation && t.text == text }

func (t token) same(u token) bool {
	return t.kind == u.kind && (t.text == u.text || t.kind == word && Fold(t.text) == Fold(u.text))
}

func tokens(sql string) []token {
	var list []token
	for at := 0; at < len(sql); {
		rest := sql[at:]
		t, size := token{text: rest[:1]}, 1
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
			t = token{kind: word, text: strings.TrimSuffix(rest[1:size], "]")}
		case c == '\'' || c == '"' || c == '`':
			t, size = quoted(rest)
		case inWord(c):
			for size < len(rest) && inWord(rest[size]) {
				size++
			}
			t = token{kind: word, text: rest[:size]}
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

func quoted(s string) (token, int) {
	quote := s[:1]
	size := through(s, 1, quote)
	for strings.HasPrefix(s[size:], quote) {
		size = through(s, size+1, quote)
	}
	t := token{kind: word, text: strings.ReplaceAll(strings.TrimSuffix(s[1:size], quote), quote+quote, quote)}
	if quote == "'" {
		t.kind = literal
	}
	return t, size
}

// Words yields the words, strings and signs of a statement, without its comments, and whether each was in quotes.
func Words(sql string) iter.Seq2[string, bool] {
	return func(yield func(text string, quoted bool) bool) {
		for _, t := range tokens(sql) {
			if first := sql[t.start]; first > ' ' && !yield(t.text, t.kind != punctuation && !inWord(first)) {
				return
			}
		}
	}
}
