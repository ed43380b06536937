package config

import (
	"net/url"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

// checkOmit says what the omit setting does not hide, and points out a rule that hides nothing.
func checkOmit(db *store.DB, c *control.Control) {
	for _, rule := range c.Settings.Omit {
		switch keys, found := keysUnder(db, c, rule); {
		case !found:
			db.Say.Warn("no table or column is called %s now; check the spelling, and note that a table's keys are still shown", rule)
		case len(keys) > 0:
			db.Say.Warn("%s: keys are still shown in row records, so this does not hide %s\n"+
				"if that is itself the secret, as a login cookie is, have the application store its hash, or keep the table in a file that is not an area", rule, say.Some(keys))
		}
	}
	if len(c.Settings.Omit) > 0 {
		db.Say.Warn("those values are left out of row records from now on, so their changes cannot be undone by rows\n" +
			"page records, dumps and archives still hold them")
	}
}

// keysUnder returns the key columns that a rule covers, in the first area that has its table or column.
func keysUnder(db *store.DB, c *control.Control, rule string) (keys []string, found bool) {
	for _, a := range c.Areas {
		if a.Kind == record.SQLite {
			if keys, found = tableKeysUnder(db.ShadowPath(a.Name), rule); found {
				return keys, true
			}
		} else if strings.HasPrefix(strings.ToLower(rule)+".", strings.ToLower(a.Name)+".") {
			return slices.DeleteFunc(slices.Clone(a.Key), func(key string) bool {
				return !strings.EqualFold(rule, a.Name) && !strings.EqualFold(rule, a.Name+"."+key)
			}), true
		}
	}
	return nil, false
}

// tableKeysUnder reads a shadow, as a connection to the live file could get in the application's way. Doubt counts as found.
func tableKeysUnder(shadow, rule string) (keys []string, found bool) {
	conn, err := sqlite3.OpenFlags((&url.URL{Scheme: "file", Path: shadow, RawQuery: "immutable=1"}).String(), sqlite3.OPEN_READONLY|sqlite3.OPEN_URI)
	if err != nil {
		return nil, true
	}
	defer conn.Close()
	stmt, _, err := conn.Prepare(`SELECT c.name, c.pk FROM sqlite_schema t, pragma_table_xinfo(t.name) c
		WHERE t.type = 'table' AND substr(?1 || '.', 1, length(t.name) + 1) = t.name || '.' COLLATE NOCASE
		AND (?1 = t.name COLLATE NOCASE OR ?1 = t.name || '.' || c.name COLLATE NOCASE)`)
	if err != nil {
		return nil, true
	}
	defer stmt.Close()
	err = stmt.BindText(1, rule)
	for err == nil && stmt.Step() {
		found = true
		if stmt.ColumnBool(1) {
			keys = append(keys, stmt.ColumnText(0))
		}
	}
	return keys, found || err != nil || stmt.Err() != nil
}
