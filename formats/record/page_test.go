package record

import (
	"bytes"
	"slices"
	"testing"
)

// FuzzSplitPage holds the one-pass decoder to the general one.
func FuzzSplitPage(f *testing.F) {
	var enc Encoder
	long := bytes.Repeat([]byte{7}, 300)
	raw, err := enc.Encode(&Record{Type: TypePage, Serial: 9, Area: "a.db", Page: 70000, PageSize: 4096,
		Runs: []Run{{Offset: 3, Old: []byte{1}, New: []byte{2}}, {Offset: 200, New: []byte{5, 6}}, {Offset: 3000, Old: long, New: long}}})
	if _, _, _, ok := SplitPage(raw, nil); err != nil || !ok {
		f.Fatalf("the encoder's own spelling is not taken: %v", err)
	}
	for n := range len(raw) + 1 {
		f.Add([]byte(raw[:n]))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		page, _, rest, ok := SplitPage(b, nil)
		if !ok {
			return
		}
		var rec Record
		raw, wantRest, err := Split(b)
		if err == nil {
			err = raw.Decode(&rec)
		}
		same := func(a, b Run) bool {
			return a.Offset == b.Offset && bytes.Equal(a.Old, b.Old) && bytes.Equal(a.New, b.New)
		}
		if err != nil || len(rest) != len(wantRest) || rec.Page != page.Number || rec.PageSize != page.Size || !slices.EqualFunc(rec.Runs, page.Runs, same) {
			t.Fatalf("got %+v, want %+v (%v)", page, rec, err)
		}
	})
}
