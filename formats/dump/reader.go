package dump

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	"afterlook/formats/record"
)

var decompressor = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecoderConcurrency(workers()), zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(2*maxHeaderSize))
})

// Extent is a stretch of an area's bytes. It starts on a multiple of [record.SumUnit] and lies within one page.
type Extent struct {
	Area   *Area
	Offset int64
	Data   []byte
	Sum    record.Sum // its share of the area's checksum
}

// Reader reads a dump from start to end, so a pipe will do.
type Reader struct {
	Header *Header

	in     io.Reader
	offset int64
	last   label
	frames uint64
}

type inFrame struct {
	label
	start         int64
	stored, plain []byte
	extents       []Extent
	err           error
}

// NewReader reads a dump's header, and nothing past it.
func NewReader(in io.Reader) (*Reader, error) {
	r, f := &Reader{in: in}, &inFrame{}
	if err := r.readFrame(f); err != nil {
		return nil, err
	}
	if err := f.expand(); err != nil {
		return nil, &Damage{Reason: err.Error()}
	}
	h, err := decodeHeader(f.plain)
	if err != nil {
		return nil, err
	}
	r.Header = h
	if h.ID != f.dump {
		return nil, &Damage{Reason: "the header belongs to another dump"}
	}
	return r, nil
}

func (r *Reader) fill(b []byte) (int, error) {
	n, err := io.ReadFull(r.in, b)
	r.offset += int64(n)
	if err == io.EOF || err == io.ErrUnexpectedEOF { //nolint:errorlint // a wrapped one is a failed transfer
		err = &Damage{Offset: r.offset, Reason: "the dump is cut short"}
	}
	return n, err
}

func (r *Reader) readFrame(f *inFrame) error {
	var b [labelSize]byte
	f.start = r.offset
	n, err := r.fill(b[:])
	switch {
	case f.start == 0 && n == 0 && errors.Is(err, record.ErrDamaged):
		return record.Damagedf("it is empty, so the command that should have written it failed")
	case f.start == 0 && bytes.HasPrefix(b[:], []byte("age-encryption.org/")):
		return ErrEncrypted
	case f.start == 0 && !bytes.HasPrefix([]byte(Magic), b[:min(n, len(Magic))]):
		return ErrNotDump
	case err != nil:
		return err
	}
	if f.label, err = parseLabel(b[:]); errors.Is(err, record.ErrDamaged) {
		return &Damage{Offset: f.start, Reason: err.Error()}
	} else if err != nil {
		return err
	}
	if !r.expects(&f.label) {
		return &Damage{Offset: f.start, Reason: "a frame is missing, out of order, or from another dump"}
	}
	r.last = f.label
	r.frames++
	f.stored = slices.Grow(f.stored[:0], f.payload)[:f.payload]
	_, err = r.fill(f.stored)
	return err
}

var (
	// ErrEncrypted means that the input is an age file, which may hold a dump.
	ErrEncrypted = errors.New("it is encrypted")
	// ErrNotDump means that the input does not start with [Magic]. It matches [record.ErrDamaged].
	ErrNotDump = record.Damagedf("it is not a dump, or its first bytes are damaged")
)

func (r *Reader) expects(l *label) bool {
	switch {
	case l.index != r.frames:
		return false
	case r.Header == nil:
		return l.role == roleHeader
	case l.dump != r.Header.ID:
		return false
	case r.last.role == roleEnd:
		return l.role == roleSeal && l.payload == 0
	}
	return l.role == roleEnd || l.role == rolePages && l.area >= r.last.area && int(l.area) < len(r.Header.Areas)
}

func (f *inFrame) expand() error {
	if checksum(f.stored) != f.crc {
		return errors.New("a frame does not match its checksum")
	}
	dec, err := decompressor()
	if err != nil {
		return err
	}
	const slack = 64 // lets the decoder use its fast copies
	if f.plain, err = dec.DecodeAll(f.stored, slices.Grow(f.plain[:0], f.records+slack)); err != nil || len(f.plain) != f.records {
		return errors.New("a frame does not decompress")
	}
	return nil
}

