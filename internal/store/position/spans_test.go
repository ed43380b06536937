package position

import (
	"math/rand/v2"
	"testing"

	"afterlook/formats/record"
)

func TestSetOperationsAgreeWithBits(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	set := func(bits uint32) (s Spans) {
		for n := range uint64(32) {
			if bits>>n&1 != 0 {
				s = s.With(record.Span{First: n + 1, Last: n + 1})
			}
		}
		return s
	}
	for range 1000 {
		a, b := rng.Uint32()|rng.Uint32(), rng.Uint32()
		for want, got := range map[uint32]Spans{a | b: set(a).Union(set(b)), a &^ b: set(a).Minus(set(b)), a & b: set(a).Within(set(b))} {
			if got.String() != set(want).String() {
				t.Fatalf("%v and %v gave %v, want %v", set(a), set(b), got, set(want))
			}
		}
	}
}
