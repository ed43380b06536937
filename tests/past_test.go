package tests

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/materialize"
	"afterlook/internal/stream/render"
)

// TestPastStatesAnswerAsRebuiltCopiesDo asks each serial of a random history for all that it holds, from each kind of starting point.
func TestPastStatesAnswerAsRebuiltCopiesDo(t *testing.T) {
	eachSeed(t, 2, 40, func(h *randomDB, seed uint64) {
		h.live(12, seed%2 == 0)
		h.sh("mkdir early && cp -R .afterlook early && rm early/.afterlook/shadow/*")
		h.sh("mkdir late && dumpw && cp -R .afterlook late && rm late/.afterlook/shadow/* late/.afterlook/dumps/000000000000-*")
		for serial, state := range h.states {
			h.sh(fmt.Sprintf("rm -rf was && dumpr -C %s --at %d --to was", oneOf(&h.author, ".", "late"), serial))
			if got, err := os.ReadFile(h.path("was/app.db")); err != nil || !bytes.Equal(got, state.image) {
				h.Fatalf("serial %d is not restored as it was: %v", serial, err)
			}
			sql := "SELECT * FROM sqlite_schema; PRAGMA page_size; PRAGMA integrity_check;"
			for _, name := range slices.Sorted(maps.Keys(state.tables)) {
				sql += "SELECT * FROM " + sqltext.Quote(state.tables[name].name) + ";"
			}
			h.must("the query", os.WriteFile(h.path("query.sql"), []byte(sql), 0o600))
			want := h.answer("was/app.db", sql)
			for _, root := range []string{".", oneOf(&h.author, "early", "late")} {
				h.want(fmt.Sprintf("auditsql -C %s --at %d --format json < query.sql", root, serial), want)
			}
		}
	})
}

// answer runs statements on a file, and spells their rows as auditsql does in JSON.
func (s site) answer(file, sql string) string {
	db, err := conn.Open(s.path(file))
	if err != nil {
		s.Fatal(err)
	}
	defer db.Close()
	var text strings.Builder
	out := render.Options{Format: render.JSON}.Results(&text)
	for sql != "" {
		stmt, rest, err := db.Prepare(sql)
		if err != nil {
			s.Fatal(err)
		}
		names, row := make([]string, stmt.ColumnCount()), make([]record.Value, stmt.ColumnCount())
		for i := range names {
			names[i] = stmt.ColumnName(i)
		}
		out.Start(names)
		for stmt.Step() {
			for i := range row {
				row[i] = conn.Column(stmt, i)
			}
			_ = out.Row(row)
		}
		if err := stmt.Close(); err != nil {
			s.Fatal(err)
		}
		sql = rest
	}
	_ = out.Flush()
	return strings.TrimSuffix(text.String(), "\n")
}

// TestViewHoldsStillWhileTheShadowMoves changes the shadow in every way between the reads of one view.
func TestViewHoldsStillWhileTheShadowMoves(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("2000")
	s.sh("ctlfile set segment-size=64K && auditw --user ann -- shop load app.db 20 && dumpr --at 10 --to was")
	want, _ := os.ReadFile(s.path("was/app.db"))
	db, err := store.Open(say.Discard(), s.dir)
	if err != nil {
		t.Fatal(err)
	}
	c, _ := db.Control()
	view, err := materialize.Plan{Say: db.Say, Source: db, Control: c, Until: 10}.View(catalogue.SpanOf(c.Area("app.db")))
	if err != nil || view.Rebuilt {
		t.Fatalf("no view of the shadow: %v", err)
	}
	defer view.Close()
	for _, change := range []string{
		"auditw --user bob -- shop load app.db 100 7",
		inApp("DELETE FROM orders WHERE id > 100; VACUUM") + " && auditw",
		inApp("PRAGMA journal_mode=DELETE; PRAGMA page_size=1024; VACUUM; UPDATE orders SET detail = randomblob(9000)") + " && auditw",
		"ctlfile remove app.db && " + inApp("DROP TABLE orders") + " && ctlfile add app.db",
	} {
		s.sh(change)
		if got, err := io.ReadAll(io.NewSectionReader(view, 0, view.Size())); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("the view changed after %s: %v", change, err)
		}
	}
}

