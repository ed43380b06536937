package trail

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	"afterlook/formats/record"
)

// Damage says where a trail stops making sense. It matches [record.ErrDamaged].
type Damage struct {
	Segment string
	Offset  int64
	Torn    bool // the trail just stops, as it does after a crash in mid-write
	Reason  string
}

func (d *Damage) Error() string {
	return fmt.Sprintf("%s: at byte %d: %s", d.Segment, d.Offset, d.Reason)
}

func (d *Damage) Unwrap() error { return record.ErrDamaged }

var decompressor = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(2*maxRecords))
})

// Scanner reads the blocks of one segment, each for itself. It never reads
// ahead, so it can go on after io.EOF once the segment has grown.
type Scanner struct {
	name    string
	in      io.Reader
	whole   bool   // more is known to follow, so stopping short is not a torn tail
	pushed  []byte // read, and given back by Resync
	header  Header
	start   int64 // of the current block
	offset  int64 // of the next byte to read
	unread  int   // bytes of the current payload
	block   []byte
	records []byte
}

// NewScanner returns a Scanner for a segment that messages will call name.
func NewScanner(name string, in io.Reader) *Scanner { return &Scanner{name: name, in: in} }

func (s *Scanner) damage(torn bool, format string, args ...any) error {
	return &Damage{Segment: s.name, Offset: s.start, Torn: torn && !s.whole, Reason: fmt.Sprintf(format, args...)}
}

// read adds n bytes to the block, allocating only as they arrive.
func (s *Scanner) read(n int) error {
	for want := len(s.block) + n; len(s.block) < want; {
		s.block = slices.Grow(s.block, min(want-len(s.block), max(len(s.block), blockSize)))
		space := s.block[len(s.block):min(want, cap(s.block))]
		got := copy(space, s.pushed)
		s.pushed = s.pushed[got:]
		more, err := io.ReadFull(s.in, space[got:])
		s.block, s.offset = s.block[:len(s.block)+got+more], s.offset+int64(got+more)
		if err == io.EOF || err == io.ErrUnexpectedEOF { //nolint:errorlint // a wrapped one is a failed transfer, not the end
			return io.EOF
		} else if err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}

// skip passes over the payload. It reads the last byte, to learn that it is there.
func (s *Scanner) skip() error {
	if seeker, ok := s.in.(io.Seeker); ok && s.unread > 1 && len(s.pushed) == 0 {
		if _, err := seeker.Seek(int64(s.unread-1), io.SeekCurrent); err == nil {
			s.offset, s.unread = s.offset+int64(s.unread-1), 1
		}
	}
	return s.readPayload()
}

func (s *Scanner) readPayload() error {
	err := s.read(s.unread)
	s.unread = 0
	if err == io.EOF { //nolint:errorlint // read returns it bare
		return s.damage(true, "the segment ends inside block %d", s.header.Block)
	}
	return err
}

// Next reads the next block's header, or returns io.EOF. The header is valid until the next call.
func (s *Scanner) Next() (*Header, error) {
	if err := s.skip(); err != nil {
		return nil, err
	}
	s.block, s.start = s.block[:0], s.offset
	err := s.read(HeaderSize)
	if err == io.EOF && len(s.block) > 0 { //nolint:errorlint // read returns it bare
		return nil, s.damage(true, "the segment ends inside a block's header")
	} else if err != nil {
		return nil, err
	}
	if s.header, err = parseHeader(s.block); errors.Is(err, errHeader) {
		return nil, s.damage(false, "%v", err)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", s.name, err)
	}
	s.unread = s.header.Payload
	return &s.header, nil
}

// Bytes returns the current block as it is stored, once its hash is proved. It is valid until Next.
func (s *Scanner) Bytes() ([]byte, error) {
	if err := s.readPayload(); err != nil {
		return nil, err
	}
	if err := s.header.prove(s.block); err != nil {
		return nil, s.damage(false, "%v", err)
	}
	return s.block, nil
}

// Records returns the current block's records, to be cut with [record.Split]. They are valid until the next call.
func (s *Scanner) Records() ([]byte, error) {
	block, err := s.Bytes()
	if err != nil {
		return nil, err
	}
	if s.records, err = s.header.expand(block, s.records[:0]); err != nil {
		return nil, s.damage(false, "%v", err)
	}
	return s.records, nil
}

func (h *Header) prove(block []byte) error {
	if len(block) < HeaderSize || hashOf(block) != h.Hash {
		return fmt.Errorf("block %d does not match its checksum", h.Block)
	}
	return nil
}

// expand adds a block's records to the end of dst.
func (h *Header) expand(block, dst []byte) ([]byte, error) {
	dec, err := decompressor()
	if err != nil {
		return dst, err
	}
	const slack = 64 // lets the decoder use its fast copies
	dst = slices.Grow(dst, h.Records+slack)
	records, err := dec.DecodeAll(block[HeaderSize:], dst[len(dst):])
	if err != nil || len(records) != h.Records {
		return dst, fmt.Errorf("block %d does not decompress", h.Block)
	}
	return dst[:len(dst)+len(records)], nil // the decoder may not outgrow the buffer that it is given
}

// Resync moves to the next thing that looks like a block, after Next, Bytes or Records reported damage.
func (s *Scanner) Resync() error {
	s.unread = 0
	for from := min(1, len(s.block)); ; from = 0 {
		if at := bytes.Index(s.block[from:], []byte(Magic)); at >= 0 {
			rest := s.block[from+at:]
			s.pushed, s.offset = slices.Concat(rest, s.pushed), s.offset-int64(len(rest))
			s.block = s.block[:0]
			return nil
		}
		kept := copy(s.block, s.block[max(from, len(s.block)-len(Magic)+1):])
		s.block = s.block[:kept]
		if err := s.read(64 << 10); err != nil && (err != io.EOF || len(s.block) == kept) { //nolint:errorlint // read returns it bare
			s.block = s.block[:0]
			return err
		}
	}
}
