package tests

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"afterlook/internal/base/sqltext"
)

// author writes random SQL. It aims at the last state that it was shown, and SQLite may refuse any statement.
//
// Every table has a whole-number column k, which is never renamed or dropped.
type author struct {
	*rand.Rand
	state *snapshot
	names int
}

func oneOf[T any](a *author, choices ...T) T { return choices[a.IntN(len(choices))] }

// name returns a new name, quoted in any of the ways that SQLite takes.
func (a *author) name() string {
	a.names++
	return fmt.Sprintf(oneOf(a, "n%d", "N%d", `"two words %d"`, `"o""d'd%d"`, "[a,(%d]", "`表``%d`", `"select;--%d"`, "\"line\n%d\""), a.names)
}

func (a *author) pragmas() string {
	return fmt.Sprintf("PRAGMA page_size=%d; PRAGMA encoding='%s'; PRAGMA auto_vacuum=%d;\n.filectrl reserve_bytes %d\n",
		oneOf(a, 512, 512, 1024, 2048, 4096, 4096, 8192, 16384, 32768, 65536), oneOf(a, "UTF-8", "UTF-8", "UTF-16le", "UTF-16be"), a.IntN(3), oneOf(a, 0, 0, 0, 7, 8, 32))
}

// tables lists the tables that statements may name and that pass a test.
func (a *author) tables(wanted func(*selected) bool) (list []*selected) {
	for _, name := range slices.Sorted(maps.Keys(a.state.tables)) {
		if t := a.state.tables[name]; !strings.HasPrefix(name, "sqlite_") && wanted(t) {
			list = append(list, t)
		}
	}
	return list
}

func (a *author) column() string {
	return a.name() + " " + oneOf(a, "", "", "TEXT", "INTEGER", "REAL", "BLOB", "NUMERIC", "TEXT COLLATE NOCASE", "DEFAULT 7", "REAL DEFAULT 3",
		"TEXT DEFAULT 'it''s é'", "DEFAULT x'00ff'", "NOT NULL DEFAULT -1.5", "/* , ) */", "AS (k+2)")
}

func (a *author) createTable(name string) string {
	switch a.IntN(8) {
	case 0:
		return fmt.Sprintf(`CREATE VIRTUAL TABLE %s USING fts5(k UNINDEXED, body, "the title"%s);`, name, oneOf(a, "", ", tokenize='porter ascii'", ", columnsize=0"))
	case 1:
		return fmt.Sprintf("CREATE VIRTUAL TABLE %s USING %s(k, lo, hi%s);", name, oneOf(a, "rtree", "rtree_i32"), oneOf(a, "", ", +label"))
	}
	type key struct{ columns, constraint, options string }
	k := oneOf(a, key{"k INTEGER PRIMARY KEY", "", ""}, key{"k INTEGER PRIMARY KEY", "", ""}, key{"k INTEGER PRIMARY KEY AUTOINCREMENT", "", ""},
		key{"k INTEGER PRIMARY KEY DESC", "", ""}, key{"k", "", ""}, key{"k INT", "", ""}, key{"k TEXT PRIMARY KEY", "", ""},
		key{"k INT, part TEXT COLLATE NOCASE", ", PRIMARY KEY(part, k)", ""}, key{"k REAL PRIMARY KEY", "", " WITHOUT ROWID"},
		key{"part TEXT, k INT", ", PRIMARY KEY(k DESC, part COLLATE NOCASE)", " WITHOUT ROWID"})
	columns := []string{k.columns, a.column()}
	for range a.IntN(3) {
		columns = append(columns, oneOf(a, a.column(), a.column(), a.name()+" REAL AS (k*2) STORED"))
	}
	if a.IntN(2) == 0 {
		columns = append(columns, "uniq "+oneOf(a, "UNIQUE", "INT NOT NULL UNIQUE", "UNIQUE ON CONFLICT REPLACE", "UNIQUE CHECK(uniq > -1000)"))
	}
	if parents := a.tables(func(t *selected) bool { return !t.virtual && slices.Equal(t.key, []string{"k"}) }); len(parents) > 0 && a.IntN(2) == 0 {
		columns = append(columns, "parent REFERENCES "+sqltext.Quote(oneOf(a, parents...).name)+oneOf(a, "", "(k)")+
			oneOf(a, " ON DELETE CASCADE ON UPDATE CASCADE", " ON DELETE SET NULL", " DEFERRABLE INITIALLY DEFERRED"))
	}
	a.Shuffle(len(columns), func(i, j int) { columns[i], columns[j] = columns[j], columns[i] })
	return fmt.Sprintf("CREATE TABLE %s(%s%s)%s;", name, strings.Join(columns, ", "), k.constraint, k.options)
}

