package conn

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/fault"
)

// SQLite loses half a surrogate pair when it converts between UTF-8 and UTF-16, in
// either direction. So such text goes in and comes out of a UTF-16 database as hexadecimal.

func (db *DB) learnEncoding() error {
	name, err := db.Value("PRAGMA encoding")
	switch string(name.Bytes) {
	case "UTF-16le":
		db.encoding = sqlitefile.UTF16LE
	case "UTF-16be":
		db.encoding = sqlitefile.UTF16BE
	default:
		db.encoding = sqlitefile.UTF8
	}
	return err
}

// IsUTF16 reports whether the database stores its text so.
func (db *DB) IsUTF16() bool { return db.encoding != sqlitefile.UTF8 }

// Exactly returns the expression that selects a column for [DB.Decode].
func (db *DB) Exactly(column string) string {
	if db.encoding == sqlitefile.UTF8 {
		return column
	}
	return fmt.Sprintf("iif(typeof(%s)='text', hex(%[1]s), %[1]s)", column)
}

// Decode turns values that were selected by [DB.Exactly] into those that are stored.
func (db *DB) Decode(values []record.Value) {
	for i, v := range values {
		if v.Class == record.Text && db.encoding != sqlitefile.UTF8 {
			stored, _ := hex.AppendDecode(nil, v.Bytes) // SQLite wrote it
			values[i].Bytes = db.encoding.ToUTF8(stored)
		}
	}
}

func (db *DB) bindText(stmt *sqlite3.Stmt, param int, text []byte) error {
	if db.encoding == sqlitefile.UTF8 || utf8.Valid(text) {
		return stmt.BindText(param, string(text))
	}
	stored, ok := db.toUTF16(text)
	if !ok {
		return fault.Damagedf("a text is not UTF-8, so a UTF-16 database cannot hold it; nothing changed; write it as a blob")
	}
	literal, _, err := db.Conn.Prepare(fmt.Sprintf("SELECT CAST(x'%x' AS TEXT)", stored))
	if err != nil {
		return err
	}
	defer literal.Close()
	if !literal.Step() {
		return literal.Err()
	}
	return stmt.BindValue(param, literal.ColumnValue(0))
}

// toUTF16 is the inverse of ToUTF8. Its result starts with a byte order mark, because binding takes one off.
func (db *DB) toUTF16(text []byte) (stored []byte, ok bool) {
	units := []uint16{0xfeff}
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		switch {
		case r != utf8.RuneError || size > 1:
			units = utf16.AppendRune(units, r)
		case len(text) >= 3 && text[0] == 0xed && text[1]&0xe0 == 0xa0 && text[2]&0xc0 == 0x80:
			units, size = append(units, 0xd000|uint16(text[1]&0x3f)<<6|uint16(text[2]&0x3f)), 3
		default:
			return nil, false
		}
		text = text[size:]
	}
	var order binary.ByteOrder = binary.BigEndian
	if db.encoding == sqlitefile.UTF16LE {
		order = binary.LittleEndian
	}
	stored, err := binary.Append(nil, order, units)
	return stored, err == nil
}
