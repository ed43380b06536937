package table

import (
	"bytes"
	"encoding/json"
	"unicode/utf8"
)

const jsonSpace = " \t\r\n"

// standard respells NaN and Infinity, which Python and others write into jsonl
// files, as numbers of the same length. It returns text itself if it has neither.
func standard(text []byte) []byte {
	out, copied := text, false
	for i, quoted := 0, false; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case !quoted && (c == 'N' || c == 'I') && (i == 0 || bytes.IndexByte([]byte(jsonSpace+":,[-"), text[i-1]) >= 0):
			for _, word := range []string{"NaN", "Infinity"} {
				if bytes.HasPrefix(text[i:], []byte(word)) {
					if !copied {
						out, copied = bytes.Clone(text), true
					}
					copy(out[i:i+len(word)], "0       ")
				}
			}
		}
	}
	return out
}

func validJSON(text []byte) bool { return json.Valid(text) || json.Valid(standard(text)) }

// compact drops the spaces between the tokens of valid JSON.
func compact(text []byte) []byte {
	out := make([]byte, 0, len(text))
	for i := skipSpace(text, 0); i < len(text); i = skipSpace(text, i) {
		end := i + 1
		if text[i] == '"' {
			end = skipValue(text, i)
		}
		out, i = append(out, text[i:end]...), end
	}
	return out
}

func skipSpace(text []byte, i int) int {
	for i < len(text) && text[i] <= ' ' {
		i++
	}
	return i
}

// skipValue returns the end of the value at i, inside a valid object.
func skipValue(text []byte, i int) int {
	if c := text[i]; c != '"' && c != '{' && c != '[' {
		for text[i] > ' ' && text[i] != ',' && text[i] != '}' {
			i++
		}
		return i
	}
	for depth := 0; ; {
		switch text[i] {
		case '"':
			for i++; text[i] != '"'; i++ {
				if text[i] == '\\' {
					i++
				}
			}
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		i++
		if depth == 0 {
			return i
		}
	}
}

// unquote returns a valid string's text. If decoding would lose something, such
// as half a surrogate pair, it keeps the escapes so that unlike strings stay unlike.
func unquote(quoted []byte) []byte {
	inner := quoted[1 : len(quoted)-1]
	var s string
	if bytes.IndexByte(inner, '\\') < 0 || json.Unmarshal(quoted, &s) != nil {
		return inner
	}
	const lost = string(utf8.RuneError)
	if text := []byte(s); !bytes.Contains(text, []byte(lost)) ||
		bytes.Count(text, []byte(lost)) == bytes.Count(inner, []byte(lost))+bytes.Count(bytes.ToLower(inner), []byte(`\ufffd`)) {
		return text
	}
	return inner
}

func skipComma(text []byte, i int) int {
	if i = skipSpace(text, i); text[i] == ',' {
		return skipSpace(text, i+1)
	}
	return i
}
