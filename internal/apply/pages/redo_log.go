package pages

import (
	"encoding/binary"
	"fmt"
	"io"

	"afterlook/internal/base/fault"
)

// A redo log gathers edits to files, so that their result can be proved before
// any is made, and so that they can be made again after a crash.
//
// Edits are grouped by the window of the file that they fall in. However they
// were scattered, each file is then read and written once, in order.
// docs/formats/position.md specifies the log.

const (
	blockSize  = 4096
	windowSize = 4 << 20
	// maxBuffered is how many bytes of edits a Log keeps in memory.
	maxBuffered = 12 << 20
	// A window's edits are written as a chunk once they pass chunkSize, and no edit is longer.
	chunkSize = 512 << 10
	maxChunk  = 2 * (chunkSize + editHeader)

	chunkHeader = 22 // window, previous chunk, length of the edits, length of the name
	editHeader  = 8  // offset in the window, length
	zerosFlag   = 1 << 31
	noChunk     = -1
)

var le = binary.LittleEndian

// RedoStorage is where a Log is kept. Writes append.
type RedoStorage interface {
	io.Writer
	io.ReaderAt
}

// RedoLog holds edits to any number of files.
type RedoLog struct {
	in     io.ReaderAt
	out    io.Writer
	size   int64
	buffer []byte // the edits since the last Flush, as they came
	files  map[string]*RedoEdits
	chunk  []byte
}

// RedoEdits are the changes to one file, which counts as followed by endless zeros. A later edit overrides an earlier one.
type RedoEdits struct {
	log     *RedoLog
	name    string
	windows map[int64]*window
}

type window struct {
	number    int64
	last      int64     // its newest chunk; each names the one before, so that memory does not grow with the log
	pending   []stretch // of the log's buffer
	unwritten int       // their length in all
	touched   blockSet
}

// blockSet has a bit for each block of a window.
type blockSet [windowSize / blockSize / 64]uint64

func (s *blockSet) has(block int) bool { return s[block/64]&(1<<(block%64)) != 0 }

// add puts in the blocks of n bytes at offset.
func (s *blockSet) add(offset, n int) {
	for block := offset / blockSize; block*blockSize < offset+n; block++ {
		s[block/64] |= 1 << (block % 64)
	}
}

// NewRedoLog starts a log in empty storage.
func NewRedoLog(storage RedoStorage) *RedoLog {
	return &RedoLog{in: storage, out: storage, files: map[string]*RedoEdits{}}
}

// Edits returns the edits to the named file.
func (l *RedoLog) Edits(name string) *RedoEdits {
	if l.files[name] == nil {
		l.files[name] = &RedoEdits{log: l, name: name, windows: map[int64]*window{}}
	}
	return l.files[name]
}

func (e *RedoEdits) window(number int64) *window {
	w := e.windows[number]
	if w == nil {
		w = &window{number: number, last: noChunk}
		e.windows[number] = w
	}
	return w
}