// value returns an expression of a whole number n.
func (a *author) value(t *selected, column string) string {
	switch column {
	case "k":
		return "n"
	case "part":
		return oneOf(a, "'a'", "'A'", "'b'", "printf('%.600c', 'p')")
	case "uniq":
		return fmt.Sprintf("n + %d", a.IntN(3)*50)
	case "parent":
		return fmt.Sprintf("(SELECT p.k FROM %s AS p WHERE p.k+0 <= n ORDER BY p.k+0 DESC)", sqltext.Quote(t.parent))
	case "lo":
		return fmt.Sprintf("-n*%d.1", a.IntN(9))
	case "hi":
		return fmt.Sprintf("n*%d", a.IntN(9))
	case "body", "the title": // no long fractions, which the shell's SQLite and ours may index as different words
		return oneOf(a, "NULL", "n", "n/4.0", "''", "'running shoes é🙂 ' || n", fmt.Sprintf("printf('%%.%dc', 'x') || ' word' || n", a.IntN(900)))
	}
	return oneOf(a, "NULL", "0", "1", "n", "-n*n*n*n*n*n*n", "9223372036854775807", "3.0", "n/7.0", "9e999", "''", "'12'", `'é🙂 "' || n`, "x''", "'a' || char(0, 10) || 'b'",
		fmt.Sprintf("printf('%%.%dc', 'x') || n", a.IntN(600)), fmt.Sprintf("zeroblob(%d + 2*n)", oneOf(a, 6, 400, 5000)))
}

func (a *author) changeRows(t *selected) string {
	name, low, column := sqltext.Quote(t.name), a.IntN(50), oneOf(a, t.settable...)
	span := fmt.Sprintf("k+0 BETWEEN %d AND %d", low, low+a.IntN(20))
	switch roll := a.IntN(20); {
	case roll < 8 || len(t.rows) == 0:
		var names, values []string
		for _, c := range t.settable {
			names, values = append(names, sqltext.Quote(c)), append(values, a.value(t, c))
		}
		return fmt.Sprintf("WITH s(n) AS (SELECT %d UNION ALL SELECT n+1 FROM s LIMIT %d) INSERT OR %s INTO %s(%s) SELECT %s FROM s;",
			low, 1+a.IntN(40), oneOf(a, "REPLACE", "IGNORE"), name, strings.Join(names, ","), strings.Join(values, ","))
	case roll < 12 && slices.Contains(t.settable, "uniq"):
		// It mirrors a range of unique values, so that each row takes another's.
		return fmt.Sprintf("UPDATE %s SET uniq=-1-uniq WHERE uniq BETWEEN %d AND %d; UPDATE %[1]s SET uniq=%[2]d+%[3]d+1+uniq WHERE uniq<0;", name, low, low+a.IntN(60))
	case roll < 14:
		return fmt.Sprintf("UPDATE OR REPLACE %s SET %s=(SELECT %s FROM (SELECT k+0 AS n)) WHERE %s;", name, sqltext.Quote(column), a.value(t, column), span)
	case roll < 15:
		return fmt.Sprintf("UPDATE OR IGNORE %s SET k=k+%d WHERE %s;", name, a.IntN(30), span)
	case roll < 16: // only an overflow page is written
		return fmt.Sprintf("UPDATE %s SET %s=CAST(zeroblob(length(%[2]s)-2) || x'0%d01' AS BLOB) WHERE typeof(%[2]s)='blob' AND length(%[2]s)>2;", name, sqltext.Quote(column), a.IntN(9))
	case roll < 19:
		return fmt.Sprintf("DELETE FROM %s WHERE %s;", name, span)
	}
	return "DELETE FROM " + name + ";"
}

