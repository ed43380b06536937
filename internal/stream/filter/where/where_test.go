package where

import (
	"testing"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// The meaning of expressions is tested on whole streams, in package filter.

func FuzzWhere(f *testing.F) {
	for _, text := range []string{
		`after."Unit Price" NOT BETWEEN 5 AND 20 OR name LIKE 'a\_%' ESCAPE '\'`, `not key in (1, x'00') && op is distinct from 'INSERT'`,
		`let n = 1; coalesce(before.[id], n) <> {a: 2}.a`, `"name" != "x" ? any([1], # > .a) : time > 2026-12-21`, `after.`, `a = `, `(]`,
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
