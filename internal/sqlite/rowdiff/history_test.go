package rowdiff

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/sqltext"
)

var seeds = flag.Int("seeds", 12, "how many random histories to try")

// Each shape has a whole-number column k, which the changes aim at.
var shapes = []string{
	`TABLE %s(k INTEGER PRIMARY KEY, a, b TEXT, c REAL)`,
	`TABLE %s(a, k INTEGER PRIMARY KEY AUTOINCREMENT, b DOUBLE CHECK(house(b)), c BLOB)`,
	`TABLE %s(k, a, b FLOATING POINT, c NUMERIC)`,
	`TABLE %s(k INTEGER PRIMARY KEY DESC, a, b)`,
	`TABLE %s(a, k TEXT PRIMARY KEY COLLATE backward, b REAL)`,
	`TABLE %s(a, k INT, part TEXT COLLATE NOCASE, b, PRIMARY KEY(part, k))`,
	`TABLE %s(a, b, part TEXT COLLATE NOCASE, k INT, PRIMARY KEY(k DESC, part)) WITHOUT ROWID`,
	`TABLE %s(a, k REAL, part, gen_v AS (house(a)), b DEFAULT 4, PRIMARY KEY(part COLLATE backward, k, part)) WITHOUT ROWID`,
	`TABLE %s(k INTEGER PRIMARY KEY, a DEFAULT 1, UNIQUE(a, k)) WITHOUT ROWID`,
	`TABLE %s(gen_v AS (k+1) VIRTUAL, k INTEGER PRIMARY KEY, a, gen_s REAL AS (k*2) STORED, b)`,
	"TABLE %s( -- a remark, (\n k integer, [x, y] ANY, `q\"(` /* , */ ANY, 'é''' ANY, PRIMARY KEY(k DESC)) STRICT",
	`VIRTUAL TABLE %s USING fts5(k UNINDEXED, "the body", tokenize = 'porter ascii')`,
	`VIRTUAL TABLE %s USING rtree(k, x0, x1, +a)`,
	`VIRTUAL TABLE %s USING rtree_i32(k, x0, x1)`,
}

var additions = []string{``, `DEFAULT 7`, `REAL DEFAULT 3`, `TEXT DEFAULT 1.50`, `INTEGER NOT NULL DEFAULT '12'`, `DEFAULT x'00ff'`,
	`DEFAULT -9223372036854775808`, `DEFAULT true`, `DEFAULT word`, `TEXT DEFAULT 'it''s é'`, `AS (k+2)`}

// history makes random changes.
type history struct {
	*subject
	*rand.Rand
	names int
	log   []string
}

func pick[T any](h *history, choices ...T) T { return choices[h.IntN(len(choices))] }

// try runs a statement that SQLite may have good reason to refuse.
func (h *history) try(format string, args ...any) {
	sql := fmt.Sprintf(format, args...)
	h.log = append(h.log, fmt.Sprintf("%.150s: %v", sql, h.conn.Exec(sql)))
}

func (h *history) name() string {
	h.names++
	return sqltext.Quote(fmt.Sprintf(pick(h, "t%d", "T %d", `o"d'd%d`, "表%d"), h.names))
}

func (h *history) value(column string) string {
	switch column {
	case "part":
		return pick(h, `'a'`, `'A'`, `'b'`, `format('%.700c', 'p')`)
	case "x0":
		return fmt.Sprintf("-n*%d.1", h.IntN(9))
	case "x1":
		return fmt.Sprintf("n*%d", h.IntN(9))
	}
	return pick(h, "NULL", "0", "1", "n", "-n*n*n*n*n*n", "9223372036854775807", "3.0", "n/7.0", "''", "'é🙂' || n", "x''",
		fmt.Sprintf("format('%%.%dc', 'x') || n", h.IntN(600)), fmt.Sprintf("zeroblob(%d + n)", pick(h, 5, 400, 3000, 9000)))
}

func (h *history) columns(table, where string) []string {
	return h.texts("SELECT name FROM pragma_table_xinfo(" + sqlite3.Quote(table) + ") WHERE " + where)
}

