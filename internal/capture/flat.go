package capture

import (
	"bytes"
	"io"
	"os"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/overlay"
	"afterlook/internal/flatfile"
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

func (flat) hasWAL() bool                                { return false }
func (flat) suspicion(*transaction) (what, cause string) { return "", "" }
func (flat) forget()                                     {}

func (flat) paging(_, _ io.ReaderAt) paging {
	return paging{size: flatPageSize, margin: flatMargin, shifts: true}
}

func (k flat) rows(t *transaction) error {
	a := k.area
	guess := func(text string) { a.log.Warn("%s: %s", a.Name, text) }
	return flatfile.Compare(a.Spec, a.shadow.Reader(), a.after.Reader(), flatfile.Sink{Emit: t.keepRow, Guess: guess, ScratchDir: a.db.Path()})
}

// read also accepts the start of a file that only grows, if a second reading agrees.
func (k flat) read(dst *mirror, f *os.File, mode Mode, _ time.Duration) (string, bool, error) {
	stamp, size, ok, err := dst.copyFile(f)
	if err == nil && !ok && size > dst.size {
		if differed, err := dst.copyFrom(io.NewSectionReader(f, 0, dst.size)); err != nil || differed {
			return "", false, err
		}
		stamp, ok, err = "", true, dst.Truncate(k.wholeRecords(dst))
	}
	if err == nil && ok && mode.paced && k.midSave(stamp, dst.size) {
		err = errMidSave
	}
	return stamp, ok, err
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
	return a.pace.stamp != "" && stamp != a.pace.stamp && waited < overdue
}
