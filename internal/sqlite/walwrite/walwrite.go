// Package walwrite commits whole pages to a live database in WAL mode, which our SQLite has no call for.
//
// It does what SQLite does at a commit, in the same order, as https://sqlite.org/walformat.html describes it:
//
//  1. The frames go after the last commit in the log, and are synced. The log is never restarted here.
//  2. Their page numbers go into the wal-index. Readers ignore entries past the header's last frame.
//  3. The header's second copy is replaced, and then its first. From then on each new reader sees the commit.
//
// The caller holds the write lock through a SQLite connection, from Open until Close. That keeps out other
// writers, a recovery and a restart of the log. Readers and checkpoints go on as beside any writer.
// The connection's cache is stale after Commit, so it is good only for closing.
package walwrite

import (
	"bufio"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"

	"afterlook/formats/wal"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/conn"
)

// Database is a database as of its last commit.
type Database struct {
	PageSize int

	file   *os.File
	log    *disk.File
	index  *index
	size   int64
	latest map[uint32]uint32 // the frame of each page that the file does not have yet
}

// Open reads the wal-index of the database at path.
func Open(path string) (_ *Database, err error) {
	d := &Database{}
	defer func() {
		if err != nil {
			d.Close()
		}
	}()
	if d.file, err = os.Open(path); err != nil {
		return nil, err
	}
	if d.log, err = disk.Open(path + "-wal"); err != nil {
		return nil, err
	}
	if d.index, err = openIndex(path + "-shm"); err != nil {
		return nil, err
	}
	d.latest = map[uint32]uint32{}
	for frame := d.index.Backfilled + 1; frame <= d.index.Frames; frame++ {
		d.latest[d.index.page(frame)] = frame
	}
	if d.index.Frames > 0 {
		d.PageSize = d.index.PageSize
		d.size = int64(d.index.pages()) * int64(d.PageSize)
		return d, nil
	}
	info, err := d.file.Stat()
	if err != nil {
		return nil, err
	}
	d.PageSize, d.size = conn.PageSize(d.file), info.Size()
	if d.PageSize == 0 {
		return nil, fmt.Errorf("%s has no database header", path)
	}
	return d, nil
}

// Close closes the files. The locks are the connection's, and stay.
func (d *Database) Close() {
	_ = d.file.Close() // it was only read
	if d.log != nil {
		_ = d.log.Close() // what counts was synced
	}
	d.index.close()
}

// Size is the database's size in bytes.
func (d *Database) Size() int64 { return d.size }

// ReadAt implements io.ReaderAt. What is in neither the log nor the file reads as zeros, as it does in SQLite.
func (d *Database) ReadAt(p []byte, off int64) (n int, err error) {
	for size := int64(d.PageSize); n < len(p); {
		at := off + int64(n)
		part := p[n:min(int64(len(p)), int64(n)+size-at%size)]
		if frame := d.latest[uint32(at/size+1)]; frame != 0 {
			_, err = d.log.ReadAt(part, wal.FrameOffset(frame, d.PageSize)+wal.FrameHeaderSize+at%size)
		} else {
			err = overlay.ReadPadded(d.file, part, at)
		}
		if err != nil {
			return n, err
		}
		n += len(part)
	}
	return n, nil
}

// Commit makes one transaction of some pages of image, counted from 1, and gives the database the image's size.
// If it fails, no reader has seen the transaction, but a recovery of the log may yet find it whole.
func (d *Database) Commit(image *io.SectionReader, pages iter.Seq[uint32]) error {
	total := uint32(image.Size() / int64(d.PageSize))
	numbers := []uint32{1} // a commit needs a frame
	for page := range pages {
		const lockByte = 1 << 30 // SQLite stores nothing in its page
		if page > 1 && page <= total && int64(page-1)*int64(d.PageSize) != lockByte {
			numbers = append(numbers, page)
		}
	}
	if err := d.index.reserve(d.index.Frames + uint32(len(numbers))); err != nil {
		return err
	}
	start, err := d.start()
	if err != nil {
		return err
	}
	sum, err := d.writeFrames(start, image, numbers, total)
	if err != nil {
		return err
	}
	if err := errors.Join(d.log.Sync(), disk.SyncDir(filepath.Dir(d.log.Name()))); err != nil {
		return err
	}
	d.index.publish(numbers, total, start, sum)
	return nil
}

// start returns the log's header with the checksum that the next frame follows. An empty log gets a new header.
func (d *Database) start() (wal.Header, error) {
	var b [wal.HeaderSize]byte
	if d.index.Frames > 0 {
		if _, err := d.log.ReadAt(b[:], 0); err != nil {
			return wal.Header{}, err
		}
		h, err := wal.ParseHeader(b[:])
		if err == nil && h.Salt != d.index.Salt {
			err = fmt.Errorf("%s is not the log that its wal-index describes", d.log.Name())
		}
		h.Checksum = d.index.Checksum
		return h, err
	}
	const littleEndianMagic, version = 0x377f0682, 3007000
	be, salt := binary.BigEndian, d.index.Salt // a restart has chosen one
	if salt == (wal.Salt{}) {
		_, _ = rand.Read(salt[:]) // it never fails
	}
	be.PutUint32(b[0:], littleEndianMagic)
	be.PutUint32(b[4:], version)
	be.PutUint32(b[8:], uint32(d.PageSize))
	copy(b[16:], salt[:])
	sum := wal.Checksum{}.Add(b[:24], binary.LittleEndian)
	be.PutUint32(b[24:], sum[0])
	be.PutUint32(b[28:], sum[1])
	if _, err := d.log.WriteAt(b[:], 0); err != nil {
		return wal.Header{}, err
	}
	// Or after a power cut the old header could revive old frames that are only partly overwritten.
	if err := d.log.Sync(); err != nil {
		return wal.Header{}, err
	}
	return wal.ParseHeader(b[:])
}

func (d *Database) writeFrames(h wal.Header, image io.ReaderAt, numbers []uint32, total uint32) (wal.Checksum, error) {
	out := bufio.NewWriterSize(io.NewOffsetWriter(&disk.Eager{File: d.log}, wal.FrameOffset(d.index.Frames+1, d.PageSize)), 1<<20)
	be, sum, frame := binary.BigEndian, h.Checksum, make(wal.Frame, wal.FrameHeaderSize+d.PageSize)
	copy(frame[8:], h.Salt[:])
	for i, page := range numbers {
		be.PutUint32(frame, page)
		if i == len(numbers)-1 {
			be.PutUint32(frame[4:], total)
		}
		if _, err := image.ReadAt(frame.Data(), int64(page-1)*int64(d.PageSize)); err != nil {
			return sum, err
		}
		sum = sum.Add(frame[:8], h.Order).Add(frame.Data(), h.Order)
		be.PutUint32(frame[16:], sum[0])
		be.PutUint32(frame[20:], sum[1])
		if _, err := out.Write(frame); err != nil {
			return sum, err
		}
	}
	return sum, out.Flush()
}
