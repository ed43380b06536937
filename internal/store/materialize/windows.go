package materialize

import (
	"maps"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/scratch"
)

const (
	unitSize    = 4096
	windowSize  = 1 << 20
	windowUnits = windowSize / unitSize
	// maxBuffered is how much memory the edits of all jobs may take before they go to scratch space.
	maxBuffered = 24 << 20

	editHeader  = 8 // an offset in the window, and a length
	editZeros   = 1 << 31
	chunkHeader = 16 // where the window's chunk before this one is, and its length
)

// windows gathers the trail's edits by the window of the file that they fall in.
// However they were scattered, each window is then put together in memory, and written once.
type windows struct {
	log      scratch.Spool
	waiting  []*window // those with edits in memory
	buffered int
	chunk    []byte

	// The window that is being put together.
	job     *Job
	number  int64
	data    []byte
	present [windowUnits]bool // the unit has been given by a dump, or read from the file
	edited  [windowUnits]bool
}

// window is the edits to one window: older ones in chunks in the log, and newer ones in memory.
type window struct {
	last  chunkRef
	edits []byte
}

type chunkRef struct{ offset, length int64 }

// add takes the new bytes of a page record.
func (w *windows) add(j *Job, page *record.Record) error {
	var to *window
	number := int64(-1)
	for i := range page.Runs {
		run := &page.Runs[i]
		for offset, left, data := page.PageOffset()+run.Offset, run.Len(), run.New; left > 0; {
			if offset/windowSize != number {
				number = offset / windowSize
				to = w.window(j, number)
			}
			n, room := min(left, windowSize-int(offset%windowSize)), cap(to.edits)
			if len(data) == 0 {
				to.edits = le.AppendUint64(to.edits, uint64(offset%windowSize)<<32|uint64(n)|editZeros)
			} else {
				to.edits, data = append(le.AppendUint64(to.edits, uint64(offset%windowSize)<<32|uint64(n)), data[:n]...), data[n:]
			}
			offset, left, w.buffered = offset+int64(n), left-n, w.buffered+cap(to.edits)-room
			if err := w.spillIfFull(to); err != nil {
				return err
			}
		}
	}
	if w.buffered < maxBuffered {
		return nil
	}
	return w.spillAll()
}

func (w *windows) window(j *Job, number int64) *window {
	to := j.windows[number]
	if to == nil {
		to = &window{}
		j.windows[number] = to
	}
	if to.edits == nil {
		const first = 1 << 10
		to.edits = make([]byte, chunkHeader, first)
		w.waiting, w.buffered = append(w.waiting, to), w.buffered+first
	}
	return to
}

// spillIfFull keeps a busy window to one small buffer, which stays in the processor's cache.
func (w *windows) spillIfFull(from *window) error {
	const full = 28 << 10
	if len(from.edits) < full {
		return nil
	}
	return w.spill(from)
}

func (w *windows) spill(from *window) error {
	if len(from.edits) <= chunkHeader {
		return nil
	}
	chunk := from.edits
	le.PutUint64(chunk, uint64(from.last.offset))
	le.PutUint64(chunk[8:], uint64(from.last.length))
	from.last, from.edits = chunkRef{w.log.Size(), int64(len(chunk))}, chunk[:chunkHeader]
	_, err := w.log.Write(chunk)
	return err
}

func (w *windows) spillAll() error {
	for _, from := range w.waiting {
		if err := w.spill(from); err != nil {
			return err
		}
		from.edits = nil
	}
	w.waiting, w.buffered = nil, 0
	return nil
}

// put takes a dump's bytes, which lie in one window, and reports false if that window has no edits to wait for.
func (w *windows) put(j *Job, offset int64, data []byte) (bool, error) {
	if number := offset / windowSize; j != w.job || number != w.number {
		// A window that reaches past the dump's end waits, or giving the file the dump's size would cut it.
		if j.windows[number] == nil || (number+1)*windowSize > j.length {
			return false, nil
		}
		if err := w.open(j, number); err != nil {
			return false, err
		}
	}
	from := int(offset % windowSize)
	for unit := from / unitSize; unit*unitSize < from+len(data); unit++ {
		if unit*unitSize >= from && (unit+1)*unitSize <= from+len(data) {
			w.present[unit] = true
		} else if err := w.load(unit); err != nil {
			return false, err
		}
	}
	copy(w.data[from:], data)
	return true, nil
}

