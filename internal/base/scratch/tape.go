package scratch

import (
	"encoding/binary"
	"io"

	"afterlook/formats/record"
)

// A frame is a length, a tag, the record, and the length again.
const (
	lengthSize = 4
	tagSize    = 8
	overhead   = 2*lengthSize + tagSize
	windowSize = 256 << 10
)

// Tape is an append-only list of records, each with a number of the caller's choosing. Its zero value is empty.
type Tape struct {
	data Spool
	enc  record.Encoder

	window []byte // the bytes from start on that were read last
	start  int64
}

// NewTape returns a tape that spills into scratchDir, where the zero Tape uses the system's scratch directory.
func NewTape(scratchDir string) *Tape { return &Tape{data: Spool{Dir: scratchDir}} }

// Append adds an encoded record.
func (t *Tape) Append(tag uint64, raw record.Raw) error {
	var head [lengthSize + tagSize]byte
	binary.LittleEndian.PutUint32(head[:], uint32(len(raw)))
	binary.LittleEndian.PutUint64(head[lengthSize:], tag)
	for _, part := range [][]byte{head[:], raw, head[:lengthSize]} {
		if _, err := t.data.Write(part); err != nil {
			return err
		}
	}
	return nil
}

// Add encodes a record and appends it.
func (t *Tape) Add(tag uint64, rec *record.Record) error {
	raw, err := t.enc.Encode(rec)
	if err != nil {
		return err
	}
	return t.Append(tag, raw)
}

// End is the offset at which the next record will start.
func (t *Tape) End() int64 { return t.data.Size() }

// Reset empties the tape and frees its scratch space.
func (t *Tape) Reset() {
	t.data.Reset()
	t.window = t.window[:0]
}

// Scan visits the records between two offsets. Each is valid until the tape is next read.
func (t *Tape) Scan(from, to int64, backward bool, visit func(tag uint64, raw record.Raw) error) error {
	for from < to {
		at := from
		if backward {
			at = to - lengthSize
		}
		length, err := t.read(at, lengthSize, backward)
		if err != nil {
			return err
		}
		size := int64(binary.LittleEndian.Uint32(length)) + overhead
		if backward {
			to -= size
			at = to
		} else {
			from += size
		}
		frame, err := t.read(at, size, backward)
		if err == nil {
			err = visit(binary.LittleEndian.Uint64(frame[lengthSize:]), frame[lengthSize+tagSize:size-lengthSize])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Each visits every record, decoded, oldest first.
func (t *Tape) Each(visit func(tag uint64, rec *record.Record) error) error {
	var rec record.Record
	return t.Scan(0, t.End(), false, func(tag uint64, raw record.Raw) error {
		if err := raw.Decode(&rec); err != nil {
			return err
		}
		return visit(tag, &rec)
	})
}

func (t *Tape) read(at, size int64, backward bool) ([]byte, error) {
	if all, inMemory := t.data.Bytes(); inMemory {
		return all[at : at+size], nil
	}
	if at < t.start || at+size > t.start+int64(len(t.window)) {
		// The window also reaches a little the other way: short stretches are read forward in an order that runs backward.
		reach, behind := max(size, windowSize), int64(windowSize/8)
		t.start = max(at-behind, 0)
		if backward {
			t.start = max(at+size-reach, 0)
		}
		n := min(reach+behind, t.End()-t.start)
		if int64(cap(t.window)) < n {
			t.window = make([]byte, n)
		}
		t.window = t.window[:n]
		if _, err := io.ReadFull(io.NewSectionReader(&t.data, t.start, n), t.window); err != nil {
			t.window = t.window[:0]
			return nil, err
		}
	}
	return t.window[at-t.start:][:size], nil
}
