package verify

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/dump/backup"
	"afterlook/internal/store"
)

// interrupter runs an action as soon as the area is reported as rebuilt, which is just before its shadow and its live file are read.
type interrupter struct {
	strings.Builder
	action func()
}

func (w *interrupter) Write(p []byte) (int, error) {
	if strings.HasPrefix(string(p), "rebuilt") {
		w.action()
	}
	return w.Builder.Write(p)
}

func TestOnlyAStrangersWriteDuringADeepCheckIsDamage(t *testing.T) {
	edit := func(db *store.DB) error { return os.WriteFile(filepath.Join(db.Root, "a"), []byte("newer"), 0o600) }
	for name, c := range map[string]struct {
		action func(*store.DB) error
		says   string
		status fault.Status
	}{
		"a save": {edit, "a has changes that are not logged yet", fault.Done},
		"a save that is logged": {func(db *store.DB) error {
			return errors.Join(edit(db), backup.Run(db, backup.Options{Kind: dump.Incremental}))
		}, "a is changing, and was not checked", fault.Done},
		"a write to the shadow": {func(db *store.DB) error { return os.WriteFile(db.ShadowPath("a"), []byte("odd"), 0o600) }, "a matches the trail", fault.Damaged},
	} {
		t.Run(name, func(t *testing.T) {
			db, err := writer.Locate(say.Discard(), t.TempDir(), "")
			if err == nil {
				err = errors.Join(os.WriteFile(filepath.Join(db.Root, "a"), []byte("old"), 0o600),
					writer.Init(db, []control.Spec{{Name: "a", Kind: record.File}}), backup.Run(db, backup.Options{Kind: dump.Full}))
			}
			if err != nil {
				t.Fatal(err)
			}
			out := &interrupter{action: func() {
				if err := c.action(db); err != nil {
					t.Error(err)
				}
			}}
			if err := Run(db.Say, db, true, out); fault.StatusOf(err) != c.status || !strings.Contains(out.String(), c.says) {
				t.Errorf("got %v after\n%s", err, out)
			}
		})
	}
}
