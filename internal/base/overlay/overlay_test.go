package overlay

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"afterlook/formats/record"
)

func noise(rng *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(rng.Uint32() | 1)
	}
	return b
}

func resize(b []byte, size int) []byte {
	return append(b[:min(size, len(b))], make([]byte, max(size-len(b), 0))...)
}

func contents(t *testing.T, m *Image) []byte {
	t.Helper()
	got, err := io.ReadAll(m.Reader())
	if err != nil {
		t.Fatal(err)
	}
	return got
}

// scribble makes the same random changes to an image and to a slice.
func scribble(t *testing.T, rng *rand.Rand, m *Image, model []byte) []byte {
	t.Helper()
	for range rng.IntN(12) {
		var err error
		switch at := rng.IntN(40000); rng.IntN(6) {
		case 0:
			model, err = resize(model, at), m.Truncate(int64(at))
		case 1:
			err = m.spillMemory()
		default:
			data := noise(rng, 1+rng.IntN(9000))
			model = resize(model, max(len(model), at+len(data)))
			copy(model[at:], data)
			_, err = m.WriteAt(data, int64(at))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return model
}

func TestImageBehavesAsAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	for seed := range uint64(400) {
		rng := rand.New(rand.NewPCG(seed, 0))
		base := noise(rng, rng.IntN(40000))
		m := New(bytes.NewReader(base), int64(len(base)), filepath.Dir(path))
		model := scribble(t, rng, m, bytes.Clone(base))
		if !bytes.Equal(contents(t, m), model) {
			t.Fatalf("seed %d: the image reads wrongly", seed)
		}

		size := 512 << rng.IntN(6)
		touched, end := slices.Collect(m.Touched(size)), max(len(base), len(model))+size
		before, after := resize(bytes.Clone(base), end), resize(bytes.Clone(model), end)
		for at := 0; at+size <= end; at += size {
			if !bytes.Equal(before[at:at+size], after[at:at+size]) && !slices.Contains(touched, int64(at/size)) {
				t.Fatalf("seed %d: page %d changed, but is not among %v", seed, at/size, touched)
			}
		}
		if !slices.IsSorted(touched) || len(slices.Compact(slices.Clone(touched))) != len(touched) {
			t.Fatalf("seed %d: pages out of order: %v", seed, touched)
		}

		f, err := os.Create(path)
		if err != nil {
			t.Fatal(err)
		}
		_, err = f.Write(base)
		if err := errors.Join(err, m.FlushTo(f), f.Close()); err != nil {
			t.Fatal(err)
		}
		if got, _ := os.ReadFile(path); !bytes.Equal(got, model) {
			t.Fatalf("seed %d: the flushed file differs", seed)
		}
		m.Reset(0)
	}
}

func TestImageHandsItsChangesToTheImageBelow(t *testing.T) {
	dir, held := t.TempDir(), inMemory.Load()
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 1))
		model := noise(rng, rng.IntN(40000))
		below := New(bytes.NewReader(bytes.Clone(model)), int64(len(model)), dir)
		above := New(below, below.Size(), dir)
		for range 3 {
			model = scribble(t, rng, above, model)
			if err := above.MoveTo(below); err != nil {
				t.Fatal(err)
			}
			if above.Changed() || !bytes.Equal(contents(t, below), model) || !bytes.Equal(contents(t, above), model) {
				t.Fatalf("seed %d: the images read wrongly", seed)
			}
		}
		below.Reset(0)
	}
	if left := inMemory.Load() - held; left != 0 {
		t.Errorf("%d units are still counted", left)
	}
}

func stateOf(text string) *record.State {
	return &record.State{Size: int64(len(text)), Sum: record.SumOf(0, []byte(text))}
}

func TestPlayerGoesBothWaysAndProvesEach(t *testing.T) {
	const before = "one two three"
	for _, c := range []struct {
		after string
		page  record.Record
	}{
		{"one TWO", record.Record{Page: 1, PageSize: 512, Runs: []record.Run{
			{Offset: 4, Old: []byte("two"), New: []byte("TWO")}, {Offset: 7, Old: []byte(" three")}}}},
		{"1 two and three", record.Record{Runs: []record.Run{
			{Old: []byte("one"), New: []byte("1")}, {Offset: 8, New: []byte("and ")}}}},
	} {
		c.page.Type = record.TypePage
		play := func(from string, undo bool) (string, error) {
			m := New(bytes.NewReader([]byte(from)), int64(len(from)), t.TempDir())
			p := NewPlayer(m, *stateOf(from))
			for _, rec := range []record.Record{{Type: record.TypeBegin, Old: stateOf(before), Splice: c.page.Page == 0},
				c.page, {Type: record.TypeCommit, New: stateOf(c.after)}} {
				if err := p.Play(&rec, undo); err != nil {
					return "", err
				}
			}
			return string(contents(t, m)), nil
		}
		if got, err := play(before, false); got != c.after {
			t.Errorf("forward gave %q, %v; want %q", got, err, c.after)
		}
		if got, err := play(c.after, true); got != before {
			t.Errorf("undo gave %q, %v; want %q", got, err, before)
		}
		for _, undo := range []bool{false, true} {
			if _, err := play("something else entirely", undo); !errors.Is(err, record.ErrDamaged) {
				t.Errorf("undo=%v on the wrong file gave %v", undo, err)
			}
		}
	}
}
