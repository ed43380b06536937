package sqlrows

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/base/tally"
)

// contextTable holds labels, which are not logged as rows.
const contextTable = "afterlook_context"

// obstacle is a conflict of a schema change. Returned as an error, it rolls the change back.
type obstacle struct{ problem }

func (o obstacle) Error() string { return o.text }

func obstaclef(format string, args ...any) error {
	return obstacle{problem{text: fmt.Sprintf(format, args...), firm: true}}
}

// schemaEditor makes schema changes.
type schemaEditor struct {
	*pass
	write    *writer
	rebuilds rebuilds
}

func (e *schemaEditor) change(rec *record.Record) error {
	if strings.HasPrefix(sqltext.Fold(rec.Name), "sqlite_") && !e.opts.Written {
		return nil
	}
	made := *rec
	var done bool
	err := e.schemaChange(&made, func() (err error) {
		switch verb := sqltext.Verb(rec.AfterSQL); {
		case verb != "" && (verb != "create" || rec.Op == record.Create && rec.Name == ""):
			return e.db.statement(rec.AfterSQL)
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
		e.tally.Torn = true
	}
	e.alters.blocked = e.alters.blocked || blocked && rec.Op == record.Alter
	if blocked || done {
		return nil
	} else if err != nil {
		return err
	}
	e.tally.Applied.Add(rec.Op)
	e.changed[sqltext.Fold(made.Name)] = true
	if made.Op == record.Create {
		e.write.search.noteCreated(&made)
	}
	e.opts.History.Altered(&made, e.opts.Undo)
	return e.keep(&made)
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
func (e *schemaEditor) schemaChange(rec *record.Record, change func() error) error {
	if err := e.write.search.restoreTriggers(); err != nil {
		return err
	}
	watched := len(e.write.foreign.keys)
	err := e.db.Try(change)
	e.write.forget()
	if err == nil {
		return nil
	}
	e.write.foreign.keys = e.write.foreign.keys[:watched]
	subject := schemaSubject(rec)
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

// followIndex spells an index's statement with the present names of its table and columns.
func (e *schemaEditor) followIndex(rec *record.Record, sql string) string {
	if rec.Object != "index" || rec.Table == "" {
		return sql
	}
	names, on := e.opts.History.Follow(e.serial, rec.Table), 0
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
func (e *schemaEditor) create(rec *record.Record) (done bool, err error) {
	name := rec.Name
	if rec.Object == "table" && e.opts.Dump {
		name = e.opts.History.Follow(e.serial, name).Table
	}
	rec.AfterSQL = e.followIndex(rec, rec.AfterSQL)
	old, err := e.db.object(rec.Object, name)
	switch {
	case err != nil:
		return false, err
	case old.kind == "" && rec.Object == "index":
		return false, inTurn(func() error { return e.db.statement(rec.AfterSQL) }, func() error { return e.db.checkIndex(rec.Name) })
	case old.kind == "":
		return false, e.db.statement(rec.AfterSQL)
	case e.opts.Dump:
		e.tally.Skipped.Add(rec.Op)
		return true, nil
	case sqltext.Same(old.sql, rec.AfterSQL):
		return true, e.forcible(rec, "it is there already")
	}
	return false, obstaclef("another %s has this name", old.kind)
}

// drop removes an object. It reports done if there was nothing to do.
func (e *schemaEditor) drop(rec *record.Record) (done bool, err error) {
	if rec.Object == "table" {
		rec.Name = e.opts.History.Follow(e.serial, rec.Name).Table
	}
	o, err := e.db.object(rec.Object, rec.Name)
	if err != nil {
		return false, err
	}
	if o.kind == "" {
		return true, e.forcible(rec, "there is no such %s", cmp.Or(rec.Object, "object"))
	}
	if was := e.followIndex(rec, rec.BeforeSQL); was != "" && !sqltext.Same(o.sql, was) && !sqltext.Same(e.alters.schema[o.kind+sqltext.Fold(o.name)], was) {
		if err := e.forcible(rec, "its definition is %s, but %s %s", say.Escape(o.sql), e.expects(), say.Escape(was)); err != nil {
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
	return false, e.db.define("DROP " + o.kind + " " + qualified(o.name))
}

// checkDrop checks that a table takes nothing with it that the stream has not accounted for. Not even force may.
func (e *schemaEditor) checkDrop(rec *record.Record) error {
	t, err := e.write.table(rec.Name)
	if err != nil {
		return err
	}
	if err := e.write.leaving(&change{n: e.n, op: record.Drop, table: t}, nil, nil); err != nil || rec.BeforeSQL == "" {
		return err
	}
	attached, err := e.db.attached(t.name)
	if err != nil {
		return err
	}
	if len(attached) > 0 {
		return obstaclef("the %s %s would be lost with it", attached[0].kind, attached[0].name)
	}
	holdsRows := t.module == "" || strings.HasPrefix(t.module, "rtree") || holdsDocuments(t.sql)
	if !holdsRows || sqltext.Fold(t.name) == contextTable {
		return nil
	}
	rows, err := e.db.Value("SELECT count(*) FROM " + t.quoted)
	if err != nil || rows.Int == 0 {
		return cmp.Or(err, e.db.pin("SELECT count(*) FROM "+t.quoted))
	}
	return obstaclef("it holds %s that the stream does not delete", say.Count(rows.Int, "row"))
}

// forcible reports a conflict that can be forced. Unless it is forced, it is returned as an obstacle.
func (e *schemaEditor) forcible(rec *record.Record, format string, args ...any) error {
	found := problem{text: fmt.Sprintf(format, args...), cause: tally.Cause{Table: rec.Name}}
	if e.opts.OnConflict != tally.Force {
		return obstacle{found}
	}
	_, err := e.conflict(rec.Op, schemaSubject(rec), found)
	return err
}

func schemaSubject(rec *record.Record) string {
	return strings.TrimSpace(fmt.Sprintf("%s %s %s", rec.Op, rec.Object, rec.Name))
}
