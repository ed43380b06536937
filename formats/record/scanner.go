package record

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const bufferSize = 256 << 10

// Scanner cuts MessagePack or JSON input into records, whatever their order.
// Most programs want a [Reader], which also checks that the stream is whole.
type Scanner struct {
	in       io.Reader
	buf      []byte // buf[pos:] is unread
	pos      int
	sizer    sizer // how far into the unread record it has looked
	err      error
	started  bool
	json     bool
	line     int
	blank    int // bytes of white space since the last record
	recorded int64
	enc      Encoder
	spill    spill // the start of the unread record, if that is very long

	// idle, if set, is called before each read that might block. A filter flushes its output there.
	idle func() error
}

// NewScanner returns a Scanner that reads in.
func NewScanner(in io.Reader) *Scanner { return &Scanner{in: in, line: 1} }

// Next returns the next record, or io.EOF between records.
func (s *Scanner) Next() (Raw, error) {
	if !s.started {
		s.start()
	}
	defer s.spill.close()
	for {
		n, err := s.measure()
		if err != nil {
			return nil, s.locate(err)
		}
		unread := s.buf[s.pos:]
		switch {
		case s.spill.size+n > MaxSize:
			return nil, s.locate(errTooLarge)
		case n <= len(unread):
			return s.take(unread[:n])
		case s.err == nil:
			s.fill(n)
		case !errors.Is(s.err, io.EOF) || len(unread) == 0:
			return nil, s.err
		default:
			return nil, s.locate(errShort)
		}
	}
}

// start tells JSON from MessagePack, whose records begin with a byte that no text does.
func (s *Scanner) start() {
	s.started = true
	in := bufio.NewReaderSize(s.in, 16)
	first, err := in.Peek(1)
	s.in, s.err = in, err
	if f, _, size := head(first); len(first) == 0 || f == famMap || size == 0 && first[0] >= 0xde {
		return
	}
	s.json = true
	var fallback transform.Transformer = transform.Nop
	if two, _ := in.Peek(2); len(two) == 2 && two[1] == 0 {
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(two) == 2 && two[0] == 0 {
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	} else if first[0] < 0xef {
		return
	}
	s.in = transform.NewReader(in, unicode.BOMOverride(fallback))
}

func (s *Scanner) measure() (int, error) {
	if s.spill.size > 0 && s.json {
		return s.sizer.measureJSON(s.buf)
	} else if s.spill.size > 0 {
		return s.sizer.measure(s.buf)
	}
	if !s.json {
		if f, _, size := head(s.buf[s.pos:]); size > 0 && f != famMap {
			return 0, errNotRecord
		}
		return s.sizer.measure(s.buf[s.pos:])
	}
	const endOfFile = 0x1a // left by some Windows tools
	for ; s.pos < len(s.buf); s.pos++ {
		switch s.buf[s.pos] {
		case '\n':
			s.line++
		case ' ', '\t', '\r', endOfFile:
		case '{':
			s.blank = 0
			return s.sizer.measureJSON(s.buf[s.pos:])
		case '[':
			return 0, Damagedf("records come one JSON object a line, not in an array; convert it with jq -c '.[]'")
		default:
			return 0, notAStream(s.buf[s.pos:])
		}
		if s.blank++; s.blank > maxBlank {
			return 0, errEndlessBlank
		}
	}
	return 1, nil
}

// notAStream quotes what stands where a record should, if it is text.
func notAStream(start []byte) error {
	const expected = "this is not a record stream: expected MessagePack, or one JSON object a line"
	line, _, _ := bytes.Cut(start[:min(len(start), 48)], []byte{'\n'})
	if bytes.IndexByte(line, 0) >= 0 || !utf8.Valid(line[:max(0, len(line)-utf8.UTFMax)]) {
		return Damagedf(expected + "; unpack a compressed or encrypted stream first, and read a segment with auditcat FILE or a dump with dumpr --records FILE")
	}
	advice := "what --format text, csv or sql, --summary or --blame writes cannot be read back; leave that flag out"
	if strings.ContainsRune("#/`,", rune(start[0])) {
		advice = "remove any comments, fences and commas between the records"
	}
	return Damagedf(expected+", but it is text that starts %q; %s", line, advice)
}

func (s *Scanner) take(b []byte) (Raw, error) {
	s.pos += len(b)
	s.sizer.pos, s.sizer.depth, s.sizer.quoted = 0, 0, false
	b, err := s.spill.join(b)
	if err != nil {
		return nil, s.locate(err)
	}
	raw := Raw(b)
	if s.json {
		if raw, err = s.enc.fromJSON(b, MaxDepth); err != nil {
			return nil, s.locate(err)
		}
		s.line += bytes.Count(b, []byte{'\n'})
	}
	s.recorded++
	return raw, nil
}

// fill reads once, and so never waits for more than the producer has sent.
// The record being read has at least want bytes.
func (s *Scanner) fill(want int) {
	if s.idle != nil {
		if s.err = s.idle(); s.err != nil {
			return
		}
	}
	if s.pos > 0 {
		s.buf, s.pos = s.buf[:copy(s.buf, s.buf[s.pos:])], 0
	}
	if len(s.buf) == cap(s.buf) && len(s.buf) >= spillSize && s.spill.open() {
		measured := min(s.sizer.pos, len(s.buf)) - 1 // a sizer at 0 would start again
		if s.err = s.spill.add(s.buf[:measured]); s.err != nil {
			return
		}
		s.buf, s.sizer.pos = s.buf[:copy(s.buf, s.buf[measured:])], s.sizer.pos-measured
	}
	if len(s.buf) == cap(s.buf) {
		s.buf = append(make([]byte, 0, grown(cap(s.buf), want)), s.buf...)
	}
	var n int
	n, s.err = s.in.Read(s.buf[len(s.buf):cap(s.buf)])
	s.buf = s.buf[:len(s.buf)+n]
}

// grown returns the next size for a full buffer. It stays in proportion to the
// bytes that have arrived, so that a false length costs no memory.
func grown(size, want int) int {
	next := max(2*size, bufferSize)
	if want > next && want <= 8*size {
		next = want + bufferSize
	}
	if next >= MaxSize/2 { // two buffers of this order would be held at once
		return MaxSize + 1
	}
	return next
}

// locate says where in the input the next record starts.
func (s *Scanner) locate(err error) error {
	if s.json {
		return fmt.Errorf("line %d: %w", s.line, err)
	}
	return fmt.Errorf("record %d: %w", s.recorded+1, err)
}