func (h *history) changeRows(table string) {
	name, low, columns := sqltext.Quote(table), h.IntN(150), h.columns(table, "NOT hidden AND name != 'k'")
	span, column := fmt.Sprintf("k+0 BETWEEN %d AND %d", low, low+h.IntN(40)), pick(h, append(columns, "k")...)
	switch roll := h.IntN(20); {
	case roll < 10:
		names, values := "k", "n"
		for _, c := range columns {
			names, values = names+","+sqltext.Quote(c), values+","+h.value(c)
		}
		h.try("WITH s(n) AS (SELECT %d UNION ALL SELECT n+1 FROM s LIMIT %d) REPLACE INTO %s(%s) SELECT %s FROM s", low, 1+h.IntN(70), name, names, values)
	case roll < 13 && column != "k":
		h.try("UPDATE OR REPLACE %s SET %s=(SELECT %s FROM (SELECT k+0 AS n)) WHERE %s", name, sqltext.Quote(column), h.value(column), span)
	case roll < 14:
		h.try("UPDATE OR REPLACE %s SET k=k+%d WHERE %s", name, h.IntN(50), span)
	case roll < 16 && column != "k":
		h.try("UPDATE %s SET %s=CAST(zeroblob(length(%[2]s)-2) || x'0%d01' AS BLOB) WHERE typeof(%[2]s)='blob' AND length(%[2]s)>2 AND length(%[2]s)%%2=0 AND %[4]s",
			name, sqltext.Quote(column), h.IntN(9), span)
		h.writeBlob(table, column, int64(low))
	case roll < 19:
		h.try("DELETE FROM %s WHERE %s", name, span)
	default:
		h.try("DELETE FROM %s", name)
	}
}

func (h *history) writeBlob(table, column string, rowid int64) {
	if len(h.columns(table, "hidden")) > 0 {
		return
	}
	blob, err := h.conn.OpenBlob("main", table, column, rowid, true)
	if err != nil {
		return // there is no such row, or SQLite does not allow it here
	}
	if blob.Size() > 2 {
		_, err = blob.Seek(blob.Size()-2, 0)
		h.must(err)
		_, err = blob.Write([]byte("ZZ"))
		h.must(err)
	}
	h.must(blob.Close())
}

func (h *history) changeSchema(table string) {
	name, column := sqltext.Quote(table), pick(h, append(h.columns(table, "name NOT IN ('k', 'part')"), "none")...)
	h.names++
	switch h.IntN(14) {
	case 0, 1:
		h.try("ALTER TABLE %s ADD COLUMN c%d %s", name, h.names, pick(h, additions...))
	case 2:
		h.try("ALTER TABLE %s DROP COLUMN %s", name, sqltext.Quote(column))
	case 3:
		h.try("ALTER TABLE %s RENAME COLUMN %s TO %s", name, sqltext.Quote(column), sqltext.Quote(fmt.Sprintf("%.3s%d%s", column, h.names, column)))
	case 4:
		h.try("ALTER TABLE %s RENAME TO %s", name, h.name())
	case 5:
		h.try("ALTER TABLE %s RENAME TO %s; CREATE %s", name, h.name(), fmt.Sprintf(pick(h, shapes...), name))
	case 6:
		h.try("DROP TABLE %s; CREATE %s", name, fmt.Sprintf(pick(h, shapes...), pick(h, name, h.name())))
	case 7:
		h.try("DROP TABLE %s", name)
	case 8:
		h.try("CREATE INDEX %s ON %s(k)", h.name(), name)
	case 9:
		h.try("CREATE TRIGGER %s AFTER DELETE ON %s BEGIN SELECT %s; END", h.name(), name, pick(h, "1", "'rowid'", "1 AS oid"))
	default:
		h.rebuild(table)
	}
}

func (h *history) commit() {
	if h.IntN(12) == 0 {
		h.try("%s", pick(h, "VACUUM", "ANALYZE", "REINDEX", "PRAGMA incremental_vacuum", fmt.Sprintf("PRAGMA page_size=%d; VACUUM", 512<<h.IntN(4))))
		return
	}
	h.exec("BEGIN")
	for range 1 + h.IntN(4) {
		tables := h.texts("SELECT name FROM pragma_table_list WHERE type IN ('table', 'virtual') AND name NOT LIKE 'sqlite%' ORDER BY 1")
		if len(tables) < 4 {
			h.try("CREATE "+pick(h, shapes...), h.name())
		} else if h.IntN(6) == 0 {
			h.changeSchema(pick(h, tables...))
		} else {
			h.changeRows(pick(h, tables...))
		}
	}
	h.exec("COMMIT")
}

