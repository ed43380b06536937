// Package wal reads SQLite's write-ahead log and the header of its wal-index,
// as https://sqlite.org/fileformat2.html and https://sqlite.org/walformat.html describe them.
package wal

import (
	"encoding/binary"

	"afterlook/formats/record"
)

// The sizes of the log's header and of the header before each page.
const (
	HeaderSize      = 32
	FrameHeaderSize = 24
)

const (
	magic   = 0x377f0682 // plus 1 when checksums read the data as big-endian
	version = 3007000
)

// Salt is in each frame, and changes whenever the log starts again from its first.
type Salt [8]byte

// Checksum is the running checksum of a log.
type Checksum [2]uint32

// Add returns the checksum after data, whose length is a multiple of 8.
func (c Checksum) Add(data []byte, order binary.ByteOrder) Checksum {
	if le := binary.LittleEndian; order == le { // the usual order, without a call for each word
		for ; len(data) >= 8; data = data[8:] {
			c[0] += le.Uint32(data) + c[1]
			c[1] += le.Uint32(data[4:]) + c[0]
		}
	}
	for ; len(data) >= 8; data = data[8:] {
		c[0] += order.Uint32(data) + c[1]
		c[1] += order.Uint32(data[4:]) + c[0]
	}
	return c
}

func checksumAt(b []byte, order binary.ByteOrder) Checksum {
	return Checksum{order.Uint32(b), order.Uint32(b[4:])}
}

// Header is the start of a log.
type Header struct {
	PageSize int
	Salt     Salt
	Checksum Checksum         // where the frames' checksums start from
	Order    binary.ByteOrder // how checksums read the data
}

// ParseHeader decodes and checks a log's header.
func ParseHeader(b []byte) (Header, error) {
	be := binary.BigEndian
	if len(b) < HeaderSize || be.Uint32(b)&^1 != magic {
		return Header{}, record.Damagedf("it does not start with a WAL header")
	}
	h := Header{PageSize: int(be.Uint32(b[8:])), Salt: Salt(b[16:]), Checksum: checksumAt(b[24:], be), Order: binary.LittleEndian}
	if be.Uint32(b)&1 != 0 {
		h.Order = be
	}
	switch {
	case Checksum{}.Add(b[:24], h.Order) != h.Checksum:
		return Header{}, record.Damagedf("the WAL header does not match its checksum")
	case be.Uint32(b[4:]) != version:
		return Header{}, record.Unsupportedf("the WAL has format version %d", be.Uint32(b[4:]))
	case !validPageSize(h.PageSize):
		return Header{}, record.Damagedf("the WAL header gives a page size of %d", h.PageSize)
	}
	return h, nil
}

func validPageSize(n int) bool { return n >= 512 && n <= 65536 && n&(n-1) == 0 }

// FrameOffset is where a frame, counted from 1, starts in the log.
func FrameOffset(frame uint32, pageSize int) int64 {
	return HeaderSize + (int64(frame)-1)*int64(FrameHeaderSize+pageSize)
}

// Frame is a frame's header and, after it, its page.
type Frame []byte

// Page is the number of the page that the frame holds.
func (f Frame) Page() uint32 { return binary.BigEndian.Uint32(f) }

// Commit is the database's size in pages if the frame ends a transaction, else 0.
func (f Frame) Commit() uint32 { return binary.BigEndian.Uint32(f[4:]) }

// Salt says which pass over the log wrote the frame.
func (f Frame) Salt() Salt { return Salt(f[8:]) }

// Checksum is the running checksum that the frame claims.
func (f Frame) Checksum() Checksum { return checksumAt(f[16:], binary.BigEndian) }

// Data is the page.
func (f Frame) Data() []byte { return f[FrameHeaderSize:] }

// Follows reports whether the frame's checksum continues from prev, that of the frame or header before it.
func (f Frame) Follows(prev Checksum, order binary.ByteOrder) bool {
	return prev.Add(f[:8], order).Add(f.Data(), order) == f.Checksum()
}