// Put sets n bytes at offset to data, or to zeros if data is empty.
func (e *RedoEdits) Put(offset, n int64, data []byte) error {
	l := e.log
	if l.buffer == nil {
		l.buffer = make([]byte, 0, maxBuffered+editHeader+chunkSize)
	}
	for n > 0 {
		w, within := e.window(offset/windowSize), offset%windowSize
		part, from := min(n, windowSize-within, chunkSize), len(l.buffer)
		w.touched.add(int(within), int(part))
		l.buffer = le.AppendUint32(l.buffer, uint32(within))
		if len(data) == 0 {
			l.buffer = le.AppendUint32(l.buffer, uint32(part)|zerosFlag)
		} else {
			l.buffer, data = append(le.AppendUint32(l.buffer, uint32(part)), data[:part]...), data[part:]
		}
		if last := len(w.pending) - 1; last >= 0 && w.pending[last].to == from {
			w.pending[last].to = len(l.buffer)
		} else {
			w.pending = append(w.pending, stretch{from, len(l.buffer)})
		}
		offset, n, w.unwritten = offset+part, n-part, w.unwritten+len(l.buffer)-from
		var err error
		if len(l.buffer) >= maxBuffered {
			err = l.Flush()
		} else if w.unwritten >= chunkSize {
			err = e.flush(w)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Flush writes every edit to the storage.
func (l *RedoLog) Flush() error {
	for _, e := range l.files {
		for _, w := range e.windows {
			if err := e.flush(w); err != nil {
				return err
			}
		}
	}
	l.buffer = l.buffer[:0]
	return nil
}

func (e *RedoEdits) flush(w *window) error {
	if len(w.pending) == 0 {
		return nil
	}
	l := e.log
	chunk := le.AppendUint64(le.AppendUint64(l.chunk[:0], uint64(w.number)), uint64(w.last))
	chunk = le.AppendUint16(le.AppendUint32(chunk, uint32(w.unwritten)), uint16(len(e.name)))
	l.chunk = append(chunk, e.name...)
	for _, part := range w.pending {
		l.chunk = append(l.chunk, l.buffer[part.from:part.to]...)
	}
	if _, err := l.out.Write(l.chunk); err != nil {
		return err
	}
	w.last, w.pending, w.unwritten = l.size, nil, 0
	l.size += int64(len(l.chunk))
	return nil
}

// chunk is where some edits to one window are stored.
type chunk struct {
	window, previous int64
	name, edits      int64 // offsets in the log
	size             int
}

func damagedAt(offset int64) error {
	return fault.Damagedf("the redo log is damaged at byte %d", offset)
}

func (l *RedoLog) read(p []byte, offset int64) error {
	if offset+int64(len(p)) > l.size {
		return damagedAt(offset)
	}
	if n, err := l.in.ReadAt(p, offset); n < len(p) {
		return fmt.Errorf("the redo log: %w", err)
	}
	return nil
}

func (l *RedoLog) chunkAt(offset int64) (chunk, error) {
	var b [chunkHeader]byte
	if err := l.read(b[:], offset); err != nil {
		return chunk{}, err
	}
	c := chunk{window: int64(le.Uint64(b[:])), previous: int64(le.Uint64(b[8:])), size: int(le.Uint32(b[16:])), name: offset + chunkHeader}
	c.edits = c.name + int64(le.Uint16(b[20:]))
	if c.window < 0 || c.window > 1<<40 || c.size > maxChunk {
		return c, damagedAt(offset)
	}
	return c, nil
}

// each passes visit the edits of a chunk, by way of buf, which has room for any. Data is nil for zeros.
func (l *RedoLog) each(c chunk, buf []byte, visit func(offset, n int, data []byte)) error {
	buf = buf[:c.size]
	if err := l.read(buf, c.edits); err != nil {
		return err
	}
	for len(buf) >= editHeader {
		offset, length := int(le.Uint32(buf)), le.Uint32(buf[4:])
		n, zeros := int(length&^zerosFlag), length&zerosFlag != 0
		if buf = buf[editHeader:]; offset+n > windowSize || !zeros && n > len(buf) {
			return damagedAt(c.edits)
		}
		if zeros {
			visit(offset, n, nil)
		} else {
			visit(offset, n, buf[:n])
			buf = buf[n:]
		}
	}
	if len(buf) > 0 {
		return damagedAt(c.edits)
	}
	return nil
}

// OpenRedoLog reads a log that was flushed earlier; nothing more can be put in it. It checks
// only the log's shape: [Edits.SumChange] tells whether the edits are the right ones.
func OpenRedoLog(in *io.SectionReader) (*RedoLog, error) {
	l := &RedoLog{in: in, size: in.Size(), files: map[string]*RedoEdits{}}
	buf := make([]byte, maxChunk)
	for offset := int64(0); offset < l.size; {
		c, err := l.chunkAt(offset)
		if err != nil {
			return nil, err
		}
		name := buf[:c.edits-c.name]
		if err := l.read(name, c.name); err != nil {
			return nil, err
		}
		w := l.Edits(string(name)).window(c.window)
		if c.previous != w.last {
			return nil, damagedAt(offset)
		}
		if err := l.each(c, buf, func(offset, n int, _ []byte) { w.touched.add(offset, n) }); err != nil {
			return nil, err
		}
		w.last, offset = offset, c.edits+int64(c.size)
	}
	return l, nil
}
