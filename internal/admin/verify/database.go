package verify

import (
	"errors"
	"fmt"
	"io"
	"os"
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

// database runs SQLite's checks on a scratch file, and leaves any WAL folded into it.
// logged, unless it is nil, is a sound earlier state, which tells what damaged pages were for.
func (c *checker) database(name, path string, logged *io.SectionReader, advice string) error {
	faults, orphans, err := askSQLite(c.say, name, path)
	if err != nil {
		return err
	}
	pages, err := damagedPages(path, logged)
	if err != nil {
		return err
	}
	if faults = append(pages, faults...); len(faults) > 0 {
		c.problem("%s is damaged:\n  %s\n%s", name, strings.Join(faults, "\n  "), advice)
	} else if len(orphans) > 0 {
		c.problem("%s breaks its foreign keys:\n  %s\nPRAGMA foreign_key_check lists the rows, and auditcat | auditfilter --table TABLE shows what happened to them",
			name, strings.Join(orphans, "\n  "))
	} else {
		c.report("integrity", "%s is sound", name)
	}
	return nil
}

// askSQLite returns what the integrity check finds or, if that is nothing, what the foreign-key check does.
func askSQLite(report *say.Reporter, name, path string) (faults, orphans []string, err error) {
	db, err := conn.Open(path)
	if err == nil {
		faults, err = integrity(report, db, name)
		if err == nil && len(faults) == 0 {
			orphans, err = foreignKeys(report, db, name)
		}
		err = errors.Join(err, db.Close())
	}
	if fault.StatusOf(conn.Classify(err)) == fault.Damaged {
		return append(faults, "SQLite: "+strings.TrimPrefix(err.Error(), "sqlite3: ")), nil, nil
	}
	return faults, orphans, err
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

func integrity(report *say.Reporter, conn *sqlite3.Conn, name string) (faults []string, err error) {
	lines, err := column(conn, fmt.Sprintf("PRAGMA integrity_check(%d)", shown))
	if needsApplication(err) {
		report.Warn("%s: only its structure can be checked without the application: %v", name, err)
		err = nil
	}
	for line := range strings.Lines(strings.Join(lines, "\n")) {
		if line = strings.TrimSpace(line); line != "ok" && !strings.HasPrefix(line, "***") {
			faults = append(faults, "SQLite: "+line)
		}
	}
	return faults, err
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
