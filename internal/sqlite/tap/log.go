package tap

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"afterlook/formats/wal"
	"afterlook/internal/base/disk"
)

var (
	// ErrFull ends a tap whose queue has reached its limit.
	ErrFull = fmt.Errorf("%w: too many commits wait to be logged", ErrLost)

	errBadFrame = fmt.Errorf("%w: a frame is missing, or is not what its index says", ErrLost)
	errOverrun  = fmt.Errorf("%w: it was restarted, cut or removed", ErrLost)
)

// position is the end of a commit in a WAL, or the WAL's start.
type position struct {
	Salt     wal.Salt
	Frames   uint32
	Checksum wal.Checksum
	PageSize int
}

func endOf(x wal.Index) position { return position{x.Salt, x.Frames, x.Checksum, x.PageSize} }

// logReader queues the commits of a WAL, by its index or by its checksums.
type logReader struct {
	path  string
	file  *os.File // nil while there is none
	at    position // of the last commit queued
	queue *queue
	limit int64
	// written, while it is not nil, collects the pages of the frames that are queued.
	written map[uint32]bool
	// quiet is a stamp with which the file was seen to hold nothing past at.
	quiet string
	found []Commit
}

func (r *logReader) open() error {
	if r.file != nil {
		return nil
	}
	f, err := os.Open(r.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	r.file = f
	return err
}

func (r *logReader) close() {
	_ = r.file.Close() // it was only read, and may be nil
	r.file, r.quiet = nil, ""
}

func (r *logReader) header() (wal.Header, bool) {
	var b [wal.HeaderSize]byte
	n, _ := r.file.ReadAt(b[:], 0) // a short one does not parse
	h, err := wal.ParseHeader(b[:n])
	return h, err == nil
}

// frameHeader reads the header of a frame, and reports whether it belongs to the same pass over the WAL as at.
func (r *logReader) frameHeader(at position, frame uint32) (wal.Frame, bool) {
	f := make(wal.Frame, wal.FrameHeaderSize)
	_, err := r.file.ReadAt(f, wal.FrameOffset(frame, at.PageSize))
	return f, err == nil && f.Salt() == at.Salt
}

// holds reports whether the frame that ends at a position is still there.
func (r *logReader) holds(at position) bool {
	f, ok := r.frameHeader(at, at.Frames)
	return ok && f.Checksum() == at.Checksum
}

// nextCommit finds, by the frames' headers alone, where the commit after a position ends.
func (r *logReader) nextCommit(at position) (position, bool) {
	for {
		f, ok := r.frameHeader(at, at.Frames+1)
		if !ok {
			return at, false
		}
		at.Frames, at.Checksum = at.Frames+1, f.Checksum()
		if f.Commit() != 0 {
			return at, true
		}
	}
}

// beyond reports whether the file seems to hold a commit that an index does not.
func (r *logReader) beyond(x wal.Index) bool {
	h, ok := r.header()
	if !ok {
		return false
	}
	at := endOf(x)
	if h.Salt != x.Salt || x.Frames == 0 {
		at = position{Salt: h.Salt, PageSize: h.PageSize}
	}
	_, found := r.nextCommit(at)
	return found
}

// hasNews reports whether the file seems to hold a commit that is not queued. It costs next to nothing while the file rests.
func (r *logReader) hasNews() bool {
	stamp, skip := r.stamp()
	if skip {
		return false
	}
	news := r.beyond(wal.Index{Salt: r.at.Salt, Frames: r.at.Frames, PageSize: r.at.PageSize})
	if !news {
		r.quiet = stamp
	}
	return news
}

// stamp returns the file's stamp if it has settled, and whether it is the quiet one.
func (r *logReader) stamp() (stamp string, quiet bool) {
	if info, err := r.file.Stat(); err == nil && disk.Settled(info) {
		stamp = disk.Stamp(info)
	}
	return stamp, stamp != "" && stamp == r.quiet
}

// copyIndexed queues the frames up to an index's last commit. A read lock must have been held since the last call.
func (r *logReader) copyIndexed(x wal.Index) error {
	if x.Salt != r.at.Salt || r.at.Frames == 0 {
		r.at = position{Salt: x.Salt}
	}
	if x.Frames < r.at.Frames {
		return fmt.Errorf("%w: it went back from frame %d to %d", ErrLost, r.at.Frames, x.Frames)
	}
	return r.enqueue(endOf(x), nil)
}

// scan queues the commits that SQLite's recovery would accept, and proves that none has gone by unseen.
// Until a WAL has a commit, the only proof is that the database is unchanged: no WAL can have been checkpointed.
func (r *logReader) scan(databaseUnchanged func() bool) error {
	if err := r.open(); err != nil {
		return err
	}
	removed := !stillNamed(r.file) // first, so that a WAL found gone is read to its end
	stamp, quiet := r.stamp()
	if quiet && r.at.Frames > 0 && !removed {
		return nil
	}
	h, valid := r.header()
	start := position{Salt: h.Salt, Checksum: h.Checksum, PageSize: h.PageSize}
	switch {
	case valid && h.Salt == r.at.Salt && r.at.Frames == 0:
		r.at = start
	case valid && h.Salt == r.at.Salt:
		if !r.holds(r.at) { // its commit failed, or the WAL has restarted and been written this far
			return errOverrun
		}
	case r.at.Frames > 0:
		if !valid {
			return errOverrun
		}
		if err := r.finishPass(h); err != nil {
			return err
		}
		r.at = start
	case !databaseUnchanged():
		return errOverrun
	case valid && follows(r.at.Salt, h.Salt): // a writer died as it restarted the WAL, so these frames are not new
		return errOverrun
	case valid:
		r.at = start
	}
	if valid {
		if err := r.copyChecked(h.Order); err != nil {
			return err
		}
	}
	r.quiet = stamp
	if !removed {
		return nil
	}
	if r.at.Frames > 0 || !databaseUnchanged() {
		return errOverrun // another may have come and gone
	}
	r.at = position{}
	if r.file == nil {
		return nil
	}
	r.close()
	return r.scan(databaseUnchanged)
}

// finishPass reads the end of the WAL's last pass, now that it has restarted with a new header.
// The new pass overwrites the old from its start, so whatever follows a frame that is still there is whole, unless the file was cut.
func (r *logReader) finishPass(h wal.Header) error {
	if err := r.copyChecked(h.Order); err != nil {
		return err
	}
	info, err := r.file.Stat()
	if err != nil {
		return err
	}
	uncut := (info.Size()-wal.HeaderSize)%int64(wal.FrameHeaderSize+r.at.PageSize) == 0
	if !follows(h.Salt, r.at.Salt) || !uncut || !r.holds(r.at) {
		return errOverrun
	}
	return nil
}

// follows reports whether a salt is that of the very next pass over a WAL: each restart adds one to its first half.
func follows(next, last wal.Salt) bool {
	return binary.BigEndian.Uint32(next[:]) == binary.BigEndian.Uint32(last[:])+1
}

// copyChecked queues each commit whose checksums follow on from the last.
func (r *logReader) copyChecked(order binary.ByteOrder) error {
	for {
		end, found := r.nextCommit(r.at)
		if !found {
			return nil
		}
		if err := r.enqueue(end, order); errors.Is(err, errBadFrame) {
			return nil // it is still being written, or never will be
		} else if err != nil {
			return err
		}
	}
}

// enqueue queues the frames up to the end of a commit. Given a byte order, it checks each one's checksum.
func (r *logReader) enqueue(end position, order binary.ByteOrder) error {
	if r.at.Frames == end.Frames {
		return nil
	}
	backlog := r.queue.backlog()
	room := r.limit - backlog.Bytes + backlog.Oldest.size()
	frameSize, sum := wal.FrameHeaderSize+end.PageSize, r.at.Checksum
	c := Commit{Salt: end.Salt, First: r.at.Frames + 1, Last: r.at.Frames, PageSize: end.PageSize, Seen: time.Now()}
	r.found = r.found[:0]
	for c.Last < end.Frames {
		b := newBatch(min(int(end.Frames-c.Last), batchSize/frameSize) * frameSize)
		_, err := r.file.ReadAt(*b.frames, wal.FrameOffset(c.Last+1, end.PageSize))
		if errors.Is(err, io.EOF) {
			err = errBadFrame
		}
		for at := 0; at < b.size && err == nil; at += frameSize {
			f := wal.Frame((*b.frames)[at : at+frameSize])
			c.Last++
			switch {
			case r.limit > 0 && room < 0:
				err = ErrFull
			case f.Salt() != end.Salt || f.Page() == 0 || order != nil && !f.Follows(sum, order),
				c.Last == end.Frames && (f.Commit() == 0 || f.Checksum() != end.Checksum):
				err = errBadFrame
			case f.Commit() != 0:
				c.Checksum = f.Checksum()
				if backlog.Bytes > 0 || len(r.found) > 0 {
					room -= c.size()
				}
				r.found = append(r.found, c)
				c.First = c.Last + 1
			}
			sum = f.Checksum()
			if r.written != nil {
				r.written[f.Page()] = true
			}
		}
		if staging := r.queue.stage(b); staging != nil {
			err = staging
		}
		if errors.Is(err, ErrFull) {
			r.queue.publish(r.found)
		}
		if err != nil {
			r.queue.discard()
			return err
		}
	}
	r.queue.publish(r.found)
	r.at = end
	return nil
}

// A tap's stamp is the database file's stamp alone when the file holds every
// commit. Otherwise the last frame's number, salt and checksum follow it.

func frameStamp(at position) string {
	return fmt.Sprintf("%d %x %x%08x", at.Frames, at.Salt, at.Checksum[0], at.Checksum[1])
}

// Unchanged reports whether a database is as it was when Finish returned since, without opening it.
func Unchanged(path, since string) bool {
	// The WAL first: its commits reach the database before it is emptied.
	if log, err := os.Stat(path + "-wal"); err == nil && log.Size() > 0 {
		return false
	}
	return since != "" && disk.StampAt(path) == since
}

// resume skips what a stamp shows to be known, and reports whether the WAL holds all the rest.
func (r *logReader) resume(since string, database fs.FileInfo) bool {
	file, frame, partial := strings.Cut(since, " ")
	if file != disk.Stamp(database) || !partial {
		return file == disk.Stamp(database)
	}
	h, ok := r.header()
	at := position{Salt: h.Salt, PageSize: h.PageSize}
	if _, err := fmt.Sscan(frame, &at.Frames); err != nil || !ok || at.Frames == 0 {
		return false
	}
	f, ok := r.frameHeader(at, at.Frames)
	at.Checksum = f.Checksum()
	if !ok || frameStamp(at) != frame {
		return false
	}
	r.at = at
	return true
}