func (a *author) changeSchema(t *selected) string {
	name := sqltext.Quote(t.name)
	free := slices.DeleteFunc(slices.Clone(t.columns), func(c string) bool { return slices.Contains([]string{"k", "part", "uniq", "parent"}, c) })
	if len(free) == 0 {
		return fmt.Sprintf("ALTER TABLE %s ADD COLUMN %s;", name, a.column())
	}
	column := sqltext.Quote(oneOf(a, free...))
	switch a.IntN(13) {
	case 0, 1:
		return fmt.Sprintf("ALTER TABLE %s ADD COLUMN %s;", name, a.column())
	case 2, 3:
		return fmt.Sprintf("ALTER TABLE %s DROP COLUMN %s;", name, column)
	case 4:
		return fmt.Sprintf("ALTER TABLE %s RENAME COLUMN %s TO %s;", name, column, a.name())
	case 5:
		return fmt.Sprintf("ALTER TABLE %s RENAME TO %s;", name, a.name()) + oneOf(a, "", a.createTable(name))
	case 6:
		return "DROP TABLE " + name + ";" + oneOf(a, "", a.createTable(name))
	case 7:
		return fmt.Sprintf("CREATE %s INDEX %s ON %s%s;", oneOf(a, "", "UNIQUE"), a.name(), name, oneOf(a, "(k)", "(k+1 DESC) WHERE k>9", "(k, "+column+")"))
	case 8:
		return fmt.Sprintf("CREATE VIEW %s AS SELECT k FROM %s;", a.name(), name)
	case 9, 10:
		event := oneOf(a, [2]string{"INSERT", "new"}, [2]string{"UPDATE", "new"}, [2]string{"DELETE", "old"})
		return fmt.Sprintf("CREATE TRIGGER %s AFTER %s ON %s BEGIN INSERT INTO fired(k) VALUES(%s.k); END;", a.name(), event[0], name, event[1])
	case 11:
		return a.createTable(a.name())
	}
	other := oneOf(a, slices.Sorted(maps.Keys(a.state.schema))...)
	kind, object, _ := strings.Cut(other, " ")
	if kind == "table" {
		return ""
	}
	return fmt.Sprintf("DROP %s %s;", kind, sqltext.Quote(object))
}

// transaction returns a script that commits at most once.
func (a *author) transaction() string {
	tables := a.tables(func(t *selected) bool { return t.name != "fired" })
	if len(tables) > 0 && a.IntN(12) == 0 {
		return oneOf(a, "VACUUM;", "VACUUM;", "ANALYZE;", "BEGIN; REINDEX; COMMIT;", "PRAGMA incremental_vacuum;", "PRAGMA page_size=2048; VACUUM;", "PRAGMA wal_checkpoint(TRUNCATE);")
	}
	script := []string{fmt.Sprintf("PRAGMA foreign_keys=ON; PRAGMA cache_size=%d; PRAGMA secure_delete=%d; BEGIN IMMEDIATE;", oneOf(a, 2, 2000), a.IntN(4)/3)}
	for range 1 + a.IntN(4) {
		switch {
		case len(tables) < 3:
			script = append(script, a.createTable(a.name()))
		case a.IntN(4) == 0:
			script = append(script, a.changeSchema(oneOf(a, tables...)))
		default:
			script = append(script, a.changeRows(oneOf(a, tables...)))
		}
	}
	if a.IntN(15) == 0 {
		return strings.Join(script, "\n") + "\nROLLBACK;"
	}
	return strings.Join(script, "\n") + "\nCOMMIT;"
}
