package sqlrows

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/stream/render"
)

// script collects the statements of a trial run, for the application's own SQLite. A nil script collects nothing.
//
// It must be all or nothing even in a shell that goes on after an error. So each step that does what it did in the
// trial is counted, and the last statement before COMMIT rolls back unless the count is complete.
type script struct {
	text      scratch.Spool
	steps     int64
	withdrawn [][2]int64 // stretches of text that the trial rolled back, in order
	utf16     bool       // the database's encoding
	err       error
}

const schemaVersion = "(SELECT schema_version FROM pragma_schema_version)"

// The counter has two rows, so that after a statement which did not even start, changes() is 2.
// The savepoint is the transaction if BEGIN found the database busy.
const scriptHead = `-- Written by applylog. Run it once, through the application's own SQLite, on a connection of its own.
-- It changes nothing unless every row is still as it was when this was written.
-- Triggers and foreign-key actions are kept from running, because what they did is among these statements.
PRAGMA foreign_keys=OFF;
BEGIN IMMEDIATE;
SAVEPOINT afterlook;
CREATE TEMP TABLE afterlook_steps AS SELECT 0 AS done, ` + schemaVersion + ` AS version FROM (VALUES(1),(2));
`

const scriptTail = `CREATE TEMP TABLE afterlook_verdict(ok CONSTRAINT "the database has changed since this script was written, so it changed nothing; write it again" CHECK(ok));
INSERT OR ROLLBACK INTO afterlook_verdict SELECT coalesce(min(done)=%d, 0) FROM afterlook_steps;
DROP TABLE IF EXISTS temp.afterlook_verdict;
DROP TABLE IF EXISTS temp.afterlook_steps;
COMMIT;
`

// add writes a statement that the next step vouches for, or that needs no check.
func (s *script) add(sql string, args ...record.Value) {
	if s == nil || s.err != nil {
		return
	}
	end := ";\n"
	if strings.Contains(sql, "--") { // it may end in a comment
		end = "\n;\n"
	}
	if len(args) > 0 {
		literals := make([]string, len(args))
		for i, v := range args {
			literals[i] = render.Literal(v)
			if s.utf16 && v.Class == record.Text && !utf8.Valid(v.Bytes) {
				s.err = errors.New("a text holds half a surrogate pair, which SQL cannot spell; leave its row out with auditfilter, and apply that without --format sql")
				return
			}
		}
		sql = sqltext.Bind(sql, literals)
	}
	_, s.err = io.WriteString(&s.text, sql+end)
}

// expect writes a condition that must hold.
func (s *script) expect(condition string, args ...record.Value) {
	if s != nil {
		s.steps++
		s.add("UPDATE afterlook_steps SET done=done+("+condition+")", args...)
	}
}

// row writes a statement that must change one row.
func (s *script) row(sql string, args ...record.Value) {
	s.add(sql, args...)
	s.expect("changes()=1")
}

// schema writes a statement that must change the schema.
func (s *script) schema(sql string) {
	if s != nil {
		s.add(sql)
		s.steps++
		s.add("UPDATE afterlook_steps SET done=done+(version<>" + schemaVersion + "), version=" + schemaVersion)
	}
}

// mark returns a function that takes back what is written from now until it is called.
func (s *script) mark() (withdraw func()) {
	if s == nil {
		return func() {}
	}
	start, steps, stretches := s.text.Size(), s.steps, len(s.withdrawn)
	return func() {
		s.steps, s.withdrawn = steps, append(s.withdrawn[:stretches], [2]int64{start, s.text.Size()})
	}
}

func (s *script) reset() {
	if s != nil {
		s.text.Reset()
		*s = script{}
	}
}

// WriteScript writes the SQL that does what Apply did, which must have been given Options.Script.
func (e *Engine) WriteScript(w io.Writer) error {
	s, out, at := e.db.script, bufio.NewWriter(w), int64(0)
	if s.err != nil {
		return s.err
	}
	fmt.Fprint(out, scriptHead)
	for _, stretch := range append(s.withdrawn, [2]int64{s.text.Size(), 0}) {
		if _, err := io.Copy(out, io.NewSectionReader(&s.text, at, stretch[0]-at)); err != nil {
			return err
		}
		at = stretch[1]
	}
	fmt.Fprintf(out, scriptTail, s.steps)
	return out.Flush()
}

// pin has the script check that a query gives the value that it gives now.
func (db *database) pin(query string, args ...record.Value) error {
	if db.script == nil {
		return nil
	}
	value, err := db.Value(query, args...)
	db.script.expect("("+query+") IS ?", append(args, value)...)
	return err
}

// startScript has the script check that its schema, and so its triggers, are those of the trial, and sets up that trial.
func (db *database) startScript() error {
	db.script, db.standIns = &script{utf16: db.IsUTF16()}, map[string]string{}
	db.script.expect("SELECT NOT foreign_keys FROM pragma_foreign_keys")
	err := db.pin("SELECT count(*)||' '||coalesce(sum(length(sql)), 0) FROM main.sqlite_master WHERE name NOT GLOB 'sqlite_*' AND name<>'" + contextTable + "'")
	return errors.Join(err, db.installStandIns())
}

// guard returns the conditions under which a row is still the one that was found, with the same values in its key and some columns.
// With no columns it is about all of them.
func (t *table) guard(row *stored, columns record.Row) (string, []record.Value) {
	where, args := t.at(row)
	for i, c := range t.columns {
		_, named := columns.Get(c.name)
		if named || columns == nil || t.key == nil || !t.aliased && slices.Contains(t.key, c.name) {
			where, args = where+" AND +"+c.quoted+" IS ? COLLATE BINARY", append(args, row.values[i])
		}
	}
	return where, args
}

// expectRow writes a check that a row is still as it was found.
func (s *script) expectRow(t *table, row *stored, columns record.Row) {
	if s != nil {
		where, args := t.guard(row, columns)
		s.expect("SELECT count(*) FROM "+t.quoted+where, args...)
	}
}