func (w *windows) open(j *Job, number int64) error {
	if w.data == nil {
		w.data = make([]byte, windowSize)
	}
	err := w.finish()
	w.job, w.number, w.present, w.edited = j, number, [windowUnits]bool{}, [windowUnits]bool{}
	return err
}

func (w *windows) unit(n int) (offset int64, data []byte) {
	return w.number*windowSize + int64(n)*unitSize, w.data[n*unitSize:][:unitSize]
}

func (w *windows) load(unit int) error {
	if w.present[unit] {
		return nil
	}
	w.present[unit] = true
	offset, data := w.unit(unit)
	if offset >= w.job.length {
		clear(data)
		return nil
	}
	return overlay.ReadPadded(w.job.File, data, offset)
}

// finish makes the open window's edits, if there is one, and writes it.
func (w *windows) finish() error {
	j := w.job
	if j == nil {
		return nil
	}
	defer func() { w.job = nil }()
	if err := w.edit(j.windows[w.number]); err != nil {
		return err
	}
	delete(j.windows, w.number)
	for first, unit := 0, 0; unit <= windowUnits; unit++ {
		if unit < windowUnits && w.settle(unit) {
			continue
		}
		if first < unit {
			offset, _ := w.unit(first % windowUnits)
			if _, err := j.File.WriteAt(w.data[first*unitSize:unit*unitSize], offset); err != nil {
				return err
			}
		}
		first = unit + 1
	}
	return nil
}

// settle adds an edited unit to the checksum, and reports whether the unit must be written.
func (w *windows) settle(unit int) bool {
	offset, data := w.unit(unit)
	if w.edited[unit] {
		w.job.change += record.SumOf(offset, data)
	}
	return w.present[unit] && (offset < w.job.length || !overlay.IsZero(data))
}

func (w *windows) edit(edits *window) error {
	var chunks []chunkRef
	var header [chunkHeader]byte
	for at := edits.last; at.length > 0; at = (chunkRef{int64(le.Uint64(header[:])), int64(le.Uint64(header[8:]))}) {
		chunks = append(chunks, at)
		if _, err := w.log.ReadAt(header[:], at.offset); err != nil {
			return err
		}
	}
	for _, at := range slices.Backward(chunks) {
		w.chunk = slices.Grow(w.chunk[:0], int(at.length))[:at.length]
		if _, err := w.log.ReadAt(w.chunk, at.offset); err != nil {
			return err
		}
		if err := w.make(w.chunk); err != nil {
			return err
		}
	}
	err := w.make(edits.edits)
	edits.edits = nil
	return err
}

// make makes a chunk's edits. A unit's share of the checksum is taken out at its first.
func (w *windows) make(chunk []byte) error {
	for edits := chunk[min(chunkHeader, len(chunk)):]; len(edits) > 0; {
		header := le.Uint64(edits)
		from, n := int(header>>32), int(uint32(header)&^editZeros)
		for unit := from / unitSize; unit*unitSize < from+n; unit++ {
			if w.edited[unit] {
				continue
			}
			if err := w.load(unit); err != nil {
				return err
			}
			w.edited[unit] = true
			w.job.change -= record.SumOf(w.unit(unit))
		}
		edits = edits[editHeader:]
		if header&editZeros != 0 {
			clear(w.data[from : from+n])
		} else {
			edits = edits[copy(w.data[from:], edits[:n]):]
		}
	}
	return nil
}

// flush makes all of a job's edits that are still waiting.
func (w *windows) flush(j *Job) error {
	if err := w.finish(); err != nil {
		return err
	}
	for _, number := range slices.Sorted(maps.Keys(j.windows)) {
		if err := w.open(j, number); err != nil {
			return err
		}
	}
	return w.finish()
}
