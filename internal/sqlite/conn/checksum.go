package conn

import (
	"encoding/binary"
	"io"

	"afterlook/formats/wal"
)

// SQLite's checksum extension, cksumvfs, reserves the last bytes of each page. It fills them
// in as a page reaches the database file, so those of a frame in the WAL are stale.
const (
	checksumSize = 8
	reservedAt   = 20
)

// RoomForChecksums reports whether a database whose first page this is reserves just what the extension needs.
func RoomForChecksums(first []byte) bool {
	return len(first) > reservedAt && first[reservedAt] == checksumSize
}

// Checksummed reports whether a database's first page ends as the extension ends it.
func Checksummed(f io.ReaderAt) bool {
	page := make([]byte, PageSize(f))
	if _, err := f.ReadAt(page, 0); err != nil || !RoomForChecksums(page) {
		return false
	}
	stored := [checksumSize]byte(page[len(page)-checksumSize:])
	SetChecksum(page)
	return stored == [checksumSize]byte(page[len(page)-checksumSize:])
}

// SetChecksum ends a page as the extension would.
func SetChecksum(page []byte) {
	le, end := binary.LittleEndian, len(page)-checksumSize
	sum := wal.Checksum{}.Add(page[:end], le)
	le.PutUint32(page[end:], sum[0])
	le.PutUint32(page[end+4:], sum[1])
}
