package filter

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/record"
)

// key is a row's key as the user typed it: 7, id=7, 1,2 or a=1,b=2. Text that
// could be a list or one value with a comma in it is tried both ways.
type key struct {
	whole string
	parts []string
}

func parseKey(text string) key {
	k := key{whole: text}
	for part := range strings.SplitSeq(text, ",") {
		k.parts = append(k.parts, strings.TrimSpace(part))
	}
	return k
}

func (k key) matches(row record.Row) bool {
	if len(row) == 1 && spells(k.whole, row[0].Value) || namesColumn(k.whole, row) {
		return true
	}
	if len(k.parts) == len(row) && slices.EqualFunc(k.parts, row, func(part string, c record.Column) bool { return spells(part, c.Value) }) {
		return true
	}
	return !slices.ContainsFunc(k.parts, func(part string) bool { return !namesColumn(part, row) })
}

// namesColumn reports whether text is COLUMN=VALUE for one of the row's columns.
func namesColumn(text string, row record.Row) bool {
	name, value, found := strings.Cut(text, "=")
	return found && slices.ContainsFunc(row, func(c record.Column) bool {
		return strings.EqualFold(strings.TrimSpace(name), c.Name) && (spells(value, c.Value) || spells(strings.TrimSpace(value), c.Value))
	})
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
	last := len(text) - 1
	quoted := last > 0 && text[0] == text[last] && (text[0] == '"' || text[0] == '\'')
	return text == string(v.Bytes) || quoted && text[1:last] == string(v.Bytes)
}
