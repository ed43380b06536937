package sqlrows

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/stream/render"
)

// database is the connection, with the means to read its schema and its rows.
type database struct {
	*conn.DB
	script   *script           // nil unless this is a trial run for one
	standIns map[string]string // the statements of the virtual tables that the trial has replaced, by folded name
	guessed  error             // set once a comparison has needed one of the application's collations
	scanned  int64             // the rows that were read for want of those
}

// Try runs change in a savepoint, which it rolls back if change fails.
func (db *database) Try(change func() error) error {
	withdraw := db.script.mark()
	err := db.DB.Try(change)
	if err != nil {
		withdraw()
	}
	return err
}

// define runs one of the engine's own CREATE, DROP or ALTER statements.
func (db *database) define(sql string) error {
	db.script.schema(sql)
	return db.Conn.Exec(sql)
}

// withPragma is define with a pragma on meanwhile.
func (db *database) withPragma(name, sql string) error {
	set := func(value string) error {
		db.script.add("PRAGMA " + name + "=" + value)
		return db.Conn.Exec("PRAGMA " + name + "=" + value)
	}
	return errors.Join(set("ON"), db.define(sql), set("OFF"))
}

// object is an entry of the schema.
type object struct{ kind, name, sql string }

func (db *database) virtualTables() ([]object, error) {
	list, err := db.objects("type='table' AND (rootpage=0 OR ?)", conn.Int(len(db.standIns)))
	return slices.DeleteFunc(list, func(o object) bool { return sqltext.Module(o.sql) == "" }), err
}

// sources returns the tables, folded, that a table or view reads.
func (db *database) sources(name string) (tables []string) {
	conn := db.Conn
	_ = conn.SetAuthorizer(func(action sqlite3.AuthorizerActionCode, table, _, _, _ string) sqlite3.AuthorizerReturnCode {
		if action == sqlite3.AUTH_READ {
			tables = append(tables, sqltext.Fold(table))
		}
		return sqlite3.AUTH_OK
	})
	stmt, _, _ := conn.Prepare("SELECT * FROM " + qualified(name))
	_ = conn.SetAuthorizer(nil) // it fails only on a closed connection
	_ = stmt.Close()
	return append(tables, sqltext.Fold(name))
}

var temporaryActions = []sqlite3.AuthorizerActionCode{sqlite3.AUTH_CREATE_TEMP_INDEX, sqlite3.AUTH_CREATE_TEMP_TABLE, sqlite3.AUTH_CREATE_TEMP_TRIGGER,
	sqlite3.AUTH_CREATE_TEMP_VIEW, sqlite3.AUTH_DROP_TEMP_INDEX, sqlite3.AUTH_DROP_TEMP_TABLE, sqlite3.AUTH_ATTACH, sqlite3.AUTH_DETACH}

// statement runs SQL that came in a record, which must be exactly one CREATE, DROP or ALTER of the area's own objects.
func (db *database) statement(sql string) error {
	refusal := fault.Damagedf("a schema record must be exactly one CREATE, DROP or ALTER statement on the area itself, not %s; nothing changed",
		render.Value(record.TextValue(sql)))
	if !slices.Contains([]string{"create", "drop", "alter"}, sqltext.Verb(sql)) || strings.ContainsRune(sql, 0) {
		return refusal
	}
	if db.script != nil {
		if err := db.standInFunctions(sql); err != nil {
			return err
		}
	}
	conn, outside := db.Conn, false
	_ = conn.SetAuthorizer(func(action sqlite3.AuthorizerActionCode, first, _, schema, _ string) sqlite3.AuthorizerReturnCode {
		outside = outside || slices.Contains(temporaryActions, action) || action == sqlite3.AUTH_ALTER_TABLE && first == "temp" ||
			schema == "temp" && (action == sqlite3.AUTH_CREATE_TABLE || action == sqlite3.AUTH_CREATE_VIEW || action == sqlite3.AUTH_CREATE_VTABLE)
		return sqlite3.AUTH_OK
	})
	stmt, tail, err := conn.Prepare(sql)
	_ = conn.SetAuthorizer(nil) // it fails only on a closed connection
	defer stmt.Close()
	switch {
	case outside || !sqltext.Blank(tail):
		return refusal
	case err != nil && (strings.Contains(err.Error(), "syntax error") || strings.Contains(err.Error(), "incomplete input")):
		return fault.Damagedf("%s, in %s; nothing changed", reason(err), render.Value(record.TextValue(sql)))
	case err != nil:
		return err
	}
	db.script.schema(sql)
	err = stmt.Exec()
	if db.script != nil && isFullText(sql) && needsExtension(err) {
		head := sqltext.Split(sql).Head // it ends in NAME USING MODULE
		err = db.createStandIn(object{"table", head[len(head)-3].Text, sql})
	}
	if err != nil {
		return err
	}
	// The authorizer takes CREATE TRIGGER temp.NAME for a trigger of the area's own.
	stray, err := db.Value("SELECT count(*) FROM temp.sqlite_schema WHERE type='trigger'")
	if stray.Int > 0 {
		return refusal
	}
	return err
}

