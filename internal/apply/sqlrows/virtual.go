package sqlrows

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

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

// refuseShadow refuses a table that holds, or may hold, a virtual table's index.
func (db *database) refuseShadow(t *table) error {
	virtual, err := db.virtualTables()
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
func (p *pass) reindexText() error {
	virtual, err := p.db.virtualTables()
	if err != nil || len(p.changed) == 0 || p.tally.Blocked(p.opts.OnConflict) {
		return err
	}
	for _, v := range virtual {
		content := sqltext.Option(v.sql, "content")
		if !strings.HasPrefix(sqltext.Module(v.sql), "fts") || content == "" {
			continue
		}
		sources, exists := p.db.sources(content)
		if !exists || !slices.ContainsFunc(append(sources, v.name), func(name string) bool { return p.changed[sqltext.Fold(name)] }) {
			continue
		}
		if err := p.db.Exec("INSERT INTO "+qualified(v.name)+"("+sqltext.Quote(v.name)+") VALUES(?)", record.TextValue("rebuild")); err != nil {
			return fmt.Errorf("the full-text index %s: %w", v.name, err)
		}
	}
	return nil
}
