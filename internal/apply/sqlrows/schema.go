package sqlrows

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/base/tally"
	"afterlook/internal/stream/render"
)

// contextTable holds labels, which are not logged as rows.
const contextTable = "afterlook_context"

// obstacle is a conflict of a schema change. Returned as an error, it rolls the change back.
type obstacle struct{ problem }

func (o obstacle) Error() string { return o.text }

func obstaclef(format string, args ...any) error {
	return obstacle{problem{text: fmt.Sprintf(format, args...), firm: true}}
}

func (e *Engine) schema(rec *record.Record) error {
	if e.excluded.has(e.n) || strings.HasPrefix(sqltext.Fold(rec.Name), "sqlite_") && !e.opts.Written {
		return nil
	}
	made := *rec
	var done bool
	err := e.schemaChange(&made, func() (err error) {
		switch verb := sqltext.Verb(rec.AfterSQL); {
		case verb != "" && (verb != "create" || rec.Op == record.Create && rec.Name == ""):
			return e.statement(rec.AfterSQL)
		case rec.Op == record.Create:
			done, err = e.create(&made)
		case rec.Op == record.Drop:
			done, err = e.drop(&made)
		default:
			err = e.alter(&made)
		}
		return err
	})
	_, blocked := errors.AsType[obstacle](err)
	if rec.Object == "table" && !e.opts.Written && e.rebuilds.tears(&made, blocked) {
		e.Tally.Torn = true
	}
	if blocked || done {
		return nil
	} else if err != nil {
		return err
	}
	e.Tally.Applied.Add(rec.Op)
	e.changed[sqltext.Fold(made.Name)] = true
	e.opts.History.Altered(&made, e.opts.Undo)
	return e.Made.Add(0, &made)
}

// rebuilds holds, folded, the names of the tables that a stream has renamed or failed to drop.
// One that is both, or whose name is wanted again, was to give way to a copy of itself.
type rebuilds map[string]bool

// tears notes a table's change, and reports whether skipping it would strand or lose that table's rows.
func (r rebuilds) tears(rec *record.Record, blocked bool) bool {
	name := sqltext.Fold(rec.Name)
	torn := blocked && r[name] && (rec.Op != record.Alter || rec.OldName != "")
	if rec.Op == record.Drop && blocked || rec.OldName != "" && !blocked {
		r[name] = true
	}
	return torn
}

// schemaChange runs a change that is whole or not at all, and reports it as a conflict if it returns an obstacle.
func (e *Engine) schemaChange(rec *record.Record, change func() error) error {
	watched := len(e.foreign)
	err := e.db.Try(change)
	clear(e.tables)
	e.contents = nil
	if err == nil {
		return nil
	}
	e.foreign = e.foreign[:watched]
	subject := strings.TrimSpace(fmt.Sprintf("%s %s %s", rec.Op, rec.Object, rec.Name))
	if rejected(err) || errors.Is(err, sqlite3.ERROR) && !needsExtension(err) {
		err = obstaclef("%s", reason(err))
	}
	o, blocked := errors.AsType[obstacle](err)
	if !blocked {
		return fmt.Errorf("%s: %w", subject, err)
	}
	o.cause = tally.Cause{Table: rec.Name}
	if _, failed := e.conflict(rec.Op, subject, o.problem); failed != nil {
		return failed
	}
	return err
}

// doubt reports a conflict that can be forced. Unless it is forced, it is returned as an obstacle.
func (e *Engine) doubt(rec *record.Record, format string, args ...any) error {
	p := problem{text: fmt.Sprintf(format, args...), cause: tally.Cause{Table: rec.Name}}
	if e.opts.OnConflict != tally.Force {
		return obstacle{p}
	}
	_, err := e.conflict(rec.Op, strings.TrimSpace(fmt.Sprintf("%s %s %s", rec.Op, rec.Object, rec.Name)), p)
	return err
}

var temporaryActions = []sqlite3.AuthorizerActionCode{sqlite3.AUTH_CREATE_TEMP_INDEX, sqlite3.AUTH_CREATE_TEMP_TABLE, sqlite3.AUTH_CREATE_TEMP_TRIGGER,
	sqlite3.AUTH_CREATE_TEMP_VIEW, sqlite3.AUTH_DROP_TEMP_INDEX, sqlite3.AUTH_DROP_TEMP_TABLE, sqlite3.AUTH_ATTACH, sqlite3.AUTH_DETACH}

// statement runs SQL that came in a record, which must be exactly one CREATE, DROP or ALTER of the area's own objects.
func (e *Engine) statement(sql string) error {
	refusal := fault.Damagedf("a schema record must be exactly one CREATE, DROP or ALTER statement on the area itself, not %s; nothing changed",
		render.Value(record.TextValue(sql)))
	if !slices.Contains([]string{"create", "drop", "alter"}, sqltext.Verb(sql)) || strings.ContainsRune(sql, 0) {
		return refusal
	}
	conn, outside := e.db.Conn, false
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
	if err := stmt.Exec(); err != nil {
		return err
	}
	// The authorizer takes CREATE TRIGGER temp.NAME for a trigger of the area's own.
	stray, err := e.db.Value("SELECT count(*) FROM temp.sqlite_schema WHERE type='trigger'")
	if stray.Int > 0 {
		return refusal
	}
	return err
}

