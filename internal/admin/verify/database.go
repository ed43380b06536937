package verify

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/sqlite/rowdiff"
)

// shown is how many findings of one kind are spelt out.
const shown = 20

// database runs SQLite's checks on a scratch file. Only damage is a problem: what the application may have meant gets a warning.
// logged, unless it is nil, is a sound earlier state, which tells what damaged pages were for.
func (c *checker) database(name, path string, logged *io.SectionReader, advice string) error {
	f, err := askSQLite(c.say, name, path)
	if err != nil {
		return err
	}
	pages, err := damagedPages(path, logged)
	if err != nil {
		return err
	}
	if damage := append(pages, f.damage...); len(damage) > 0 {
		c.problem("%s is damaged:\n  %s\n%s", name, strings.Join(damage, "\n  "), advice)
		return nil
	}
	if len(f.doubts) > 0 {
		c.say.Warn("%s has a sound structure, but breaks its own constraints or has an index that this SQLite computes differently:\n  %s\n"+
			"run PRAGMA integrity_check in the application itself; if that agrees, REINDEX mends an index", name, strings.Join(f.doubts, "\n  "))
	}
	if len(f.orphans) > 0 {
		c.say.Warn("%s breaks its foreign keys, which SQLite enforces only if the application asks:\n  %s\n"+
			"PRAGMA foreign_key_check lists the rows, and auditcat | auditfilter --table TABLE shows what happened to them", name, strings.Join(f.orphans, "\n  "))
	}
	c.report("integrity", "%s is sound", name)
	return nil
}

// findings is what SQLite's checks say.
type findings struct {
	damage  []string
	doubts  []string // what may be damage, or may be the application's own doing
	orphans []string // rows that break a foreign key
}

func askSQLite(report *say.Reporter, name, path string) (f findings, err error) {
	db, err := conn.Open(path)
	if err == nil {
		err = f.integrity(report, db, name)
		if err == nil && len(f.damage) == 0 {
			f.orphans, err = foreignKeys(report, db, name)
		}
		err = errors.Join(err, db.Close())
	}
	if fault.StatusOf(conn.Classify(err)) == fault.Damaged {
		f.damage, err = append(f.damage, "SQLite: "+strings.TrimPrefix(err.Error(), "sqlite3: ")), nil
	}
	return f, err
}

func column(conn *sqlite3.Conn, query string, args ...string) (texts []string, err error) {
	stmt, _, err := conn.Prepare(query)
	if err != nil {
		return nil, err
	}
	defer stmt.Close()
	for i, arg := range args {
		if err := stmt.BindText(i+1, arg); err != nil {
			return nil, err
		}
	}
	for stmt.Step() {
		texts = append(texts, stmt.ColumnText(0))
	}
	return texts, stmt.Err()
}

// needsApplication reports an error that only says that the schema uses a collation, function or module of the application's.
func needsApplication(err error) bool { return errors.Is(err, sqlite3.ERROR) }

// SQLite gives its findings only as words.
var (
	// brokenRule is about values. A program can store such ones with a pragma, its own functions, or another version of SQLite.
	brokenRule = regexp.MustCompile(`^(CHECK constraint failed in |(NULL|NUMERIC|TEXT|non-\w+) value in |malformed inverted index for FTS|fts5: checksum mismatch|index .* stores an imprecise)`)
	// indexFinding gives the name of an index whose entries are not those that its table's rows call for.
	indexFinding = regexp.MustCompile(`(?s)^(?:(?:rowid not at end-of-record for )?row \d+ (?:missing from|values differ from|of) index|` +
		`non-unique entry in index|(wrong # of entries) in index|row not in PRIMARY KEY order for) (.*)`)
)

