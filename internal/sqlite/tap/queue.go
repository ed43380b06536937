package tap

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"afterlook/formats/wal"
	"afterlook/internal/base/scratch"
)

const (
	batchSize = 2 * (wal.FrameHeaderSize + 65536)
	// maxInMemory is how many batches all taps together keep in memory.
	maxInMemory = 128
)

var (
	buffers  = sync.Pool{New: func() any { return new([batchSize]byte) }}
	inMemory atomic.Int32
)

// batch is some consecutive frames, in memory or in the queue's scratch file.
type batch struct {
	buf       *[batchSize]byte
	offset    int64
	size      int
	frameSize int
	seen      time.Time
}

// queue lets the tap keep pace with the application while the trail's writer is slow or busy elsewhere.
type queue struct {
	dir string

	mu      sync.Mutex
	batches []batch
	file    *os.File
	end     int64
}

// add queues the frames after from, up to the index's last: all of them, or none.
func (q *queue) add(log io.ReaderAt, x wal.Index, from uint32) error {
	q.mu.Lock()
	if len(q.batches) == 0 && q.file != nil {
		_ = q.file.Close() // which frees its space
		q.file, q.end = nil, 0
	}
	q.mu.Unlock()

	var added []batch
	frameSize, seen := wal.FrameHeaderSize+x.PageSize, time.Now()
	for from < x.Frames {
		n := min(x.Frames-from, uint32(batchSize/frameSize))
		b := batch{buf: buffers.Get().(*[batchSize]byte), size: int(n) * frameSize, frameSize: frameSize, seen: seen}
		inMemory.Add(1)
		err := b.read(log, x, from)
		from += n
		if err == nil && inMemory.Load() > maxInMemory {
			err = q.spill(&b)
		}
		added = append(added, b)
		if err != nil {
			release(added)
			return err
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.batches = append(q.batches, added...)
	return nil
}

func (b *batch) read(log io.ReaderAt, x wal.Index, from uint32) error {
	_, err := log.ReadAt(b.buf[:b.size], wal.FrameOffset(from+1, x.PageSize))
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: it is shorter than its index says", ErrLost)
	}
	for at := 0; at < b.size && err == nil; at += b.frameSize {
		from++
		f := wal.Frame(b.buf[at:])
		if f.Salt() != x.Salt || f.Page() == 0 || from == x.Frames && (f.Commit() == 0 || f.Checksum() != x.Checksum) {
			err = fmt.Errorf("%w: frame %d is not what its index says", ErrLost, from)
		}
	}
	return err
}

func (q *queue) spill(b *batch) (err error) {
	if q.file == nil {
		file, err := scratch.File(q.dir)
		if err != nil {
			return err
		}
		q.mu.Lock()
		q.file = file
		q.mu.Unlock()
	}
	if _, err := q.file.WriteAt(b.buf[:b.size], q.end); err != nil {
		return err
	}
	release([]batch{*b})
	b.buf, b.offset = nil, q.end
	q.end += int64(b.size)
	return nil
}

func release(batches []batch) {
	for _, b := range batches {
		if b.buf != nil {
			buffers.Put(b.buf)
			inMemory.Add(-1)
		}
	}
}

func (q *queue) pending() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.batches)
}

// take removes the oldest batch, and brings it into memory.
func (q *queue) take() (b batch, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if b, q.batches = q.batches[0], q.batches[1:]; b.buf == nil {
		b.buf = buffers.Get().(*[batchSize]byte)
		inMemory.Add(1)
		_, err = q.file.ReadAt(b.buf[:b.size], b.offset)
	}
	return b, err
}

func (q *queue) next(visit func(wal.Frame, time.Time) error) error {
	b, err := q.take()
	defer release([]batch{b})
	for at := 0; at < b.size && err == nil; at += b.frameSize {
		err = visit(b.buf[at:at+b.frameSize], b.seen)
	}
	return err
}

func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	release(q.batches)
	_ = q.file.Close() // nil if nothing spilled
	q.batches, q.file = nil, nil
}
