package overlay

import (
	"bytes"
	"io"
	"sync"
)

// Target is a file that an image can be written to.
type Target interface {
	io.WriterAt
	Truncate(size int64) error
}

// FlushTo makes dst, which holds the base, hold the image. The image is unchanged; Reset it if dst is its base.
func (m *Image) FlushTo(dst Target) error {
	if m.rewrite != nil {
		return m.CopyTo(dst)
	}
	if m.visible < m.baseSize {
		if err := dst.Truncate(m.visible); err != nil {
			return err
		}
	}
	out, end := joiner{to: dst}, m.visible
	defer out.release()
	loaded := units.Get().(*unit)
	defer units.Put(loaded)
	for n := range m.written {
		u, off := m.memory[n], n*unitSize
		if u == nil {
			u = loaded
			if err := m.ReadPadded(u[:], off); err != nil {
				return err
			}
		}
		data := u[:min(unitSize, m.size-off)]
		if err := out.write(data, off); err != nil {
			return err
		}
		end = max(end, off+int64(len(data)))
	}
	if err := out.flush(); err != nil || end == m.size {
		return err
	}
	return dst.Truncate(m.size)
}

// MoveTo is FlushTo and Reset for an image whose base is another image. It hands the changes over without copying them, where it can.
func (m *Image) MoveTo(base *Image) error {
	defer m.Reset(m.size)
	if m.rewrite != nil || m.spill != nil && base.spill != nil {
		return m.FlushTo(base)
	}
	if err := base.Truncate(m.visible); err != nil {
		return err
	}
	if m.spill != nil {
		base.dropIf(m.isSpilled)
		base.spill, base.spilled, base.nSpill, m.spill = m.spill, m.spilled, m.nSpill, nil
	}
	for n, u := range m.memory {
		if old := base.memory[n]; old != nil {
			units.Put(old)
			inMemory.Add(-1)
		}
		base.memory[n] = u
	}
	m.clearMap()
	base.size = m.size
	if base.full() {
		return base.spillMemory()
	}
	return nil
}

// CopyTo makes dst, whatever it holds, hold the image.
func (m *Image) CopyTo(dst Target) error { return Copy(dst, m.Reader()) }

var zeros unit

// IsZero reports whether b holds only zeros.
func IsZero(b []byte) bool {
	for ; len(b) > unitSize; b = b[unitSize:] {
		if !bytes.Equal(b[:unitSize], zeros[:]) {
			return false
		}
	}
	return bytes.Equal(b, zeros[:len(b)])
}

// Copy replaces the contents of dst with src, leaving holes where src has zeros.
func Copy(dst Target, src *io.SectionReader) error {
	if err := dst.Truncate(0); err != nil {
		return err
	}
	buf := make([]byte, 64<<10)
	for off := int64(0); off < src.Size(); off += int64(len(buf)) {
		buf = buf[:min(int64(len(buf)), src.Size()-off)]
		if n, err := src.ReadAt(buf, off); n < len(buf) {
			return err
		}
		if IsZero(buf) {
			continue
		}
		if _, err := dst.WriteAt(buf, off); err != nil {
			return err
		}
	}
	return dst.Truncate(src.Size())
}

// joiner turns writes that follow one another into one.
type joiner struct {
	to  io.WriterAt
	buf *[joinSize]byte
	off int64
	n   int
}

const joinSize = 256 << 10

var joinBuffers = sync.Pool{New: func() any { return new([joinSize]byte) }}

func (j *joiner) write(p []byte, off int64) error {
	if _, isImage := j.to.(*Image); isImage {
		_, err := j.to.WriteAt(p, off)
		return err
	}
	if off != j.off+int64(j.n) || j.n+len(p) > joinSize {
		if err := j.flush(); err != nil {
			return err
		}
		j.off = off
	}
	if j.buf == nil {
		j.buf = joinBuffers.Get().(*[joinSize]byte)
	}
	j.n += copy(j.buf[j.n:], p)
	return nil
}

func (j *joiner) flush() (err error) {
	if j.n > 0 {
		_, err = j.to.WriteAt(j.buf[:j.n], j.off)
	}
	j.n = 0
	return err
}

func (j *joiner) release() {
	if j.buf != nil {
		joinBuffers.Put(j.buf)
	}
}
