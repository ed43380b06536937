package pages

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"

	"afterlook/formats/record"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/scratch"
)

func checkRedo(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEditsGiveWhatWritesWould(t *testing.T) {
	const size = 2*windowSize + 12345
	source := rand.NewChaCha8([32]byte{1})
	rng, base := rand.New(source), make([]byte, windowSize+999)
	_, _ = source.Read(base)
	want := append(bytes.Clone(base), make([]byte, size-len(base))...)
	storage := &scratch.Spool{Dir: t.TempDir()}
	defer storage.Reset()
	log := NewRedoLog(storage)
	for i := range 3000 {
		n := 1 + rng.IntN(300)
		if i%100 == 0 {
			n = rng.IntN(3 * chunkSize)
		}
		offset := rng.IntN(size - n)
		var data []byte
		clear(want[offset : offset+n])
		if rng.IntN(4) > 0 {
			data = want[offset : offset+n]
			_, _ = source.Read(data)
		}
		checkRedo(t, log.Edits("a").Put(int64(offset), int64(n), data))
		checkRedo(t, log.Edits("b").Put(int64(offset), 1, []byte{1}))
	}
	checkRedo(t, log.Flush())
	reopened, err := OpenRedoLog(storage.Reader())
	checkRedo(t, err)

	file := overlay.New(bytes.NewReader(base), int64(len(base)), t.TempDir())
	defer file.Reset(0)
	change, err := log.Edits("a").SumChange(file)
	checkRedo(t, err)
	if record.SumOf(0, base)+change != record.SumOf(0, want) {
		t.Error("the checksum is not that of the result")
	}
	for _, l := range []*RedoLog{log, reopened} { // the second time, over its own result
		checkRedo(t, l.Edits("a").Apply(file, size))
		if got, _ := io.ReadAll(file.Reader()); !bytes.Equal(got, want) {
			t.Fatal("the file is not as the edits leave it")
		}
	}
}

func TestHolesStayHoles(t *testing.T) {
	edits := NewRedoLog(&scratch.Spool{}).Edits("a")
	checkRedo(t, edits.Put(0, windowSize, nil))
	checkRedo(t, edits.Put(2*blockSize, 1, []byte{1}))
	file := overlay.New(bytes.NewReader(nil), 0, t.TempDir())
	checkRedo(t, edits.Apply(file, windowSize))
	if file.Dirty() != blockSize {
		t.Fatalf("%d bytes were written", file.Dirty())
	}
}

func FuzzOpen(f *testing.F) {
	var storage scratch.Spool
	log := NewRedoLog(&storage)
	for range 2 {
		checkRedo(f, log.Edits("a").Put(windowSize-2, 5, []byte("hello")))
		checkRedo(f, log.Edits("a").Put(9, 100, nil))
		checkRedo(f, log.Flush())
	}
	seed, _ := storage.Bytes()
	f.Add(seed)
	f.Add(seed[:len(seed)-1])
	f.Fuzz(func(t *testing.T, data []byte) {
		if log, err := OpenRedoLog(io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))); err == nil {
			_, err = log.Edits("a").SumChange(bytes.NewReader(nil))
			checkRedo(t, err)
		}
	})
}
