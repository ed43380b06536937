package scratch

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestASpoolReadsBackAtAnySize(t *testing.T) {
	s, source := Spool{Dir: t.TempDir()}, rand.NewChaCha8([32]byte{})
	defer s.Reset()
	rng := rand.New(source)
	var want []byte
	for _, size := range []int{0, 10, memoryLimit - 10, 1, memoryLimit + 1, 5} {
		piece := make([]byte, size)
		_, _ = source.Read(piece)
		if n, err := s.Write(piece); n != size || err != nil {
			t.Fatal(n, err)
		}
		want = append(want, piece...)
		if held, all := s.Bytes(); all != (len(want) <= memoryLimit) || len(held) > memoryLimit || s.Size() != int64(len(want)) {
			t.Fatalf("of %d bytes, %d are in memory", s.Size(), len(held))
		}
		for range 20 {
			at := len(want) - rng.IntN(min(len(want), 1<<rng.IntN(25))+1)
			if got, err := io.ReadAll(io.NewSectionReader(s.Reader(), int64(at), 100)); err != nil || !bytes.Equal(got, want[at:min(at+100, len(want))]) {
				t.Fatalf("at %d of %d: %v", at, len(want), err)
			}
		}
	}
	if got, err := io.ReadAll(s.Reader()); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the whole differs: %v", err)
	}
	if left, _ := os.ReadDir(s.Dir); len(left) > 0 {
		t.Errorf("a kill would leave %v", left)
	}
	s.Reset()
	if s.Size() != 0 {
		t.Errorf("%d bytes outlive Reset", s.Size())
	}
}

func TestNoScratchSpaceSaysWhatToDo(t *testing.T) {
	s := Spool{Dir: filepath.Join(t.TempDir(), "missing")}
	if n, err := s.Write(make([]byte, memoryLimit+1)); n != 0 || err == nil || !strings.Contains(err.Error(), "TMPDIR") {
		t.Errorf("got %d, %v", n, err)
	}
}
