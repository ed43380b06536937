package rowdiff

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
)

// probe asks SQLite what a table's definition means.
//
// The definition is written into the schema of a scratch database, and not run:
// loading a schema forgives unknown functions, and executes nothing. The table
// is given the root of a b-tree with one row of one field, so that selecting
// from it shows what a row older than its other columns would read as.
type probe struct {
	conn     *sqlite3.Conn
	encoding sqlitefile.Encoding // shows in a default that casts between text and blob
}

// probeSetup leaves the one row in page 2.
const probeSetup = "PRAGMA page_size=512; PRAGMA auto_vacuum=NONE; CREATE TABLE a(x); INSERT INTO a VALUES(0)"

func (p *probe) open() (err error) {
	if p.conn != nil {
		return nil
	}
	if p.conn, err = conn.Memory(); err != nil {
		return err
	}
	// Whoever made the table may have allowed these.
	_, ddl := p.conn.Config(sqlite3.DBCONFIG_DQS_DDL, true)
	_, trusted := p.conn.Config(sqlite3.DBCONFIG_TRUSTED_SCHEMA, true)
	_, defensive := p.conn.Config(sqlite3.DBCONFIG_DEFENSIVE, false)
	encoding := p.conn.Exec("PRAGMA encoding='" + max(p.encoding, sqlitefile.UTF8).String() + "'")
	return errors.Join(ddl, trusted, defensive, encoding, p.conn.AnyCollationNeeded(), p.conn.Exec(probeSetup))
}

func (p *probe) close() {
	if p.conn != nil {
		_ = p.conn.Close() // it holds nothing of value
		p.conn = nil
	}
}

func (p *probe) query(sql string, each func(*sqlite3.Stmt)) error {
	stmt, _, err := p.conn.Prepare(sql)
	if err != nil {
		return err
	}
	defer stmt.Close()
	for stmt.Step() {
		each(stmt)
	}
	return stmt.Err()
}

// load makes a table the only object in the scratch database.
func (p *probe) load(name, sql string) error {
	if err := p.conn.Exec("PRAGMA writable_schema=ON; DELETE FROM sqlite_master"); err != nil {
		return err
	}
	stmt, _, err := p.conn.Prepare("INSERT INTO sqlite_master VALUES('table', ?1, ?1, 2, ?2)")
	if err != nil {
		return err
	}
	defer stmt.Close()
	if err := errors.Join(stmt.BindText(1, name), stmt.BindText(2, sql), stmt.Exec()); err != nil {
		return err
	}
	return p.conn.Exec("PRAGMA writable_schema=RESET")
}

func (p *probe) describe(o sqlitefile.Object) (*layout, error) {
	if err := p.open(); err != nil {
		return nil, err
	}
	l, err := p.layout(o)
	if err != nil {
		p.close()
		return nil, troublef("SQLite cannot read its definition: %v", err)
	}
	return l, nil
}

func (p *probe) layout(o sqlitefile.Object) (*layout, error) {
	if err := p.load(o.Name, o.SQL); err != nil {
		return nil, err
	}
	name := sqltext.Quote(o.Name)
	l, defaulted, err := p.columns(name, sqltext.Has(sqltext.Split(o.SQL).Tail, "strict"))
	if err == nil {
		err = p.storage(name, l)
	}
	if err != nil || len(defaulted) == 0 {
		return l, err
	}
	return l, p.fallbacks(l, defaulted)
}

// withDefault is a column, by its place in a layout, with as much of its definition as decides its default.
type withDefault struct {
	at         int
	definition string
}

func defaultDefinition(declared, value string, strict bool) string {
	if sqltext.Default("c DEFAULT "+value) != value { // SQLite shows an expression without its brackets
		value = "(" + value + "\n)"
	}
	if declared == "" || strict && sqltext.Fold(declared) == "any" {
		return "DEFAULT " + value
	}
	return sqltext.Quote(declared) + " DEFAULT " + value
}

// columns lays a table out as if it had a rowid, and also returns the columns that have a default.
func (p *probe) columns(table string, strict bool) (l *layout, defaulted []withDefault, err error) {
	const name, declared, dflt, keyRank, hidden = 1, 2, 4, 5, 6
	const virtual, stored = 2, 3
	l = &layout{}
	rank := map[int]int{}
	err = p.query("PRAGMA main.table_xinfo("+table+")", func(s *sqlite3.Stmt) {
		at := len(l.columns)
		l.names = append(l.names, s.ColumnText(name))
		if s.ColumnInt(hidden) == virtual {
			return
		}
		l.columns = append(l.columns, column{name: s.ColumnText(name), field: at,
			real: hasRealAffinity(s.ColumnText(declared)), generated: s.ColumnInt(hidden) == stored})
		if rank[at] = s.ColumnInt(keyRank); rank[at] > 0 {
			l.key = append(l.key, at)
		} else if s.ColumnType(dflt) != sqlite3.NULL {
			defaulted = append(defaulted, withDefault{at, defaultDefinition(s.ColumnText(declared), s.ColumnText(dflt), strict)})
		}
	})
	slices.SortFunc(l.key, func(a, b int) int { return rank[a] - rank[b] })
	if err == nil && len(l.columns) == 0 {
		err = errors.New("it makes no such table")
	}
	return l, defaulted, err
}

func hasRealAffinity(declared string) bool {
	declared = sqltext.Fold(declared)
	has := func(parts ...string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(declared, part) })
	}
	return !has("int", "char", "clob", "text", "blob") && has("real", "floa", "doub") //nolint:misspell // SQLite looks for these letters
}

// storage corrects the layout for a key that is the rowid, or that takes its place.
func (p *probe) storage(table string, l *layout) error {
	const position, columnName, origin = 0, 2, 3
	// Only a WITHOUT ROWID table answers to index_xinfo.
	err := p.query("PRAGMA main.index_xinfo("+table+")", func(s *sqlite3.Stmt) {
		if at := l.index(s.ColumnText(columnName)); at >= 0 {
			l.withoutRowid, l.columns[at].field = true, s.ColumnInt(position)
		}
	})
	if err != nil || l.withoutRowid || len(l.key) != 1 {
		return err
	}
	indexed := false
	err = p.query("PRAGMA main.index_list("+table+")", func(s *sqlite3.Stmt) {
		indexed = indexed || s.ColumnText(origin) == "pk"
	})
	if !indexed {
		l.columns[l.key[0]].field = fromRowid
	}
	return err
}

// fallbacks reads the defaults from a table that has them after a first column, which the one field fills.
func (p *probe) fallbacks(l *layout, defaulted []withDefault) error {
	sql := "CREATE TABLE t(first"
	for _, c := range defaulted {
		sql += fmt.Sprintf(", c%d %s", c.at, c.definition)
	}
	if err := p.load("t", sql+")"); err != nil {
		return err
	}
	return p.query("SELECT * FROM t", func(s *sqlite3.Stmt) {
		for i, c := range defaulted {
			l.columns[c.at].fallback = conn.Column(s, i+1)
		}
	})
}
