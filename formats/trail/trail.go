package trail

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"sort"

	"afterlook/formats/record"
)

// Trail is a list of segments that are read as one chain.
type Trail struct {
	Segments []Segment // by first block, and none wholly inside another
	// Database, unless it is zero, is the ID that every block must carry.
	Database ID
	// First, unless it is 0, is a block that must still be there: what precedes it was pruned.
	First uint64
	// Head, unless it is nil, is where the trail is known to end. Reading stops
	// there, and an earlier end is damage.
	Head *Position
	// Lenient lets [Trail.Chunks] pass over damage in blocks that hold none of the
	// transactions asked for. The marks, runs and notes in those blocks are lost.
	Lenient bool
}

// Pruned reports a serial from before the start of what is left of the trail.
type Pruned struct{ Wanted, Start uint64 }

func (p *Pruned) Error() string {
	return fmt.Sprintf("the trail after serial %d was pruned; it now starts after serial %d", p.Wanted, p.Start)
}

// Start returns the header of the first block that is left.
func (t *Trail) Start() (Header, error) {
	if len(t.Segments) == 0 {
		return Header{}, record.Damagedf("the trail has no segments")
	}
	s := t.Segments[0]
	h, err := t.firstHeader(0)
	if first := min(cmp.Or(t.First, s.First), s.First); err == nil && first != 0 && h.Block > first {
		return Header{}, &Damage{Segment: s.Name, Reason: fmt.Sprintf("the trail's first blocks, %d to %d, are missing", first, h.Block-1)}
	}
	return h, err
}

func (t *Trail) firstHeader(segment int) (Header, error) {
	c := t.Segment(segment)
	defer c.Close()
	h, err := c.Next()
	if err == io.EOF { //nolint:errorlint // a wrapped one is a failed transfer
		return Header{}, &Damage{Segment: t.Segments[segment].Name, Torn: true, Reason: "the segment holds no block"}
	} else if err != nil {
		return Header{}, err
	}
	return *h, nil
}

// Segment returns a cursor before the first block of t.Segments[i]. It reads on through later segments.
func (t *Trail) Segment(i int) *Cursor { return &Cursor{trail: t, next: i} }

// Seek returns a cursor before the first block that is wanted; every block
// after a wanted one must be wanted too. It opens a logarithmic number of segments.
func (t *Trail) Seek(wanted func(*Header) bool) *Cursor {
	c := t.Segment(t.segmentBefore(wanted))
	c.wanted = wanted
	return c
}

// After returns a cursor before the block in which the transaction after a serial begins.
// It reads nothing of the segments before that block's. If it was pruned, the cursor gives a [*Pruned].
func (t *Trail) After(serial uint64) *Cursor {
	c := t.Segment(t.SegmentOf(serial + 1))
	c.wanted = func(h *Header) bool { return h.end() > serial }
	c.after = &serial
	return c
}

// SegmentOf returns the index of the segment in which a transaction begins.
func (t *Trail) SegmentOf(serial uint64) int {
	return t.segmentBefore(func(h *Header) bool { return h.start() >= serial })
}

// Distance is the stored size of the transactions after since, up to until, to within a segment.
func (t *Trail) Distance(since, until uint64) (size int64) {
	for i, last := t.SegmentOf(since+1), t.SegmentOf(until); i < last; i++ {
		size += t.Segments[i].Size
	}
	return size
}

// Resume returns a cursor at an offset in t.Segments[i], where an earlier cursor found the
// block after a position. The segment must be an io.Seeker, unless the offset is 0.
func (t *Trail) Resume(i int, offset int64, at Position) *Cursor {
	return &Cursor{trail: t, next: i, skip: offset, last: Header{Position: at}}
}

