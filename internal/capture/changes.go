package capture

import (
	"io"
	"runtime/debug"
	"slices"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/scratch"
)

const (
	// blocksInFlight is how many blocks may wait to be compressed: enough to keep a few cores busy.
	blocksInFlight = 3
	// largeRecord is the size past which a record's memory is worth giving back at once.
	largeRecord = 4 << 20
)

// changes holds a transaction's records until it is known to be whole and can be written.
//
// Each block's worth is compressed by another goroutine while the next is
// being derived, so scratch space holds only what the trail will.
type changes struct {
	enc     record.Encoder
	tail    []byte     // the latest records, fewer than a block's worth
	packing []*packing // oldest first
	spool   scratch.Spool
	blocks  []packedBlock
	large   bool // one of the records was
}

// packedBlock is a payload in the spool.
type packedBlock struct {
	end     int64
	records int
}

// packing is a block that is being compressed. Its fields are that goroutine's until it sends.
type packing struct {
	records, payload []byte
	done             chan error
}

func (c *changes) start(scratchDir string) { c.spool.Dir, c.spool.Limit = scratchDir, trail.BlockSize }

func (c *changes) empty() bool { return len(c.tail) == 0 && len(c.packing) == 0 && len(c.blocks) == 0 }

func (c *changes) add(rec *record.Record) error {
	parts, err := c.enc.EncodeParts(rec)
	if err != nil {
		return err
	}
	defer clear(parts)
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	if size > trail.BlockSize {
		return c.addParts(parts)
	}
	for _, part := range parts {
		c.tail = append(c.tail, part...)
	}
	if len(c.tail) < trail.BlockSize {
		return nil
	}
	p := &packing{done: make(chan error, 1)}
	if len(c.packing) == blocksInFlight {
		p = c.packing[0] // for its buffers
		if err := c.collect(blocksInFlight - 1); err != nil {
			return err
		}
	}
	p.records, c.tail = c.tail, slices.Grow(p.records[:0], cap(c.tail))
	c.packing = append(c.packing, p)
	go func() {
		var err error
		p.payload, err = trail.Pack(p.payload[:0], p.records)
		p.done <- err
	}()
	return nil
}

// addParts compresses a large record from where its values lie, so that they are in memory only once.
func (c *changes) addParts(parts [][]byte) error {
	if err := c.collect(0); err != nil {
		return err
	}
	size, err := trail.PackParts(&c.spool, slices.Concat([][]byte{c.tail}, parts))
	c.tail, c.large = c.tail[:0], c.large || size > largeRecord
	c.blocks = append(c.blocks, packedBlock{c.spool.Size(), size})
	return err
}

// collect spools the oldest blocks as they are finished, until only so many are in flight.
func (c *changes) collect(left int) error {
	for len(c.packing) > left {
		p := c.packing[0]
		c.packing = slices.Delete(c.packing, 0, 1)
		if err := <-p.done; err != nil {
			return err
		}
		if _, err := c.spool.Write(p.payload); err != nil {
			return err
		}
		c.blocks = append(c.blocks, packedBlock{c.spool.Size(), len(p.records)})
	}
	return nil
}

// writeTo gives out all of the records, in order.
func (c *changes) writeTo(out *trail.Writer) error {
	if err := c.collect(0); err != nil {
		return err
	}
	start := int64(0)
	for _, b := range c.blocks {
		if err := out.WritePacked(io.NewSectionReader(&c.spool, start, b.end-start), b.records); err != nil {
			return err
		}
		start = b.end
	}
	return out.WriteChanges(c.tail)
}

// reset forgets the records. A block that is still in flight is left to finish unheard.
func (c *changes) reset() {
	c.spool.Reset()
	c.tail, c.packing, c.blocks = c.tail[:0], nil, nil
	if c.large {
		c.large = false
		debug.FreeOSMemory() // or the next such row would be read in beside this one
	}
}
