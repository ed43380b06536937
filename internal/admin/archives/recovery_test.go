package archives

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// archived returns an archive of a database with one transaction.
func archived(t *testing.T) string {
	root, vault := t.TempDir(), t.TempDir()
	notes := filepath.Join(root, "notes")
	check(t, os.WriteFile(notes, []byte("one"), 0o600))
	db, err := writer.Locate(say.Discard(), root, "")
	check(t, err)
	check(t, writer.Init(db, []control.Spec{{Name: "notes", Kind: record.File}}))
	check(t, Add(t.Context(), db, control.Archive{Location: vault}))
	check(t, os.WriteFile(notes, []byte("one, two"), 0o600))
	check(t, writer.With(db, func(s *writer.Session) error {
		_, err := s.Sync()
		return err
	}))
	return vault
}

func TestRecoveryCanBeRunAgainAfterAnyFailure(t *testing.T) {
	defer func() { disk.Hook = nil }()
	original := archived(t)
	for _, elsewhere := range []bool{false, true} {
		for failAt, reached := 0, true; reached; failAt++ {
			root, vault, storeDir := t.TempDir(), t.TempDir(), ""
			if elsewhere {
				storeDir = t.TempDir()
			}
			check(t, os.CopyFS(vault, os.DirFS(original)))
			from, err := archive.Open(t.Context(), say.Discard(), control.Archive{Location: vault})
			check(t, err)
			count := 0
			disk.Hook = func(disk.Op) error {
				if count++; count > failAt {
					return syscall.EIO
				}
				return nil
			}
			err = Recover(t.Context(), say.Discard(), root, storeDir, from)
			disk.Hook, reached = nil, count > failAt
			if _, noControl := os.Stat(filepath.Join(root, control.Dir, "control")); err != nil && noControl != nil {
				if err := Recover(t.Context(), say.Discard(), root, storeDir, from); err != nil {
					t.Fatalf("after a failure at write %d: %v", failAt, err)
				}
			}
			db, err := store.Open(say.Discard(), root)
			check(t, err)
			check(t, writer.With(db, func(s *writer.Session) error { return s.Edit(writer.Edit{Rotate: true}) }))
			local, err := db.Control()
			check(t, err)
			shipped, err := from.Control()
			check(t, err)
			if local.Head != shipped.Head || local.Head.Serial != 1 || local.Owner != shipped.Owner || local.Areas[0].Status != control.Recovering {
				t.Fatalf("after a failure at write %d: here %+v; in the archive %+v", failAt, local, shipped)
			}
		}
	}
}
