package restore

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/dump/backup"
	"afterlook/internal/store"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// newDB has the areas a and b, which held "old" when they were dumped, and hold "new" at the head.
func newDB(t *testing.T) *store.DB {
	db, err := writer.Locate(say.Discard(), t.TempDir(), "")
	must(t, err)
	fill := func(text string) error {
		return errors.Join(os.WriteFile(filepath.Join(db.Root, "a"), []byte(text), 0o600), os.WriteFile(filepath.Join(db.Root, "b"), []byte(text), 0o600))
	}
	must(t, fill("old"), writer.Init(db, []control.Spec{{Name: "a", Kind: record.File}, {Name: "b", Kind: record.File}}),
		backup.Run(db, backup.Options{Kind: dump.Full}), fill("new"), writer.With(db, func(s *writer.Session) error {
			_, err := s.Sync()
			return err
		}))
	return db
}

func contents(dir, name string) string {
	b, _ := os.ReadFile(filepath.Join(dir, name))
	return string(b)
}

func TestAFileThatAppearsDuringARestoreIsKept(t *testing.T) {
	db, dir := newDB(t), t.TempDir()
	s, err := Select(db.Say, Request{Source: func() (store.Source, error) { return db, nil }, Until: "now", Exact: true})
	must(t, err)
	defer s.Close()
	disk.Hook = func(op disk.Op) error {
		if op.Verb != disk.OpSync {
			return nil
		}
		return os.WriteFile(filepath.Join(dir, "b"), []byte("mine"), 0o600)
	}
	defer func() { disk.Hook = nil }()
	err = s.To(dir, false)
	if left, _ := os.ReadDir(dir); fault.StatusOf(err) != fault.Conflict || contents(dir, "b") != "mine" || len(left) != 1 {
		t.Errorf("got %v, and it left %v", err, left)
	}
}

// A service calls Missing at every start, so whichever step failed, the next call must finish the work.
func TestMissingCompletesAfterAFailureAtAnyStep(t *testing.T) {
	db := newDB(t)
	defer func() { disk.Hook = nil }()
	for failAt, steps := 1, 1; failAt <= steps; failAt++ {
		must(t, os.Remove(filepath.Join(db.Root, "a")), os.Remove(filepath.Join(db.Root, "b")))
		steps = 0
		disk.Hook = func(op disk.Op) error {
			if op.Verb == disk.OpRename || op.Verb == disk.OpLink || op.Verb == disk.OpWrite {
				steps++
			}
			if steps >= failAt {
				return syscall.EIO
			}
			return nil
		}
		if err := Missing(db); err != nil {
			steps = max(steps, failAt+1)
		}
		disk.Hook = nil
		must(t, Missing(db))
		c, err := db.Control()
		must(t, err)
		for _, a := range c.Areas {
			if a.Status != control.Up || contents(db.Root, a.Name) != "new" || c.Head.Serial != 2 {
				t.Fatalf("after a failure at step %d, %s is %s at serial %d, and holds %q", failAt, a.Name, a.Status, c.Head.Serial, contents(db.Root, a.Name))
			}
		}
	}
}
