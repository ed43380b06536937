package render

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
)

// settable reports whether a statement may give the column a value.
func settable(rec *record.Record, name string) bool {
	return !slices.Contains(rec.Omitted, name) && !slices.Contains(rec.Generated, name)
}

// rowidOf returns the rowid of a row that has no other key, under a name that none of its columns has.
func rowidOf(rec *record.Record) (record.Column, bool) {
	if len(rec.Key) != 1 || rec.Key[0].Name != "rowid" {
		return record.Column{}, false
	}
	image := rec.After
	if image == nil {
		image = rec.Before
	}
	if v, found := image.Get("rowid"); found && v.Equal(rec.Key[0].Value) {
		return record.Column{}, false
	}
	names := make([]string, len(image))
	for i, c := range image {
		names[i] = c.Name
	}
	return record.Column{Name: freeRowidName(names), Value: rec.Key[0].Value}, true
}

// freeRowidName returns a name for the rowid that none of these columns has taken.
func freeRowidName(columns []string) string {
	for _, name := range []string{"rowid", "_rowid_"} {
		if !slices.ContainsFunc(columns, func(c string) bool { return strings.EqualFold(c, name) }) {
			return name
		}
	}
	return "oid"
}

func insertSQL(rec *record.Record) string {
	key := rec.Key
	if rowid, ok := rowidOf(rec); ok {
		key = record.Row{rowid}
	}
	if rec.Rowid != nil && slices.ContainsFunc(rec.Key, func(c record.Column) bool { return c.Value.Class == record.Null }) {
		key = append(record.Row{{Name: "_rowid_", Value: record.IntValue(*rec.Rowid)}}, key...) // see whereSQL
	}
	key = slices.DeleteFunc(slices.Clone(key), func(c record.Column) bool { _, repeated := rec.After.Get(c.Name); return repeated })
	var names, values []string
	for _, c := range slices.Concat(key, rec.After) {
		if settable(rec, c.Name) {
			names, values = append(names, sqltext.Quote(c.Name)), append(values, Literal(c.Value))
		}
	}
	if len(names) == 0 {
		return "INSERT INTO " + sqltext.Quote(rec.Table) + " DEFAULT VALUES;\n"
	}
	return "INSERT INTO " + sqltext.Quote(rec.Table) + "(" + strings.Join(names, ",") + ") VALUES(" + strings.Join(values, ",") + ");\n"
}

func updateSQL(rec *record.Record) string {
	var sets []string
	for _, name := range rec.Changed() {
		if v, found := rec.After.Get(name); found && settable(rec, name) {
			sets = append(sets, sqltext.Quote(name)+"="+Literal(v))
		}
	}
	if len(sets) == 0 {
		return ""
	}
	return "UPDATE " + sqltext.Quote(rec.Table) + " SET " + strings.Join(sets, ", ") + whereSQL(rec)
}

func deleteSQL(rec *record.Record) string {
	return "DELETE FROM " + sqltext.Quote(rec.Table) + whereSQL(rec)
}

func whereSQL(rec *record.Record) string {
	key := rec.Key
	if rowid, ok := rowidOf(rec); ok {
		key = record.Row{rowid}
	}
	var tests []string
	for _, c := range key {
		// With its table's name, a column that is missing is an error, where SQLite would take it for a string.
		name := sqltext.Quote(c.Name)
		if c.Value.Class != record.Null {
			tests = append(tests, sqltext.Quote(rec.Table)+"."+name+"="+Literal(c.Value))
			continue
		}
		tests = append(tests, name+" IS NULL")
		if rec.Rowid != nil { // NULL keys may repeat
			tests = append(tests, fmt.Sprint("_rowid_=", *rec.Rowid))
		}
	}
	return " WHERE " + strings.Join(tests, " AND ") + ";\n"
}

