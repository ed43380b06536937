package conn

import (
	"errors"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
)

// maxPrepared bounds the cache: a stream can change any number of combinations of columns.
const maxPrepared = 256

// DB is a connection with a cache of statements.
type DB struct {
	Conn     *sqlite3.Conn
	prepared map[string]*sqlite3.Stmt
	encoding sqlitefile.Encoding
}

// NewDB takes over a connection. Its temporary tables and sorts go to scratch files, so that memory stays bounded.
func NewDB(conn *sqlite3.Conn, err error) (*DB, error) {
	if err != nil {
		return nil, err
	}
	db := &DB{Conn: conn, prepared: map[string]*sqlite3.Stmt{}}
	if err = conn.Exec("PRAGMA temp_store=FILE"); err == nil {
		err = db.learnEncoding()
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

// Close closes the connection, which rolls back what is not committed.
func (db *DB) Close() error {
	db.evict()
	return db.Conn.Close()
}

func (db *DB) evict() {
	for sql, stmt := range db.prepared {
		if !stmt.Busy() {
			_ = stmt.Close() // it repeats the statement's last error
			delete(db.prepared, sql)
		}
	}
}

func (db *DB) bind(sql string, args []record.Value) (stmt *sqlite3.Stmt, err error) {
	if stmt = db.prepared[sql]; stmt == nil {
		if len(db.prepared) >= maxPrepared {
			db.evict()
		}
		if stmt, _, err = db.Conn.Prepare(sql); err != nil {
			return nil, err
		}
		db.prepared[sql] = stmt
	}
	for i := 0; i < len(args) && err == nil; i++ {
		switch v := args[i]; {
		case v.Class == record.Null:
			err = stmt.BindNull(i + 1)
		case v.Class == record.Integer:
			err = stmt.BindInt64(i+1, v.Int)
		case v.Class == record.Real:
			err = stmt.BindFloat(i+1, v.Real)
		case v.Class != record.Blob:
			err = db.bindText(stmt, i+1, v.Bytes)
		case len(v.Bytes) == 0:
			err = stmt.BindZeroBlob(i+1, 0)
		default:
			err = stmt.BindBlob(i+1, v.Bytes)
		}
	}
	return stmt, err
}

// Exec runs one statement.
func (db *DB) Exec(sql string, args ...record.Value) error {
	stmt, err := db.bind(sql, args)
	if err != nil {
		return err
	}
	return stmt.Exec()
}

// Each runs a query and visits each row, which is the visitor's to keep.
func (db *DB) Each(sql string, args []record.Value, visit func(row []record.Value) error) error {
	stmt, err := db.bind(sql, args)
	if err != nil {
		return err
	}
	for err == nil && stmt.Step() {
		row := make([]record.Value, stmt.ColumnCount())
		for i := range row {
			row[i] = Column(stmt, i)
		}
		err = visit(row)
	}
	if err == nil {
		err = stmt.Err()
	}
	_ = stmt.Reset() // it repeats Err
	return err
}

// All returns the rows of a query whose result is known to be small.
func (db *DB) All(sql string, args ...record.Value) (rows [][]record.Value, err error) {
	err = db.Each(sql, args, func(row []record.Value) error {
		rows = append(rows, row)
		return nil
	})
	return rows, err
}

// Value returns the first value that a query gives, or NULL if it gives none.
func (db *DB) Value(sql string, args ...record.Value) (record.Value, error) {
	rows, err := db.All(sql, args...)
	if len(rows) == 0 {
		return record.Value{}, err
	}
	return rows[0][0], err
}

// Try runs change in a savepoint, which it rolls back if change fails.
func (db *DB) Try(change func() error) error {
	if err := db.Exec("SAVEPOINT attempt"); err != nil {
		return err
	}
	cause := change()
	if cause != nil {
		if db.Conn.GetAutocommit() { // the failure took the whole transaction with it
			return cause
		}
		if err := db.Exec("ROLLBACK TO attempt"); err != nil {
			return err
		}
	}
	if err := db.Exec("RELEASE attempt"); err != nil {
		return err
	}
	return cause
}

// Int returns a serial, a count or a hash as a parameter.
func Int[N ~int | ~int64 | ~uint64](n N) record.Value { return record.IntValue(int64(n)) }
