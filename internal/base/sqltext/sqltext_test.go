package sqltext

import (
	"fmt"
	"strings"
	"testing"
)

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

func TestColumnsArePairedByPlaceInBothDirections(t *testing.T) {
	for _, c := range [][3]string{
		{"id lo hi", "id low high note", "[0 1 2 -1]"},
		{"a b c", "a c d", "[0 2 -1]"},
		{"a b c d", "a x d", "[0 1 3]"},
		{"a b", "b a", "[1 0]"},
	} {
		old, next := strings.Fields(c[0]), strings.Fields(c[1])
		forward, back := ByPlace(old, next), ByPlace(next, old)
		if got := fmt.Sprint(forward.Origins); got != c[2] {
			t.Errorf("%s to %s: got %s, want %s", c[0], c[1], got, c[2])
		}
		for i, at := range forward.Origins {
			if at >= 0 && back.Origins[at] != i || len(forward.Added) != len(back.Dropped) {
				t.Errorf("%s to %s is %+v, but the way back is %+v", c[0], c[1], forward, back)
			}
		}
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
		if one, single := Single(sql); single && !Same(one+";", one+"\n;") {
			t.Fatalf("%q ends inside a comment", one)
		}
		_, _ = Module(sql), Option(sql, "content")
	})
}
