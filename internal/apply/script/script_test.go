package script

import (
	"fmt"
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
