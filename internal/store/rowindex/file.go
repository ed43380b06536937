// Package rowindex finds row changes in a trail without reading all of it.
//
// Beside each segment of a local trail it keeps a file that says, for each run of
// blocks, which tables it has rows of, with a Bloom filter of their keys. The files are
// only a cache. A search writes them when it has much to read, proves each against the
// segment's hash chain before it believes it, and does without any that is missing or damaged.
package rowindex

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/vmihailenco/msgpack/v5"

	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/store"
)

// magic opens an index file. A change to chunk, or to how keys are hashed, needs another.
const magic = "afterlook row index 1\n"

const maxChunk = 64 << 20

// place is a point between two blocks of a segment. The zero place is its start.
type place struct {
	_msgpack struct{} `msgpack:",as_array"` //nolint:unused // it sets the encoding

	Offset int64
	// The block before it: where that starts, its number, its last whole transaction and its hash.
	LastStart     int64
	Block, Serial uint64
	Hash          trail.Hash
	// Begin is the begin record of the transaction that goes on across it, if one does.
	Begin []byte
}

// chunk describes the blocks from the end of the chunk before it.
type chunk struct {
	_msgpack struct{} `msgpack:",as_array"` //nolint:unused // it sets the encoding

	End    place
	Tables []table
	Keys   bloom
}

type table struct {
	_msgpack struct{} `msgpack:",as_array"` //nolint:unused // it sets the encoding

	Area, Name string
	Gap        bool // some of its rows could not be derived
}

func dir(db *store.DB) string { return db.Path("index") }

func pathOf(db *store.DB, s trail.Segment) string {
	return filepath.Join(dir(db), filepath.Base(s.Name)+".index")
}

// readChunks visits the chunks of an index file as far as they are sound, and returns the length of that part.
func readChunks(in io.Reader, visit func(*chunk) bool) (length int64) {
	r := bufio.NewReaderSize(in, 64<<10)
	if start, _ := r.Peek(len(magic)); string(start) != magic {
		return 0
	}
	_, _ = r.Discard(len(magic)) // Peek has them
	var frame [8]byte
	var body bytes.Buffer
	for length = int64(len(magic)); ; length += int64(len(frame) + body.Len()) {
		if _, err := io.ReadFull(r, frame[:]); err != nil {
			return length
		}
		body.Reset()
		size := binary.LittleEndian.Uint32(frame[:])
		if _, err := io.CopyN(&body, r, int64(min(size, maxChunk))); err != nil {
			return length
		}
		var c chunk
		if crc32.ChecksumIEEE(body.Bytes()) != binary.LittleEndian.Uint32(frame[4:]) || msgpack.Unmarshal(body.Bytes(), &c) != nil || !visit(&c) {
			return length
		}
	}
}

func writeChunk(out io.Writer, c *chunk) error {
	body, err := msgpack.Marshal(c)
	if err != nil {
		return err
	}
	frame := binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(nil, uint32(len(body))), crc32.ChecksumIEEE(body))
	_, err = out.Write(append(frame, body...))
	return err
}

// holds reports whether a segment has the block before a place. By the hash chain, it then has all before that too.
func holds(s trail.Segment, p *place) bool {
	f, err := os.Open(s.Name)
	if err != nil {
		return false
	}
	defer f.Close()
	h, err := trail.NewScanner(s.Name, io.NewSectionReader(f, p.LastStart, trail.HeaderSize)).Next()
	return err == nil && h.Hash == p.Hash
}

// Prune removes the index of each segment that the database no longer has.
func Prune(db *store.DB) error {
	entries, err := os.ReadDir(dir(db))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	segments, err := trail.ListDir(db.TrailDir())
	if err != nil {
		return err
	}
	kept := map[string]bool{}
	for _, s := range segments {
		kept[pathOf(db, s)] = true
	}
	for _, entry := range entries {
		if path := filepath.Join(dir(db), entry.Name()); !kept[path] {
			err = errors.Join(err, disk.Remove(path))
		}
	}
	return errors.Join(err, disk.SyncDir(dir(db)))
}
