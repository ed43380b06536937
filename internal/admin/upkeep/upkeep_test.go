package upkeep

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/dump/backup"
	"afterlook/internal/store/catalogue"
)

type world struct {
	*testing.T
	keeper
}

func (w *world) must(errs ...error) {
	w.Helper()
	if err := errors.Join(errs...); err != nil {
		w.Fatal(err)
	}
}

func newWorld(t *testing.T, keep int) *world {
	db, err := writer.Locate(say.Discard(), t.TempDir(), "")
	w := &world{t, keeper{db: db}}
	w.must(err, os.WriteFile(filepath.Join(db.Root, "a"), nil, 0o600), os.WriteFile(filepath.Join(db.Root, "b"), nil, 0o600))
	w.must(writer.Init(db, []control.Spec{{Name: "a", Kind: record.File}, {Name: "b", Kind: record.File}}))
	s := control.DefaultSettings()
	s.FullDumpEvery, s.DumpEvery, s.KeepDumps = 10*time.Hour, time.Hour, keep
	w.must(writer.With(db, func(session *writer.Session) error { return session.Edit(writer.Edit{Settings: &s}) }))
	return w
}

func (w *world) change(text string) {
	w.must(os.WriteFile(filepath.Join(w.db.Root, "a"), []byte(text), 0o600), writer.With(w.db, func(s *writer.Session) error {
		_, err := s.Sync()
		return err
	}))
}

// after takes a step as if so much time had passed since the dumps were written.
func (w *world) after(wait time.Duration, want ...dump.Kind) {
	w.Helper()
	w.control = nil
	w.step(time.Now().Add(wait))
	dumps, err := catalogue.List(w.db)
	w.must(err)
	var got []dump.Kind
	for _, e := range dumps {
		got = append(got, e.Header.Kind)
	}
	if !slices.Equal(got, want) {
		w.Fatalf("after %v the dumps are %v, and should be %v", wait, got, want)
	}
}

func TestDumpsComeWhenDueAndOldOnesGo(t *testing.T) {
	w := newWorld(t, 1)
	w.after(0, dump.Full)
	w.after(2*time.Hour, dump.Full) // nothing has changed
	w.change("one")
	w.after(time.Minute, dump.Full)
	w.after(2*time.Hour, dump.Full, dump.Incremental)
	w.change("two")
	w.after(11*time.Hour, dump.Full)
}

func TestADumpOfOneAreaDoesNotPutOffTheOthers(t *testing.T) {
	w := newWorld(t, 0)
	w.must(backup.Run(w.db, backup.Options{Kind: dump.Full, Areas: []string{"a"}}))
	w.after(0, dump.Full, dump.Full)
}

func TestALostFileDoesNotCauseDumpAfterDump(t *testing.T) {
	w := newWorld(t, 0)
	w.must(os.Remove(filepath.Join(w.db.Root, "b")))
	w.after(0, dump.Full)
	w.after(30*time.Minute, dump.Full)
}