func TestPastIsExactUnderABusyFollower(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("3000")
	s.sh("ctlfile set sync-interval=20ms")
	follower := s.follow()
	app := s.start("shop load app.db 1500")
	s.until(`auditsql "SELECT count(*) > 0 FROM trail.changes" | grep -x 1`)
	for range 4 { // each commit adds one order
		s.want(`auditsql --at 1 --format csv "SELECT (SELECT count(*) FROM orders) AS was, (SELECT count(*) FROM now.orders) - (SELECT max(serial) FROM trail.changes) AS base,
			(SELECT * FROM pragma_integrity_check) AS sound"`, "was,base,sound\n3001,3000,ok")
	}
	app.wait()
	follower.stop()
}

// TestConditionsSelectWhatAFullScanDoes holds the conditions that trail.changes takes over to the same ones on a copy of its rows.
func TestConditionsSelectWhatAFullScanDoes(t *testing.T) {
	t.Parallel()
	s := newSite(t).openShop("3000")
	s.sh(`printf 'id,n\n7,a\n' > p.csv && ctlfile add --key id p.csv && ctlfile set segment-size=400K && auditw --user ann -- shop load app.db 600`)
	s.sh("auditw --user bob -- " + inApp("UPDATE orders SET total = total + 1") + " && echo 8,b >> p.csv && auditw && dumpw")
	sql := "CREATE TEMP TABLE copy(serial INTEGER, time TEXT COLLATE instant, user, area TEXT, tbl TEXT COLLATE NOCASE, key TEXT, after);" +
		"INSERT INTO copy SELECT serial, time, user, area, tbl, key, after FROM trail.changes;"
	conditions := []string{
		"tbl = 'customer'", "tbl IN ('customer', '')", "tbl = 'ORDERS'", "tbl = 'orders' COLLATE BINARY", "area = 'p.csv'", "area = 'p.csv' OR serial = 5 OR tbl = ''",
		`key = '{"id":3500}'`, "tbl = 'orders' AND key = json_object('id', 2999)", `key IN ('{"id":7}', '{"id":"8"}', 'nonsense')`,
		"key->>'id' = 3333", "c.key->>'$.id' IN (7, '8', -1) AND user != 'x'", "json_extract(key, '$.id') == 2000", "key->>'id' = 3332 + 1", "NOT (key->>'id' = 5)",
		"serial = 602", "serial > 300.5 AND serial <= 310", "serial < 4", "serial IN (2, 599, 9999)", "serial = '17'", "serial BETWEEN 400 AND 402 AND tbl = 'orders'",
		"time >= (SELECT time FROM copy WHERE serial = 500)", "time < (SELECT replace(time, 'T', ' ') FROM copy WHERE serial = 602)",
		"time = (SELECT time FROM copy WHERE serial = 602) AND key->>'id' = 2500",
	}
	for _, condition := range conditions {
		const all = "(SELECT count(*) || ' ' || sum(serial) || ' ' || group_concat(user || key || after ORDER BY serial, tbl, key) FROM %s AS c WHERE %s)"
		sql += fmt.Sprintf("SELECT %s AS failed WHERE ("+all+" = "+all+") IS NOT 1;", render.Literal(record.TextValue(condition)), "trail.changes", condition, "copy", condition)
	}
	if err := os.WriteFile(s.path("query.sql"), []byte(sql), 0o600); err != nil {
		t.Fatal(err)
	}
	const compare = "auditsql --area app.db --format json < query.sql"
	s.want(compare, "")
	s.want("ls .afterlook/index | wc -l", s.sh("ls .afterlook/trail | wc -l"))

	// With the index, a row's history needs none of the blocks that lack the row.
	s.sh("cp -R .afterlook/trail sound && printf XXXX | dd of=$(ls .afterlook/trail/* | head -1) bs=1 seek=20000 conv=notrunc")
	s.want(`auditsql --format json "SELECT user FROM trail.changes WHERE tbl = 'orders' AND key->>'id' = 3600"`, `{"user":"ann"}`+"\n"+`{"user":"bob"}`)
	s.fails(`auditsql "SELECT count(*) FROM trail.changes"`, 4, ".seg")

	// An index that is damaged, or another segment's, is made again.
	s.sh(`cp sound/* .afterlook/trail && cd .afterlook/index && set -- * && cp $1 $2 && printf XXXX | dd of=$1 bs=1 seek=100 conv=notrunc`)
	s.want(compare, "")
}
