package pages

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

// area is a file of the copy. The embedded entry describes it as it is on disk.
type area struct {
	position.Area
	path  string
	label string // for messages
	to    string // the flag that names its copy in advice

	reached   record.State  // after the transactions played so far
	skippedTo *record.State // after the last one that was skipped
	fresh     bool          // the stream added it, and its file is yet to be made
	removed   bool          // the stream's undo took it away

	edits    *RedoEdits // nil unless it is in the batch
	base     io.ReaderAt
	reader   *os.File
	image    *overlay.Image
	player   *overlay.Player
	imagedAt int64      // its size when the image took over from the edits
	held     *disk.File // open for writing, with SQLite locked out
}

func newArea(o Options, entry position.Area) (*area, error) {
	path, err := store.AreaPath(o.Dir, entry.Name)
	return &area{Area: entry, path: path, label: filepath.Join(o.Dir, entry.Name), to: o.to(), reached: entry.State}, err
}

func (a *area) restoreAgain() string {
	return "restore it again with dumpr --force --area " + say.Word(a.Name) + a.to
}

func (a *area) diverged(serial uint64) error {
	return fault.Damagedf("%s is not as the stream has it at serial %d: the stream lacks transactions, "+
		"or is from another history of this database; use the whole stream, or %s", a.label, serial, a.restoreAgain())
}

// checkSkipped, once the stream has reached the area's serial, proves that what was skipped led to the bytes that the area holds.
func (a *area) checkSkipped(at uint64) error {
	if a.skippedTo != nil && at >= a.Serial && *a.skippedTo != a.State {
		return a.diverged(a.Serial)
	}
	a.skippedTo = nil
	return nil
}

// openBase opens the file for reading. One that is yet to be made reads as empty.
func (a *area) openBase() (err error) {
	a.base = strings.NewReader("")
	if a.fresh {
		return nil
	}
	if a.reader, err = os.Open(a.path); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is missing; %s", a.label, a.restoreAgain())
	}
	a.base = a.reader
	return err
}

func (a *area) closeBase() {
	if a.reader != nil {
		_ = a.reader.Close() // it was only read
	}
	a.base, a.reader = nil, nil
}

// checkFree refuses to put a new area where there is a file.
func (a *area) checkFree() error {
	if _, err := os.Lstat(a.path); err == nil {
		return fault.Conflictf("the stream adds the area %s, but %s is in the way; move it aside", a.Name, a.label)
	}
	return nil
}

// checkSidecars refuses a database that SQLite would read differently from its bytes.
func (a *area) checkSidecars() error {
	if a.Kind != record.SQLite {
		return nil
	}
	for _, suffix := range []string{"-wal", "-journal"} {
		f, err := os.Open(a.path + suffix)
		if err != nil {
			continue
		}
		var first [1]byte // of a header; a journal that is kept for reuse has zeros there
		_, _ = f.Read(first[:])
		_ = f.Close()
		if first[0] != 0 {
			return fault.Conflictf("%s%s holds changes of its own, so the copy was written to; %s, or keep them and use --rows",
				a.label, suffix, a.restoreAgain())
		}
	}
	return nil
}

// alwaysRead is the size up to which reading a file is too cheap to take its stamp's word instead.
const alwaysRead = 8 << 20

// checkBytes refuses a file that is not as the position file has it.
func (a *area) checkBytes() error {
	if a.fresh {
		return a.checkFree()
	}
	info, err := a.reader.Stat()
	if err != nil {
		return err
	}
	if named, err := os.Stat(a.path); err != nil || !os.SameFile(info, named) {
		return fault.Conflictf("%s was replaced while the stream was read; run the same command again", a.label)
	}
	if info.Size() == a.Size && a.Size > alwaysRead && disk.Stamp(info) == a.Stamp {
		return nil
	}
	var state record.State
	if info.Size() == a.Size {
		if a.Size > alwaysRead {
			a.Stamp = disk.SettledStamp(info)
		}
		if state, err = record.StateOf(io.NewSectionReader(a.reader, 0, a.Size)); err != nil {
			return err
		}
	}
	if info.Size() != a.Size || state != a.State {
		return fault.Conflictf("%s was written to since it stood at serial %d, so pages no longer fit it; %s, or keep the changes and use --rows",
			a.label, a.Serial, a.restoreAgain())
	}
	return nil
}

// checkUnused refuses files that another process has open.
func checkUnused(areas []*area) error {
	var paths []string
	for _, a := range areas {
		paths = append(paths, a.path)
	}
	if i, user := inuse.First(paths); i >= 0 {
		return fault.Busyf("%s is in use by %s; close it there, and try again", areas[i].label, user)
	}
	return nil
}

// checkCopy refuses a copy that is in use or was written to.
func (s *session) checkCopy() error {
	areas := s.sorted()
	err := checkUnused(areas)
	// A standby should not fail to start because someone is glancing at it.
	for tries := 0; err != nil && s.header.Follow && tries < 20; tries++ {
		time.Sleep(batchInterval / 2)
		err = checkUnused(areas)
	}
	for _, a := range areas {
		if err == nil {
			err = a.openBase()
		}
		if err == nil {
			err = a.checkUntouched()
		}
		a.closeBase()
	}
	return err
}

func (a *area) checkUntouched() error {
	if err := a.checkSidecars(); err != nil {
		return err
	}
	return a.checkBytes()
}

// hold opens the file for writing, and keeps SQLite connections out of it until release.
func (a *area) hold() (err error) {
	if a.held, err = openWritable(a.path); err != nil {
		return err
	}
	if !inuse.TryLock(a.held.OS(), inuse.Exclusive, inuse.All) && inuse.LockHeld(a.held.OS(), inuse.All) != inuse.Unlocked {
		return fault.Busyf("%s is in use: another process has a lock on it; close it there, and try again", a.label)
	}
	return nil
}

// openWritable also opens a file of ours whose mode is read-only, as it was on the original.
func openWritable(path string) (*disk.File, error) {
	f, err := disk.Open(path)
	if info, statErr := os.Stat(path); errors.Is(err, fs.ErrPermission) && statErr == nil && os.Chmod(path, info.Mode()|0o600) == nil {
		f, err = disk.Open(path)
		err = errors.Join(err, os.Chmod(path, info.Mode()))
	}
	return f, err
}

func release(areas []*area) {
	for _, a := range areas {
		if a.held != nil {
			_ = a.held.Close() // what was written is synced
		}
		a.held = nil
	}
}
