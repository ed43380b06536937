// Package journal reads a database's rollback journal, as https://sqlite.org/fileformat2.html describes it, and never writes to either.
//
// A journal holds the old contents of the pages that a transaction changes. So that of an unfinished
// transaction gives the last committed state, and that of a finished one says where to look for its changes.
package journal

import (
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"syscall"

	"afterlook/internal/base/overlay"
)

const (
	magic      = "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"
	headerSize = 28
	// uncounted stands for the number of records where the writer does not sync: they go on to the end of the file.
	uncounted = math.MaxUint32
)

var be = binary.BigEndian

// header opens a run of records. A transaction that outgrows its cache writes several runs.
type header struct {
	records  uint32
	nonce    uint32 // from which the checksum of each of them starts
	pages    uint32 // the database's length before the transaction
	sector   int64  // each header has one to itself
	pageSize int64
}

type rawHeader [headerSize]byte

func readHeader(f io.ReaderAt, off int64) (raw rawHeader) {
	if _, err := f.ReadAt(raw[:], off); err != nil {
		return rawHeader{}
	}
	return raw
}

// parse reports false unless the header is complete. SQLite completes it before it changes the database.
func (b rawHeader) parse() (header, bool) {
	h := header{be.Uint32(b[8:]), be.Uint32(b[12:]), be.Uint32(b[16:]), int64(be.Uint32(b[20:])), int64(be.Uint32(b[24:]))}
	powerOfTwo := func(n, least int64) bool { return n >= least && n <= 65536 && n&(n-1) == 0 }
	return h, string(b[:len(magic)]) == magic && powerOfTwo(h.sector, 32) && powerOfTwo(h.pageSize, 512)
}

// pageRecord is a page's number, its old contents and a checksum.
type pageRecord []byte

func (r pageRecord) page() uint32 { return be.Uint32(r) }
func (r pageRecord) data() []byte { return r[4 : len(r)-4] }

// nonce is the one for which the record's checksum is right.
func (r pageRecord) nonce() uint32 {
	data, nonce := r.data(), be.Uint32(r[len(r)-4:])
	for at := len(data) - 200; at > 0; at -= 200 {
		nonce -= uint32(data[at])
	}
	return nonce
}

// walk visits the records that a rollback would play, and returns the offset after the last.
// Unless whole, a header promised more records than follow it.
func walk(f io.ReaderAt, first header, visit func(pageRecord) error) (end int64, whole bool, err error) {
	r, lockPage := make(pageRecord, first.pageSize+8), uint32(1<<30/first.pageSize)+1
	end = first.sector
	for h := first; ; {
		for range h.records {
			if _, err := f.ReadAt(r, end); err != nil && !errors.Is(err, io.EOF) {
				return end, false, err
			} else if err != nil || r.page() == 0 || r.page() == lockPage || r.nonce() != h.nonce {
				if h.records == uncounted {
					break
				}
				return end, false, nil
			}
			if err := visit(r); err != nil {
				return end, false, err
			}
			end += int64(len(r))
		}
		next := (end + first.sector - 1) / first.sector * first.sector
		var ok bool
		if h, ok = readHeader(f, next).parse(); !ok {
			return end, true, nil
		}
		end = next + first.sector
	}
}

// Exists reports whether the database at path has a journal, finished or not.
func Exists(path string) bool {
	_, err := os.Stat(path + "-journal")
	return err == nil
}

// open opens the journal of the database at path. It is nil if there is none.
func open(path string) (*os.File, error) {
	f, err := os.OpenFile(path+"-journal", os.O_RDONLY|syscall.O_NONBLOCK, 0) // it could be anything, even a pipe
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENAMETOOLONG) {
		return nil, nil
	}
	return f, err
}

// Hot reports whether the database at path may hold part of a transaction that has not committed. Doubt counts as yes.
func Hot(path string) bool {
	f, err := open(path)
	if f == nil {
		return err != nil
	}
	defer f.Close()
	_, hot := readHeader(f, 0).parse()
	return hot
}

// Finished reports whether the database at path has a journal that was emptied or wiped at the end of its transaction.
func Finished(path string) bool {
	f, _ := open(path)
	if f == nil {
		return false
	}
	defer f.Close()
	return readHeader(f, 0) == rawHeader{}
}

// ErrEnded says that a transaction ended while its journal was being read.
var ErrEnded = errors.New("the journal changed while it was read")

// ReadPast takes an unfinished transaction out of dst, which holds the database at path, and reports whether there was one.
// The caller must see to it that the database does not change meanwhile.
func ReadPast(path string, dst overlay.Target) (hot bool, err error) {
	f, err := open(path)
	if f == nil {
		return false, err
	}
	defer f.Close()
	raw := readHeader(f, 0)
	h, hot := raw.parse()
	if !hot || committedElsewhere(f) {
		return false, nil
	}
	_, _, err = walk(f, h, func(r pageRecord) (err error) {
		if r.page() <= h.pages {
			_, err = dst.WriteAt(r.data(), int64(r.page()-1)*h.pageSize)
		}
		return err
	})
	if err == nil && readHeader(f, 0) != raw {
		err = ErrEnded
	}
	if err != nil {
		return true, err
	}
	return true, dst.Truncate(int64(h.pages) * h.pageSize)
}

// committedElsewhere reports whether the transaction spans several databases, and has committed by removing their super-journal.
func committedElsewhere(f *os.File) bool {
	const trailer, maxName = 16, 4096 // after the name: its length, its checksum, and the magic
	info, err := f.Stat()
	if err != nil {
		return false
	}
	var b [trailer]byte
	if _, err := f.ReadAt(b[:], info.Size()-trailer); err != nil || string(b[8:]) != magic || be.Uint32(b[:]) > maxName {
		return false
	}
	name := make([]byte, be.Uint32(b[:]))
	if _, err := f.ReadAt(name, info.Size()-trailer-int64(len(name))); err != nil || len(name) == 0 {
		return false
	}
	_, err = os.Stat(string(name))
	return errors.Is(err, fs.ErrNotExist)
}