// segmentBefore returns the last segment whose first block is not wanted, or else the first segment.
func (t *Trail) segmentBefore(wanted func(*Header) bool) int {
	// A segment that cannot be read counts as wanted, so that the search errs
	// towards the start and the cursor meets the damage only if it lies in the way.
	after := sort.Search(len(t.Segments), func(i int) bool {
		for ; i < len(t.Segments); i++ {
			if h, err := t.firstHeader(i); err == nil {
				return wanted(&h)
			}
		}
		return true
	})
	return max(after-1, 0)
}

// At returns a cursor before a block.
func (t *Trail) At(block uint64) *Cursor {
	after := sort.Search(len(t.Segments), func(i int) bool { return t.Segments[i].First > block })
	c := t.Segment(max(after-1, 0))
	c.wanted = func(h *Header) bool { return h.Block >= block }
	return c
}

// End returns Head, or else the position after the last block that ends between transactions.
// With a [*Damage] it returns the last such position before the damage, if the same segment has one.
func (t *Trail) End() (Position, error) {
	if t.Head != nil {
		return *t.Head, nil
	}
	for i := len(t.Segments) - 1; i >= 0; i-- {
		var end, previous Position
		var at int64
		err := t.Segment(i).Each(func(c *Cursor, h *Header) error {
			if h.Flags&EndsInside == 0 {
				end, previous, at = h.Position, end, c.scanner.start
			}
			return nil
		})
		if damage, ok := errors.AsType[*Damage](err); ok && damage.Offset == at {
			end = previous // its header was there, but not its payload
		}
		if err != nil || end.Block != 0 {
			return end, err
		}
	}
	return Position{}, record.Damagedf("the trail has no complete block")
}

// Cursor walks the blocks of a trail and proves that each follows from the one before.
type Cursor struct {
	trail   *Trail
	next    int // index of the segment to open next
	file    io.Closer
	scanner *Scanner
	opened  uint64 // first block of the open segment
	last    Header
	wanted  func(*Header) bool
	skip    int64   // bytes of the first segment
	after   *uint64 // the serial that the first wanted block must lead on from
}

// Next returns the next block's header, or io.EOF. The header is valid until the next call.
func (c *Cursor) Next() (*Header, error) {
	for {
		if head := c.trail.Head; head != nil && c.last.Block >= head.Block {
			return nil, io.EOF
		}
		h, err := c.read()
		if err != nil {
			return nil, err
		}
		if h.Block <= c.last.Block && c.overlaps() {
			continue
		}
		if err := c.check(h); err != nil {
			return nil, err
		}
		c.last = *h
		if c.wanted != nil && !c.wanted(h) {
			continue
		}
		if c.after != nil && h.start() > *c.after {
			return nil, c.trail.checkStart(h, *c.after)
		}
		c.wanted, c.after = nil, nil
		return h, nil
	}
}

// overlaps reports whether the open segment may repeat blocks of the one before, as an archive's may.
func (c *Cursor) overlaps() bool { return c.next > 0 && c.trail.Segments[c.next-1].Last != 0 }

func (c *Cursor) read() (*Header, error) {
	for {
		if c.scanner != nil {
			if h, err := c.scanner.Next(); err != io.EOF { //nolint:errorlint // a wrapped one is a failed transfer
				return h, err
			}
			if err := c.checkEnd(); err != nil {
				return nil, err
			}
		}
		segments, head := c.trail.Segments, c.trail.Head
		if head != nil && (c.next >= len(segments) || c.scanner == nil && segments[0].First > head.Block) {
			return nil, c.missing(head)
		} else if c.next >= len(segments) || head != nil && segments[c.next].First > head.Block && c.scanner == nil {
			return nil, io.EOF
		}
		c.Close()
		s := segments[c.next]
		file, err := s.Open()
		if err != nil {
			return nil, err
		}
		c.file, c.scanner, c.opened = file, NewScanner(s.Name, file), s.First
		c.next++
		if seeker, ok := file.(io.Seeker); ok && c.skip > 0 {
			if c.scanner.offset, err = seeker.Seek(c.skip, io.SeekStart); err != nil {
				return nil, err
			}
		}
		c.skip = 0
		c.scanner.whole = head != nil || c.next < len(segments)
	}
}

