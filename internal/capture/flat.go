package capture

import (
	"bytes"
	"cmp"
	"io"
	"io/fs"
	"os"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/overlay"
	"afterlook/internal/flatfile"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/sqlite/journal"
)

const (
	flatPageSize = 4096
	// flatMargin lets a selective undo tell the right place from one that has shifted.
	flatMargin = 16
	// refill is how long a follower waits for a writer that has emptied a file, and still has it open, to fill it.
	refill = 10 * time.Second
)

// flat is the kind of every file that is not a SQLite database.
type flat struct{ area *Area }

func (flat) suspicion(*transaction) (what, cause string) { return "", "" }
func (flat) forget()                                     {}
func (flat) wake()                                       {}
func (flat) caught(*reading, bool)                       {}

// pacing lets a save be seen whole.
func (flat) pacing() pacing {
	return pacing{rest: 150 * time.Millisecond, overdue: 600 * time.Millisecond}
}

// hasWAL is true of an encrypted database, whose pages can be followed though they cannot be read.
func (k flat) hasWAL() bool { return k.area.Kind == record.File && conn.HasWAL(k.area.path) }

func (k flat) current(info fs.FileInfo, _ Mode) bool {
	return disk.Stamp(info) == k.area.Stamp && !k.hasWAL()
}

func (k flat) health() (merged, advice string) {
	if k.area.tap != nil {
		return k.area.merged.recent(), "it is encrypted, so it is kept by pages and has no rows"
	}
	return "a file has no commits, so each state in which it rests is logged", ""
}

func (k flat) paging(_, _ io.ReaderAt) paging {
	return paging{size: flatPageSize, margin: flatMargin, shifts: k.area.tap == nil}
}

func (k flat) rows(t *transaction) error {
	a := k.area
	guess := func(text string) { a.log.Warn("%s: %s", a.Name, text) }
	return flatfile.Compare(a.Spec, a.shadow.Reader(), a.after.Reader(), flatfile.Sink{Emit: t.keepRow, Guess: guess, ScratchDir: a.db.Path()})
}

// read also accepts the start of a file that only grows, if a second reading agrees.
func (k flat) read(dst *mirror, f *os.File, mode Mode, waited time.Duration) (got reading, err error) {
	if got.stamp, err = dst.copyFile(f); err != nil {
		return got, err
	}
	if k.area.Kind == record.File && journal.Exists(f.Name()) { // an encrypted database leaves its journal's layout in clear
		return pastJournal(dst, f, got.stamp)
	}
	encrypted := k.area.Kind == record.File && conn.LooksEncrypted(f.Name())
	if encrypted {
		if err := k.betweenCommits(f, mode, waited); err != nil {
			return got, err
		}
	}
	info, err := f.Stat()
	if err != nil {
		return got, err
	}
	if disk.Stamp(info) != got.stamp {
		if info.Size() <= dst.size || encrypted { // the start of a database is of no use
			return got, errChanging
		}
		if written, err := dst.copyFrom(io.NewSectionReader(f, 0, dst.size)); err != nil || len(written) > 0 {
			return got, cmp.Or(err, error(errChanging))
		}
		got.stamp, err = "", dst.Truncate(k.wholeRecords(dst))
	}
	if err == nil && mode.paced && k.midSave(got.stamp, dst.size) {
		err = errLater
	}
	return got, err
}

// betweenCommits fails if an encrypted database that has no journal may be in the middle of a commit or a checkpoint.
func (k flat) betweenCommits(f *os.File, mode Mode, waited time.Duration) error {
	if k.hasWAL() {
		return errChanging
	}
	if _, noWAL := os.Stat(f.Name() + "-wal"); noWAL != nil && lockedOut(f) {
		return k.area.refuseUnjournalled(mode, waited)
	}
	return nil
}

// wholeRecords is how much of a growing file ends with a record.
func (k flat) wholeRecords(dst *mirror) int64 {
	end := dst.size
	switch k.area.Kind {
	case record.Fixed:
		end -= end % int64(k.area.Length)
	case record.CSV, record.JSONL:
		tail := make([]byte, min(end, chunkSize))
		if overlay.ReadPadded(dst, tail, end-int64(len(tail))) == nil {
			if at := bytes.LastIndexByte(tail, '\n') + 1; at > 0 {
				if at < len(tail) && tail[at] == 0 { // the other half of a UTF-16 line end
					at++
				}
				end -= int64(len(tail) - at)
			}
		}
	}
	return max(end, min(k.area.Size, dst.size))
}

// midSave judges what was read, with its stamp and size, since a save can begin just after Look has seen the file at rest.
func (k flat) midSave(stamp string, size int64) bool {
	a := k.area
	waited := time.Since(a.pace.pending)
	if size == 0 && a.Size > 0 && waited < refill {
		// The stamp comes second: a writer that has gone since the read may have filled the file first.
		return len(inuse.Writers(a.path)) > 0 || disk.StampAt(a.path) != stamp
	}
	return a.pace.stamp != "" && stamp != a.pace.stamp && waited < k.pacing().overdue
}
