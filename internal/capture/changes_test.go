package capture

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"

	"afterlook/formats/record"
	"afterlook/formats/trail"
)

func TestChangesOfAnySizeReachTheTrailInOrder(t *testing.T) {
	c := changes{}
	c.spool.Dir, c.spool.Limit = t.TempDir(), 100
	defer c.reset()
	var segment bytes.Buffer
	var enc record.Encoder
	w := trail.NewWriter(&segment, trail.ID{}, trail.Position{})
	begin, commit := record.Record{Type: record.TypeBegin, Serial: 1}, record.Record{Type: record.TypeCommit, Serial: 1}
	raw, err := enc.Encode(&begin)
	want := bytes.Clone(raw)
	for i, size := range slices.Concat(slices.Repeat([]int{100_000}, 70), []int{2 * trail.BlockSize, 5}) {
		rec := record.Record{Type: record.TypeRow, Serial: 1, After: record.Row{{Name: "v", Value: record.BlobValue(bytes.Repeat([]byte{byte(i)}, size))}}}
		raw, _ = enc.Encode(&rec)
		want, err = append(want, raw...), errors.Join(err, c.add(&rec))
	}
	raw, _ = enc.Encode(&commit)
	want = append(want, raw...)
	if err := errors.Join(err, w.Write(&begin), c.writeTo(w), w.Write(&commit), w.Flush()); err != nil {
		t.Fatal(err)
	}
	in, err := zstd.NewReader(&segment)
	if err != nil {
		t.Fatal(err)
	}
	defer in.Close()
	if got, err := io.ReadAll(in); err != nil || !bytes.Equal(got, want) || w.Position().Block < blocksInFlight {
		t.Errorf("%d bytes in %d blocks, want %d: %v", len(got), w.Position().Block, len(want), err)
	}
}
