package pages

import (
	"io"
	"maps"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"afterlook/formats/record"
	"afterlook/internal/base/overlay"
)

const (
	maxWorkers = 4
	// maxGap is how many untouched blocks are cheaper to read and write again than to step over.
	maxGap = 4
)

// workspace is the memory in which one window is edited.
type workspace struct {
	data  [windowSize]byte
	edits [maxChunk]byte
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// stretch is a range of bytes in a window, or in the log's buffer.
type stretch struct{ from, to int }

// stretches covers the blocks of a set, joining those that are at most gap blocks apart.
func (s *blockSet) stretches(gap int) []stretch {
	var list []stretch
	for block := range windowSize / blockSize {
		at := block * blockSize
		if !s.has(block) {
			continue
		} else if n := len(list); n > 0 && at-list[n-1].to <= gap*blockSize {
			list[n-1].to = at + blockSize
		} else {
			list = append(list, stretch{at, at + blockSize})
		}
	}
	return list
}

func (w *window) start() int64 { return w.number * windowSize }

func (w *window) load(space *workspace, base io.ReaderAt, parts []stretch) error {
	for _, part := range parts {
		if err := overlay.ReadPadded(base, space.data[part.from:part.to], w.start()+int64(part.from)); err != nil {
			return err
		}
	}
	return nil
}

// edit makes a window's edits in memory, oldest first.
func (l *RedoLog) edit(space *workspace, w *window) error {
	var chunks []chunk
	for at := w.last; at != noChunk; {
		c, err := l.chunkAt(at)
		if err != nil {
			return err
		}
		chunks, at = append(chunks, c), c.previous
	}
	for _, c := range slices.Backward(chunks) {
		err := l.each(c, space.edits[:], func(offset, n int, data []byte) {
			clear(space.data[offset+copy(space.data[offset:], data) : offset+n])
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// ordered flushes the file's edits and returns its windows.
func (e *RedoEdits) ordered() ([]*window, error) {
	var windows []*window
	for _, number := range slices.Sorted(maps.Keys(e.windows)) {
		if err := e.flush(e.windows[number]); err != nil {
			return nil, err
		}
		windows = append(windows, e.windows[number])
	}
	return windows, nil
}

// SumChange returns what the edits would add to the checksum of base. It reads only what they touch.
func (e *RedoEdits) SumChange(base io.ReaderAt) (record.Sum, error) {
	windows, err := e.ordered()
	if err != nil {
		return 0, err
	}
	var total atomic.Uint64
	var workers errgroup.Group
	workers.SetLimit(min(runtime.GOMAXPROCS(0), maxWorkers))
	for _, w := range windows {
		workers.Go(func() error {
			change, err := e.log.sumChange(w, base)
			total.Add(uint64(change))
			return err
		})
	}
	err = workers.Wait()
	return record.Sum(total.Load()), err
}

func (l *RedoLog) sumChange(w *window, base io.ReaderAt) (record.Sum, error) {
	space := workspaces.Get().(*workspace)
	defer workspaces.Put(space)
	touched := w.touched.stretches(0)
	sum := func() (sum record.Sum) {
		for _, part := range touched {
			sum += record.SumOf(w.start()+int64(part.from), space.data[part.from:part.to])
		}
		return sum
	}
	if err := w.load(space, base, w.touched.stretches(1)); err != nil {
		return 0, err
	}
	before := sum()
	err := l.edit(space, w)
	return sum() - before, err
}

// RedoFile is a file that edits are made to.
type RedoFile interface {
	io.ReaderAt
	overlay.Target
}

// Apply makes the edits, and gives the file its size. It can be repeated over
// whatever an interruption left. Holes that stay zeros stay holes.
func (e *RedoEdits) Apply(f RedoFile, size int64) error {
	windows, err := e.ordered()
	if err != nil {
		return err
	}
	space := workspaces.Get().(*workspace)
	defer workspaces.Put(space)
	for _, w := range windows {
		if w.start() >= size {
			break
		}
		if err := e.log.apply(space, w, f, size); err != nil {
			return err
		}
	}
	return f.Truncate(size)
}

func (l *RedoLog) apply(space *workspace, w *window, f RedoFile, size int64) error {
	parts := w.touched.stretches(maxGap)
	var filled blockSet
	noteFilled := func() {
		for _, part := range parts {
			for at := part.from; at < part.to; at += blockSize {
				if !filled.has(at/blockSize) && !overlay.IsZero(space.data[at:at+blockSize]) {
					filled.add(at, blockSize)
				}
			}
		}
	}
	if err := w.load(space, f, parts); err != nil {
		return err
	}
	noteFilled()
	if err := l.edit(space, w); err != nil {
		return err
	}
	noteFilled()
	end := int(min(size-w.start(), windowSize))
	for _, part := range filled.stretches(0) {
		if part.from >= end {
			break
		}
		if _, err := f.WriteAt(space.data[part.from:min(part.to, end)], w.start()+int64(part.from)); err != nil {
			return err
		}
	}
	return nil
}

// Target returns a stand-in for the file, which now has this size, that turns what is done to it into edits.
func (e *RedoEdits) Target(size int64) overlay.Target { return &recorder{e, size} }

type recorder struct {
	edits *RedoEdits
	size  int64
}

func (r *recorder) WriteAt(p []byte, offset int64) (int, error) {
	r.size = max(r.size, offset+int64(len(p)))
	return len(p), r.edits.Put(offset, int64(len(p)), p)
}

func (r *recorder) Truncate(size int64) error {
	cut := r.size - size
	r.size = size
	return r.edits.Put(size, cut, nil)
}
