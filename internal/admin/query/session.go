package query

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/ext/fts5"
	"github.com/ncruces/go-sqlite3/ext/regexp"
	"github.com/ncruces/go-sqlite3/ext/rtree"
	"github.com/ncruces/go-sqlite3/vfs"
	"github.com/ncruces/go-sqlite3/vfs/readervfs"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/store/materialize"
)

const (
	vfsName = "afterlook-past"
	// sqliteMemory leaves room in the 128 MB of a tool for the views and the trail's blocks.
	sqliteMemory = 72 << 20
)

func init() { vfs.Register(vfsName, plainVFS{vfs.Find("reader")}) }

// plainVFS keeps the driver from taking every database with 8 reserved bytes for a checksummed one, and refusing to read it.
type plainVFS struct{ vfs.VFS }

func (v plainVFS) Open(name string, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	file, flags, err := v.VFS.Open(name, flags)
	return file, flags &^ vfs.OPEN_MAIN_DB, err
}

// state is a view as SQLite reads it.
type state struct {
	name string // in SQL
	file string // in the VFS
	view *materialize.View
	err  error // SQLite would make any failure to read a bare "disk I/O error"
}

func (s *state) Size() (int64, error) { return s.view.Size(), nil }

func (s *state) ReadAt(p []byte, offset int64) (int, error) {
	n, err := s.view.ReadAt(p, offset)
	if err != nil && err != io.EOF { //nolint:errorlint // ReadAt returns it bare
		s.err = err
	}
	return n, err
}

func (s *state) uri() string {
	s.file = rand.Text()
	readervfs.Create(s.file, s)
	return "file:" + s.file + "?vfs=" + vfsName
}

func closeStates(states []*state) {
	for _, s := range states {
		readervfs.Delete(s.file)
		_ = s.view.Close() // it was only read, and two states may share it
	}
}

// session is a connection with the states and the trail attached.
type session struct {
	conn    *sqlite3.Conn
	states  []*state
	changes *changes
}

