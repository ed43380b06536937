package rowindex

import (
	"math"
	"math/bits"
	"slices"
	"strconv"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
)

// bloom is a set of hashes that wrongly claims one in about 10,000 others.
type bloom []byte

const (
	bitsPerKey = 20
	probes     = 10
)

func newBloom(hashes []uint64) bloom {
	slices.Sort(hashes)
	hashes = slices.Compact(hashes)
	b := make(bloom, len(hashes)*bitsPerKey/8+8)
	for _, hash := range hashes {
		for i := range uint64(probes) {
			bit := b.bit(hash, i)
			b[bit/8] |= 1 << (bit % 8)
		}
	}
	return b
}

func (b bloom) bit(hash, probe uint64) uint64 {
	bit, _ := bits.Mul64(hash+probe*(bits.RotateLeft64(hash, 32)|1), uint64(len(b))*8)
	return bit
}

func (b bloom) mayHold(hash uint64) bool {
	for i := range uint64(probes) {
		if bit := b.bit(hash, i); len(b) == 0 || b[bit/8]&(1<<(bit%8)) == 0 {
			return false
		}
	}
	return true
}

func (t *table) seed() uint64 { return xxh3.HashStringSeed(t.Name, xxh3.HashString(t.Area)) }

// hashKey hashes the value of one key column. Values that SQL takes for equal, such as 7 and 7.0, hash alike.
func hashKey(table uint64, v record.Value) uint64 {
	var number float64
	switch text := v.Bytes; {
	case v.Class == record.Text:
		return xxh3.HashSeed(text, table)
	case v.Class == record.Integer:
		number = float64(v.Int)
	case v.Class == record.Real && v.Real != 0: // -0.0 is 0
		number = v.Real
	case v.Class == record.JSON && string(text) == "true":
		number = 1
	case v.Class == record.JSON:
		number, _ = strconv.ParseFloat(string(text), 64) // all that is not a number may share one hash
	}
	var b [8]byte
	le.PutUint64(b[:], math.Float64bits(number))
	return xxh3.HashSeed(b[:], table)
}
