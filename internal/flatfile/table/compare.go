package table

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
)

// ID is a hash of a key. It is the same however the file spells the key.
type ID [16]byte

// ID identifies a key that came from Key or KeyOf.
func (t *Table) ID(key record.Row) ID {
	if t.Keyless() {
		return t.wholeID(key)
	}
	b := t.hashed[:0]
	for i := range key {
		start := len(b)
		b = t.appendMeaning(b, &key[i].Value)
		b = binary.BigEndian.AppendUint32(b, uint32(len(b)-start))
	}
	t.hashed = b
	return xxh3.Hash128(b).Bytes()
}

// wholeID sums over the columns, so that their order does not count.
func (t *Table) wholeID(row record.Row) ID {
	var sum xxh3.Uint128
	for i := range row {
		name := row[i].Name
		if t.csv != nil {
			name = heading(name)
			if len(csvText(&row[i].Value)) == 0 {
				continue
			}
		}
		t.hashed = t.appendMeaning(append(append(t.hashed[:0], name...), 0), &row[i].Value)
		h := xxh3.Hash128(t.hashed)
		sum.Hi, sum.Lo = sum.Hi+h.Hi, sum.Lo+h.Lo
	}
	return sum.Bytes()
}

// KeyOf picks the key out of a record's key and images, which may be hand-written. Earlier rows win.
func (t *Table) KeyOf(rows ...record.Row) (record.Row, error) {
	names := t.spec.Key
	if t.Numbered() {
		names = []string{numberColumn}
	}
	if t.Keyless() {
		for _, row := range rows {
			if row != nil {
				return row, nil
			}
		}
		return nil, fmt.Errorf("the area has no key, so the row must be given whole")
	}
	key := make(record.Row, len(names))
	for i, name := range names {
		var value *record.Value
		for _, row := range rows {
			if value == nil {
				value = t.Get(row, name, 0)
			}
		}
		if value == nil {
			return nil, fmt.Errorf("the row does not give the key %s", strings.Join(names, ","))
		}
		key[i] = record.Column{Name: name, Value: *value}
	}
	return key, nil
}

// Get returns a column's value, or nil. It looks at the position likely first.
func (t *Table) Get(row record.Row, name string, likely int) *record.Value {
	if i := t.find(row, name, likely); i >= 0 {
		return &row[i].Value
	}
	return nil
}

func (t *Table) find(row record.Row, name string, likely int) int {
	// Columns are mostly asked for in order, and a search for each would be quadratic in a wide row.
	for _, i := range [...]int{likely, t.found, t.found + 1} {
		if i < len(row) && row[i].Name == name {
			t.found = i
			return i
		}
	}
	if t.csv != nil && likely < len(row) && sameHeading(row[likely].Name, name) {
		return likely
	}
	i := slices.IndexFunc(row, func(c record.Column) bool { return c.Name == name })
	if i < 0 && t.csv != nil {
		i = slices.IndexFunc(row, func(c record.Column) bool { return sameHeading(c.Name, name) })
	}
	t.found = max(i, 0)
	return i
}

// Respell names the columns of row as like does, where only the spelling differs.
func (t *Table) Respell(row, like record.Row) {
	for i := range row {
		if at := t.find(like, row[i].Name, i); at >= 0 {
			row[i].Name = like[at].Name
		}
	}
}

// SameRow reports whether two rows have the same columns and values, in any order and spelling.
func (t *Table) SameRow(a, b record.Row) bool {
	for i := range a {
		if other := t.Get(b, a[i].Name, i); other == nil || !t.Same(&a[i].Value, other) {
			return false
		}
	}
	return len(a) == len(b)
}

// Same reports whether the file would hold two values alike. Nil is an absent value.
func (t *Table) Same(a, b *record.Value) bool {
	if t.spec.Kind != record.JSONL {
		return bytes.Equal(t.fieldText(a), t.fieldText(b))
	}
	if a == nil || b == nil {
		return a == b
	}
	return a.Equal(*b) || bytes.Equal(t.appendMeaning(nil, a), t.appendMeaning(nil, b))
}

