package sqltext

import "testing"

const awkward = `CREATE TABLE "a(b"(id /* , */ INT, [x,y] DEFAULT ',)' CHECK(f(1,2)), -- (
	"q""r" TEXT) STRICT`

func TestPartsSeeThroughQuotesAndComments(t *testing.T) {
	parts, options := Parts(awkward)
	if len(parts) != 3 || parts[1].Name != "x,y" || parts[2].Name != `q"r` || options != " STRICT" {
		t.Errorf("got %+v, %q", parts, options)
	}
}

func TestSameIgnoresOnlySpelling(t *testing.T) {
	const sql = "CREATE TABLE t(a DEFAULT 'x')"
	if !Same(sql, `create table "T" ( [a] default 'x' )`) || Same(sql, "CREATE TABLE t(a DEFAULT 'X')") {
		t.Error("names must compare without case or quotes, and strings exactly")
	}
}

func FuzzStatements(f *testing.F) {
	for _, seed := range []string{awkward, "CREATE VIRTUAL TABLE v USING fts5(a, content='t')", `('"`, "([/*"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		parts, _ := Parts(sql)
		for _, p := range parts {
			if got := Redefine(sql, p.Name, Column(sql, p.Name)); got != sql {
				t.Fatalf("redefining %q as itself gave %q", p.Name, got)
			}
		}
		if Substitute(sql, func(string) (string, bool) { return "", false }) != sql || !Same(sql, sql) {
			t.Fatal("the statement differs from itself")
		}
		_, _ = Module(sql), Option(sql, "content")
	})
}
