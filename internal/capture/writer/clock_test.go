package writer

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A trail whose last record is an hour ahead is what a clock that stepped back leaves.
func TestTimesNeverDecrease(t *testing.T) {
	db, err := Locate(say.Discard(), t.TempDir(), "")
	must(t, err)
	file := filepath.Join(db.Root, "a.txt")
	must(t, os.WriteFile(file, []byte("one"), 0o600))
	must(t, Init(db, []control.Spec{{Name: "a.txt", Kind: record.File}}))

	lock, err := disk.TakeLock(db.Path(store.WriterLock), disk.Exclusive, 0)
	must(t, err)
	w, err := openWriter(db, lock)
	must(t, err)
	ahead := time.Now().Add(time.Hour).Truncate(time.Millisecond)
	w.tail.time, w.areas[0].Checked = ahead, ahead.Add(time.Second)
	must(t, w.log.Note(record.Label{Note: "before the clock was corrected"}))
	must(t, w.close())

	must(t, os.WriteFile(file, []byte("two"), 0o600))
	must(t, With(db, func(s *Session) error {
		_, err := s.Sync()
		return err
	}))
	trail, err := db.Trail()
	must(t, err)
	var begin record.Record
	must(t, trail.Read(0, 1, func(raw record.Raw) error {
		if raw.Type() != record.TypeBegin {
			return nil
		}
		return raw.Decode(&begin)
	}))
	if !begin.Time.Equal(ahead) || begin.Since.After(begin.Time) {
		t.Errorf("serial 1 covers %v to %v; want it to end at %v", begin.Since, begin.Time, ahead)
	}
}
