// Package trail reads and writes the audit trail: a SHA-256 chain of blocks,
// each a zstd frame of records behind a skippable frame that describes it.
//
// A segment is any run of whole blocks, so segments are joined by
// concatenation. docs/formats/trail.md specifies the format.
package trail

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"afterlook/formats/record"
)

// Version is the trail format that this package writes.
const Version = 1

// HeaderSize is the length of the frame before each block's payload.
const HeaderSize = 140

const (
	hashedSize = 104                        // the header's bytes that its hash covers
	blockSize  = 1 << 20                    // a block is closed once it holds this much
	maxRecords = blockSize + record.MaxSize // so it is at most this much
	maxPayload = maxRecords + maxRecords/64
)

// Magic opens every block: zstd's skippable-frame number, the frame's length, and a signature.
const Magic = "\x5a\x2a\x4d\x18\x84\x00\x00\x00AFTL"

// ID identifies a database, and so a history.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText spells the ID in hexadecimal.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText is the inverse of MarshalText.
func (id *ID) UnmarshalText(text []byte) error { return unhex(id[:], text) }

// Hash is a link of the chain. It vouches for its block and all before it.
type Hash [sha256.Size]byte

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText spells the hash in hexadecimal.
func (h Hash) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText is the inverse of MarshalText.
func (h *Hash) UnmarshalText(text []byte) error { return unhex(h[:], text) }

func unhex(dst, text []byte) error {
	if len(text) != 2*len(dst) {
		return fmt.Errorf("%q is not %d hexadecimal digits", text, 2*len(dst))
	}
	_, err := hex.Decode(dst, text)
	return err
}

// Position is the state of a trail after a block. The zero Position is an empty trail.
type Position struct {
	Block  uint64    `json:"block"`  // counted from 1
	Serial uint64    `json:"serial"` // the last transaction that is complete
	Time   time.Time `json:"time"`   // of the last record that has one
	Hash   Hash      `json:"hash"`
}

// Flags say what a block holds without decompressing it.
type Flags uint16

// The flags of a block.
const (
	StartsInside Flags = 1 << iota // it goes on with a transaction that an earlier block began
	EndsInside                     // its last transaction goes on in the next block
	HasEvents                      // it holds a mark, run or note, or a begin with restart or undoes
	HasState                       // it holds a state record, and nothing else
)

// Header describes a block.
type Header struct {
	Position
	Database   ID
	Flags      Flags
	PrevSerial uint64 // the last transaction that was complete before it
	PrevHash   Hash
	Payload    int // compressed bytes
	Records    int // bytes once decompressed
}

// start is the serial after which each transaction in the block has its begin there.
func (h *Header) start() uint64 {
	if h.Flags&StartsInside != 0 {
		return h.PrevSerial + 1
	}
	return h.PrevSerial
}

// end is the last transaction that the block holds a part of, or that came before it.
func (h *Header) end() uint64 {
	if h.Flags&EndsInside != 0 {
		return h.Serial + 1
	}
	return h.Serial
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// put writes the header's hashed part into b.
func (h *Header) put(b []byte) {
	le := binary.LittleEndian
	copy(b, Magic)
	le.PutUint16(b[12:], Version)
	le.PutUint16(b[14:], uint16(h.Flags))
	copy(b[16:], h.Database[:])
	le.PutUint64(b[32:], h.Block)
	le.PutUint64(b[40:], h.PrevSerial)
	le.PutUint64(b[48:], h.Serial)
	le.PutUint64(b[56:], uint64(h.Time.UnixMilli()))
	le.PutUint32(b[64:], uint32(h.Payload))
	le.PutUint32(b[68:], uint32(h.Records))
	copy(b[72:], h.PrevHash[:])
}

// seal fills in the header at the start of block, whose payload is in place.
func (h *Header) seal(block []byte) {
	h.put(block)
	h.sealWith(block, hashOf(block))
}

// sealWith completes a header whose hashed part is in place.
func (h *Header) sealWith(block []byte, sum Hash) {
	h.Hash = sum
	copy(block[hashedSize:], h.Hash[:])
	binary.LittleEndian.PutUint32(block[HeaderSize-4:], crc32.Checksum(block[:HeaderSize-4], castagnoli))
}

func hashOf(block []byte) (sum Hash) {
	h := sha256.New()
	h.Write(block[:hashedSize])
	h.Write(block[HeaderSize:])
	h.Sum(sum[:0])
	return sum
}

var errHeader = errors.New("a block's header is damaged")

func parseHeader(b []byte) (Header, error) {
	le := binary.LittleEndian
	if !bytes.HasPrefix(b, []byte(Magic)) || le.Uint32(b[HeaderSize-4:]) != crc32.Checksum(b[:HeaderSize-4], castagnoli) {
		return Header{}, errHeader
	}
	if v := le.Uint16(b[12:]); v != Version {
		return Header{}, record.Unsupportedf("the trail has format version %d", v)
	}
	h := Header{
		Position: Position{
			Block:  le.Uint64(b[32:]),
			Serial: le.Uint64(b[48:]),
			Time:   time.UnixMilli(int64(le.Uint64(b[56:]))).UTC(),
			Hash:   Hash(b[hashedSize:]),
		},
		Database:   ID(b[16:]),
		Flags:      Flags(le.Uint16(b[14:])),
		PrevSerial: le.Uint64(b[40:]),
		PrevHash:   Hash(b[72:]),
		Payload:    int(le.Uint32(b[64:])),
		Records:    int(le.Uint32(b[68:])),
	}
	if h.Block == 0 || h.Serial < h.PrevSerial || h.Payload > maxPayload || h.Records > maxRecords {
		return Header{}, errHeader
	}
	return h, nil
}
