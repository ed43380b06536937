package record

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// fromJSON respells one JSON value as MessagePack. It walks the text itself
// because the standard decoder loses the order of columns and tells 1 from 1.0
// only at several times the cost.
func (e *Encoder) fromJSON(text []byte, depth int) (Raw, error) {
	if !json.Valid(text) {
		var v json.RawMessage
		return nil, Damagedf("not valid JSON: %w", json.Unmarshal(text, &v))
	}
	if !utf8.Valid(text) {
		return nil, Damagedf("the JSON is not UTF-8; save it as UTF-8, or convert it with iconv")
	}
	if depth == MaxDepth && hasHalfPair(text) {
		return nil, Damagedf("a string has a \\u escape for half a surrogate pair, which is no character; write the whole pair, or a blob")
	}
	e.reset()
	p := jsonParser{e: e, b: text}
	p.value(depth, depth == MaxDepth)
	return e.out.b, p.err
}

// hasHalfPair reports whether valid JSON has an escape that the standard decoder would replace with U+FFFD.
func hasHalfPair(text []byte) bool {
	unit := func(escape []byte) rune {
		if !bytes.HasPrefix(escape, []byte(`\u`)) {
			return 0
		}
		n, _ := strconv.ParseUint(string(escape[2:6]), 16, 16) // it is valid
		return rune(n)
	}
	for i := bytes.IndexByte(text, '\\'); i >= 0; i = bytes.IndexByte(text, '\\') {
		switch first := unit(text[i:]); {
		case !utf16.IsSurrogate(first):
			text = text[i+2:]
		case utf16.DecodeRune(first, unit(text[i+6:])) == utf8.RuneError:
			return true
		default:
			text = text[i+12:]
		}
	}
	return false
}

// jsonParser walks JSON that is known to be valid.
type jsonParser struct {
	e   *Encoder
	b   []byte
	err error
	// rounded says that a number was met which neither an integer nor a float holds.
	rounded bool
	met     [len(singleFields)]bool
}

// peek returns the first byte of the next token that carries meaning.
func (p *jsonParser) peek() byte {
	for {
		switch c := p.b[0]; c {
		case ' ', '\t', '\r', '\n', ',', ':':
			p.b = p.b[1:]
		default:
			return c
		}
	}
}

// value respells the next value. A record or a row is never a blob, even if its only column is called base64.
func (p *jsonParser) value(depth int, hasColumns bool) {
	switch c := p.peek(); c {
	case '{', '[':
		if depth == 0 {
			p.err = errTooDeep
		} else if c == '[' || hasColumns || !p.blob() {
			p.entries(c == '{', hasColumns && depth < MaxDepth, depth-1)
		}
	case '"':
		p.e.utf8(p.string())
	default:
		p.literal()
	}
}

func (p *jsonParser) literal() {
	end := bytes.IndexAny(p.b, " \t\r\n,]}")
	if end < 0 {
		end = len(p.b)
	}
	word := p.b[:end]
	p.b = p.b[end:]
	switch {
	case word[0] == 'n':
		p.e.null()
	case word[0] == 't' || word[0] == 'f':
		p.e.bool(word[0] == 't')
	case bytes.ContainsAny(word, ".eE"):
		f, _ := strconv.ParseFloat(string(word), 64) // out of range is infinity, as in SQLite
		p.e.float(f)
		p.rounded = p.rounded || isRounded(word, f)
	default:
		if n, err := strconv.ParseInt(string(word), 10, 64); err == nil {
			p.e.int(n)
		} else { // rounding it would change the data
			p.rounded = true
			p.e.object(1)
			p.e.string(wrapJSON)
			p.e.utf8(word)
		}
	}
}

// isRounded reports whether a float, once spelt again, would be another number than the text that it was read from.
func isRounded(text []byte, f float64) bool {
	digits := func(number []byte) string {
		if at := bytes.IndexAny(number, "eE"); at >= 0 {
			number = number[:at]
		}
		return strings.Trim(strings.Replace(string(number), ".", "", 1), "-0")
	}
	const alwaysExact = 15
	if len(text) <= alwaysExact && !bytes.ContainsAny(text, "eE") || math.IsInf(f, 0) {
		return false
	}
	return digits(text) != digits(strconv.AppendFloat(nil, f, 'e', -1, 64))
}

// column respells a column's value. If that would round a number in it, it keeps the value's text instead.
func (p *jsonParser) column(depth int) {
	p.peek()
	text, start := p.b, len(p.e.out.b)
	p.rounded = false
	p.value(depth, false)
	if !p.rounded || p.err != nil {
		return
	}
	var compact bytes.Buffer
	_ = json.Compact(&compact, text[:len(text)-len(p.b)]) // it is valid
	p.e.out.b = p.e.out.b[:start]
	p.e.object(1)
	p.e.string(wrapJSON)
	p.e.utf8(compact.Bytes())
}

