package workload

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/ncruces/go-sqlite3"
)

// SQL runs statements on an existing database, and prints their rows with "|" between the values.
func SQL(out io.Writer, path, sql string) error {
	db, err := open(path)
	if err != nil {
		return err
	}
	err = query(db, sql, func(row *sqlite3.Stmt) error {
		values := make([]string, row.ColumnCount())
		for i := range values {
			values[i] = row.ColumnText(i)
		}
		_, err := fmt.Fprintln(out, strings.Join(values, "|"))
		return err
	})
	return errors.Join(err, db.Close())
}

func query(db *sqlite3.Conn, sql string, each func(row *sqlite3.Stmt) error) error {
	for {
		stmt, rest, err := db.Prepare(sql)
		if err != nil || stmt == nil {
			return err
		}
		for err == nil && stmt.Step() {
			err = each(stmt)
		}
		if err == nil {
			err = stmt.Err()
		}
		closed := stmt.Close()
		if err == nil {
			err = closed
		}
		sql = rest
		if err != nil {
			return err
		}
	}
}
