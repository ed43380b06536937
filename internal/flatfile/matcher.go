package flatfile

import (
	"bytes"
	"io"
	"math/bits"
	"slices"
)

const (
	// chunk is the most that a window hands out at once.
	chunk = 32 << 10
	// maxBlocks bounds the index: a wider search uses longer blocks.
	maxBlocks = 16 << 10
	// multiplier is that of the rolling hash.
	multiplier = 0x9e3779b97f4a7c15
)

// window is a cache over a file. After a failed read it hands out junk, and sets *err.
type window struct {
	file  *io.SectionReader
	err   *error
	start int64
	buf   []byte
}

// at returns n bytes, which are at most a chunk and lie inside the file.
func (w *window) at(offset, n int64) []byte {
	if offset < w.start || offset+n > w.start+int64(len(w.buf)) {
		w.start = max(0, offset-chunk/4) // searches step back a little
		size := int(min(3*chunk, w.file.Size()-w.start))
		w.buf = slices.Grow(w.buf[:0], size)[:size]
		if err := readAt(w.file, w.buf, w.start); err != nil && *w.err == nil {
			*w.err = err
		}
	}
	return w.buf[offset-w.start:][:n]
}

// take moves up to maxRun bytes from the start of s to dst.
func (w *window) take(dst []byte, s *span) []byte {
	for end := min(s.end, s.start+maxRun); s.start < end; {
		n := min(chunk, end-s.start)
		dst = append(dst, w.at(s.start, n)...)
		s.start += n
	}
	return dst
}

func (w *window) hash(offset, n int64) (h uint64) {
	for end := offset + n; offset < end; offset += chunk {
		for _, c := range w.at(offset, min(chunk, end-offset)) {
			h = (h + uint64(c)) * multiplier
		}
	}
	return h
}

// readAt fills p, and takes a file that has become shorter for an error.
func readAt(r io.ReaderAt, p []byte, offset int64) error {
	n, err := r.ReadAt(p, offset)
	if n == len(p) {
		return nil
	} else if err == io.EOF { //nolint:errorlint // ReadAt returns it bare
		return io.ErrUnexpectedEOF
	}
	return err
}

// matcher finds the stretches that two files share. Spans named a are in before, and b in after.
type matcher struct {
	before, after window
	ahead         window // the leading edge of the rolling hash in after
	index         []block
	err           error
}

type block struct {
	hash uint64
	end  int64 // from the start of the search; 0 in an empty slot
}

func newMatcher(before, after *io.SectionReader) *matcher {
	m := &matcher{}
	m.before = window{file: before, err: &m.err}
	m.after = window{file: after, err: &m.err}
	m.ahead = m.after
	return m
}

func (m *matcher) commonPrefix(a, b span) int64 {
	limit := min(a.len(), b.len())
	for done, step := int64(0), int64(64); done < limit && m.err == nil; step = min(chunk, step*4) {
		n := min(step, limit-done)
		if x, y := m.before.at(a.start+done, n), m.after.at(b.start+done, n); !bytes.Equal(x, y) {
			return done + int64(prefixLen(x, y))
		}
		done += n
	}
	return limit
}

// commonSuffix leaves the first skip bytes of each span out.
func (m *matcher) commonSuffix(a, b span, skip int64) int64 {
	limit := min(a.len(), b.len()) - skip
	for done, step := int64(0), int64(64); done < limit && m.err == nil; step = min(chunk, step*4) {
		n := min(step, limit-done)
		if x, y := m.before.at(a.end-done-n, n), m.after.at(b.end-done-n, n); !bytes.Equal(x, y) {
			return done + int64(suffixLen(x, y))
		}
		done += n
	}
	return limit
}

func prefixLen(x, y []byte) (n int) {
	for n < len(x) && n < len(y) && x[n] == y[n] {
		n++
	}
	return n
}

func suffixLen(x, y []byte) (n int) {
	for n < len(x) && n < len(y) && x[len(x)-1-n] == y[len(y)-1-n] {
		n++
	}
	return n
}

// resync returns how far into a and b the nearest match of size bytes lies, or
// their lengths. The search widens by steps, so it costs what it skips.
func (m *matcher) resync(a, b span, size int64) (i, j int64) {
	for reach := max(4*size, 256); min(a.len(), b.len()) >= size && m.err == nil; reach *= 4 {
		x, y := span{a.start, min(a.end, a.start+reach)}, span{b.start, min(b.end, b.start+reach)}
		// An overwrite among zeros could also be told as an insert and a
		// delete, but then it could not be undone on its own.
		if a.len() == b.len() || size == matchSizes[0] {
			if k, found := m.inStep(x, y, size); found {
				return k, k
			}
		}
		if i, j, found := m.shifted(x, y, max(size, x.len()/maxBlocks)); found {
			return i, j
		}
		if x == a && y == b {
			break
		}
	}
	return a.len(), b.len()
}

// inStep finds a match that is equally far into both spans.
func (m *matcher) inStep(a, b span, size int64) (int64, bool) {
	for k := int64(0); k+size <= min(a.len(), b.len()) && m.err == nil; {
		same := m.commonSuffix(span{a.start + k, a.start + k + size}, span{b.start + k, b.start + k + size}, 0)
		if same == size {
			return k, true
		}
		k += size - same
	}
	return 0, false
}

// shifted indexes the blocks of a, and rolls a hash over b to find the match that skips least.
func (m *matcher) shifted(a, b span, size int64) (i, j int64, found bool) {
	if b.len() < size {
		return 0, 0, false
	}
	shift := m.indexBlocks(a, size)
	h, leaving := m.after.hash(b.start, size), power(multiplier, size)
	try := func(at int64) {
		from := m.index[h>>shift].end - size
		if from >= 0 && (!found || from+at < i+j) &&
			m.commonPrefix(span{a.start + from, a.start + from + size}, span{b.start + at, b.end}) == size {
			i, j, found = from, at, true
		}
	}
	try(0)
	for at, last := int64(0), b.len()-size; at < last && (!found || at < i+j) && m.err == nil; {
		n := min(chunk, last-at)
		out, in := m.after.at(b.start+at, n), m.ahead.at(b.start+at+size, n)
		for k := range out {
			h = (h - uint64(out[k])*leaving + uint64(in[k])) * multiplier
			at++
			if m.index[h>>shift].hash == h {
				try(at)
				break // try has moved the window
			}
		}
	}
	return i, j, found
}

// indexBlocks returns the shift that takes a hash to its slot.
func (m *matcher) indexBlocks(a span, size int64) int {
	width := bits.Len64(uint64(a.len()/size)) + 2
	m.index = slices.Grow(m.index[:0], 1<<width)[:1<<width]
	clear(m.index)
	for end := size; end <= a.len() && m.err == nil; end += size {
		h := m.before.hash(a.start+end-size, size)
		if slot := &m.index[h>>(64-width)]; slot.end == 0 {
			*slot = block{h, end}
		}
	}
	return 64 - width
}

func power(base uint64, exponent int64) uint64 {
	result := uint64(1)
	for ; exponent > 0; exponent, base = exponent/2, base*base {
		if exponent%2 == 1 {
			result *= base
		}
	}
	return result
}
