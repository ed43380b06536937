package scratch

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"afterlook/formats/record"
)

// The transactions range from empty to larger than the tape's window, and together spill to disk.
func TestUnitsReversedKeepEachTransactionInOrder(t *testing.T) {
	units := NewUnits(t.TempDir())
	defer units.Reset()
	var want []record.Raw
	var enc record.Encoder
	for i, rows := range []int{0, 1, 300, 2, 0, 90, 1} {
		serial := uint64(i + 1)
		recs := []record.Record{{Type: record.TypeBegin, Serial: serial}}
		for n := range rows {
			after := record.Row{{Name: "v", Value: record.TextValue(strings.Repeat("x", 16<<10+n))}}
			recs = append(recs, record.Record{Type: record.TypeRow, Serial: serial, Area: "a", Op: record.Insert, After: after})
		}
		var transaction []record.Raw
		for _, rec := range append(recs, record.Record{Type: record.TypeCommit, Serial: serial}) {
			raw, err := enc.Encode(&rec)
			if err != nil {
				t.Fatal(err)
			}
			if err := units.Add(0, raw); err != nil {
				t.Fatal(err)
			}
			transaction = append(transaction, raw.Clone())
		}
		want = append(transaction, want...)
	}
	err := units.Records(0, units.Len(), true, func(raw record.Raw) error {
		if len(want) == 0 || !slices.Equal(raw, want[0]) {
			return errors.New("a record is out of place")
		}
		want = want[1:]
		return nil
	})
	if err != nil || len(want) > 0 {
		t.Fatalf("with %d records to go: %v", len(want), err)
	}
}