// followIndex spells an index's statement with the present names of its table and columns.
func (e *Engine) followIndex(rec *record.Record, sql string) string {
	if rec.Object != "index" || rec.Table == "" {
		return sql
	}
	names, on := e.opts.History.Follow(e.txn.serial, rec.Table), 0
	return sqltext.Substitute(sql, func(word string) (string, bool) {
		present := word
		if on > 1 {
			present, _ = names.Column(word)
		} else if on == 1 {
			present, on = names.Table, 2
		} else if sqltext.Fold(word) == "on" {
			on = 1
		}
		return sqltext.Quote(present), sqltext.Fold(present) != sqltext.Fold(word)
	})
}

// create makes an object. It reports done if there was nothing to do.
func (e *Engine) create(rec *record.Record) (done bool, err error) {
	name := rec.Name
	if rec.Object == "table" && e.opts.Dump {
		name = e.opts.History.Follow(e.txn.serial, name).Table
	}
	rec.AfterSQL = e.followIndex(rec, rec.AfterSQL)
	old, err := e.object(rec.Object, name)
	switch {
	case err != nil:
		return false, err
	case old.kind == "":
		return false, e.statement(rec.AfterSQL)
	case e.opts.Dump:
		e.Tally.Skipped.Add(rec.Op)
		return true, nil
	case sqltext.Same(old.sql, rec.AfterSQL):
		return true, e.doubt(rec, "it is there already")
	}
	return false, obstaclef("another %s has this name", old.kind)
}

// drop removes an object. It reports done if there was nothing to do.
func (e *Engine) drop(rec *record.Record) (done bool, err error) {
	if rec.Object == "table" {
		rec.Name = e.opts.History.Follow(e.txn.serial, rec.Name).Table
	}
	o, err := e.object(rec.Object, rec.Name)
	if err != nil {
		return false, err
	}
	if o.kind == "" {
		return true, e.doubt(rec, "there is no such %s", cmp.Or(rec.Object, "object"))
	}
	if was := e.followIndex(rec, rec.BeforeSQL); was != "" && !sqltext.Same(o.sql, was) && !sqltext.Same(e.txn.schema[o.kind+sqltext.Fold(o.name)], was) {
		if err := e.doubt(rec, "its definition is %s, but %s %s", say.Escape(o.sql), e.expects(), say.Escape(was)); err != nil {
			return false, err
		}
	}
	if o.kind == "table" {
		if err := e.checkDrop(rec); err != nil {
			return false, err
		}
	}
	if rec.BeforeSQL != "" {
		rec.BeforeSQL = o.sql
	}
	return false, e.db.Conn.Exec("DROP " + o.kind + " " + qualified(o.name))
}

// checkDrop checks that a table takes nothing with it that the stream has not accounted for.
func (e *Engine) checkDrop(rec *record.Record) error {
	t, err := e.table(rec.Name)
	if err != nil {
		return err
	}
	if err := e.leaving(&change{n: e.n, op: record.Drop, table: t}, nil, nil); err != nil || rec.BeforeSQL == "" {
		return err
	}
	attached, err := e.attached(t.name)
	if err != nil {
		return err
	}
	if len(attached) > 0 {
		if err := e.doubt(rec, "the %s %s would be lost with it", attached[0].kind, attached[0].name); err != nil {
			return err
		}
	}
	holdsRows := t.module == "" || strings.HasPrefix(t.module, "rtree") || t.module == "fts5" && sqltext.Option(t.sql, "content") == ""
	if !holdsRows || sqltext.Fold(t.name) == contextTable {
		return nil
	}
	rows, err := e.db.Value("SELECT count(*) FROM " + t.quoted)
	if err != nil || rows.Int == 0 {
		return err
	}
	return e.doubt(rec, "it holds %s that the stream does not delete", say.Count(rows.Int, "row"))
}

// attached lists a table's indexes and triggers.
func (e *Engine) attached(table string) ([]object, error) {
	return e.objects("type IN ('index','trigger') AND tbl_name=? COLLATE NOCASE", record.TextValue(table))
}

// Invert turns a row, schema or page record into the one that takes it back.
func Invert(rec *record.Record) {
	switch rec.Op {
	case record.Insert:
		rec.Op = record.Delete
	case record.Delete:
		rec.Op = record.Insert
	case record.Create:
		rec.Op = record.Drop
	case record.Drop:
		rec.Op = record.Create
	default:
	}
	if rec.OldName != "" {
		if sqltext.Fold(rec.Table) == sqltext.Fold(rec.Name) {
			rec.Table = rec.OldName
		}
		rec.Name, rec.OldName = history.EarlierName(rec), rec.Name
	}
	for i := range rec.Runs {
		rec.Runs[i].Old, rec.Runs[i].New = rec.Runs[i].New, rec.Runs[i].Old
	}
	rec.Before, rec.After = rec.After, rec.Before
	rec.BeforeSQL, rec.AfterSQL = rec.AfterSQL, rec.BeforeSQL
	rec.OldColumns, rec.NewColumns = rec.NewColumns, rec.OldColumns
}