func (p *jsonParser) string() []byte {
	end, escaped := 1, false
	for ; p.b[end] != '"'; end++ {
		if p.b[end] == '\\' {
			end, escaped = end+1, true
		}
	}
	quoted := p.b[:end+1]
	p.b = p.b[end+1:]
	if !escaped {
		return quoted[1:end]
	}
	var s string
	_ = json.Unmarshal(quoted, &s) // it is valid
	return []byte(s)
}

// blob consumes the next object if it is {"base64":"…"}.
func (p *jsonParser) blob() bool {
	q := jsonParser{b: p.b[1:]}
	if q.peek() != '"' || string(q.string()) != wrapBlob || q.peek() != '"' {
		return false
	}
	data, err := base64.StdEncoding.AppendDecode(nil, q.string())
	if q.peek() != '}' {
		return false
	}
	if err != nil {
		p.err = Damagedf("a blob is not valid base64: %w", err)
	}
	p.e.binary(data)
	p.b = q.b[1:]
	return true
}

func (p *jsonParser) entries(named, isRow bool, depth int) {
	out, start, n := &p.e.out, len(p.e.out.b), uint32(0)
	out.b = append(out.b, 0)
	for p.b = p.b[1:]; p.err == nil && p.peek() != '}' && p.peek() != ']'; n++ {
		var name []byte
		if named {
			name = p.string()
			p.e.utf8(name)
		}
		if named && MaxDepth-depth == 1 {
			p.meet(name)
		}
		if named && MaxDepth-depth == 1 && p.peek() == '"' {
			p.e.utf8(respell(name, p.string()))
		} else if isRow {
			p.column(depth)
		} else {
			p.value(depth, holdsRow(name, MaxDepth-depth))
		}
	}
	p.b = p.b[1:]
	small, large := msgpcode.FixedArrayLow, msgpcode.Array32
	if named {
		small, large = msgpcode.FixedMapLow, msgpcode.Map32
	}
	out.b[start] = small | byte(n)
	if n > uint32(msgpcode.FixedMapMask) {
		out.b[start] = large
		out.b = slices.Insert(out.b, start+1, binary.BigEndian.AppendUint32(nil, n)...)
	}
}

// singleFields say what a change does. If one came twice, one of its values would be ignored.
var singleFields = [...]string{"type", "op", "area", "table", "key", "before", "after"}

func (p *jsonParser) meet(field []byte) {
	for i, name := range singleFields {
		if name == string(field) {
			if p.met[i] {
				p.err = Damagedf("the record has the field %q twice; put all its columns in one, and give each change a record of its own", name)
			}
			p.met[i] = true
		}
	}
}

// respell gives a keyword or a time, as someone may have typed it, the spelling that readers look for.
func respell(field, value []byte) []byte {
	switch string(field) {
	case "type":
		if word := bytes.ToLower(bytes.TrimSpace(value)); slices.Contains(knownTypes[:], Type(word)) {
			return word
		}
	case "op":
		return bytes.ToLower(bytes.TrimSpace(value))
	case "time", "since":
		if new(time.Time).UnmarshalText(value) == nil {
			break
		}
		for _, zone := range []string{"Z07:00", "Z0700", "Z07", " Z07:00", " Z0700"} {
			if t, err := time.Parse(time.DateTime+zone, strings.Replace(string(value), "T", " ", 1)); err == nil {
				return []byte(FormatTime(t))
			}
		}
	}
	return value
}

// holdsRow reports whether a field holds a row, where level 1 is the record's own fields.
func holdsRow(name []byte, level int) bool {
	switch string(name) {
	case "key", "before", "after":
		return level == 1
	case "prev":
		return level == 2
	}
	return false
}

// measureJSON is measure for the JSON object at the start of b.
func (r *sizer) measureJSON(b []byte) (int, error) {
	const stride = 1024
	i, quoted := r.pos, r.quoted
	for ; i < len(b); i++ {
		if i%stride == 0 && quoted && i+stride <= len(b) && isPlain(b[i:i+stride]) {
			i += stride - 1
			continue
		}
		switch c := b[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case quoted && c == '\n': // a quote is missing; let the parser say so
			return i + 1, nil
		case quoted:
		case c == '{' || c == '[':
			if r.depth++; r.depth > MaxDepth {
				return 0, errTooDeep
			}
		case c == '}' || c == ']':
			if r.depth--; r.depth == 0 {
				return i + 1, nil
			}
		}
	}
	r.pos, r.quoted = i, quoted
	return len(b) + 1, nil
}

// isPlain reports whether part of a string has nothing that measureJSON must see.
func isPlain(b []byte) bool {
	return bytes.IndexByte(b, '"') < 0 && bytes.IndexByte(b, '\\') < 0 && bytes.IndexByte(b, '\n') < 0
}
