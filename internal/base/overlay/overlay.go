// Package overlay holds changes to a file apart from the file, so that they can
// be read, proved, and then written or dropped as a whole.
package overlay

import (
	"errors"
	"io"
	"iter"
	"maps"
	"math/bits"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"afterlook/internal/base/scratch"
)

const (
	unitSize = 4096
	// MemoryLimit is how many bytes of changes an Image keeps in memory before it spills them.
	MemoryLimit = 16 << 20
	// sharedLimit is the same for all images together. Past it, each keeps only a few units.
	sharedLimit = MemoryLimit + 1<<20
	fewUnits    = 8
)

type unit [unitSize]byte

var (
	units    = sync.Pool{New: func() any { return new(unit) }}
	inMemory atomic.Int64 // units, of all images
)

// Image is a file as it would be after some changes. It is not safe for concurrent use.
type Image struct {
	base     io.ReaderAt
	baseSize int64
	visible  int64 // how much of base no truncation has cut off
	size     int64
	dir      string

	memory  map[int64]*unit
	spill   *os.File // sparse, with each unit at its own offset
	spilled []uint64 // a bit for each unit
	nSpill  int64
	rewrite *os.File // stands in for base after a splice
}

// New returns an image of the first size bytes of base. Changes that outgrow memory go to scratchDir.
func New(base io.ReaderAt, size int64, scratchDir string) *Image {
	return &Image{base: base, baseSize: size, visible: size, size: size, dir: scratchDir, memory: map[int64]*unit{}}
}

// Reset drops all changes and frees their space; base now has this size. An image needs no other closing.
func (m *Image) Reset(size int64) {
	m.dropUnits()
	if m.rewrite != nil {
		_ = m.rewrite.Close()
	}
	m.rewrite, m.baseSize, m.visible, m.size = nil, size, size, size
}

func (m *Image) dropUnits() {
	m.dropMemory()
	if m.spill != nil {
		_ = m.spill.Close()
	}
	m.spill, m.spilled, m.nSpill = nil, nil, 0
}

func (m *Image) dropMemory() {
	inMemory.Add(-int64(len(m.memory)))
	if len(m.memory) < MemoryLimit/unitSize { // so many are not needed again soon
		for _, u := range m.memory {
			units.Put(u)
		}
	}
	m.clearMap()
}

func (m *Image) clearMap() {
	if len(m.memory) > 64 { // clearing costs what the map once held
		m.memory = map[int64]*unit{}
	}
	clear(m.memory)
}

// Size is the size of the file after the changes.
func (m *Image) Size() int64 { return m.size }

// Reader reads the image at its present size.
func (m *Image) Reader() *io.SectionReader { return io.NewSectionReader(m, 0, m.size) }

// Dirty is about how many bytes FlushTo would write.
func (m *Image) Dirty() int64 {
	if m.rewrite != nil {
		return m.size
	}
	return (int64(len(m.memory)) + m.nSpill) * unitSize
}

// Changed reports whether anything has been written to the image or cut from it.
func (m *Image) Changed() bool {
	return m.Dirty() > 0 || m.rewrite != nil || m.size != m.baseSize || m.visible != m.baseSize
}

// Rewritten reports whether a splice has moved bytes. An interrupted FlushTo
// of such an image cannot be repeated, so it belongs in a new file.
func (m *Image) Rewritten() bool { return m.rewrite != nil }

func (m *Image) isSpilled(n int64) bool {
	return n/64 < int64(len(m.spilled)) && m.spilled[n/64]&(1<<(n%64)) != 0
}

