package filter

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/stream/render"
)

// history has one change in each line that is tagged with "n", a field that the filter does not know.
const history = `{"type":"header","version":1,"source":"trail","pages":true,"rows":true}
{"type":"run","serial":0,"op":"start","run":1,"user":"bob"}
{"type":"begin","serial":1,"time":"2026-12-21T10:00:00Z","user":"bob","program":"/usr/bin/sqlite3","run":1,"area":"a.db","kind":"sqlite"}
{"n":"p","type":"page","serial":1,"area":"a.db","page":3,"size":512,"runs":[]}
{"n":"a","type":"row","serial":1,"area":"a.db","table":"Item","op":"update","key":{"id":7},"before":{"id":7,"name":"Tea","price":9.5,"sold":0},"after":{"id":7,"name":"Tea","price":0.0,"sold":1}}
{"n":"b","type":"row","serial":1,"area":"a.db","table":"Item","op":"insert","key":{"id":8},"after":{"id":8,"name":null,"price":2.0,"sold":0}}
{"type":"commit","serial":1}
{"type":"run","serial":1,"op":"finish","run":1}
{"type":"mark","serial":1,"name":"lunch"}
{"type":"begin","serial":2,"time":"2026-12-21T11:00:00Z","user":"carol","area":"a.db","kind":"sqlite"}
{"n":"c","type":"row","serial":2,"area":"a.db","table":"line","op":"delete","key":{"ord":1,"no":"x,y"},"before":{"ord":1,"no":"x,y","meta":"{\"tag\":\"gift\"}"}}
{"n":"d","type":"schema","serial":2,"area":"a.db","op":"create","object":"index","name":"by_name","table":"Item","after":"CREATE INDEX by_name ON Item(name)"}
{"type":"commit","serial":2}
{"type":"begin","serial":3,"time":"2026-12-21T12:00:00Z","area":"r.csv","kind":"csv"}
{"n":"e","type":"row","serial":3,"area":"r.csv","table":"","op":"update","key":{"sku":"007"},"before":{"sku":"007","qty":"9"},"after":{"sku":"007","qty":"10"}}
{"type":"commit","serial":3}
{"type":"end","serial":3}
`

type outcome struct {
	kept   string // the tags, in order
	header record.Header
	output string
	said   string
	err    error
}

// given reads long flags as they are typed.
func given(args []string) (flags Flags) {
	for i := 0; i < len(args); i++ {
		name, value, joined := strings.Cut(strings.TrimPrefix(args[i], "--"), "=")
		switch {
		case name == "invert" || name == "with-dependents":
			flags = append(flags, Flag{Name: name})
		case joined:
			flags = append(flags, Flag{Name: name, Value: &value})
		default:
			i++
			flags = append(flags, Flag{Name: name, Value: &args[i]})
		}
	}
	return flags
}

func filter(t *testing.T, input string, args ...string) (o outcome) {
	t.Helper()
	var out, said bytes.Buffer
	s, err := Parse(say.To(&said), given(args))
	if err == nil {
		err = s.Run(strings.NewReader(input), render.Options{Say: say.To(&said), Format: render.JSON, Pages: true}.To(&out), t.TempDir())
	}
	o.err, o.said, o.output = err, said.String(), out.String()
	for line := range bytes.Lines(out.Bytes()) {
		var tagged struct{ N string }
		if err := json.Unmarshal(line, &tagged); err != nil {
			t.Fatal(err)
		}
		o.kept += tagged.N
	}
	r, err := record.NewReader(&out)
	for err == nil {
		_, err = r.Next()
	}
	if whole := fault.StatusOf(err) != fault.Damaged; whole != (o.err == nil) {
		t.Errorf("%q ended with %v, but its output with %v", args, o.err, err)
	} else if whole {
		o.header = *r.Header
	}
	return o
}

