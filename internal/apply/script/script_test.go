package script

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"afterlook/formats/record"
)

// Enough alternation to pass maxRanges, with every third transaction over both areas.
func TestEachAreaGetsItsOwnRecordsInEitherOrder(t *testing.T) {
	var text strings.Builder
	want := map[string][]string{}
	for n := range 4 * maxRanges {
		text.WriteString(`{"type":"begin"}`)
		for i, area := range [][]string{{"a"}, {"b"}, {"a", "b", "a"}}[n%3] {
			table := fmt.Sprint(n, ".", i)
			fmt.Fprintf(&text, `{"type":"row","area":%q,"table":%q}`, area, table)
			want[area] = append(want[area], table)
		}
		text.WriteString(`{"type":"commit"}`)
	}
	r, err := record.NewReader(strings.NewReader(text.String()))
	s := New(nil)
	defer s.Close()
	if err != nil || s.Read(r) != nil || len(s.Areas()) != 2 {
		t.Fatal("the stream was not read", err)
	}
	for _, a := range s.Areas() {
		for _, backward := range []bool{false, true} {
			var got []string
			err := a.Each(backward, func(t *Transaction) error {
				return t.Each(backward, func(rec *record.Record) error {
					if rec.Type == record.TypeRow {
						got = append(got, rec.Table)
					}
					return nil
				})
			})
			if backward {
				slices.Reverse(got)
			}
			if err != nil || !slices.Equal(got, want[a.Name]) {
				t.Errorf("%s, backward %v: %d rows, want %d in order; %v", a.Name, backward, len(got), len(want[a.Name]), err)
			}
		}
	}
}

func TestLargeTransactionIsVisitedInOrderUntilTheVisitorStops(t *testing.T) {
	const rows = 3000
	var text strings.Builder
	for n := range rows {
		fmt.Fprintf(&text, `{"type":"row","area":"a","key":{"n":%d},"after":{"v":"%0500d"}}`, n, n)
	}
	r, err := record.NewReader(strings.NewReader(`{"type":"begin"}` + text.String() + `{"type":"commit"}`))
	s := New(nil)
	defer s.Close()
	if err != nil || s.Read(r) != nil {
		t.Fatal("the stream was not read", err)
	}
	for _, stop := range []int64{0, 1000, rows - 1, rows} {
		var next int64
		err := s.Area("a").Each(false, func(tx *Transaction) error {
			return tx.Each(false, func(rec *record.Record) error {
				if rec.Type != record.TypeRow {
					return nil
				} else if next == stop {
					return io.EOF
				} else if rec.Key[0].Value.Int != next || string(rec.After[0].Value.Bytes) != fmt.Sprintf("%0500d", next) {
					t.Fatalf("row %d is %v", next, rec.Key)
				}
				next++
				return nil
			})
		})
		if next != stop || (err == nil) != (stop == rows) {
			t.Errorf("it visited %d rows, want %d: %v", next, stop, err)
		}
	}
}
