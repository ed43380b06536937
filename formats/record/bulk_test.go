package record

import (
	"bytes"
	"math"
	"testing"

	"github.com/vmihailenco/msgpack/v5"
)

func TestPartsJoinIntoWhatEncodeGives(t *testing.T) {
	large, invalid := bytes.Repeat([]byte("x"), largeValue), bytes.Repeat([]byte{0xff}, largeValue)
	var reused Encoder
	for _, rec := range []Record{
		{Type: TypeRow, Table: "t", Op: Insert, After: Row{{"a", BlobValue(large)}, {"b", IntValue(1)}, {"c", TextValue(string(large))}}},
		{Type: TypeRow, Table: "t", Op: Insert, After: Row{{"a", TextValue(string(invalid))}}},
		{Type: TypeRow, Table: "t", Op: Delete, Serial: 2},
		{Type: TypeRow, Table: "t", Op: Delete, Serial: 2, Label: Label{User: string(invalid)}},
		{Type: TypeRow, Table: "t", Op: Delete, Serial: 2, Label: Label{User: string(invalid)}},
		{Type: TypePage, Runs: []Run{{New: large}}},
	} {
		want, _ := new(Encoder).Encode(&rec)
		if parts, err := reused.EncodeParts(&rec); err != nil || !bytes.Equal(bytes.Join(parts, nil), want) {
			t.Errorf("a %s record in %d parts differs: %v", rec.Type, len(parts), err)
		}
	}
}

func TestIntegersAreSpeltAsTheLibrarySpellsThem(t *testing.T) {
	for _, edge := range []int64{0, math.MaxInt8, math.MaxUint8, math.MaxUint16, math.MaxUint32} {
		for n := edge - 1; n <= edge+1; n++ {
			var want bytes.Buffer
			var e Encoder
			e.reset()
			e.int(n)
			if err := msgpack.NewEncoder(&want).EncodeInt(n); err != nil || !bytes.Equal(e.out.b, want.Bytes()) {
				t.Errorf("%d is %x, want %x", n, e.out.b, &want)
			}
		}
	}
}
