package sqlrows

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// shadowSuffixes lists, for the modules that come with SQLite, the tables in which they keep their indexes.
var shadowSuffixes = map[string][]string{
	"fts5":      {"data", "idx", "content", "docsize", "config"},
	"fts4":      {"content", "segments", "segdir", "docsize", "stat"},
	"fts3":      {"content", "segments", "segdir", "docsize", "stat"},
	"rtree":     {"node", "parent", "rowid"},
	"rtree_i32": {"node", "parent", "rowid"},
	"fts5vocab": {}, "fts4aux": {}, "dbstat": {}, "csv": {},
}

func (e *Engine) virtualTables() ([]object, error) { return e.objects("type='table' AND rootpage=0") }

// refuseShadow refuses a table that holds, or may hold, a virtual table's index.
func (e *Engine) refuseShadow(t *table) error {
	virtual, err := e.virtualTables()
	for _, v := range virtual {
		suffix, under := strings.CutPrefix(sqltext.Fold(t.name), sqltext.Fold(v.name)+"_")
		suffixes, known := shadowSuffixes[sqltext.Module(v.sql)]
		if under && t.module == "" && (!known || slices.Contains(suffixes, suffix)) {
			return fmt.Errorf("it belongs to the virtual table %s (module %s), whose index cannot be patched row by row\n%s", v.name, sqltext.Module(v.sql), extensionAdvice)
		}
	}
	return err
}

// refuseFractions refuses a full-text row that holds a REAL of more than 15 digits. Older versions of SQLite
// index it rounded and ours does not, so each would leave the other's words behind in the index.
func refuseFractions(t *table, rec *record.Record) error {
	if t.module != "fts5" {
		return nil
	}
	for _, c := range slices.Concat(rec.Before, rec.After) {
		rounded, _ := strconv.ParseFloat(strconv.FormatFloat(c.Value.Real, 'g', 15, 64), 64) // out of range is unequal too
		if rounded != c.Value.Real && !sqltext.Mentions(sqltext.Column(t.sql, c.Name), "unindexed") {
			return fmt.Errorf("%s.%s holds the REAL %v, which versions of SQLite index as different words\n%s", t.name, c.Name, c.Value.Real, extensionAdvice)
		}
	}
	return nil
}

// reindexText rebuilds each full-text index whose external content has changed, since the triggers that feed it were off.
func (e *Engine) reindexText() error {
	virtual, err := e.virtualTables()
	if err != nil || len(e.changed) == 0 {
		return err
	}
	for _, v := range virtual {
		content := sqltext.Option(v.sql, "content")
		if !strings.HasPrefix(sqltext.Module(v.sql), "fts") || content == "" {
			continue
		}
		sources, exists := e.sources(content)
		if !exists || !slices.ContainsFunc(append(sources, v.name), func(name string) bool { return e.changed[sqltext.Fold(name)] }) {
			continue
		}
		if err := e.db.Exec("INSERT INTO "+qualified(v.name)+"("+sqltext.Quote(v.name)+") VALUES(?)", record.TextValue("rebuild")); err != nil {
			return fmt.Errorf("the full-text index %s: %w", v.name, err)
		}
	}
	return nil
}

// sources returns the tables that a table or view reads.
func (e *Engine) sources(name string) (tables []string, exists bool) {
	conn := e.db.Conn
	_ = conn.SetAuthorizer(func(action sqlite3.AuthorizerActionCode, table, _, _, _ string) sqlite3.AuthorizerReturnCode {
		if action == sqlite3.AUTH_READ {
			tables = append(tables, table)
		}
		return sqlite3.AUTH_OK
	})
	stmt, _, err := conn.Prepare("SELECT * FROM " + qualified(name))
	_ = conn.SetAuthorizer(nil) // it fails only on a closed connection
	_ = stmt.Close()
	return append(tables, name), err == nil || needsExtension(err)
}
