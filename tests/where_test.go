package tests

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
)

func randomCondition(random *rand.Rand, depth int) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	if depth > 0 {
		a, b := randomCondition(random, depth-1), randomCondition(random, random.IntN(depth))
		return fmt.Sprintf(pick("%s AND %s", "%s or %s", "NOT %s Or %s", "not (%s OR %s)", "(%s) and NOT %s"), a, b)
	}
	number, text := pick("after.n", `after."Unit Price"`, "n", `"Unit Price"`, "AFTER.N + 1"), pick("after.s", "s", `"s"`, "lower(after.s)")
	n, m, not := random.IntN(4), random.IntN(4), pick("", "NOT ")
	return pick(
		fmt.Sprintf("%s %s %d", number, pick("=", "<>", "<", ">="), n),
		fmt.Sprintf("%s %sBETWEEN %d AND %d.5", number, not, n, n+m),
		fmt.Sprintf("%s %sIN (%d, %d)", number, not, n, m),
		fmt.Sprintf("%s IS %sNULL", pick(number, text), not),
		fmt.Sprintf("%s %s %s", text, pick("=", "<>", ">"), pick("'tea'", "'it''s'")),
		fmt.Sprintf("%s %sin (%s)", text, not, pick("'tea'", "'', 'it''s'")),
		fmt.Sprintf("%s %sLIKE %s", text, not, pick("'T%'", "'_e_'", `'%\%' ESCAPE '\'`, "'%.%'")),
	)
}

func TestWhereSelectsWhatSQLiteWould(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh(`sqlite3 app.db 'CREATE TABLE t(id INTEGER PRIMARY KEY, n INT, "Unit Price" REAL, s TEXT)' && ctlfile init app.db`)
	s.sh(`auditw --user ann -- sqlite3 app.db "INSERT INTO t(n, [Unit Price], s) SELECT a.value, 2.5 - b.value, c.value
		FROM json_each('[0,1,3,null]') a, json_each('[0,1.5,null]') b, json_each('[\"tea\",\"Tea\",\"it''s\",\"5%\",\"\",null]') c" && auditcat > saved`)
	random := rand.New(rand.NewPCG(1, 18))
	for range 25 {
		condition := randomCondition(random, random.IntN(3))
		if err := os.WriteFile(s.path("condition"), []byte(condition), 0o600); err != nil {
			t.Fatal(err)
		}
		want := s.sh(`sqlite3 app.db "SELECT 'id=' || id FROM t AS after WHERE $(cat condition)"`)
		got, said, status := s.try(`auditfilter -q --where "$(cat condition)" --format text < saved | awk '$1 == "insert" {print $3}'`)
		contradictory := strings.Contains(said, "no row is both") || strings.Contains(said, "every row differs")
		if !contradictory && (status != 0 || strings.TrimSpace(got) != strings.TrimSpace(want)) {
			t.Errorf("%s selects %q, and SQLite %q\n%s", condition, got, want, said)
		}
	}
}
