package walwrite

import (
	"encoding/binary"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"

	"afterlook/formats/wal"
)

// The wal-index is a row of blocks. Each has the page numbers of some frames, and then a hash table of
// those pages, whose entries count its frames from 1. The header takes the room of the first few frames.
const (
	blockSize    = 32 << 10
	blockFrames  = 4096
	hashSlots    = 2 * blockFrames
	hashFactor   = 383
	headerFrames = wal.IndexSize / 4
	copySize     = 48 // of the header's part that it holds twice
)

// index is a wal-index, mapped as SQLite maps it, so that each store is one that readers see whole.
type index struct {
	wal.Index
	file   *os.File
	memory []byte
}

func openIndex(path string) (*index, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	x := &index{file: f}
	var header [wal.IndexSize]byte
	_, _ = f.ReadAt(header[:], 0) // a short one does not parse
	sound := false
	if x.Index, sound = wal.ParseIndex(header[:]); !sound {
		return x, fmt.Errorf("%s has no sound header", path)
	}
	return x, x.reserve(x.Frames)
}

// place returns where the block for a frame starts, and the frame's number within that block.
func place(frame uint32) (block int, entry uint16) {
	n := (frame + headerFrames - 1) / blockFrames
	if n == 0 {
		return 0, uint16(frame)
	}
	return int(n) * blockSize, uint16(frame + headerFrames - n*blockFrames)
}

// reserve maps enough for so many frames. It writes the new blocks, since a store to a hole would crash on a full disk.
func (x *index) reserve(frames uint32) error {
	block, _ := place(frames)
	info, err := x.file.Stat()
	if err != nil {
		return err
	}
	if lack := int64(block+blockSize) - info.Size(); lack > 0 {
		if _, err := x.file.WriteAt(make([]byte, lack), info.Size()); err != nil {
			return err
		}
	}
	x.unmap()
	x.memory, err = syscall.Mmap(int(x.file.Fd()), 0, block+blockSize, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	return err
}

func (x *index) unmap() {
	if x.memory != nil {
		_ = syscall.Munmap(x.memory) // it fails only for memory that is not mapped
	}
	x.memory = nil
}

func (x *index) close() {
	if x != nil {
		x.unmap()
		_ = x.file.Close() // it is never synced
	}
}

func (x *index) word(at int) *uint32 { return (*uint32)(unsafe.Pointer(&x.memory[at])) }

// tables returns a block's page numbers, by entry less one, and its hash table.
func (x *index) tables(block int) (pages []uint32, hash []uint16) {
	pages = unsafe.Slice(x.word(block), blockFrames)
	if block == 0 {
		pages = pages[headerFrames:]
	}
	return pages, unsafe.Slice((*uint16)(unsafe.Pointer(x.word(block+4*blockFrames))), hashSlots)
}

func (x *index) page(frame uint32) uint32 {
	block, entry := place(frame)
	pages, _ := x.tables(block)
	return pages[entry-1]
}

// pages is the database's size at the last commit.
func (x *index) pages() uint32 { return *x.word(20) }

// publish adds frames that are in the log, and then makes them a commit.
func (x *index) publish(numbers []uint32, total uint32, log wal.Header, sum wal.Checksum) {
	for i, page := range numbers {
		block, entry := place(x.Frames + 1 + uint32(i))
		pages, hash := x.tables(block)
		if i == 0 || entry == 1 { // an earlier pass over the log, or a writer that gave up, has left entries from here on
			for slot := range hash {
				if hash[slot] >= entry {
					hash[slot] = 0
				}
			}
			clear(pages[entry-1:])
		}
		slot := page * hashFactor % hashSlots
		for hash[slot] != 0 {
			slot = (slot + 1) % hashSlots
		}
		atomic.StoreUint32(&pages[entry-1], page)
		hash[slot] = entry
	}
	ne, header := binary.NativeEndian, [copySize]byte(x.memory)
	ne.PutUint32(header[8:], ne.Uint32(header[8:])+1) // counts the commits
	header[13] = 0
	if log.Order == binary.BigEndian {
		header[13] = 1
	}
	ne.PutUint16(header[14:], uint16(log.PageSize&0xff00|log.PageSize>>16))
	ne.PutUint32(header[16:], x.Frames+uint32(len(numbers)))
	ne.PutUint32(header[20:], total)
	ne.PutUint32(header[24:], sum[0])
	ne.PutUint32(header[28:], sum[1])
	copy(header[32:], log.Salt[:])
	own := wal.Checksum{}.Add(header[:40], ne)
	ne.PutUint32(header[40:], own[0])
	ne.PutUint32(header[44:], own[1])
	for _, start := range []int{copySize, 0} { // readers compare the copies in the other order
		for at := 0; at < copySize; at += 4 {
			atomic.StoreUint32(x.word(start+at), ne.Uint32(header[at:]))
		}
	}
}
