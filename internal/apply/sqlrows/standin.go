package sqlrows

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// The trial run for a script is never committed, so it can make do with stand-ins for what only the application
// has: a collation compares bytes, a function gives NULL, and a virtual table is an ordinary one with its rows.

func (db *database) installStandIns() error {
	objects, err := db.objects("type IN ('table','index')")
	for i := 0; i < len(objects) && err == nil; i++ {
		o := objects[i]
		if sqltext.Module(o.sql) == "" {
			err = db.standInFunctions(o.sql)
		} else if _, failed := db.Value("SELECT 1 FROM " + qualified(o.name) + " LIMIT 0"); needsExtension(failed) {
			err = db.replaceVirtual(o)
		}
	}
	return err
}

func (db *database) standInFunctions(sql string) error {
	names := []string{"regexp"}
	for name := range sqltext.Calls(sql) {
		names = append(names, name)
	}
	for _, name := range names {
		stmt, _, err := db.Conn.Prepare("SELECT " + sqltext.Quote(name) + "()")
		_ = stmt.Close() // only its error is wanted
		if !needsExtension(err) {
			continue
		}
		if err := db.Conn.CreateFunction(name, -1, sqlite3.DETERMINISTIC|sqlite3.INNOCUOUS, func(sqlite3.Context, ...sqlite3.Value) {}); err != nil {
			return err
		}
	}
	return nil
}

// documentColumns lists, quoted, the columns of a virtual table, as far as its arguments name them.
func documentColumns(sql string) (names []string) {
	for _, item := range sqltext.Split(sql).Items {
		name := sqltext.Quote(item[0].Text)
		if !sqltext.Has(item, "=") && !item[0].Is("tokenize") && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		names = []string{`"content"`}
	}
	if language := sqltext.Option(sql, "languageid"); language != "" {
		names = append(names, sqltext.Quote(language))
	}
	return names
}

func (db *database) createStandIn(o object) error {
	columns := documentColumns(o.sql)
	for _, hidden := range []string{"docid", "rank", o.name} { // triggers name them
		if name := sqltext.Quote(hidden); !slices.ContainsFunc(columns, func(c string) bool { return strings.EqualFold(c, name) }) {
			columns = append(columns, name+" AS (NULL)")
		}
	}
	db.standIns[sqltext.Fold(o.name)] = o.sql
	return db.Conn.Exec("CREATE TABLE " + qualified(o.name) + "(" + strings.Join(columns, ",") + ")")
}

func (db *database) replaceVirtual(o object) error {
	err := db.editSchema("DELETE FROM main.sqlite_schema WHERE type='table' AND name=?", record.TextValue(o.name))
	if err = errors.Join(err, db.createStandIn(o)); err != nil || !holdsDocuments(o.sql) {
		return err
	}
	columns := documentColumns(o.sql)
	stored, err := db.All(fmt.Sprintf("SELECT name FROM pragma_table_info(?, 'main') LIMIT %d", 1+len(columns)), record.TextValue(o.name+"_content"))
	if err != nil {
		return err
	}
	from := make([]string, len(stored))
	for i, row := range stored {
		from[i] = sqltext.Quote(string(row[0].Bytes))
	}
	return db.Conn.Exec("INSERT INTO " + qualified(o.name) + "(rowid," + strings.Join(columns, ",") + ") SELECT " + strings.Join(from, ",") + " FROM " + qualified(o.name+"_content"))
}

// editSchema runs a statement on sqlite_schema itself.
func (db *database) editSchema(sql string, args ...record.Value) error {
	if err := db.Conn.Exec("PRAGMA writable_schema=ON"); err != nil {
		return err
	}
	return errors.Join(db.Exec(sql, args...), db.Conn.Exec("PRAGMA writable_schema=RESET; SELECT 1 FROM main.sqlite_schema LIMIT 0"))
}
