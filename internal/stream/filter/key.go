package filter

import (
	"encoding/csv"
	"encoding/hex"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

// key is a row's key as the user typed or pasted it: 7, id=7, 1,2, a=1,b=2, a=1 b="x, y" or {"a":1,"b":2}.
// Text that can be cut into parts in several ways, or may be one value, is tried in each.
type key struct {
	whole    string
	readings [][]string
	json     record.Row
}

const quotedText = `"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.|'')*'`

var (
	listItem = regexp.MustCompile(`(?:` + quotedText + `|[^,])+`)
	// pair is NAME=VALUE as the text format writes it. The name may have spaces.
	pair = regexp.MustCompile(`(?:` + quotedText + `|[^=])+=(?:x?(?:` + quotedText + `)|[^ ]*)(?: +|$)`)
)

func parseKey(text string) key {
	k := key{whole: text}
	if raw, err := record.NewScanner(strings.NewReader(`{"type":"row","key":` + text + `}`)).Next(); err == nil {
		var rec record.Record
		if raw.Decode(&rec) == nil {
			k.json = rec.Key.Clone()
		}
	}
	k.read(strings.Split(text, ","))
	if inner, found := strings.CutPrefix(text, "("); found && strings.HasSuffix(inner, ")") {
		text = inner[:len(inner)-1]
	} else if cell, err := csv.NewReader(strings.NewReader(text)).Read(); err == nil && len(cell) == 1 && strings.Contains(text, `=""`) {
		text = cell[0]
	}
	k.read(listItem.FindAllString(text, -1))
	if pairs := pair.FindAllString(text, -1); strings.Join(pairs, "") == text {
		k.read(pairs)
	}
	return k
}

func (k *key) read(parts []string) {
	for i := range parts {
		parts[i] = strings.TrimSpace(parts[i])
	}
	if len(parts) > 0 && !slices.ContainsFunc(k.readings, func(known []string) bool { return slices.Equal(known, parts) }) {
		k.readings = append(k.readings, parts)
	}
}

func (k key) matches(row record.Row) bool {
	if len(row) == 1 && spells(k.whole, row[0].Value) || namesColumn(k.whole, row) {
		return true
	}
	if len(k.json) > 0 && !slices.ContainsFunc(k.json, func(c record.Column) bool { v, found := row.Get(c.Name); return !found || !v.Equal(c.Value) }) {
		return true
	}
	return slices.ContainsFunc(k.readings, func(parts []string) bool {
		return slices.EqualFunc(parts, row, func(part string, c record.Column) bool { return spells(part, c.Value) }) ||
			!slices.ContainsFunc(parts, func(part string) bool { return !namesColumn(part, row) })
	})
}

// namesColumn reports whether text is COLUMN=VALUE for one of the row's columns.
func namesColumn(text string, row record.Row) bool {
	for at := range len(text) {
		if text[at] != '=' {
			continue
		}
		name, value := strings.TrimSpace(text[:at]), text[at+1:]
		if slices.ContainsFunc(row, func(c record.Column) bool {
			return (strings.EqualFold(name, c.Name) || quotes(name, c.Name)) && (spells(value, c.Value) || spells(strings.TrimSpace(value), c.Value))
		}) {
			return true
		}
	}
	return false
}

// spells reports whether text is the value, bare or as the text format writes it.
func spells(text string, v record.Value) bool {
	switch v.Class {
	case record.Null:
		return strings.EqualFold(text, "null")
	case record.Integer:
		n, err := strconv.ParseInt(text, 10, 64)
		return err == nil && n == v.Int
	case record.Real:
		f, err := strconv.ParseFloat(text, 64)
		return err == nil && f == v.Real
	case record.Blob:
		digits := strings.NewReplacer("x'", "", "'", "", "0x", "", "-", "").Replace(strings.ToLower(text))
		return len(digits) == 2*len(v.Bytes) && digits == hex.EncodeToString(v.Bytes)
	}
	return text == string(v.Bytes) || quotes(text, string(v.Bytes))
}

// quotes reports whether text is the value in quotes: as it is, with the text format's escapes, or as in SQL.
func quotes(text, value string) bool {
	last := len(text) - 1
	if last < 1 || text[0] != text[last] || text[0] != '"' && text[0] != '\'' {
		return false
	}
	mark, inside := text[:1], text[1:last]
	if inside == value || !strings.ContainsAny(inside, `\`+mark) {
		return inside == value
	}
	return inside == strings.ReplaceAll(value, mark, mark+mark) ||
		inside == say.Escape(strings.ReplaceAll(strings.ReplaceAll(value, `\`, `\\`), mark, `\`+mark))
}
