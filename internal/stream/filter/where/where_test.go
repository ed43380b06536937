package where

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// Package filter tests expressions on whole streams, and package tests holds them to SQLite's answers.

// ask tries an expression on an insert for each value of the column v, given in JSON, and returns a 1 or a 0 for each.
func ask(t *testing.T, expression, table string, values ...string) (answers, said string, err error) {
	t.Helper()
	var out strings.Builder
	c, err := Compile(say.To(&out), expression)
	for i := 0; i < len(values) && err == nil; i++ {
		text := fmt.Sprintf(`{"type":"row","op":"insert","area":"a","table":%q,"key":{"id":%d},"after":{"id":%[2]d,"Unit Price":%[2]d,"v":%s}}`, table, i, values[i])
		raw, scanErr := record.NewScanner(strings.NewReader(text)).Next()
		var rec record.Record
		if scanErr != nil || raw.Decode(&rec) != nil {
			t.Fatalf("%s is no record", text)
		}
		var holds bool
		holds, err = c.Holds(&record.Record{Time: time.Date(2026, 12, 21, 12, 0, 0, 0, time.Local)}, &rec)
		answers += map[bool]string{true: "1", false: "0"}[holds]
	}
	if err == nil {
		err = c.Finish()
	}
	return answers, out.String(), err
}

func TestEachRowGetsTheAnswerThatWasMeantOrAWarning(t *testing.T) {
	for _, c := range []struct{ expression, table, values, want, warning string }{
		{`[Unit Price] > 0 AND [v] IS NOT NULL`, "t", `1|2|null`, "010", ""},
		{`id in [v] and true`, "t", `0|0`, "10", ""},
		{`FALSE OR v = 1 OR 1 = 0`, "t", `1|2`, "10", ""},
		{`v.id = 9007199254740993`, "", `{"id":9007199254740992}|{"id":9007199254740993}`, "01", ""},
		{`fromJSON(v)[0] = 9007199254740993`, "t", `"[9007199254740992]"|"[9007199254740993]"|null`, "010", ""},
		{`v < 0`, "", `"−2,5"|"2,5"|""`, "100", ""},
		{`v = TRUE`, "", `"TRUE"|"false"|true|1`, "1011", ""},
		{`v BETWEEN 2026-01-01 AND 2026-12-31`, "t", `"2026/06/01"|"2027-01-01T00:00"`, "10", ""},
		{`v = '5%'`, "t", `"5%"|"50"`, "10", ""},
		{`v != 'a'`, "t", `null|"a"`, "10", ""},
		{`before.v != after.v`, "t", `1`, "1", ""},
		{`before.v != 'a' AND op = 'update'`, "t", `"a"`, "0", ""},

		{`before.v != 'a'`, "t", `"a"`, "1", "write <>"},
		{`v NOT LIKE 'pa*'`, "t", `"paid"`, "1", "* is no wildcard"},
		{`v <> 'pa%'`, "t", `"paid"`, "1", "use LIKE"},
		{`v = 2026-12-01`, "t", `"2026-12-01 10:00"`, "0", "the next date"},
		{`v BETWEEN '2026-11-01' AND '2026-12-01'`, "t", `"2026-12-01T10:00"`, "0", "the next date"},
		{`time <= '2026-12-21'`, "t", `1`, "0", "the next date"},
		{`v > 1000`, "", `"1.234"|"2,50"`, "00", "marks thousands"},
		{`v > '9 kg'`, "", `"10 kg"`, "0", "as text"},
		{`v > '9:30'`, "t", `"10:00"`, "0", "as text"},
		{`v > '9'`, "t", `"10"`, "0", "leave out the quotes"},
		{`v > 20260601`, "t", `"2026-12-01"`, "0", "unlike things"},
	} {
		got, said, err := ask(t, c.expression, c.table, strings.Split(c.values, "|")...)
		if got != c.want || err != nil || !strings.Contains(said, c.warning) || c.warning == "" && said != "" {
			t.Errorf("%s gives %s, %v, and says %q; want %s and %q", c.expression, got, err, said, c.want, c.warning)
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for expression, want := range map[string]string{
		`id = 1 OR TRUE`:                         "same answer for every row",
		`1 = 1 or id = 1`:                        "same answer for every row",
		`id = 1 && false`:                        "same answer for every row",
		`id NOT BETWEEN 3 AND 1.5`:               "lower first",
		`v BETWEEN 2026-12-01 AND 2026-01-01`:    "lower first",
		`v <> “paid”`:                            "word processor",
		`v > '5 Jan 2026'`:                       "no order as text",
		`fromJSON(v).a = 1`:                      "is not JSON",
		`area = '/nowhere/p.csv'`:                "no database holds",
		strings.Repeat("(", 300):                 "200 levels",
		strings.Repeat("NOT ", 300) + "v":        "200 levels",
		strings.Repeat("v OR ", 3000) + "id = 2": "exceeds maximum",
	} {
		if _, _, err := ask(t, expression, "t", `"1 Dec 2026"`); fault.StatusOf(err) != fault.Usage || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80s: %.300v; want %q", expression, err, want)
		}
	}
}

func FuzzWhere(f *testing.F) {
	for _, text := range []string{
		`after."Unit Price" NOT BETWEEN 5 AND 20 OR name LIKE 'a\_%' ESCAPE '\'`, `not key in (1, x'00') && op is distinct from 'INSERT'`,
		`let n = 1; coalesce(before.[id], n) <> {a: 2}.a`, `"name" != "x" ? any([1], # > .a) : time > 2026-12-21`, `after.`, `[a b] = fromJSON(name).a`, `area != "./a" or false`, `a = `, `(]`,
	} {
		f.Add(text)
	}
	row := record.Row{{Name: "id", Value: record.IntValue(1)}, {Name: "name", Value: record.TextValue("9,50")}}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Compile(say.Discard(), text)
		if err == nil {
			_, err = c.Holds(&record.Record{}, &record.Record{Op: record.Insert, Key: row[:1], After: row})
		}
		if err != nil && fault.StatusOf(err) != fault.Usage {
			t.Fatal(err)
		}
	})
}
