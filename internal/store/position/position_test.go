package position

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
)

func saved(t testing.TB) (f *File, dir string, data []byte) {
	f = &File{Database: trail.ID{7}, Areas: []Area{
		{Spec: control.Spec{Name: "a.db", Kind: record.SQLite}, State: record.State{Size: 4096, Sum: 9}, Serial: 8, Applied: Spans{{First: 10, Last: 12}}},
		{Spec: control.Spec{Name: "b.csv", Kind: record.CSV, Key: []string{"id"}}, Serial: 5, Pending: Write},
	}}
	dir = t.TempDir()
	if err := f.Save(dir); err != nil {
		t.Fatal(err)
	}
	data, _ = os.ReadFile(filepath.Join(dir, Name))
	return f, dir, data
}

func TestLoadsWhatWasSaved(t *testing.T) {
	want, dir, _ := saved(t)
	if got, err := Load(dir); err != nil || !reflect.DeepEqual(got, want) || got.Since() != 5 {
		t.Fatalf("%+v, %v", got, err)
	}
}

func TestEveryFlipAndCutIsDamage(t *testing.T) {
	_, _, data := saved(t)
	for i := range data {
		flipped := bytes.Clone(data)
		flipped[i] ^= 2
		for _, bad := range [][]byte{flipped, data[:i]} {
			if _, err := Decode(bytes.NewReader(bad)); !errors.Is(err, record.ErrDamaged) {
				t.Fatalf("at byte %d: %v", i, err)
			}
		}
	}
}

func TestForgettingTheLastAreaRemovesTheFile(t *testing.T) {
	_, dir, _ := saved(t)
	for _, name := range []string{"a.db", "b.csv"} {
		if _, err := Load(dir); errors.Join(err, Forget(dir, name)) != nil {
			t.Fatalf("forgetting %s failed", name)
		}
	}
	if _, err := Load(dir); !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
}

func TestHoldsFollowsNotes(t *testing.T) {
	rng, a := rand.New(rand.NewPCG(1, 2)), Area{Serial: 20}
	var held [50]bool
	for serial := range 21 {
		held[serial] = true
	}
	for range 2000 {
		first, undone := 1+rng.Uint64N(40), rng.IntN(2) == 0
		span := record.Span{First: first, Last: first + rng.Uint64N(6)}
		a.Note(span, undone)
		for serial := range uint64(len(held)) {
			if span.Contains(serial) {
				held[serial] = !undone
			}
			if a.Holds(serial) != held[serial] {
				t.Fatalf("serial %d after %v: %+v", serial, span, a)
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	_, _, data := saved(f)
	_, body, _ := bytes.Cut(data, []byte("\n"))
	f.Add(body)
	f.Add([]byte(`{"areas":[{"name":"../x"}]}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		got, err := Decode(bytes.NewReader(control.Seal(format, version, body)))
		for i := 0; err == nil && i < len(got.Areas); i++ {
			if control.CheckName(got.Areas[i].Name) != nil {
				t.Fatalf("the name %q got through", got.Areas[i].Name)
			}
		}
	})
}