// defaults returns what SQLite gives an older row for a column that is added, and whether images have that column.
func defaults(t *testing.T) func(definition string) (record.Value, bool) {
	s, known := newSubject(t, ""), map[string]record.Value{}
	return func(definition string) (record.Value, bool) {
		if _, asked := known[definition]; !asked {
			s.exec("DROP TABLE IF EXISTS t; CREATE TABLE t(first); INSERT INTO t VALUES(1)")
			known[definition] = record.Value{}
			if s.conn.Exec("ALTER TABLE t ADD "+definition) == nil {
				known[definition] = s.query("SELECT * FROM t")[0][1].Value
			}
		}
		return known[definition], !sqltext.Generated(definition) || strings.Contains(definition, "STORED")
	}
}

func TestRecordsTurnEachStateIntoWhatSelectGives(t *testing.T) {
	defer func(n int) { sortBytes = n }(sortBytes)
	sortBytes = 2400
	added := defaults(t)
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			h := &history{Rand: rand.New(rand.NewPCG(uint64(seed), 1))}
			h.subject = newSubject(t, fmt.Sprintf("PRAGMA page_size=%d; PRAGMA encoding='%s'; PRAGMA auto_vacuum=%d; PRAGMA secure_delete=%d",
				512<<(seed%8*(seed/8%2)), pick(h, "UTF-8", "UTF-16le", "UTF-16be"), h.IntN(3), h.IntN(4)/3))
			_, err := h.conn.FileControl("main", sqlite3.FCNTL_RESERVE_BYTES, pick(h, 0, 0, 7, 32))
			h.must(err)
			m := newModel()
			for range 50 {
				h.follow(m, added)
			}
			whole := newModel()
			h.must(All(section(h.image), func(r *record.Record) error {
				r.Before, r.After = nil, r.After.Clone()
				return whole.apply(*r, added)
			}))
			h.must(whole.differenceFrom(m))
		})
	}
}

// follow makes one change, perhaps of several commits, and proves its records.
func (h *history) follow(m model, added func(string) (record.Value, bool)) {
	h.log = nil
	for h.commit(); h.IntN(8) == 0; {
		h.commit()
	}
	c := h.step()
	switch c.Check = h.IntN(3) == 0; h.IntN(20) {
	case 0:
		c.Pages = nil
	case 1:
		h.differ.Reset()
	}
	records, err := h.diff(c)
	for i := 0; err == nil && i < len(records); i++ {
		if err = m.apply(records[i], added); err != nil {
			err = fmt.Errorf("%.500s: %w", describe(records[i]), err)
		}
	}
	if err == nil {
		err = m.differenceFrom(h.selected())
	}
	if err != nil {
		h.Fatalf("%v\nafter:\n%s", err, strings.Join(h.log, "\n"))
	}
	h.checkPageMap(c)
}

// checkPageMap proves that the map, kept up by changes alone, is what a new survey gives, and that every page has an owner.
func (h *history) checkPageMap(c Change) {
	fresh := New("")
	h.must(fresh.Diff(Change{Before: c.After, After: c.After, Pages: []uint32{}}, Sink{}))
	want := append(fresh.pages.links, make([]link, len(h.differ.pages.links))...)
	for page, got := range h.differ.pages.links {
		if got.parent != want[page].parent || (got.tree == noTree) != (want[page].tree == noTree) {
			h.Fatalf("page %d is mapped as %v, want %v", page, got, want[page])
		}
	}
	owners, err := Owners(c.After)
	h.must(err)
	for page := range owners.File.Pages {
		if owners.Of(page+1).Role == sqlitefile.Unreached || len(owners.Damage) > 0 {
			h.Fatalf("page %d is %v; damage: %v", page+1, owners.Of(page+1), owners.Damage)
		}
	}
	if slices.Max(h.differ.pages.marks) != 0 {
		h.Fatal("a mark outlived its change")
	}
}