// fieldText spells alike the line breaks inside a csv field, which converting a file's line ends converts too.
func (t *Table) fieldText(v *record.Value) []byte {
	text := csvText(v)
	if t.csv == nil || bytes.IndexByte(text, '\r') < 0 {
		return text
	}
	return bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}

// Matches is Same, except that a hand-written number such as 2.5 also matches the field 2.50.
func (t *Table) Matches(expected, found *record.Value) bool {
	return t.Same(expected, found) || t.csv != nil && expected != nil &&
		expected.Class != record.Text && expected.Class != record.Blob && sameNumber(csvText(expected), csvText(found))
}

// appendMeaning appends a form in which equal values have equal bytes.
func (t *Table) appendMeaning(dst []byte, v *record.Value) []byte {
	switch {
	case t.spec.Kind != record.JSONL:
		return append(dst, t.fieldText(v)...)
	case v.Class == record.Text:
		return append(append(dst, '"'), v.Bytes...)
	case v.Class == record.Integer:
		var digits [20]byte
		return appendNumber(dst, strconv.AppendInt(digits[:0], v.Int, 10))
	}
	text := jsonText(v)
	if !validJSON(text) {
		return append(dst, text...)
	}
	dst, _ = appendCanonical(dst, append(bytes.Clone(text), ' '), 0)
	return dst
}

// appendCanonical respells the valid JSON at i with sorted members, plain strings and plain numbers, and returns its end.
func appendCanonical(dst, text []byte, i int) ([]byte, int) {
	switch i = skipSpace(text, i); text[i] {
	case '"':
		end := skipValue(text, i)
		return strconv.AppendQuote(dst, string(unquote(text[i:end]))), end
	case '[':
		for dst, i = append(dst, '['), skipSpace(text, i+1); text[i] != ']'; i = skipComma(text, i) {
			dst, i = appendCanonical(dst, text, i)
			dst = append(dst, ',')
		}
		return append(dst, ']'), i + 1
	case '{':
		members := map[string][]byte{}
		for i = skipSpace(text, i+1); text[i] != '}'; i = skipComma(text, i) {
			name, end := appendCanonical(nil, text, i)
			members[string(name)], i = appendCanonical(nil, text, skipSpace(text, end)+1)
		}
		dst = append(dst, '{')
		for _, name := range slices.Sorted(maps.Keys(members)) {
			dst = append(append(append(dst, name...), members[name]...), ',')
		}
		return append(dst, '}'), i + 1
	}
	end := i + bytes.IndexAny(text[i:], jsonSpace+",]}")
	return appendNumber(dst, text[i:end]), end
}

func sameNumber(a, b []byte) bool { return bytes.Equal(appendNumber(nil, a), appendNumber(nil, b)) }

// appendNumber respells a decimal number exactly, as digits and an exponent. Other text stays as it is.
func appendNumber(dst, text []byte) []byte {
	mantissa, exponent := bytes.TrimPrefix(text, []byte("-")), 0
	if i := bytes.IndexAny(mantissa, "eE"); i >= 0 {
		n, err := strconv.ParseInt(string(mantissa[i+1:]), 10, 32)
		if err != nil {
			return append(dst, text...)
		}
		mantissa, exponent = mantissa[:i], int(n)
	}
	digits, fraction, _ := bytes.Cut(mantissa, []byte("."))
	if len(fraction) > 0 {
		digits = slices.Concat(digits, fraction)
	}
	if len(digits) == 0 || slices.ContainsFunc(digits, func(c byte) bool { return c < '0' || c > '9' }) {
		return append(dst, text...)
	}
	significant := bytes.TrimRight(digits, "0")
	exponent += len(digits) - len(significant) - len(fraction)
	if significant = bytes.TrimLeft(significant, "0"); len(significant) == 0 {
		return append(dst, '0')
	}
	if text[0] == '-' {
		dst = append(dst, '-')
	}
	return strconv.AppendInt(append(append(dst, significant...), 'e'), int64(exponent), 10)
}
