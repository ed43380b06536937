package record

import (
	"bytes"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"
)

// specifiedSum follows the words of docs/formats/stream.md.
func specifiedSum(data []byte) (sum Sum) {
	const k = 0x9e3779b97f4a7c15
	n := uint64(0)
	for unit := range slices.Chunk(data, 512) {
		n++
		if bytes.Count(unit, []byte{0}) == len(unit) {
			continue
		}
		padded := append(slices.Clone(unit), make([]byte, 512-len(unit))...)
		product := new(big.Int).Mul(new(big.Int).SetUint64(xxh3.Hash(padded)^n*k), new(big.Int).SetUint64(k))
		high, low := new(big.Int).DivMod(product, new(big.Int).Lsh(big.NewInt(1), 64), new(big.Int))
		sum += Sum(high.Uint64() ^ low.Uint64())
	}
	return sum
}

func TestSumIsAsSpecified(t *testing.T) {
	if got := SumOf(0, []byte("Afterlook\n")).String(); got != "7f045536a0322eb2" {
		t.Errorf("the specification's example gives %s", got)
	}
	for _, size := range []int{0, 1, 511, 512, 513, 4096, 256<<10 + 7} {
		data := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{1}).Read(data)
		clear(data[size/3 : size/2])
		if got, want := must(StateOf(bytes.NewReader(data))), (State{int64(size), specifiedSum(data)}); got != want {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestSumFollowsAChangeFromItsUnitsAlone(t *testing.T) {
	a, b, zeros := bytes.Repeat([]byte{1}, SumUnit), bytes.Repeat([]byte{2}, SumUnit), make([]byte, SumUnit)
	before, after := SumOf(0, slices.Concat(a, zeros, b)), SumOf(0, slices.Concat(a, a, b))
	if before+SumOf(SumUnit, a)-SumOf(SumUnit, zeros) != after {
		t.Error("the updated sum is not the sum of the result")
	}
	if before == SumOf(0, slices.Concat(b, zeros, a)) {
		t.Error("swapped units have the same sum")
	}
}