// computedIndexes lists the indexes that depend on code which the application may have its own version of: a
// function or a collation. For each there is a line, and one more that ends in a NUL if it also chooses its rows so.
const computedIndexes = `SELECT iif(l.origin = 'pk' AND t.wr, t.name, l.name) || x FROM pragma_table_list AS t, pragma_index_list(t.name) AS l,
	(SELECT '' AS x UNION SELECT char(0)) WHERE t.type IN ('table', 'shadow') AND (l.partial OR x = '' AND EXISTS (
		SELECT 1 FROM pragma_index_xinfo(l.name) AS i LEFT JOIN pragma_table_xinfo(t.name) AS c USING (cid)
		WHERE i.cid = -2 OR upper(i.coll) != 'BINARY' OR c.hidden > 1))`

// integrity reads all of the findings, so that many of the harmless kind cannot hide damage.
func (f *findings) integrity(report *say.Reporter, db *sqlite3.Conn, name string) error {
	var computed []string
	isDoubt := func(finding string) bool {
		m := indexFinding.FindStringSubmatch(finding)
		if m == nil {
			return brokenRule.MatchString(finding)
		}
		if computed == nil {
			computed, _ = column(db, computedIndexes) // without the list, the finding counts as damage
			computed = append(computed, "")
		}
		if m[1] != "" {
			m[2] += "\x00"
		}
		return slices.Contains(computed, m[2])
	}
	stmt, _, err := db.Prepare("PRAGMA integrity_check(2000000000)")
	if err == nil {
		defer stmt.Close()
		for len(f.damage) < shown && stmt.Step() {
			if finding := stmt.ColumnText(0); finding == "ok" {
				continue
			} else if !isDoubt(finding) {
				f.addDamage(finding)
			} else if len(f.doubts) < shown {
				f.doubts = append(f.doubts, "SQLite: "+finding)
			}
		}
		err = stmt.Err()
	}
	if needsApplication(err) {
		report.Warn("%s: only its structure can be checked without the application: %v", name, err)
		return nil
	}
	return err
}

func (f *findings) addDamage(finding string) {
	for line := range strings.Lines(finding) {
		if !strings.HasPrefix(line, "***") && len(f.damage) < shown {
			f.damage = append(f.damage, "SQLite: "+strings.TrimSpace(line))
		}
	}
}

func foreignKeys(report *say.Reporter, conn *sqlite3.Conn, name string) (orphans []string, err error) {
	tables, err := column(conn, "SELECT name FROM sqlite_schema WHERE type = 'table' AND rootpage > 0")
	for i := 0; i < len(tables) && err == nil; i++ {
		var found []string
		found, err = column(conn, `SELECT format('table %s: %d %s to no row of %s', "table", count(*), iif(count(*) = 1, 'row refers', 'rows refer'), parent)
			FROM pragma_foreign_key_check(?) GROUP BY parent`, tables[i])
		orphans = append(orphans, found...)
		if needsApplication(err) {
			report.Warn("%s: the foreign keys of %s cannot be checked: %v", name, tables[i], err)
			err = nil
		}
	}
	return orphans, err
}

// damagedPages names the pages whose structure is broken, each with its table or index.
func damagedPages(path string, logged *io.SectionReader) ([]string, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	whole, err := section(file)
	if err != nil {
		return nil, err
	}
	now, err := rowdiff.Owners(whole)
	if errors.Is(err, record.ErrDamaged) {
		return []string{err.Error()}, nil
	} else if err != nil || len(now.Damage) == 0 {
		return nil, err
	}
	before := &rowdiff.Ownership{}
	if logged != nil {
		if before, err = rowdiff.Owners(logged); err != nil {
			before = &rowdiff.Ownership{} // it only adorns the message
		}
	}
	var lines []string
	for _, d := range now.Damage[:min(len(now.Damage), shown)] {
		owner := now.Of(d.Page)
		for _, other := range []rowdiff.Owner{before.Of(d.Page), now.Of(d.From)} {
			if owner.Object == nil && other.Object != nil {
				owner = other
			}
		}
		lines = append(lines, fmt.Sprintf("page %d (%s): %s", d.Page, owner, d.Reason))
	}
	if len(now.Damage) > shown {
		lines = append(lines, "and more pages")
	}
	return lines, nil
}
