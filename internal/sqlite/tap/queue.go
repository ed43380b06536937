package tap

import (
	"math/bits"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"afterlook/formats/wal"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/scratch"
)

const (
	batchBits = 18
	batchSize = 1 << batchBits
	// maxInMemory is how many bytes of frames all taps together keep in memory.
	maxInMemory = 8 << 20
	// spillSize is when a scratch file is full, so that a queue which never empties still frees its space.
	spillSize = 32 << 20
)

var (
	buffers  [batchBits + 1]sync.Pool // by the power of two that is their capacity
	inMemory atomic.Int64
)

// Commit is one transaction of a database, as it was seen.
type Commit struct {
	// Salt, First and Last say which frames of the WAL it wrote. They are zero without a WAL.
	Salt        wal.Salt
	First, Last uint32
	PageSize    int
	Checksum    wal.Checksum // of the last of them
	Seen        time.Time
}

// size is how many bytes a commit counts for in the queue. A small one costs more than its frames.
func (c Commit) size() int64 {
	return max(int64(c.Last-c.First+1)*int64(wal.FrameHeaderSize+c.PageSize), 4096)
}

// batch is some consecutive frames, in memory or in a scratch file.
type batch struct {
	frames *[]byte
	spill  *spill
	offset int64
	size   int
}

// spill is a scratch file, which lives as long as it holds a batch.
type spill struct {
	file    *os.File
	end     int64
	batches int
}

func newBatch(size int) batch {
	class := bits.Len(uint(size - 1))
	frames, ok := buffers[class].Get().(*[]byte)
	if !ok {
		frames = new(make([]byte, 1<<class))
	}
	*frames = (*frames)[:size]
	inMemory.Add(1 << class)
	return batch{frames: frames, size: size}
}

func (b *batch) free() {
	if b.frames != nil {
		inMemory.Add(-int64(cap(*b.frames)))
		buffers[bits.Len(uint(cap(*b.frames)-1))].Put(b.frames)
	}
	if s := b.spill; s != nil {
		s.batches--
		if s.batches == 0 {
			_ = s.file.Close() // which frees its space
		}
	}
	b.frames, b.spill = nil, nil
}

// queue lets the tap keep pace with the application while the trail's writer is slow or busy elsewhere.
// One goroutine at a time stages frames and publishes them as commits, and one other takes the commits.
type queue struct {
	dir string

	mu       sync.Mutex
	staged   []batch
	batches  []batch
	commits  []Commit
	bytes    int64 // of commits
	withheld int   // the last commits, which may not be taken yet
	holding  bool  // and so will those to come
	spill    *spill

	// The taker's:
	head batch
	rest []byte // of head
}

// stage takes over frames that publish or discard will decide on.
func (q *queue) stage(b batch) (err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if inMemory.Load() > maxInMemory {
		err = q.moveToFile(&b)
	}
	q.staged = append(q.staged, b)
	return err
}

func (q *queue) moveToFile(b *batch) error {
	if s := q.spill; s == nil || s.batches == 0 || s.end > spillSize {
		file, err := scratch.File(q.dir)
		if err != nil {
			return err
		}
		q.spill = &spill{file: file}
	}
	s := q.spill
	_, err := s.file.WriteAt(*b.frames, s.end)
	b.free()
	b.spill, b.offset = s, s.end
	s.batches++
	s.end += int64(b.size)
	return err
}

// publish queues the staged frames, which start with those of the given commits.
func (q *queue) publish(commits []Commit) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, c := range commits {
		q.bytes += c.size()
	}
	if q.holding {
		q.withheld += len(commits)
	}
	q.batches, q.commits = append(q.batches, q.staged...), append(q.commits, commits...)
	q.staged = q.staged[:0]
}

// withhold keeps the commits to come from being taken, or lets them all be.
func (q *queue) withhold(hold bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.holding, q.withheld = hold, 0
}

func (q *queue) discard() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i := range q.staged {
		q.staged[i].free()
	}
	q.staged = nil
}

// Backlog is what waits in a tap's queue.
type Backlog struct {
	Commits int // that Next can give
	Bytes   int64
	Oldest  Commit
}

func (q *queue) backlog() Backlog {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.commits) == 0 {
		return Backlog{}
	}
	return Backlog{Commits: len(q.commits) - q.withheld, Bytes: q.bytes, Oldest: q.commits[0]}
}

// next writes the oldest commit's pages to dst, and drops it.
func (q *queue) next(dst overlay.Target) (Commit, error) {
	q.mu.Lock()
	c := q.commits[0]
	q.commits, q.bytes = q.commits[1:], q.bytes-c.size()
	q.mu.Unlock()
	size := int64(c.PageSize)
	for {
		if len(q.rest) == 0 {
			if err := q.advance(); err != nil {
				return c, err
			}
		}
		f := wal.Frame(q.rest[:wal.FrameHeaderSize+size])
		q.rest = q.rest[len(f):]
		pages := int64(f.Commit())
		_, err := dst.WriteAt(f.Data(), int64(f.Page()-1)*size)
		if len(q.rest) == 0 {
			q.head.free()
		}
		if err != nil {
			return c, err
		}
		if pages != 0 {
			return c, dst.Truncate(pages * size)
		}
	}
}

// advance brings the oldest batch into memory, as the head.
func (q *queue) advance() (err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	b := q.batches[0]
	q.batches[0], q.batches = batch{}, q.batches[1:]
	q.head = b
	if b.frames == nil {
		q.head = newBatch(b.size)
		_, err = b.spill.file.ReadAt(*q.head.frames, b.offset)
		b.free()
	}
	q.rest = *q.head.frames
	return err
}

func (q *queue) close() {
	q.discard()
	q.mu.Lock()
	defer q.mu.Unlock()
	q.head.free()
	for i := range q.batches {
		q.batches[i].free()
	}
	q.batches, q.commits, q.rest = nil, nil, nil
}
