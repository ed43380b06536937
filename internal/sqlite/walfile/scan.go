package walfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"afterlook/formats/wal"
	"afterlook/internal/base/say"
)

// frame is what is kept of a frame's header. The page is 0 in one from an earlier pass over the file.
type frame struct {
	page, commit uint32
	// padding marks a repeat of the commit before it. Where a write can spoil its
	// neighbours in a sector (psow=0), SQLite fills the sector so before it syncs.
	padding bool
}

// Why the valid frames end.
const (
	atEnd       = "the file ends there"
	isEmpty     = "the file is empty, as it is after a checkpoint that truncates it"
	cutShort    = "the file is cut short inside frame %d"
	otherSalt   = "frame %d has another salt, so it is left over from before the WAL last restarted"
	badSalt     = "frame %d has the wrong salt"
	badChecksum = "frame %d does not match its checksum, as after a rollback, a torn write or damage"
	noPage      = "frame %d names no page"
)

// ending is where and why the log stops.
type ending struct {
	valid     int    // frames that check out
	committed int    // those up to the last commit
	reason    string // of the above
	stranded  int    // commits that are intact but stand after a frame that is not
}

func (e ending) ordinary() bool {
	return e.valid == e.committed && (e.reason == atEnd || e.reason == isEmpty || e.reason == otherSalt)
}

func (e ending) describe(pageSize int) string {
	reason := e.reason
	if reason == isEmpty {
		return reason
	} else if reason != atEnd {
		reason = fmt.Sprintf(reason, e.valid+1)
	}
	text := fmt.Sprintf("the valid log ends after frame %d, at byte %d: %s", e.valid, wal.FrameOffset(uint32(e.valid+1), pageSize), reason)
	if open := e.valid - e.committed; open > 0 {
		text += fmt.Sprintf("\nleft out: its last %s, uncommitted (a transaction that was open or was rolled back)", say.Count(open, "frame"))
	}
	return text
}

func (w *WAL) scan() error {
	info, err := w.log.Stat()
	if err != nil || info.Size() == 0 {
		w.end.reason = isEmpty
		return err
	}
	in := bufio.NewReaderSize(io.NewSectionReader(w.log, 0, info.Size()), 256<<10)
	start, _ := in.Peek(wal.HeaderSize) // ParseHeader reports one that is short
	if w.header, err = wal.ParseHeader(start); err != nil {
		return fmt.Errorf("%w, so SQLite would ignore the whole file; look for another copy", err)
	}
	_, _ = in.Discard(wal.HeaderSize)
	size := wal.FrameHeaderSize + w.header.PageSize
	f, last := make(wal.Frame, size), make(wal.Frame, size)
	for sum := w.header.Checksum; ; sum, f, last = f.Checksum(), last, f {
		switch _, err := io.ReadFull(in, f); {
		case errors.Is(err, io.EOF):
			w.end.stop(atEnd)
			return nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			w.end.stop(cutShort)
			return nil
		case err != nil:
			return err
		}
		w.take(f, sum, f.Commit() != 0 && f.Commit() == last.Commit() && f.Page() == last.Page() && bytes.Equal(f.Data(), last.Data()))
	}
}

func (e *ending) stop(reason string) {
	if e.reason == "" {
		e.reason = reason
	}
}

func (w *WAL) take(f wal.Frame, prev wal.Checksum, padding bool) {
	e := &w.end
	if f.Salt() != w.header.Salt {
		w.frames = append(w.frames, frame{})
		e.stop(otherSalt)
		return
	}
	w.frames = append(w.frames, frame{f.Page(), f.Commit(), padding})
	switch {
	case !f.Follows(prev, w.header.Order):
		e.stop(badChecksum)
	case f.Page() == 0:
		e.stop(noPage)
	case e.reason == "":
		e.valid++
		if f.Commit() != 0 {
			e.committed = e.valid
		}
	case f.Commit() != 0 && !padding:
		e.stranded++
		if e.reason == otherSalt {
			e.reason = badSalt
		}
	}
}

// overwritten returns the pages of the database file that a checkpoint may have filled from this log.
//
// Such a page equals one of its frames, but so does a page that was changed and changed
// back. A checkpoint writes in page order, so a lower page that it would have had to
// copy first, and has not, proves the second.
func (w *WAL) overwritten() (map[uint32]bool, error) {
	lost := map[uint32]bool{}
	if w.neverCheckpointed() {
		return lost, nil
	}
	pages, err := w.compareWithDatabase()
	if err != nil {
		return nil, err
	}
	uncopied := len(w.frames) + 1 // the earliest frame known not to have been reached by a checkpoint
	for _, page := range slices.Sorted(maps.Keys(pages)) {
		if p := pages[page]; p.firstEqual == 0 && p.last <= w.end.committed {
			uncopied = min(uncopied, p.last)
		} else if p.firstEqual != 0 && p.firstEqual < uncopied {
			lost[page] = true
		}
	}
	if e := w.end; e.reason == badChecksum && e.stranded > 0 && len(lost) > 0 {
		lost[w.frames[e.valid].page] = true // the database may have what this frame held when it was whole
	}
	return lost, nil
}

// pageFrames locates a page in the log by the commit frames of its transactions.
type pageFrames struct{ firstEqual, last int }

func (w *WAL) compareWithDatabase() (map[uint32]pageFrames, error) {
	pages, size := map[uint32]pageFrames{}, w.header.PageSize
	logged, stored := make([]byte, size), make([]byte, size)
	for n, commit := len(w.frames), len(w.frames); n > 0; n-- {
		f := w.frames[n-1]
		if f.commit != 0 {
			commit = n
		}
		if f.page == 0 {
			continue
		}
		p := pages[f.page]
		p.last = max(p.last, commit)
		if _, err := w.db.ReadAt(stored, int64(f.page-1)*int64(size)); err == nil {
			if _, err := w.log.ReadAt(logged, wal.FrameOffset(uint32(n), size)+wal.FrameHeaderSize); err != nil {
				return nil, w.cut(err)
			} else if bytes.Equal(logged, stored) {
				p.firstEqual = commit
			}
		} else if !errors.Is(err, io.EOF) {
			return nil, err
		}
		pages[f.page] = p
	}
	return pages, nil
}

// neverCheckpointed reports whether a wal-index that is up to date with the log says so.
func (w *WAL) neverCheckpointed() bool {
	shm, err := os.Open(w.db.Name() + "-shm")
	if err != nil {
		return false
	}
	defer shm.Close()
	b := make([]byte, wal.IndexSize)
	n, _ := shm.ReadAt(b, 0) // ParseIndex refuses one that is short
	x, ok := wal.ParseIndex(b[:n])
	return ok && x.Salt == w.header.Salt && int(x.Frames) >= w.end.committed && x.Attempted == 0 && x.Backfilled == 0
}

// cut explains the end of a log that was longer when it was scanned.
func (w *WAL) cut(err error) error {
	if errors.Is(err, io.EOF) {
		return w.moved()
	}
	return err
}
