package config

import (
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/store"
)

// checkOmit says what the omit setting does not hide, and points out a rule that hides nothing.
func checkOmit(db *store.DB, c *control.Control) {
	for _, rule := range c.Settings.Omit {
		if !matches(db, c, rule) {
			db.Say.Warn("no table or column is called %s now; check the spelling", rule)
		}
	}
	if len(c.Settings.Omit) > 0 {
		db.Say.Warn("those values are left out of row records from now on, so their changes cannot be undone by rows\n" +
			"page records, dumps and archives still hold them")
	}
}

func matches(db *store.DB, c *control.Control, rule string) bool {
	for _, a := range c.Areas {
		if a.Kind != record.SQLite {
			if strings.HasPrefix(strings.ToLower(rule)+".", strings.ToLower(a.Name)+".") {
				return true
			}
		} else if path, err := db.AreaPath(a.Name); err == nil && hasName(path, rule) {
			return true
		}
	}
	return false
}

// hasName reports whether a database has a TABLE or TABLE.COLUMN. Doubt counts as yes.
func hasName(path, rule string) bool {
	conn, err := conn.Open(path)
	if err != nil {
		return true
	}
	defer conn.Close()
	stmt, _, err := conn.Prepare(`SELECT 1 FROM sqlite_schema t WHERE type = 'table' AND (?1 = t.name COLLATE NOCASE OR
		substr(?1, 1, length(t.name) + 1) = t.name || '.' COLLATE NOCASE AND
		EXISTS (SELECT 1 FROM pragma_table_xinfo(t.name) c WHERE ?1 = t.name || '.' || c.name COLLATE NOCASE))`)
	if err != nil {
		return true
	}
	defer stmt.Close()
	return stmt.BindText(1, rule) != nil || stmt.Step() || stmt.Err() != nil
}
