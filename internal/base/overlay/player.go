package overlay

import (
	"bufio"
	"bytes"
	"io"
	"os"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/scratch"
)

// maxFileSize bounds the offsets that a record can make an image keep track of.
const maxFileSize = 16 << 40

// Player plays transactions on an image by pages, forward or backward, and proves each.
// After an error the image is of no further use.
type Player struct {
	// State is the image's state after the last commit.
	State record.State
	// Unproved turns the proofs off, for a file that an interruption left between
	// two states. Playing from the earlier one mends it, unless a splice comes
	// first; the caller must then prove the result with [record.StateOf].
	Unproved bool

	image   *Image
	sum     record.Sum
	old     record.State
	area    string
	splicer *splicer
}

// NewPlayer returns a Player for an image that is in the given state.
func NewPlayer(m *Image, state record.State) *Player { return &Player{State: state, image: m} }

// Play takes the next record of a transaction, in the order of the stream even for an undo. It ignores all but begin, page and commit.
func (p *Player) Play(rec *record.Record, undo bool) error {
	switch {
	case rec.Type == record.TypeBegin:
		return p.begin(rec, undo)
	case rec.Type == record.TypeCommit:
		return p.commit(rec, undo)
	case rec.Type != record.TypePage:
		return nil
	case (rec.Page == 0) != (p.splicer != nil) || rec.PageOffset() > maxFileSize:
		return fault.Damagedf("%s: serial %d holds a page record that does not belong in it", p.area, rec.Serial)
	}
	for _, run := range rec.Runs {
		if undo {
			run.Old, run.New = run.New, run.Old
		}
		var err error
		if p.splicer != nil {
			err = p.splicer.splice(run, undo)
		} else {
			err = p.patch(rec.PageOffset()+run.Offset, run)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *Player) begin(rec *record.Record, undo bool) (err error) {
	if rec.Old == nil {
		return fault.Damagedf("%s: serial %d has no checksums, so it cannot be applied by pages; use --rows", rec.Area, rec.Serial)
	}
	if rec.Op == record.Add && !undo {
		p.State = (record.State{})
		if p.image.Size() > 0 {
			err = p.image.Truncate(0)
		}
	}
	p.old, p.sum, p.area = *rec.Old, p.State.Sum, rec.Area
	if !undo && !p.Unproved && p.State != p.old {
		return p.mismatch(rec, "before", p.State, p.old)
	}
	if rec.Splice && err == nil {
		p.splicer, err = newSplicer(p.image, rec.Area)
	}
	return err
}

func (p *Player) commit(rec *record.Record, undo bool) error {
	if rec.New == nil || max(rec.New.Size, p.old.Size) > maxFileSize {
		return fault.Damagedf("%s: serial %d has no usable size and checksum", p.area, rec.Serial)
	}
	want, side := *rec.New, "after"
	if undo {
		if !p.Unproved && p.State != want {
			return p.mismatch(rec, side, p.State, want)
		}
		want, side = p.old, "before"
	}
	got := record.State{Size: want.Size, Sum: p.sum}
	var err error
	if p.splicer != nil {
		got, err = p.splicer.finish()
		p.splicer = nil
	} else {
		err = p.image.Truncate(want.Size)
	}
	if err == nil && !p.Unproved && got != want {
		return p.mismatch(rec, side, got, want)
	}
	p.State = want
	return err
}

func (p *Player) mismatch(rec *record.Record, side string, got, want record.State) error {
	return fault.Damagedf("%s is not as the trail has it %s serial %d: %d bytes with checksum %s, not %d bytes with %s",
		p.area, side, rec.Serial, got.Size, got.Sum, want.Size, want.Sum)
}

func (p *Player) patch(off int64, run record.Run) error {
	for left, data := run.Len(), run.New; left > 0; {
		u, err := p.image.unit(off/unitSize, false)
		if err != nil {
			return err
		}
		from := int(off % unitSize)
		to := min(from+left, unitSize)
		first := from &^ (record.SumUnit - 1)
		summed, at := u[first:(to+record.SumUnit-1)&^(record.SumUnit-1)], off-int64(from-first)
		p.sum -= record.SumOf(at, summed)
		n := copy(u[from:to], data)
		clear(u[from+n : to])
		p.sum += record.SumOf(at, summed)
		left, data, off = left-(to-from), data[n:], off+int64(to-from)
		p.image.size = max(p.image.size, off)
	}
	return nil
}

// splicer streams an image into a scratch file, making splices on the way.
type splicer struct {
	image *Image
	area  string
	in    *bufio.Reader
	read  int64
	shift int64 // how much longer the output is than the input so far
	file  *os.File
	out   *bufio.Writer
	old   []byte
}

func newSplicer(m *Image, area string) (*splicer, error) {
	file, err := scratch.File(m.dir)
	return &splicer{image: m, area: area, in: bufio.NewReaderSize(m.Reader(), joinSize), file: file, out: bufio.NewWriterSize(file, joinSize)}, err
}

func (s *splicer) splice(run record.Run, undo bool) error {
	at := run.Offset
	if undo { // offsets are those of the older file, which is now the output
		at -= s.shift
	}
	if at < s.read || at > s.image.size-int64(len(run.Old)) {
		return fault.Damagedf("%s: a splice at byte %d does not fit the file", s.area, run.Offset)
	}
	if _, err := io.CopyN(s.out, s.in, at-s.read); err != nil {
		return err
	}
	s.old = append(s.old[:0], run.Old...)
	if _, err := io.ReadFull(s.in, s.old); err != nil {
		return err
	}
	if !bytes.Equal(s.old, run.Old) {
		return fault.Damagedf("%s is not as the trail has it at byte %d", s.area, at)
	}
	s.read, s.shift = at+int64(len(run.Old)), s.shift+int64(len(run.New)-len(run.Old))
	_, err := s.out.Write(run.New)
	return err
}

// finish makes the scratch file the image's contents.
func (s *splicer) finish() (record.State, error) {
	if _, err := io.Copy(s.out, s.in); err != nil {
		return record.State{}, err
	}
	if err := s.out.Flush(); err != nil {
		return record.State{}, err
	}
	m, size, baseSize := s.image, s.image.size+s.shift, s.image.baseSize
	m.Reset(size)
	m.rewrite, m.baseSize = s.file, baseSize
	return record.StateOf(m.Reader())
}
