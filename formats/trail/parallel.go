package trail

import (
	"errors"
	"io"
	"runtime"
)

const (
	// batchSize is how many bytes of records make a batch worth handing to another goroutine.
	batchSize = 512 << 10
	// maxAhead bounds the bytes of records that wait for the caller.
	maxAhead = 6 << 20
)

// Batch is consecutive blocks of one segment.
type Batch struct {
	First, Last Header
	Segment     string
	// Start and LastStart are the offsets of the first and the last block in the segment.
	Start, LastStart int64
	// Records is those of all its blocks, less any copy of the control file.
	Records []byte

	stored []byte
	ends   []int // of each block in Records
	size   int   // of the records, once they are expanded
}

// Blocks yields each block's number and records.
func (b *Batch) Blocks(yield func(number uint64, records []byte) bool) {
	start := 0
	for i, end := range b.ends {
		if !yield(b.First.Block+uint64(i), b.Records[start:end]) {
			return
		}
		start = end
	}
}

func (b *Batch) add(c *Cursor, h *Header) error {
	if err := c.scanner.readPayload(); err != nil {
		return err
	}
	if len(b.stored) == 0 {
		b.First, b.size = *h, 0
		b.Segment, b.Start = c.Where()
	}
	b.stored, b.size = append(b.stored, c.scanner.block...), b.size+h.Records
	return nil
}

// expand proves and decompresses the blocks. With damage, it cuts the batch down to those before that.
func (b *Batch) expand() error {
	b.Records, b.ends, b.Last = b.Records[:0], b.ends[:0], Header{}
	for at := 0; at < len(b.stored); {
		h, err := parseHeader(b.stored[at:])
		if err != nil {
			return err
		}
		block := b.stored[at : at+HeaderSize+h.Payload]
		if err = h.prove(block); err == nil && h.Flags&HasState == 0 {
			b.Records, err = h.expand(block, b.Records)
		}
		if err != nil {
			return &Damage{Segment: b.Segment, Offset: b.Start + int64(at), Reason: err.Error()}
		}
		b.Last, b.LastStart, b.ends = h, b.Start+int64(at), append(b.ends, len(b.Records))
		at += len(block)
	}
	return nil
}

type task[T any] struct {
	Batch
	result T
	done   chan error
	damage error // in the block after the last
}

// Parallel reads a cursor's blocks in batches, up to and including the first that last accepts, then closes the cursor.
// Several goroutines prove and decompress the batches and call work on them, and use gets the results in order.
// Batches and results are recycled once use returns. It may return [Stop].
func Parallel[T any](c *Cursor, last func(*Header) bool, work, use func(*Batch, *T) error) error {
	defer c.Close()
	p := &pipeline[T]{work: work, use: use, open: &task[T]{}}
	defer p.wait()
	err := p.feed(c, last)
	if errors.Is(err, Stop) {
		return nil
	}
	return err
}

type pipeline[T any] struct {
	work, use     func(*Batch, *T) error
	open          *task[T]
	running, idle []*task[T]
	ahead         int
}

func (p *pipeline[T]) feed(c *Cursor, last func(*Header) bool) error {
	for {
		h, err := c.Next()
		if err == nil && (p.open.size >= batchSize || c.scanner.name != p.open.Segment) {
			p.start()
			if err := p.drain(min(runtime.GOMAXPROCS(0), 8) + 2); err != nil {
				return err
			}
		}
		if err == nil {
			err = p.open.add(c, h)
		}
		if err == nil && !last(h) {
			continue
		}
		p.start()                                                   // what comes before any damage is still passed on
		if earlier := p.drain(0); earlier != nil || err == io.EOF { //nolint:errorlint // a wrapped one is a failed transfer
			return earlier
		}
		return err
	}
}

func (p *pipeline[T]) start() {
	t := p.open
	if len(t.stored) == 0 {
		return
	}
	t.done = make(chan error, 1)
	go func() {
		t.damage = t.expand()
		t.done <- p.work(&t.Batch, &t.result)
	}()
	p.running, p.ahead, p.open = append(p.running, t), p.ahead+t.size, &task[T]{}
	if n := len(p.idle); n > 0 {
		p.open, p.idle = p.idle[n-1], p.idle[:n-1]
	}
}

// drain passes on finished batches until no more than keep are left.
func (p *pipeline[T]) drain(keep int) error {
	for len(p.running) > keep || p.ahead > maxAhead {
		t := p.running[0]
		p.running[0], p.running, p.ahead = nil, p.running[1:], p.ahead-t.size
		if err := <-t.done; err != nil {
			return err
		}
		if t.Last.Block != 0 {
			if err := p.use(&t.Batch, &t.result); err != nil {
				return err
			}
		}
		if t.damage != nil {
			return t.damage
		}
		if t.size <= maxAhead {
			t.stored, t.size = t.stored[:0], 0
			p.idle = append(p.idle, t)
		}
	}
	return nil
}

func (p *pipeline[T]) wait() {
	for _, t := range p.running {
		<-t.done //nolint:errcheck // nobody is left to tell
	}
}
