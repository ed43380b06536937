package dump

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"

	"afterlook/formats/record"
)

// The label's checksum covers the payload and the area's covers what it expands to, so zstd's own is off.
var compressor = sync.OnceValues(func() (*zstd.Encoder, error) {
	return zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(workers()),
		zstd.WithEncoderCRC(false), zstd.WithWindowSize(frameSize))
})

// Writer writes a dump, compressing in parallel. It refuses bytes that are out
// of order. A producer that fails must not call [Writer.Close]: the missing end
// is how its reader finds out.
type Writer struct {
	out    io.Writer
	header *Header
	zstd   *zstd.Encoder
	queue  queue[outFrame]
	frame  *outFrame
	index  uint64
	area   int
	next   int64 // the lowest offset that may be written
	page   record.Record
	runs   []byte // backs page.Runs, so that callers may reuse their buffers
	enc    record.Encoder
}

type outFrame struct {
	label
	plain, stored []byte
}

// NewWriter starts a dump.
func NewWriter(out io.Writer, h *Header) (*Writer, error) {
	if err := h.validate(); err != nil {
		return nil, err
	}
	raw, err := h.encode()
	if err != nil {
		return nil, err
	}
	if len(raw) > maxHeaderSize {
		return nil, fmt.Errorf("%d areas are too many for one dump: %w", len(h.Areas), record.ErrLimit)
	}
	w := &Writer{out: out, header: h, frame: &outFrame{plain: raw}, runs: make([]byte, 0, PageSize)}
	if w.zstd, err = compressor(); err != nil {
		return nil, err
	}
	return w, w.closeFrame(roleHeader)
}

// Write adds bytes of h.Areas[area]. Areas come in order, and offsets ascend
// within each. The offset is a multiple of [record.SumUnit], and so is the
// length unless the bytes end the area. What is never written is zeros in a
// whole area, and unchanged in one that has a base.
func (w *Writer) Write(area int, offset int64, data []byte) error {
	if area < w.area || area >= len(w.header.Areas) {
		return errors.New("dump: an area is out of order")
	}
	if area > w.area {
		if err := w.flush(); err != nil {
			return err
		}
		w.area, w.next = area, 0
	}
	if !w.header.Areas[area].fits(w.next, offset, len(data)) {
		return fmt.Errorf("dump: %d bytes at %d are out of place in %s", len(data), offset, w.header.Areas[area].Name)
	}
	w.next = offset + int64(len(data))
	for len(data) > 0 {
		page, within := offset/PageSize+1, offset%PageSize
		if page != w.page.Page {
			if err := w.closePage(); err != nil {
				return err
			}
			w.page.Page = page
		}
		n := min(len(data), int(PageSize-within))
		if within+int64(n) == PageSize { // the page is encoded before the caller can reuse these bytes
			w.page.Runs = append(w.page.Runs, record.Run{Offset: within, New: data[:n]})
			if err := w.closePage(); err != nil {
				return err
			}
		} else {
			w.runs = append(w.runs, data[:n]...)
			w.page.Runs = append(w.page.Runs, record.Run{Offset: within, New: w.runs[len(w.runs)-n:]})
		}
		offset, data = offset+int64(n), data[n:]
	}
	return nil
}

// fits reports whether n bytes may stand at offset, after others that ended at next.
func (a *Area) fits(next, offset int64, n int) bool {
	room := a.Size - offset
	return offset >= next && offset%record.SumUnit == 0 && int64(n) <= room && (n%record.SumUnit == 0 || int64(n) == room)
}

func (w *Writer) closePage() error {
	if len(w.page.Runs) == 0 {
		return nil
	}
	w.page.Type, w.page.Area, w.page.PageSize = record.TypePage, w.header.Areas[w.area].Name, PageSize
	err := w.add(&w.page)
	w.page.Runs, w.runs = w.page.Runs[:0], w.runs[:0]
	if err == nil && len(w.frame.plain) >= frameSize {
		err = w.closeFrame(rolePages)
	}
	return err
}

func (w *Writer) add(rec *record.Record) error {
	raw, err := w.enc.Encode(rec)
	w.frame.plain = append(w.frame.plain, raw...)
	return err
}

func (w *Writer) flush() error {
	if err := w.closePage(); err != nil || len(w.frame.plain) == 0 {
		return err
	}
	return w.closeFrame(rolePages)
}

func (w *Writer) closeFrame(r role) error {
	w.frame.label = label{role: r, dump: w.header.ID, index: w.index}
	w.index++
	if r == rolePages {
		w.frame.area = uint32(w.area)
	}
	w.queue.start(w.frame, w.compress)
	err := w.queue.drain(backlog(), w.emit)
	w.frame = w.queue.fresh()
	w.frame.plain = w.frame.plain[:0]
	return err
}

func (w *Writer) compress(f *outFrame) {
	f.stored = append(f.stored[:0], make([]byte, labelSize)...)
	if len(f.plain) > 0 {
		f.stored = w.zstd.EncodeAll(f.plain, f.stored)
	}
	f.payload, f.records, f.crc = len(f.stored)-labelSize, len(f.plain), checksum(f.stored[labelSize:])
	f.put(f.stored)
}

func (w *Writer) emit(f *outFrame) error {
	_, err := w.out.Write(f.stored)
	return err
}

// Close ends and seals the dump. Syncing is the caller's job.
func (w *Writer) Close() error {
	if err := w.flush(); err != nil {
		return err
	}
	if err := w.add(&record.Record{Type: record.TypeEnd, Serial: w.header.Serial, Time: w.header.Time}); err != nil {
		return err
	}
	for _, r := range []role{roleEnd, roleSeal} {
		if err := w.closeFrame(r); err != nil {
			return err
		}
	}
	return w.queue.drain(0, w.emit)
}
