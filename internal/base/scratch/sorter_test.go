package scratch

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestSortsInMemoryAndAcrossRuns(t *testing.T) {
	for _, limit := range []int{1, 500, 0} {
		rng, s := rand.New(rand.NewPCG(1, 2)), Sorter{Dir: t.TempDir(), Limit: limit}
		var want, got []string
		for range 2000 {
			entry := make([]byte, rng.IntN(14))
			for i := range entry {
				entry[i] = byte(rng.IntN(2)) // so that prefixes tie
			}
			want = append(want, string(entry))
			if err := s.Add(entry); err != nil {
				t.Fatal(err)
			}
		}
		err := s.Drain(func(entry []byte) error { got = append(got, string(entry)); return nil })
		slices.Sort(want)
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("limit %d: not sorted, or %v", limit, err)
		}
		if err := s.Drain(func([]byte) error { return errors.New("an entry is left") }); err != nil {
			t.Errorf("limit %d: %v", limit, err)
		}
	}
}
