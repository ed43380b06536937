package writer

import (
	"path/filepath"
	"time"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
)

// tail is the end of the trail, open for appending.
type tail struct {
	dir    string
	file   *disk.File // nil until the first segment is made
	size   int64
	blocks *trail.Writer
	serial uint64 // the last transaction written, durable or not
	time   time.Time

	unsynced bool
	unnamed  bool // the segment's name is not durable yet
}

func newTail(dir string, database trail.ID, head trail.Position) *tail {
	t := &tail{dir: dir, serial: head.Serial, time: head.Time}
	t.blocks = trail.NewWriter(t, database, head)
	return t
}

// Write appends a block to the segment.
func (t *tail) Write(block []byte) (int, error) {
	n, err := t.file.WriteAt(block, t.size)
	t.size, t.unsynced = t.size+int64(n), true
	return n, err
}

func (t *tail) write(rec *record.Record) error {
	if err := t.blocks.Write(rec); err != nil {
		return err
	}
	if rec.Type == record.TypeCommit {
		t.serial = rec.Serial
	} else if !rec.Time.IsZero() {
		t.time = rec.Time
	}
	return nil
}

func (t *tail) sync() error {
	if err := t.blocks.Flush(); err != nil || !t.unsynced {
		return err
	}
	err := t.file.Sync()
	if err == nil && t.unnamed {
		err = disk.SyncDir(t.dir)
	}
	t.unsynced, t.unnamed = false, false
	return err
}

// rotate starts a segment. The old one is durable first, so only the last segment can have a torn end.
func (t *tail) rotate() (err error) {
	if err := t.sync(); err != nil {
		return err
	}
	t.close()
	t.file, err = disk.Create(filepath.Join(t.dir, trail.SegmentName(t.blocks.Position().Block+1, 0)))
	t.size, t.unnamed = 0, true
	return err
}

func (t *tail) close() {
	if t.file != nil {
		_ = t.file.Close() // sync is what reports a failure
		t.file = nil
	}
}
