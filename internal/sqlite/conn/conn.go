// Package conn opens connections to users' databases, as one more well-behaved
// client, and runs prepared SQL whose parameters and results are record values.
package conn

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"time"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/ext/fts5"
	"github.com/ncruces/go-sqlite3/ext/rtree"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/fault"
)

// BusyTimeout is how long a connection waits for another's lock.
const BusyTimeout = 10 * time.Second

// Open connects to an existing database, with FTS5 and R*Tree loaded.
func Open(path string) (*sqlite3.Conn, error) { return extend(OpenBare(path)) }

// OpenBare is Open without the extensions.
func OpenBare(path string) (*sqlite3.Conn, error) {
	if _, err := os.Stat(path); err != nil {
		return nil, err
	}
	conn, err := sqlite3.OpenFlags(uri(path), sqlite3.OPEN_READWRITE|sqlite3.OPEN_URI)
	if err != nil {
		return nil, Classify(err)
	}
	// Another connection may have lost its lock on the database, as it does when its process
	// opens and closes the file. We would then pass for the last one, and remove its WAL.
	_, err = conn.Config(sqlite3.DBCONFIG_NO_CKPT_ON_CLOSE, IndexInUse(path))
	// On macOS, only fullfsync reaches the disk.
	if err := errors.Join(err, conn.BusyTimeout(BusyTimeout), conn.Exec("PRAGMA fullfsync=ON")); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// Memory returns an empty database in memory, with the same extensions as Open.
func Memory() (*sqlite3.Conn, error) { return extend(sqlite3.Open(":memory:")) }

func extend(conn *sqlite3.Conn, err error) (*sqlite3.Conn, error) {
	if err != nil {
		return nil, err
	}
	if err := errors.Join(fts5.Register(conn), rtree.Register(conn)); err != nil {
		return nil, errors.Join(Classify(err), conn.Close())
	}
	return conn, nil
}

// Column returns a copy of one value of the row that a statement stands at.
func Column(stmt *sqlite3.Stmt, i int) record.Value {
	v := RawColumn(stmt, i)
	v.Bytes = bytes.Clone(v.Bytes)
	return v
}

// RawColumn is Column without the copy: the value is valid until the statement's next step.
func RawColumn(stmt *sqlite3.Stmt, i int) record.Value {
	switch stmt.ColumnType(i) {
	case sqlite3.INTEGER:
		return record.IntValue(stmt.ColumnInt64(i))
	case sqlite3.FLOAT:
		return record.RealValue(stmt.ColumnFloat(i))
	case sqlite3.TEXT:
		return record.Value{Class: record.Text, Bytes: stmt.ColumnRawText(i)}
	case sqlite3.BLOB:
		return record.BlobValue(stmt.ColumnRawBlob(i))
	default:
		return record.Value{}
	}
}

// Classify gives SQLite's errors about locks and corruption their exit status.
func Classify(err error) error {
	switch {
	case errors.Is(err, sqlite3.BUSY), errors.Is(err, sqlite3.LOCKED):
		return fault.Busyf("%w; try again when the application lets go of it", err)
	case errors.Is(err, sqlite3.CORRUPT), errors.Is(err, sqlite3.NOTADB):
		return fault.Damagedf("%w; run ctlfile verify --deep", err)
	}
	return err
}

// IsDatabase reports whether a file starts as a SQLite database does. SQLCipher can leave the first bytes in clear, as iOS
// needs. Such a file is not one: its pages reserve room for a nonce and a MAC, and it has noise where a header has zeros.
func IsDatabase(f io.ReaderAt) bool {
	const zerosAt, leastCipherReserve = 72, 16
	var start [zerosAt + 20]byte
	_, _ = f.ReadAt(start[:], 0) // a file that is too short is not one
	encrypted := start[reservedAt] >= leastCipherReserve && [20]byte(start[zerosAt:]) != [20]byte{}
	return string(start[:len(sqlitefile.Magic)]) == sqlitefile.Magic && !encrypted
}

// PageSize reads a database's page size, or returns 0.
func PageSize(f io.ReaderAt) int {
	var b [2]byte
	if _, err := f.ReadAt(b[:], 16); err != nil || !IsDatabase(f) {
		return 0
	}
	size := int(binary.BigEndian.Uint16(b[:]))
	if size == 1 {
		return 65536
	} else if size < 512 || size&(size-1) != 0 {
		return 0
	}
	return size
}

// HasJournal reports whether the database at path has the rollback journal of an unfinished transaction.
func HasJournal(path string) bool {
	f, err := os.Open(path + "-journal")
	if err != nil {
		return false
	}
	defer f.Close()
	var first [1]byte
	n, _ := f.Read(first[:]) // an empty or zeroed journal is a finished one
	return n == 1 && first[0] != 0
}