func TestEachFlagAndItsInverse(t *testing.T) {
	for flags, want := range map[string]string{
		"--user bob": "pab", "--user=": "e", "--user bob --user carol": "pabcd", "--user bob --op insert": "b",
		"--program sqlite3": "pab", "--run 1": "pab", "--serial 2-": "cde", "--serial 1,3": "pabe", "--area ./r.csv": "e",
		"--table ITEM": "abd", "--table l*": "c", "--op insert,delete": "bc", "--op create": "d", "--type schema": "d", "--page 2-3": "p",
		"--key 7": "a", "--key 007": "ae", "--key ID=8": "b", "--key ord=1": "c", "--key no=x,y": "c", "--key 1": "",
		"--column price": "a", "--column name": "", "--since lunch": "cde", "--until run:1": "pab", "--since run:1:start --until 2": "pabcd",
		"--since 2026-12-21T10:30Z --until 2026-12-21T11:00Z": "cd", "--until 2020-01-01": "", "--since 2030-01-01": "",
	} {
		if got := filter(t, history, strings.Fields(flags)...); got.kept != want || got.err != nil {
			t.Errorf("%s keeps %q, %v; want %q", flags, got.kept, got.err, want)
		}
		rest := strings.Map(func(r rune) rune {
			if strings.ContainsRune(want, r) {
				return -1
			}
			return r
		}, "abcde")
		if got := filter(t, history, strings.Fields(flags+" --invert")...); strings.TrimPrefix(got.kept, "p") != rest || got.err != nil {
			t.Errorf("%s --invert keeps %q, %v; want %q", flags, got.kept, got.err, rest)
		}
	}
}

func TestHeaderSaysHowTheStreamCanBeApplied(t *testing.T) {
	for flags, want := range map[string]string{
		"":                       "false true 0 []",
		"--area a.db --since 1":  "false true 1 [a.db]",
		"--user bob":             "true true 0 []",
		"--table item":           "true false 0 []",
		"--area a.db --invert":   "true true 0 []",
		"--since 1 --invert":     "true true 0 []",
		"--since 1 --serial 2-3": "true true 1 []",
	} {
		h := filter(t, history, strings.Fields(flags)...).header
		if got := fmt.Sprint(h.Selective, h.Pages, h.Since, h.Areas); got != want || len(h.Filters) != strings.Count(flags, "--") {
			t.Errorf("%s: selective, pages, since and areas are %s, with filters %q; want %s", flags, got, h.Filters, want)
		}
	}
}

func TestWhere(t *testing.T) {
	for expression, want := range map[string]string{
		`after.price < before.price / 2`:                  "a",
		`after.PRICE == 0`:                                "a",
		`after["price"] > -1 && -after.price < 0`:         "b",
		`after.name == null`:                              "b",
		`after.name != "Tea"`:                             "b",
		`!(after.price > 1)`:                              "a",
		`after.price not in [2, 3]`:                       "a",
		`key.id in 8..100000000`:                          "b",
		`"qty" in after`:                                  "e",
		`after.name not contains "x"`:                     "a",
		`lower(after.name) == "tea" || key.id == 8`:       "ab",
		`before.name[0:1] == "T" or after.price == 2`:     "ab",
		`(after.name ?? "none") == "none" && key.id > 0`:  "b",
		`after.sold`:                                      "a",
		`after.sold == false`:                             "b",
		`after.sold ? false : table == "Item"`:            "b",
		`after.price / after.sold >= 0`:                   "a",
		`any([before.price, after.price], # > 1)`:         "ab",
		`fromJSON(before.meta).tag == "gift"`:             "c",
		`table == "r.csv" && len(key.id) > 0`:             "",
		`after.qty > before.qty`:                          "e",
		`after.qty in [10] && after.qty - before.qty > 0`: "e",
		`user matches "^c" && op == "delete"`:             "c",
		`time > "2026-12-21T10:30Z" && serial < 3`:        "c",
		`time < date("2026-12-21T10:30:00Z") && run == 1`: "ab",
	} {
		if got := filter(t, history, "--where", expression); got.kept != want || got.err != nil {
			t.Errorf("%s keeps %q, %v; want %q", expression, got.kept, got.err, want)
		}
	}
}