// openSession takes over the states, of which the first is main. With none, main is empty.
func openSession(changes *changes, states []*state) (*session, error) {
	s, main := &session{states: states, changes: changes}, ":memory:"
	if len(states) > 0 {
		main = states[0].uri()
	}
	var err error
	if s.conn, err = sqlite3.OpenContext(sqlite3.WithMaxMemory(context.Background(), sqliteMemory), main); err == nil {
		err = s.prepare()
	}
	if err != nil {
		err = s.explain(err)
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *session) prepare() error {
	c := s.conn
	if err := errors.Join(fts5.Register(c), rtree.Register(c), regexp.Register(c), s.changes.register(c)); err != nil {
		return err
	}
	setup := "PRAGMA temp_store=FILE; PRAGMA cache_size=-8000;"
	for _, other := range s.states[min(1, len(s.states)):] {
		setup += fmt.Sprintf("ATTACH '%s' AS %s;", other.uri(), sqltext.Quote(other.name))
	}
	if err := c.Exec(setup + "ATTACH ':memory:' AS trail; CREATE VIRTUAL TABLE trail.changes USING " + moduleName); err != nil {
		return err
	}
	if err := s.hideOthers(); err != nil {
		return err
	}
	return c.SetAuthorizer(func(action sqlite3.AuthorizerActionCode, _, _, _, _ string) sqlite3.AuthorizerReturnCode {
		if action == sqlite3.AUTH_ATTACH || action == sqlite3.AUTH_DETACH { // VACUUM INTO attaches too
			return sqlite3.AUTH_DENY
		}
		return sqlite3.AUTH_OK
	})
}

// hideOthers makes a bare name mean main's table or none. SQLite would go on to the attached
// databases, and answer a question about a table that did not exist yet from its present rows.
func (s *session) hideOthers() error {
	names := "SELECT 'changes' AS name"
	if len(s.states) > 0 {
		names = "SELECT NULL AS name WHERE 0"
	}
	for _, other := range s.states[min(1, len(s.states)):] {
		names += " UNION SELECT lower(name) FROM " + sqltext.Quote(other.name) + ".sqlite_schema WHERE type IN ('table', 'view')"
	}
	var views strings.Builder
	err := s.query(names+" EXCEPT SELECT lower(name) FROM main.sqlite_schema WHERE type IN ('table', 'view')", func(row []record.Value) error {
		if name := string(row[0].Bytes); !strings.HasPrefix(name, "sqlite_") { // no view may have such a name
			fmt.Fprintf(&views, "CREATE TEMP VIEW %s AS SELECT * FROM main.%[1]s;", sqltext.Quote(name))
		}
		return nil
	})
	if err != nil {
		return err
	}
	return s.conn.Exec(views.String())
}

func (s *session) close() {
	_ = s.conn.Close() // it wrote nothing
	closeStates(s.states)
}

// cause returns what lies behind an error of SQLite's. It returns nil for a mistake in the SQL.
func (s *session) cause(err error) error {
	for _, state := range s.states {
		if state.err != nil {
			return state.err
		}
	}
	switch {
	case s.changes.err != nil:
		return s.changes.err
	case errors.Is(err, sqlite3.CORRUPT), errors.Is(err, sqlite3.NOTADB):
		return fault.Damagedf("%w; try an earlier point, and run ctlfile verify --deep", err)
	case errors.Is(err, sqlite3.AUTH):
		return fault.Usagef("auditsql opens and writes no other file, so ATTACH, DETACH and VACUUM are refused; for another state use --attach NAME=POINT, and for a copy dumpr --at POINT --to DIR")
	case errors.Is(err, sqlite3.READONLY):
		return fault.Usagef("the past is read-only; to change the live database, select the rows and use --insert-into or --update, then pipe them to applylog")
	case errors.Is(err, sqlite3.IOERR), errors.Is(err, sqlite3.FULL), errors.Is(err, sqlite3.CANTOPEN):
		return fmt.Errorf("no scratch space: %w; make room, or set TMPDIR", err)
	}
	return nil
}

// explain is for an error in SQL of our own.
func (s *session) explain(err error) error {
	if cause := s.cause(err); cause != nil {
		return cause
	}
	return err
}

// refuseOutOfMemory turns the driver's panic at sqliteMemory into an error.
func refuseOutOfMemory(err *error) {
	r := recover()
	if e, ok := r.(error); ok && strings.HasSuffix(e.Error(), "out of memory") { // the driver does not export it
		*err = fmt.Errorf("the query needs more than %d MiB of memory; select less, or run it with sqlite3 on a copy from dumpr --at POINT --to DIR", sqliteMemory>>20)
	} else if r != nil {
		panic(r)
	}
}

// statement is one of the user's, ready to run.
type statement struct {
	*sqlite3.Stmt
	columns []string
	last    bool
	fail    func(error) error
}

// each prepares and visits the statements one by one, since each may depend on those before it.
func (s *session) each(sql string, visit func(*statement) error) error {
	texts := statementsOf(sql)
	for i, text := range texts {
		q := &statement{fail: func(err error) error {
			if cause := s.cause(err); cause != nil {
				return cause
			}
			return mistake(sql, text, err)
		}}
		if err := s.compile(q, sql[text.start:text.end]); err != nil {
			return q.fail(err)
		} else if q.Stmt == nil {
			continue
		}
		q.last = i == len(texts)-1
		err := visit(q)
		_ = q.Close() // it repeats the statement's last error
		if err != nil {
			return err
		}
	}
	return nil
}

// compile prepares a statement as it was typed, for its errors and its columns' names, and then with its hints.
func (s *session) compile(q *statement, sql string) (err error) {
	var rest string
	if q.Stmt, rest, err = s.conn.Prepare(sql); q.Stmt == nil {
		return err
	}
	if q.BindCount() > 0 { // it would be NULL
		err = errors.New("the statement has a parameter, such as ? or $name, and nothing gives it a value")
	} else if !sqltext.Blank(rest) {
		err = errors.New("it is not clear where the statement ends; run it alone")
	}
	if err != nil {
		_ = q.Close()
		return err
	}
	for i := range q.ColumnCount() {
		q.columns = append(q.columns, q.ColumnName(i))
	}
	if hinted := withKeyHints(sql); hinted != sql && len(q.columns) > 0 {
		if better, _, err := s.conn.Prepare(hinted); err == nil {
			_ = q.Close()
			q.Stmt = better
		}
	}
	return nil
}

// check prepares the statements, and runs none.
func (s *session) check(sql string) error {
	return s.each(sql, func(*statement) error { return nil })
}

// rows runs the statement. A row is valid during the call.
func (q *statement) rows(visit func([]record.Value) error) error {
	row := make([]record.Value, q.ColumnCount())
	for q.Step() {
		for i := range row {
			row[i] = conn.RawColumn(q.Stmt, i)
		}
		if err := visit(row); err != nil {
			return err
		}
	}
	if err := q.Err(); err != nil {
		return q.fail(err)
	}
	return nil
}

// query runs a statement of our own.
func (s *session) query(sql string, visit func([]record.Value) error) error {
	stmt, _, err := s.conn.Prepare(sql)
	if err != nil {
		return s.explain(err)
	}
	defer stmt.Close()
	return (&statement{Stmt: stmt, fail: s.explain}).rows(visit)
}
