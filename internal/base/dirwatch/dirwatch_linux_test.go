package dirwatch

import (
	"os"
	"path/filepath"
	"testing"
)

func TestADirectoryThatIsMadeAgainCanBeWatchedAgain(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "d")
	file, events := filepath.Join(dir, "f"), make(chan Event, 100)
	w, err := New(func(e Event) { events <- e })
	if err != nil {
		t.Skip(err)
	}
	defer w.Close()
	step := func(err error, want Event) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		for want != (Event{}) && <-events != want {
			continue
		}
	}
	for _, away := range []string{"1", "2"} {
		step(os.Mkdir(dir, 0o700), Event{})
		step(w.Add(dir), Event{})
		step(os.WriteFile(file, []byte("x"), 0o600), Event{Path: file})
		step(os.Remove(file), Event{Path: file, Renamed: true})
		step(os.Rename(dir, dir+away), Event{Path: dir, Renamed: true, IsDir: true})
	}
}

func TestWritesCanBeLeftOutForAWhile(t *testing.T) {
	dir, events := t.TempDir(), make(chan Event, 100)
	w, err := New(func(e Event) { events <- e })
	if err != nil {
		t.Skip(err)
	}
	defer w.Close()
	if err := w.Add(dir); err != nil {
		t.Fatal(err)
	}
	unheard, heard := filepath.Join(dir, "unheard"), filepath.Join(dir, "heard")
	for _, path := range []string{unheard, heard} {
		w.TellOfWrites(dir, path == heard)
		if err := os.WriteFile(path, []byte("x"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, want := range []Event{{Path: unheard, Renamed: true}, {Path: heard, Renamed: true}, {Path: heard}} {
		if got := <-events; got != want {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	}
}