func (c *Cursor) checkEnd() error {
	if c.overlaps() && c.last.Block < c.trail.Segments[c.next-1].Last {
		return c.scanner.damage(true, "the segment ends at block %d, short of what its name says", c.last.Block)
	}
	return nil
}

func (c *Cursor) missing(head *Position) error {
	if c.scanner == nil {
		return record.Damagedf("the trail's segments are missing; it should reach serial %d", head.Serial)
	}
	return c.scanner.damage(false, "the trail stops at serial %d, block %d, but should reach serial %d, block %d: a segment is cut short or missing",
		c.last.Serial, c.last.Block, head.Serial, head.Block)
}

func (c *Cursor) check(h *Header) error {
	database, head := c.trail.Database, c.trail.Head
	if database == (ID{}) {
		database = c.last.Database
	}
	switch {
	case database != (ID{}) && h.Database != database:
		return c.scanner.damage(false, "it belongs to database %s, not %s", h.Database, database)
	case c.scanner.start == 0 && c.opened != 0 && h.Block != c.opened:
		return c.scanner.damage(false, "it starts with block %d, not the block in its name", h.Block)
	case head != nil && h.Block == head.Block && h.Hash != head.Hash:
		return c.scanner.damage(false, "block %d is not the one that was written there: the hash chain is broken", h.Block)
	case c.last.Block == 0:
		return nil
	case h.Block != c.last.Block+1:
		return c.scanner.damage(false, "block %d follows block %d: the trail between serials %d and %d is missing or out of order",
			h.Block, c.last.Block, c.last.Serial, h.PrevSerial)
	case h.PrevHash != c.last.Hash || h.PrevSerial != c.last.Serial:
		return c.scanner.damage(false, "block %d does not follow from the one before it: the hash chain is broken", h.Block)
	}
	return nil
}

// Bytes returns the current block as it is stored, once its hash is proved.
func (c *Cursor) Bytes() ([]byte, error) { return c.scanner.Bytes() }

// Records returns the current block's records, to be cut with [record.Split].
func (c *Cursor) Records() ([]byte, error) { return c.scanner.Records() }

// Where returns the current block's segment, and its offset there.
func (c *Cursor) Where() (segment string, offset int64) { return c.scanner.name, c.scanner.start }

// Extend lets a cursor that reached the head go on in a later view of the same trail.
func (c *Cursor) Extend(t *Trail) {
	c.trail = t
	c.next = sort.Search(len(t.Segments), func(i int) bool {
		if s := t.Segments[i]; s.Last != 0 {
			return s.Last > c.last.Block
		}
		return t.Segments[i].First > c.opened
	})
	if c.next < len(t.Segments) && t.Segments[c.next].Last != 0 {
		c.Close()
	}
}

// Stop ends a walk without an error, when the function given to Each, Chunks or Read returns it.
var Stop = errors.New("stop") //nolint:staticcheck,errname,revive // a signal like fs.SkipAll, not a failure

// Each calls visit for each remaining block, then closes the cursor.
func (c *Cursor) Each(visit func(*Cursor, *Header) error) error {
	defer c.Close()
	for {
		h, err := c.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped one is a failed transfer
			return nil
		}
		if err == nil {
			err = visit(c, h)
		}
		if errors.Is(err, Stop) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// Prove checks the hash of each remaining block, without decompressing it, then closes the cursor.
func (c *Cursor) Prove() error {
	return c.Each(func(c *Cursor, _ *Header) error {
		_, err := c.Bytes()
		return err
	})
}

// Close releases the open segment.
func (c *Cursor) Close() {
	if c.file != nil {
		_ = c.file.Close() // it was only read
	}
	c.file, c.scanner = nil, nil
}
