package render

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

// shortLength is how many bytes of a value are shown unless all are asked for.
const shortLength = 60

// Value spells a value for a person: text in quotes with its control
// characters escaped, a blob as x'00ff', and either shortened if it is long.
func Value(v record.Value) string { return spelling{}.value(v, 0) }

// Row spells a key as name=value pairs, which auditfilter --key reads.
func Row(key record.Row) string { return spelling{}.key(key) }

// Change spells a row or schema record on one line, as the text format does.
func Change(rec *record.Record) string {
	l := spelling{}.change(rec)
	return strings.TrimSpace(strings.Join([]string{string(l.op), l.subject, l.key, l.detail}, " "))
}

// spelling is how values are spelt for a person.
type spelling struct {
	full bool
	palette
}

// quote prefers the kind of quotes that needs no backslashes, because JSON is common in columns.
func quote(s string) string {
	mark := `"`
	if strings.Contains(s, mark) && !strings.Contains(s, "'") {
		mark = "'"
	}
	return mark + say.Escape(strings.ReplaceAll(strings.ReplaceAll(s, `\`, `\\`), mark, `\`+mark)) + mark
}

// value spells v. If it must be shortened, the part that is shown includes the byte at focus.
func (s spelling) value(v record.Value, focus int) string {
	switch v.Class {
	case record.Null:
		return "NULL"
	case record.Integer:
		return strconv.FormatInt(v.Int, 10)
	case record.Real:
		return string(record.AppendReal(nil, v.Real))
	}
	from, to := s.excerpt(v, focus)
	var shown string
	switch v.Class {
	case record.Blob:
		shown = "x'" + hex.EncodeToString(v.Bytes[from:to]) + "'"
	case record.Text:
		shown = quote(string(v.Bytes[from:to]))
	default:
		shown = say.Escape(string(v.Bytes[from:to]))
	}
	if from > 0 {
		shown = "…" + shown
	}
	if to < len(v.Bytes) {
		shown += "…"
	}
	if to-from < len(v.Bytes) {
		shown += "(" + say.Bytes(int64(len(v.Bytes))) + ")"
	}
	return shown
}

func (s spelling) excerpt(v record.Value, focus int) (from, to int) {
	length := shortLength
	if v.Class == record.Blob {
		length /= 3
	}
	const ellipsis = 12 // it would be no shorter without this many
	if s.full || len(v.Bytes) <= length+ellipsis {
		return 0, len(v.Bytes)
	}
	if focus > length*2/3 {
		from = focus - length/3
	}
	to = min(from+length, len(v.Bytes))
	for range utf8.UTFMax - 1 {
		if v.Class != record.Blob && !utf8.RuneStart(v.Bytes[from]) {
			from++
		}
		if v.Class != record.Blob && to < len(v.Bytes) && !utf8.RuneStart(v.Bytes[to]) {
			to++
		}
	}
	return from, to
}

// key shortens only a key that nobody would paste back.
func (s spelling) key(key record.Row) string {
	const longest = 1000
	s.full = s.full || !slices.ContainsFunc(key, func(c record.Column) bool { return len(c.Value.Bytes) > longest })
	return s.row(key, nil)
}

// row spells the columns that the key does not already show.
func (s spelling) row(row, key record.Row) string {
	var b strings.Builder
	for _, c := range row {
		if v, inKey := key.Get(c.Name); inKey && v.Equal(c.Value) {
			continue
		}
		if b.Len() > 0 {
			b.WriteByte(' ')
		}
		b.WriteString(say.Escape(c.Name) + "=" + s.value(c.Value, 0))
	}
	return b.String()
}

// update spells the changed columns as old -> new.
func (s spelling) update(rec *record.Record) string {
	var parts []string
	for _, name := range rec.Changed() {
		before, had := rec.Before.Get(name)
		after, has := rec.After.Get(name)
		same := 0
		for same < min(len(before.Bytes), len(after.Bytes)) && before.Bytes[same] == after.Bytes[same] {
			same++
		}
		was, is := "(absent)", "(absent)"
		if had {
			was = s.value(before, same)
		}
		if has {
			is = s.value(after, same)
		}
		parts = append(parts, say.Escape(name)+": "+s.in(red, was)+" -> "+s.in(green, is))
	}
	if rec.OldRowid != nil && rec.Rowid != nil && len(parts) == 0 {
		return fmt.Sprintf("rowid: %d -> %d", *rec.OldRowid, *rec.Rowid)
	}
	return strings.Join(parts, ", ")
}

// line is one change, in the parts that the text format aligns.
type line struct {
	op                   record.Op
	subject, key, detail string
}

func (s spelling) change(rec *record.Record) line {
	if rec.Type == record.TypeSchema {
		return s.schema(rec)
	}
	l := line{op: rec.Op, subject: say.Escape(TableOf(rec)), key: s.key(rec.Key)}
	switch {
	case rec.Before != nil && rec.After != nil:
		l.detail = s.update(rec)
	case rec.After != nil:
		l.detail = s.row(rec.After, rec.Key)
	default:
		l.detail = s.row(rec.Before, rec.Key)
	}
	if len(rec.Omitted) > 0 {
		l.detail = strings.TrimSpace(l.detail + " (left out: " + say.Escape(strings.Join(rec.Omitted, ", ")) + ")")
	}
	return l
}

// TableOf names a row's table, or its file if it is in a record file.
func TableOf(rec *record.Record) string {
	if rec.Table == "" {
		return rec.Area
	}
	return rec.Table
}

func (s spelling) schema(rec *record.Record) line {
	l := line{op: rec.Op, subject: say.Escape(rec.Name)}
	oneLine := func(sql string) string { return say.Escape(strings.Join(strings.Fields(sql), " ")) }
	if rec.BeforeSQL != "" && rec.AfterSQL != "" {
		l.detail = s.in(red, oneLine(rec.BeforeSQL)) + " -> " + s.in(green, oneLine(rec.AfterSQL))
	} else {
		l.detail = oneLine(rec.BeforeSQL + rec.AfterSQL)
	}
	if rec.Rebuilt {
		how := "rebuilt"
		for i, name := range rec.RenamedFrom {
			how += ", " + name + " renamed to " + rec.RenamedTo[i]
		}
		l.detail = "(" + say.Escape(how) + ") " + l.detail
	}
	return l
}

// palette colours text if it is true.
type palette bool

// style is a terminal's code for a colour or a weight.
type style string

// The styles in use.
const (
	bold   style = "1"
	dim    style = "2"
	red    style = "31"
	green  style = "32"
	yellow style = "33"
	cyan   style = "36"
)

// in returns text in a style.
func (p palette) in(code style, text string) string {
	if !p || code == "" {
		return text
	}
	return "\x1b[" + string(code) + "m" + text + "\x1b[0m"
}
