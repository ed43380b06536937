package wal

import (
	"bytes"
	"encoding/binary"
)

// IndexSize is the length of the header of a wal-index, the -shm file.
const IndexSize = 136

// copySize is the length of the part that the header holds twice.
const copySize = 48

// The bytes of the wal-index on which SQLite takes its locks.
const (
	WriteLock      = 120
	CheckpointLock = 121
	ReadLock       = 123 // the first of Readers
	OpenLock       = 128 // shared by every connection
)

// Readers is the number of read locks, each with its mark.
const Readers = 5

// Where the wal-index keeps the numbers that checkpoints and readers change, each in four bytes of the machine's order.
const (
	BackfilledAt = 96
	MarksAt      = 100
	AttemptedAt  = 128
)

// UnusedMark is the mark of a read lock that holds no checkpoint back.
const UnusedMark = 0xffffffff

// EmptyIndex returns the header that SQLite gives the wal-index of a log without frames.
func EmptyIndex() []byte {
	ne, b := binary.NativeEndian, make([]byte, IndexSize)
	ne.PutUint32(b, version)
	b[12] = 1 // initialised
	sum := Checksum{}.Add(b[:40], ne)
	ne.PutUint32(b[40:], sum[0])
	ne.PutUint32(b[44:], sum[1])
	copy(b[copySize:], b[:copySize])
	for slot := 1; slot < Readers; slot++ {
		ne.PutUint32(b[MarksAt+4*slot:], UnusedMark)
	}
	return b
}

// Index is the header of a wal-index: what the connections to a database agree about its log.
type Index struct {
	PageSize int
	Frames   uint32   // up to the last commit; SQLite's mxFrame
	Checksum Checksum // of that frame
	Salt     Salt

	Backfilled uint32 // frames that checkpoints have copied into the database
	Attempted  uint32 // frames that a checkpoint has set out to copy
	Marks      [Readers]uint32
}

// ParseIndex decodes the header. It reports false for one that is being written, or that awaits recovery.
func ParseIndex(b []byte) (Index, bool) {
	ne := binary.NativeEndian
	if len(b) < IndexSize || !bytes.Equal(b[:copySize], b[copySize:2*copySize]) || ne.Uint32(b) != version ||
		b[12] == 0 || (Checksum{}).Add(b[:40], ne) != checksumAt(b[40:], ne) {
		return Index{}, false
	}
	size := int(ne.Uint16(b[14:]))
	x := Index{PageSize: size&0xfe00 + size&1<<16, Frames: ne.Uint32(b[16:]), Checksum: checksumAt(b[24:], ne),
		Salt: Salt(b[32:]), Backfilled: ne.Uint32(b[BackfilledAt:]), Attempted: ne.Uint32(b[AttemptedAt:])}
	for i := range x.Marks {
		x.Marks[i] = ne.Uint32(b[MarksAt+4*i:])
	}
	return x, x.Frames == 0 || validPageSize(x.PageSize)
}
