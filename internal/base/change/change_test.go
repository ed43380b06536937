package change

import (
	"strings"
	"testing"

	"afterlook/formats/record"
)

func row(name string, value int64) record.Row {
	return record.Row{{Name: name, Value: record.IntValue(value)}}
}

func TestInvertedUpdateFindsTheRowByItsNewKey(t *testing.T) {
	rec := &record.Record{Op: record.Update, Key: row("id", 1), Before: row("id", 1), After: row("id", 2)}
	InvertRow(rec)
	if rec.Key[0].Value.Int != 2 || rec.Before[0].Value.Int != 2 || rec.After[0].Value.Int != 1 {
		t.Fatalf("%+v", rec)
	}
}

func TestLack(t *testing.T) {
	for _, c := range []struct {
		rec  record.Record
		undo bool
		want string
	}{
		{record.Record{Op: "upsert", After: row("n", 1)}, false, `"op"`},
		{record.Record{Op: record.Insert}, false, `"after"`},
		{record.Record{Op: record.Delete}, false, ""},
		{record.Record{Op: record.Delete}, true, `"before" image`},
		{record.Record{Op: record.Update, Before: row("m", 1), After: row("n", 2)}, true, "each column"},
		{record.Record{Op: record.Update, Before: row("N", 1), After: row("n", 2)}, true, ""},
	} {
		if got := Lack(&c.rec, c.undo); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s, undo %v: %q, want %q", c.rec.Op, c.undo, got, c.want)
		}
	}
}