func TestMistakesAreRefused(t *testing.T) {
	for flags, want := range map[string]string{
		"--where after.price=0": "==", "--where price>1": "unknown name price", "--where after.name": "not true or false",
		"--where before.price==nil&&lower(key.id)=='x'": "id=8 of serial 1", "--where time>'soon'": "not a time",
		"--op upsert": "use one of", "--serial 9-7": "lower number first", "--invert": "need another flag", "--page 1 --table t": "one or the other",
		"--until dinner": "holds: lunch", "--until 4": "past the end", "--since run:2": "runs 1", "--since 3 --until 1": "comes after",
	} {
		if got := filter(t, history, strings.Fields(flags)...); got.err == nil || !strings.Contains(got.err.Error(), want) {
			t.Errorf("%s: %v; want %q", flags, got.err, want)
		}
	}
}

func TestMisspellingsArePointedOut(t *testing.T) {
	for flags, want := range map[string]string{
		"--user Bob": "did you mean bob?", "--user bob --user carl": "did you mean carol?", "--table items": "did you mean Item?",
		"--table zzzzzzz": "it has Item, line", "--column pirce": "did you mean price?", "--where after.prize>0": "did you mean price?",
		"--area /srv/a.db": "did you mean a.db?", "--key 99": "keys such as id=7", "--run 5": "runs up to 1",
	} {
		if got := filter(t, history, strings.Fields(flags)...); got.err != nil || !strings.Contains(got.said, want) {
			t.Errorf("%s: %v, and said %q; want %q", flags, got.err, got.said, want)
		}
	}
}

func TestGapSurvivesTestsOfRows(t *testing.T) {
	input := `{"type":"begin"}{"n":"g","type":"gap","area":"a.db","reason":"unknown"}{"type":"commit"}`
	for _, flags := range []string{"--table t", "--table t --invert", "--op insert", "--where false", "--key 1", "--type row"} {
		if got := filter(t, input, strings.Fields(flags)...); got.kept != "g" {
			t.Errorf("%s keeps %q, %v", flags, got.kept, got.err)
		}
	}
}

func TestCutInputNeverGivesAWholeOutput(t *testing.T) {
	for size := 0; size < len(history)-1; size += 23 {
		for _, flags := range []string{"--user bob", "--until 1", "--user bob --with-dependents"} {
			if got := filter(t, history[:size], strings.Fields(flags)...); fault.StatusOf(got.err) != fault.Damaged {
				t.Fatalf("%s, on %d bytes: %v", flags, size, got.err)
			}
		}
	}
}

func TestFiltersThatKeepDifferentRowsAreToldApart(t *testing.T) {
	cuts := func(pipeline string) string {
		input, o := history, outcome{}
		for stage := range strings.SplitSeq(pipeline, "|") {
			o = filter(t, input, strings.Fields(stage)...)
			input = o.output
		}
		return fmt.Sprintf("%q", o.header.Cuts)
	}
	seen := map[string]string{}
	for _, pipeline := range []string{
		"--user bob", "--table item", "--table item --invert", "--table item --user bob --invert", "--table item --table line",
		"--table item | --table line", "--table item --with-dependents", "--table item --op insert --invert", "--table item --invert | --op insert",
	} {
		if twin := seen[cuts(pipeline)]; twin != "" {
			t.Errorf("%s counts as %s", pipeline, twin)
		}
		seen[cuts(pipeline)] = pipeline
	}
	if got := seen[cuts("--table item | --invert --user carol | --since 0")]; got != "--table item" {
		t.Errorf("a choice of whole transactions changed the filter to %q", got)
	}
}