// decode cuts a frame into extents. It runs in the background.
func (r *Reader) decode(f *inFrame) {
	f.extents = f.extents[:0]
	if f.err = f.expand(); f.err != nil || f.role != rolePages {
		return
	}
	var rec record.Record
	var next int64
	area := &r.Header.Areas[f.area]
	f.err = record.Each(f.plain, func(raw record.Raw) error {
		if err := raw.Decode(&rec); err != nil || rec.Type != record.TypePage {
			return err
		}
		if rec.Area != area.Name || rec.Page == 0 || rec.PageSize != PageSize {
			return errors.New("a page record is out of place")
		}
		for _, run := range rec.Runs {
			offset := rec.PageOffset() + run.Offset
			if len(run.New) == 0 || len(run.Old) > 0 {
				return errors.New("a page record holds no new bytes, or holds old ones")
			}
			if !area.fits(next, offset, len(run.New)) { // here too, so that crumbs cannot fill memory
				return fmt.Errorf("the bytes at %d are out of place", offset)
			}
			next = offset + int64(len(run.New))
			f.extents = append(f.extents, Extent{area, offset, run.New, record.SumOf(offset, run.New)})
		}
		return nil
	})
}

// Read passes visit the extents of the areas that are wanted, in order, and
// proves the checksum of each that is whole. An extent is valid during the call.
// If every area is wanted, as with a nil wanted, every byte of the input is
// checked; otherwise damage elsewhere may go unseen. Call it once.
func (r *Reader) Read(wanted func(*Area) bool, visit func(Extent) error) error {
	p := newProof(r.Header, wanted, visit)
	var q queue[inFrame]
	for r.last.role != roleSeal {
		f := q.fresh()
		if err := r.readFrame(f); err != nil {
			if earlier := q.drain(0, p.take); earlier != nil {
				return earlier
			}
			return err
		}
		if !p.all && (f.role != rolePages || int(f.area) > p.lastWanted) {
			break
		}
		if f.role != rolePages || p.wanted[f.area] {
			q.start(f, r.decode)
		} else {
			q.idle = append(q.idle, f)
		}
		if err := q.drain(backlog(), p.take); err != nil {
			return err
		}
	}
	if err := q.drain(0, p.take); err != nil {
		return err
	}
	if err := p.finish(r.offset); err != nil || !p.all {
		return err
	}
	return r.checkEOF()
}

func (r *Reader) checkEOF() error {
	n, err := io.ReadFull(r.in, make([]byte, 1))
	if n > 0 {
		return &Damage{Offset: r.offset, Reason: "more follows the dump's end; name each dump as a file of its own"}
	} else if err != io.EOF { //nolint:errorlint // a wrapped one is a failed transfer
		return err
	}
	return nil
}

// proof checks extents in the order of the file.
type proof struct {
	areas      []Area
	wanted     []bool
	all        bool
	lastWanted int
	next       []int64
	sums       []record.Sum
	visit      func(Extent) error
}

func newProof(h *Header, wanted func(*Area) bool, visit func(Extent) error) *proof {
	n := len(h.Areas)
	p := &proof{areas: h.Areas, all: true, lastWanted: -1, visit: visit,
		wanted: make([]bool, n), next: make([]int64, n), sums: make([]record.Sum, n)}
	for i := range h.Areas {
		if p.wanted[i] = wanted == nil || wanted(&h.Areas[i]); p.wanted[i] {
			p.lastWanted = i
		} else {
			p.all = false
		}
	}
	return p
}

func (p *proof) take(f *inFrame) error {
	if errors.Is(f.err, record.ErrUnsupported) {
		return f.err
	} else if f.err != nil {
		damage := &Damage{Offset: f.start, Reason: f.err.Error()}
		if f.role == rolePages {
			damage.Area = p.areas[f.area].Name
		}
		return damage
	}
	for _, e := range f.extents {
		if !e.Area.fits(p.next[f.area], e.Offset, len(e.Data)) {
			return &Damage{Offset: f.start, Area: e.Area.Name, Reason: fmt.Sprintf("the bytes at %d are out of place", e.Offset)}
		}
		p.next[f.area] = e.Offset + int64(len(e.Data))
		p.sums[f.area] += e.Sum
		if err := p.visit(e); err != nil {
			return err
		}
	}
	return nil
}

func (p *proof) finish(offset int64) error {
	for i := range p.areas {
		if a := &p.areas[i]; p.wanted[i] && a.Base == nil && p.sums[i] != a.Sum {
			return &Damage{Offset: offset, Area: a.Name, Reason: "its bytes do not match the area's checksum"}
		}
	}
	return nil
}