// ReadAt implements io.ReaderAt.
func (m *Image) ReadAt(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, os.ErrInvalid
	}
	n := int(max(min(int64(len(p)), m.size-off), 0))
	if err := m.ReadPadded(p[:n], off); err != nil {
		return 0, err
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// ReadPadded fills p from off, with zeros past the end.
func (m *Image) ReadPadded(p []byte, off int64) error {
	for len(p) > 0 {
		number, within := off/unitSize, int(off%unitSize)
		n := min(len(p), unitSize-within)
		var err error
		if u := m.memory[number]; u != nil {
			copy(p, u[within:])
		} else if m.isSpilled(number) {
			_, err = m.spill.ReadAt(p[:n], off)
		} else {
			for number++; n < len(p) && m.memory[number] == nil && !m.isSpilled(number); number++ {
				n = min(len(p), n+unitSize)
			}
			err = m.readBase(p[:n], off)
		}
		if err != nil {
			return err
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

func (m *Image) readBase(p []byte, off int64) error {
	base, n := m.base, 0
	if m.rewrite != nil {
		base = m.rewrite
	}
	if off < m.visible {
		var err error
		if n, err = base.ReadAt(p[:min(int64(len(p)), m.visible-off)], off); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	}
	clear(p[n:])
	return nil
}

// unit returns a unit for writing. If the caller will not fill it, its bytes are loaded.
func (m *Image) unit(number int64, fill bool) (*unit, error) {
	if u := m.memory[number]; u != nil {
		return u, nil
	}
	if m.full() {
		if err := m.spillMemory(); err != nil {
			return nil, err
		}
	}
	u := units.Get().(*unit)
	if !fill {
		if err := m.ReadPadded(u[:], number*unitSize); err != nil {
			return nil, err
		}
	}
	m.memory[number] = u
	inMemory.Add(1)
	return u, nil
}

func (m *Image) full() bool {
	limit := MemoryLimit
	if m.spill != nil { // most of it is in the file anyway
		limit /= 8
	}
	return len(m.memory) >= limit/unitSize || len(m.memory) >= fewUnits && inMemory.Load() >= sharedLimit/unitSize
}

// dropIf drops some of the units that are in memory.
func (m *Image) dropIf(unwanted func(number int64) bool) {
	held := len(m.memory)
	maps.DeleteFunc(m.memory, func(n int64, _ *unit) bool { return unwanted(n) })
	inMemory.Add(int64(len(m.memory) - held))
}

func (m *Image) spillMemory() (err error) {
	if m.spill == nil {
		if m.spill, err = scratch.File(m.dir); err != nil {
			return err
		}
	}
	out := joiner{to: m.spill}
	defer out.release()
	for _, n := range slices.Sorted(maps.Keys(m.memory)) {
		if err := out.write(m.memory[n][:], n*unitSize); err != nil {
			return err
		}
		if need := int(n/64) + 1; need > len(m.spilled) {
			m.spilled = append(m.spilled, make([]uint64, need-len(m.spilled))...)
		}
		if !m.isSpilled(n) {
			m.spilled[n/64] |= 1 << (n % 64)
			m.nSpill++
		}
	}
	if err := out.flush(); err != nil {
		return err
	}
	m.dropMemory()
	return nil
}

// WriteAt implements io.WriterAt.
func (m *Image) WriteAt(p []byte, off int64) (int, error) {
	for rest := p; len(rest) > 0; {
		u, err := m.unit(off/unitSize, off%unitSize == 0 && len(rest) >= unitSize)
		if err != nil {
			return 0, err
		}
		n := copy(u[off%unitSize:], rest)
		rest, off = rest[n:], off+int64(n)
		m.size = max(m.size, off)
	}
	return len(p), nil
}

// Truncate sets the size. What it cuts off reads as zeros if the image grows again.
func (m *Image) Truncate(size int64) error {
	if size < m.size {
		if size%unitSize != 0 {
			u, err := m.unit(size/unitSize, false)
			if err != nil {
				return err
			}
			clear(u[size%unitSize:])
		}
		keep := (size + unitSize - 1) / unitSize
		m.dropIf(func(n int64) bool { return n >= keep })
		for n := keep; n < int64(len(m.spilled))*64; n++ {
			if m.isSpilled(n) {
				m.spilled[n/64] &^= 1 << (n % 64)
				m.nSpill--
			}
		}
		m.visible = min(m.visible, size)
	}
	m.size = size
	return nil
}

// written yields the units that were written, in order.
func (m *Image) written(yield func(int64) bool) {
	held := slices.Sorted(maps.Keys(m.memory))
	for i, word := range m.spilled {
		for ; word != 0; word &= word - 1 {
			n := int64(i*64 + bits.TrailingZeros64(word))
			for ; len(held) > 0 && held[0] <= n; held = held[1:] {
				if held[0] < n && !yield(held[0]) {
					return
				}
			}
			if !yield(n) {
				return
			}
		}
	}
	for _, n := range held {
		if !yield(n) {
			return
		}
	}
}

// Touched yields, in order and counted from 0, each page that may differ from
// the base, those that were cut off included. It is not for a Rewritten image.
func (m *Image) Touched(pageSize int) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		size, next := int64(pageSize), int64(0)
		span := func(from, to int64) bool {
			if from >= to {
				return true
			}
			for next = max(next, from/size); next*size < to; next++ {
				if !yield(next) {
					return false
				}
			}
			return true
		}
		end := max(m.size, m.baseSize)
		for n := range m.written {
			if (n+1)*unitSize > m.visible && m.visible < m.baseSize && !span(min(n*unitSize, m.visible), m.baseSize) ||
				!span(n*unitSize, min((n+1)*unitSize, end)) {
				return
			}
		}
		span(m.visible, m.baseSize)
	}
}