// sequenceSQL goes by the table's name, because inserting into that table may have made its row already.
func sequenceSQL(rec *record.Record) string {
	name, found := rec.After.Get("name")
	if !found {
		name, _ = rec.Before.Get("name")
	}
	statements := "DELETE FROM sqlite_sequence WHERE name=" + Literal(name) + ";\n"
	if seq, found := rec.After.Get("seq"); found {
		statements += "INSERT INTO sqlite_sequence VALUES(" + Literal(name) + "," + Literal(seq) + ");\n"
	}
	return statements
}

// Literal spells a value as an expression that any version of SQLite reads back exactly.
func Literal(v record.Value) string {
	switch v.Class {
	case record.Text, record.JSON:
		if _, err := strconv.ParseFloat(string(v.Bytes), 64); err == nil && v.Class == record.JSON && json.Valid(v.Bytes) { // more digits than a REAL holds
			return string(v.Bytes)
		}
		return concatenate(textPieces(string(v.Bytes)))
	case record.Real:
		return realSQL(v.Real)
	}
	return spelling{full: true}.value(v, 0)
}

// realSQL spells a REAL so that SQLite reads the same bits. Before version 3.43 it rounds a
// decimal twice, and so misreads one that lies almost halfway between two REALs, or is tiny.
func realSQL(f float64) string {
	shortest, size := string(record.AppendReal(nil, f)), math.Abs(f)
	if size < 1<<53 && f == math.Trunc(f) || math.IsInf(f, 0) || math.IsNaN(f) {
		return shortest
	}
	fraction, exponent := math.Frexp(f)
	if size < 1e-20 || size > 1e20 {
		return scaled(int64(math.Ldexp(fraction, 53)), exponent-53)
	}
	slip, _, _ := big.ParseFloat(shortest, 10, 128, big.ToNearestEven)
	steps, _ := slip.SetMantExp(slip.Sub(slip, big.NewFloat(f)), 53-exponent).Float64()
	if math.Abs(steps) < 0.48 && math.Abs(fraction) != 0.5 || steps == 0 {
		return shortest
	}
	return strings.Replace(strconv.FormatFloat(f, 'e', 17, 64), "e+00", "", 1)
}

// scaled spells mantissa times a power of two, in steps that each lose nothing.
func scaled(mantissa int64, exponent int) string {
	const longestStep = 62
	text, sign := fmt.Sprintf("(%d*1.0", mantissa), "*"
	if exponent < 0 {
		sign, exponent = "/", -exponent
	}
	for ; exponent > 0; exponent -= longestStep {
		text += sign + strconv.FormatInt(1<<min(exponent, longestStep), 10)
	}
	return text + ")"
}

// textPieces spells text as expressions to be joined. Control characters are
// kept out of the quotes, where a terminal would obey them and the shell would drop some.
func textPieces(s string) (pieces []string) {
	quote := func(s string) string { return "'" + strings.ReplaceAll(s, "'", "''") + "'" }
	if say.Escape(s) == s {
		return []string{quote(s)}
	}
	if !utf8.ValidString(s) {
		return []string{fmt.Sprintf("CAST(x'%x' AS TEXT)", s)}
	}
	start := 0
	for i, r := range s {
		if r >= ' ' && r <= '~' || say.Escape(string(r)) == string(r) {
			continue
		}
		if start < i {
			pieces = append(pieces, quote(s[start:i]))
		}
		pieces, start = append(pieces, fmt.Sprintf("char(%d)", r)), i+utf8.RuneLen(r)
	}
	if start < len(s) {
		pieces = append(pieces, quote(s[start:]))
	}
	return pieces
}

// concatenate joins pieces as a balanced tree, because SQLite limits an expression's depth.
func concatenate(pieces []string) string {
	if len(pieces) <= 200 {
		return strings.Join(pieces, "||")
	}
	half := len(pieces) / 2
	return "(" + concatenate(pieces[:half]) + ")||(" + concatenate(pieces[half:]) + ")"
}
