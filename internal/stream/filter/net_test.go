package filter

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
)

// modelRow is a row change, or a line of blame, as JSON spells it.
type modelRow struct {
	Type, Table, Op, Column, User, Attribution string
	Serial, Value                              int
	Key, Before, After                         map[string]int
}

func (r modelRow) name() string { return fmt.Sprint(r.Table, r.Key["id"]) }

func lines(t *testing.T, o outcome) (rows []modelRow) {
	t.Helper()
	if o.err != nil {
		t.Fatal(o.err)
	}
	for line := range strings.Lines(o.output) {
		var r modelRow
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			t.Fatal(err)
		}
		rows = append(rows, r)
	}
	return rows
}

// randomHistory returns a stream, the tables before and after it, and the serial that last set each value.
func randomHistory(random *rand.Rand, alters bool) (input string, first, last map[string]map[string]int, setBy map[string]map[string]int) {
	first, setBy = map[string]map[string]int{"t0": {"a": 0, "b": 0}, "u1": {"a": 1, "b": 1}}, map[string]map[string]int{}
	last = maps.Clone(first)
	for serial := 1; serial <= 30; serial++ {
		r := modelRow{Table: []string{"t", "u"}[random.IntN(2)], Key: map[string]int{"id": random.IntN(3)}, Op: "update"}
		r.Before, r.After = last[r.name()], map[string]int{"a": random.IntN(2), "b": random.IntN(2)}
		if r.Before == nil {
			r.Op = "insert"
		} else if random.IntN(3) == 0 {
			r.Op, r.After = "delete", nil
		}
		last[r.name()] = r.After
		if r.Op != "update" || setBy[r.name()] == nil {
			setBy[r.name()] = map[string]int{}
		}
		for column, value := range r.After {
			if old, had := r.Before[column]; !had || old != value {
				setBy[r.name()][column] = serial
			}
		}
		row, _ := json.Marshal(map[string]any{"type": "row", "area": "a.db", "table": r.Table, "op": r.Op, "key": r.Key, "before": r.Before, "after": r.After})
		if alters && random.IntN(6) == 0 {
			row = append(row, schema("", "alter", "t", "")...)
		}
		input += transaction(serial, fmt.Sprint("user", serial), string(row))
	}
	return input, first, last, setBy
}

func TestNetLeadsFromTheFirstStateToTheLast(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for round := range 100 {
		alters := round%2 == 1
		input, state, last, _ := randomHistory(random, alters)
		serial, changed := 0, map[string]bool{}
		for _, r := range lines(t, filter(t, input, "--net")) {
			switch {
			case r.Type == "begin" && r.Serial > serial:
				serial = r.Serial
			case r.Type == "begin", r.Type == "row" && (!maps.Equal(state[r.name()], r.Before) || !alters && (changed[r.name()] || maps.Equal(r.Before, r.After))):
				t.Fatalf("%+v is out of place in the net of\n%s", r, input)
			case r.Type == "row":
				state[r.name()], changed[r.name()] = r.After, true
			}
		}
		for name, want := range last {
			if !maps.Equal(state[name], want) {
				t.Fatalf("%s ends as %v, want %v, in the net of\n%s", name, state[name], want, input)
			}
		}
	}
}

func TestBlameNamesTheLastChangeToEachValue(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for range 50 {
		input, _, last, setBy := randomHistory(random, true)
		for _, r := range lines(t, filter(t, input, "--blame")) {
			if r.Value != last[r.name()][r.Column] || r.Serial != setBy[r.name()][r.Column] || r.User != fmt.Sprint("user", r.Serial) {
				t.Fatalf("%+v is wrong for\n%s", r, input)
			}
			delete(setBy[r.name()], r.Column)
		}
		for name, left := range setBy {
			if len(left) > 0 {
				t.Fatalf("%s lacks %v for\n%s", name, left, input)
			}
		}
	}
}

func TestNetOfOneUserNeverCoversAnothersChange(t *testing.T) {
	update := func(serial int, user string, a, b, newA, newB int) string {
		return fmt.Sprintf(`{"type":"begin","serial":%d,"user":%q,"attribution":%q}{"type":"row","table":"t","op":"update","key":{"id":1},`+
			`"before":{"a":%d,"b":%d},"after":{"a":%d,"b":%d}}{"type":"commit"}`, serial, user, map[int]string{1: "shared", 3: "run"}[serial], a, b, newA, newB)
	}
	for input, want := range map[string]string{
		update(1, "bob", 0, 0, 1, 0) + update(2, "carol", 1, 0, 1, 7) + update(3, "bob", 1, 7, 2, 7): "bob shared, map[a:0 b:7] map[a:2 b:7]",
		update(1, "bob", 0, 0, 1, 0) + update(2, "carol", 1, 0, 7, 0) + update(3, "bob", 7, 0, 2, 0): "bob shared, map[a:0 b:0] map[a:1 b:0], map[a:7 b:0] map[a:2 b:0]",
	} {
		var got string
		for _, r := range lines(t, filter(t, input, "--user", "bob", "--net")) {
			switch r.Type {
			case "begin":
				got += r.User + " " + r.Attribution
			case "row":
				got += fmt.Sprint(", ", r.Before, " ", r.After)
			}
		}
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestOnlyColumnCutsUpdatesDown(t *testing.T) {
	for flag, want := range map[string]string{
		"PRICE": `"before":{"price":9.5},"after":{"price":0.0}`, "item.s*": `"before":{"sold":0},"after":{"sold":1}`,
		"r.csv.qty": `"before":{"qty":"9"},"after":{"qty":"10"}`, "line.price": "", "name": "",
	} {
		got := filter(t, history, "--only-column", flag)
		if !strings.Contains(got.output, want) || len(got.kept) != min(len(want), 1) || strings.Count(got.output, `"begin"`) != len(got.kept) || got.header.Pages {
			t.Errorf("%s: %s, %v", flag, got.output, got.err)
		}
	}
}