// attached lists a table's indexes and triggers.
func (db *database) attached(table string) ([]object, error) {
	return db.objects("type IN ('index','trigger') AND tbl_name=? COLLATE NOCASE", record.TextValue(table))
}

func (db *database) objects(where string, args ...record.Value) ([]object, error) {
	rows, err := db.All("SELECT type, name, sql FROM main.sqlite_schema WHERE sql NOT NULL AND "+where+" ORDER BY rowid", args...)
	list := make([]object, len(rows))
	for i, r := range rows {
		list[i] = object{string(r[0].Bytes), string(r[1].Bytes), string(r[2].Bytes)}
		if sql, standIn := db.standIns[sqltext.Fold(list[i].name)]; standIn && list[i].kind == "table" && strings.HasSuffix(list[i].sql, " AS (NULL))") {
			list[i].sql = sql
		}
	}
	return list, err
}

// object finds an object by name, and by kind if one is given. It is the zero object if there is none.
func (db *database) object(kind, name string) (object, error) {
	list, err := db.objects("name=? COLLATE NOCASE AND ? IN (type, '')", record.TextValue(name), record.TextValue(kind))
	if len(list) == 0 {
		return object{}, err
	}
	return list[0], err
}

func (db *database) scratchTable(name, definition string) error {
	return db.Conn.Exec("DROP TABLE IF EXISTS " + name + "; CREATE TABLE " + name + definition)
}

func (db *database) raiseSequence(table string, seq int64) error {
	t, err := db.object("table", table)
	if err != nil || !sqltext.Mentions(t.sql, "autoincrement") {
		return err
	}
	if counters, err := db.object("table", SequenceTable); err != nil || counters.kind == "" {
		return err
	}
	name, value := record.TextValue(t.name), record.IntValue(seq)
	run := func(sql string, args ...record.Value) error {
		db.script.add(sql, args...)
		return db.Exec(sql, args...)
	}
	return errors.Join(run("UPDATE main.sqlite_sequence SET seq=? WHERE name=? AND seq<?", value, name, value),
		run("INSERT INTO main.sqlite_sequence SELECT ?, ? WHERE ? NOT IN (SELECT name FROM main.sqlite_sequence)", name, value, name))
}

// watchCollations lets SQLite open a table that names a collation of the application's. Every collation finds
// a text equal to itself, so whatever takes no other comparison is exact. Any other sets guessed, except on trial for a script.
func (db *database) watchCollations() error {
	return db.Conn.CollationNeeded(func(c *sqlite3.Conn, name string) {
		if isBuiltIn(name) { // a UTF-16 database asks for those too
			return
		}
		_ = c.CreateCollation(name, func(a, b []byte) int { // without it, the statement fails
			order := bytes.Compare(a, b)
			if order != 0 && db.guessed == nil && db.script == nil {
				db.guessed = onlyTheApplication("the change needs the collation %s, which our SQLite does not have", name)
			}
			return order
		})
	})
}

// knowsCollation reports whether a column compares as our SQLite can.
func (db *database) knowsCollation(table, column string) bool {
	_, collation, _, _, _, _ := db.Conn.TableColumnMetadata("main", table, column) // a column that is not there has none
	return db.script != nil || collation == "" || isBuiltIn(collation)
}

func isBuiltIn(collation string) bool {
	return slices.Contains([]string{"binary", "nocase", "rtrim"}, sqltext.Fold(collation))
}
