package apply

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
)

// writtenIntent returns the file of a real intent of two steps, the first of them done.
func writtenIntent(t testing.TB) []byte {
	r, err := record.NewReader(bytes.NewBufferString(`{"type":"begin"} {"type":"row","area":"p.csv","op":"insert","after":{"id":"1"}} {"type":"commit"}`))
	j := &job{script: script.New(nil)}
	if err != nil || j.script.Read(r) != nil {
		t.Fatal("the stream was not read", err)
	}
	a := &areaJob{job: j, part: j.script.Area("p.csv")}
	a.editor = &flatEditor{area: a}
	in, path := &intent{Version: intentVersion, Steps: []step{{Area: "p.csv"}, {Area: "p.csv"}}}, filepath.Join(t.TempDir(), "intent")
	if err := errors.Join(in.write(path, []*areaJob{a}), in.advance(path, 1)); err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func decodeIntent(data []byte) (*intent, error) {
	s := script.New(nil)
	defer s.Close()
	return readIntent(io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))), s)
}

func TestDamageToAnIntentIsSeen(t *testing.T) {
	data := writtenIntent(t)
	if in, err := decodeIntent(data); err != nil || in.done != 1 {
		t.Fatalf("%+v, %v", in, err)
	}
	for i := range len(data) - 1 {
		flipped := bytes.Clone(data)
		flipped[i] ^= 0x80
		for _, damaged := range [][]byte{flipped, data[:i]} {
			if _, err := decodeIntent(damaged); !errors.Is(err, record.ErrDamaged) {
				t.Fatalf("byte %d: %v", i, err)
			}
		}
	}
	data[len(data)-1] = 0
	if in, err := decodeIntent(data); err != nil || in.done != 0 {
		t.Fatalf("with a torn doneMark: %+v, %v", in, err)
	}
}

func FuzzIntent(f *testing.F) {
	f.Add(writtenIntent(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		if in, err := decodeIntent(data); err == nil && (len(in.Steps) == 0 || in.done > len(in.Steps)) {
			t.Fatalf("%+v", in)
		}
	})
}

func TestTornSliceLeavesTheOneBeforeIt(t *testing.T) {
	whole := append(writtenIntent(t), 0) // the second step's mark
	whole = append(append(whole, slice{3, 7}.line()...), slice{7, 7}.line()...)
	for torn := range sliceSize {
		data := bytes.Clone(whole)
		clear(data[len(data)-torn:])
		want := slice{3, 7}
		if torn == 0 {
			want = slice{7, 7}
		}
		if in, err := decodeIntent(data); err != nil || in.slice != want {
			t.Fatalf("with %d bytes torn: %+v, %v", torn, in, err)
		}
	}
}
