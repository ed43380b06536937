package filter

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"
)

func transaction(serial int, user string, changes ...string) string {
	return fmt.Sprintf(`{"type":"begin","serial":%d,"user":%q,"area":"a.db"}%s{"type":"commit"}`, serial, user, strings.Join(changes, ""))
}

func change(tag, table string, id int) string {
	return fmt.Sprintf(`{"n":%q,"type":"row","area":"a.db","table":%q,"op":"update","key":{"id":%d},"before":{"v":1},"after":{"v":2}}`, tag, table, id)
}

func schema(tag, op, name, old string) string {
	return fmt.Sprintf(`{"n":%q,"type":"schema","area":"a.db","op":%q,"name":%q,"old_name":%q}`, tag, op, name, old)
}

// rebuilds are the ways in which a trail may show the table t, with its one row, being made anew. Each string is a transaction.
func rebuilds() map[string][]string {
	row := func(op, table, image string) string {
		return fmt.Sprintf(`{"n":"-","type":"row","area":"a.db","table":%q,"op":%q,"key":{"id":1},%q:{"v":2,"w":0}}`, table, op, image)
	}
	create := func(table string) string { return schema("-", "create", table, "") + row("insert", table, "after") }
	drop := func(table string) string { return row("delete", table, "before") + schema("-", "drop", table, "") }
	return map[string][]string{
		"at once":      {drop("t") + create("t")},
		"rename last":  {create("new_t"), drop("t"), schema("-", "alter", "t", "new_t")},
		"rename first": {schema("-", "alter", "old_t", "t"), create("t"), drop("old_t")},
		"as an alter": {`{"n":"-","type":"row","area":"a.db","table":"t","op":"update","key":{"id":1},"before":{"v":2,"x":1},"after":{"v":2,"x":null}}` +
			`{"n":"-","type":"schema","area":"a.db","op":"alter","name":"t","rebuilt":true,"old_columns":["v","x"],"new_columns":["v"]}`},
	}
}

func afterBob(steps []string) string {
	input := transaction(1, "bob", change("a", "t", 1))
	for i, step := range steps {
		input += transaction(2+i, "migration", step)
	}
	return input
}

func TestARebuildIsNoDependentButLaterEditsAre(t *testing.T) {
	for name, steps := range rebuilds() {
		input := afterBob(steps) + transaction(8, "", change("b", "t", 1)) + transaction(9, "", change("-", "t", 2))
		if got := filter(t, input, "--user", "bob", "--with-dependents"); got.kept != "ab" {
			t.Errorf("%s: kept %q, %v", name, got.kept, got.err)
		}
	}
	drop := strings.ReplaceAll(rebuilds()["rename last"][1], `"-"`, `"d"`)
	if got := filter(t, afterBob([]string{drop}), "--user", "bob", "--with-dependents"); got.kept != "add" {
		t.Errorf("a real drop: kept %q, %v", got.kept, got.err)
	}
}

func TestBlameSeesThroughARebuild(t *testing.T) {
	const want = `{"table":"t","key":{"id":1},"column":"v","value":2,"serial":1,"time":"","user":"bob","attribution":"none","area":"a.db"}` + "\n"
	other := transaction(9, "", schema("-", "create", "other", ""), `{"type":"row","area":"a.db","table":"other","op":"insert","key":{"id":1},"after":{"v":5}}`)
	for name, steps := range rebuilds() {
		if got := filter(t, afterBob(steps)+other, "--table", "t", "--key", "1", "--blame"); got.output != want || strings.Contains(got.said, "add --table") {
			t.Errorf("%s: %s, %v, %s", name, got.output, got.err, got.said)
		}
	}
}

func TestDependentsAreTheClosureOverSharedRows(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		var input, want string
		touched := map[int]bool{}
		for serial := 1; serial <= 20; serial++ {
			user, rows, tag := fmt.Sprint("u", random.IntN(8)), random.Perm(24)[:2], fmt.Sprint(serial, " ")
			input += transaction(serial, user, change(tag, fmt.Sprint("t", rows[0]%2), rows[0]/2), change(tag, fmt.Sprint("t", rows[1]%2), rows[1]/2))
			if user == "u0" || slices.ContainsFunc(rows, func(row int) bool { return touched[row] }) {
				want, touched[rows[0]], touched[rows[1]] = want+tag+tag, true, true
			}
		}
		if got := filter(t, input, "--user", "u0", "--with-dependents"); got.kept != want {
			t.Fatalf("kept %q, %v; want %q of\n%s", got.kept, got.err, want, input)
		}
	}
}

func TestDependentsCrossSchemaChanges(t *testing.T) {
	input := transaction(1, "bob", change("a", "t", 1), schema("b", "create", "fresh", ""), change("c", "sqlite_sequence", 1)) +
		transaction(2, "", schema("-", "alter", "renamed", "t"), change("-", "sqlite_sequence", 1)) +
		transaction(3, "", change("d", "renamed", 1)) +
		transaction(4, "", change("e", "fresh", 9)) +
		transaction(5, "", schema("-", "create", "t", ""), change("-", "t", 1)) +
		transaction(6, "", change("-", "renamed", 2))
	if got := filter(t, input, "--user", "bob", "--with-dependents"); got.kept != "abcde" {
		t.Errorf("kept %q, %v", got.kept, got.err)
	}
}

func TestHashSetFindsWhatItSpilled(t *testing.T) {
	var s hashSet
	nth := func(n int) hash { return xxh3.HashString128(fmt.Sprint(n)).Bytes() }
	for n := 0; n < 5000; n += 2 {
		if err := s.add(nth(n)); err != nil {
			t.Fatal(err)
		}
		if n%1400 == 0 && s.spill() != nil {
			t.Fatal("cannot spill")
		}
	}
	for n := range 5000 {
		if found, err := s.has(nth(n)); err != nil || found != (n%2 == 0) {
			t.Fatalf("%d: %v, %v", n, found, err)
		}
	}
}
