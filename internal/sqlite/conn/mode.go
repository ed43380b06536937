package conn

import (
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"afterlook/formats/wal"
	"afterlook/internal/base/inuse"
)

// JournalMode is how a database makes its commits atomic.
type JournalMode int

// The modes that can be told from the files.
const (
	NotADatabase JournalMode = iota // or one that is empty or encrypted
	Rollback
	WAL
)

// Mode says how SQLite would open the file at path.
func Mode(path string) JournalMode {
	f, err := os.Open(path)
	if err != nil {
		return NotADatabase
	}
	defer f.Close()
	const readVersion = 19
	var start [readVersion + 1]byte
	if _, err := f.ReadAt(start[:], 0); err != nil || !IsDatabase(f) {
		return NotADatabase
	}
	if start[readVersion] == 2 {
		return WAL
	}
	if log, err := os.Stat(path + "-wal"); err == nil && log.Size() > 0 {
		return WAL
	}
	return Rollback
}

// HasWAL reports whether the file at path has a WAL with a sound header. Encryption leaves that header in clear.
func HasWAL(path string) bool {
	if info, err := os.Stat(path + "-wal"); err != nil || !info.Mode().IsRegular() {
		return false
	}
	f, err := os.Open(path + "-wal")
	if err != nil {
		return false
	}
	defer f.Close()
	var b [wal.HeaderSize]byte
	n, _ := f.ReadAt(b[:], 0) // a short one does not parse
	_, err = wal.ParseHeader(b[:n])
	return err == nil
}

// IndexInUse reports whether a connection has the wal-index of the database at path open.
func IndexInUse(path string) bool {
	f, err := os.Open(path + "-shm")
	if err != nil {
		return false
	}
	defer f.Close()
	return inuse.LockHeld(f, inuse.Byte(wal.OpenLock)) == inuse.Shared
}

// LooksEncrypted reports whether the file at path is not a database in clear, yet has a WAL, or is
// named as a database and consists of whole pages of noise. It is a guess, which may choose a message or add a precaution.
func LooksEncrypted(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil || IsDatabase(f) {
		return false
	}
	named := slices.Contains([]string{".db", ".sqlite", ".sqlite3", ".sqlcipher"}, strings.ToLower(filepath.Ext(path)))
	return HasWAL(path) || named && info.Size()%512 == 0 && isNoise(f)
}

// isNoise reports whether the first KiB has nearly as much entropy as random bytes, which have 7.8 bits each.
func isNoise(f io.ReaderAt) bool {
	var start [1024]byte
	if _, err := f.ReadAt(start[:], 0); err != nil {
		return false
	}
	var counts [256]float64
	for _, b := range start {
		counts[b]++
	}
	entropy := 0.0
	for _, n := range counts {
		if p := n / float64(len(start)); p > 0 {
			entropy -= p * math.Log2(p)
		}
	}
	return entropy > 7.6
}
