package sqlrows

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/say"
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

// isExtension reports whether a statement is that of a virtual table whose module does not come with SQLite.
func isExtension(sql string) bool {
	_, known := shadowSuffixes[sqltext.Module(sql)]
	return !known && sqltext.Module(sql) != ""
}

// storage is the ordinary tables in which an extension keeps a virtual table. The trail has their rows, and not the
// virtual table's. What those mean is not known, so they can only go back all together, to a state that they were in.
type storage struct {
	object
	feeding []string // the tables, folded, whose triggers write to the virtual table
	first   uint64
	changes int64
}

func under(table, virtual string) (suffix string, found bool) {
	return strings.CutPrefix(sqltext.Fold(table), sqltext.Fold(virtual)+"_")
}

// storageOf returns the storage that a table is part of, if any. It refuses the index of one of SQLite's own modules.
func (w *writer) storageOf(t *table) (*storage, error) {
	virtual, err := w.db.virtualTables()
	for _, v := range virtual {
		suffix, found := under(t.name, v.name)
		switch {
		case !found || t.module != "":
		case slices.Contains(shadowSuffixes[sqltext.Module(v.sql)], suffix):
			return nil, fmt.Errorf("it is part of the index of %s, which cannot be patched row by row; nothing changed; change %[1]s itself", v.name)
		case isExtension(v.sql):
			if i := slices.IndexFunc(w.storage, func(s *storage) bool { return s.name == v.name }); i >= 0 {
				return w.storage[i], nil
			}
			feeders, err := w.db.feeders(v.name)
			if feeders[t.name] != nil { // the application's own table, with a name like theirs
				continue
			}
			s := &storage{object: v, first: w.serial}
			for table := range feeders {
				s.feeding = append(s.feeding, sqltext.Fold(table))
			}
			w.storage = append(w.storage, s)
			return s, err
		}
	}
	return nil, err
}

// checkStorage refuses changes to an extension's storage, unless they take back all that has happened to it since.
func (w *writer) checkStorage() error {
	for _, s := range w.storage {
		if s.changes == 0 || w.opts.Exact {
			continue
		}
		var logged int64
		var last uint64
		if w.opts.Undo && w.opts.History.Knows(s.first) {
			err := w.opts.History.Rows(s.first, func(rec *record.Record, names *history.Names) error {
				if _, found := under(names.Table, s.name); found && !slices.Contains(s.feeding, sqltext.Fold(names.Table)) {
					logged, last = logged+1, rec.Serial
				}
				return nil
			})
			if err != nil {
				return err
			}
		}
		if logged == s.changes {
			continue
		}
		why := fmt.Sprintf("%s is a virtual table of the module %s, whose storage can only be taken back whole", s.name, sqltext.Module(s.sql))
		if last != 0 {
			why += fmt.Sprintf(", and it has other changes, up to serial %d", last)
		}
		if len(s.feeding) > 0 {
			return onlyTheApplication("%s", why)
		}
		return fmt.Errorf("%s\nnothing changed; undo those too, or leave it out with auditfilter --invert --table %s and have the application write its rows again",
			why, say.Word(s.name+"_*"))
	}
	return nil
}

// refuseFractions refuses a REAL of more than 15 digits on its way into a full-text index. Older versions of SQLite
// index it rounded and ours does not, so each would leave the other's words behind in the index.
func (w *writer) refuseFractions(t *table, values record.Row) error {
	feeds := w.search.prepared[t]
	if t.module != "fts5" && len(feeds) == 0 || w.db.script != nil {
		return nil
	}
	for _, c := range values {
		rounded, _ := strconv.ParseFloat(strconv.FormatFloat(c.Value.Real, 'g', 15, 64), 64) // out of range is unequal too
		if rounded == c.Value.Real {
			continue
		}
		indexedBy := func(sql string) bool {
			definition := sqltext.Column(sql, c.Name)
			return definition != "" && !sqltext.Mentions(definition, "unindexed")
		}
		if t.module == "fts5" && indexedBy(t.sql) || slices.ContainsFunc(feeds, func(f *feed) bool { return indexedBy(f.index.sql) }) {
			return onlyTheApplication("%s.%s holds the REAL %v, which versions of SQLite index as different words", t.name, c.Name, c.Value.Real)
		}
	}
	return nil
}
