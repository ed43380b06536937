package filter

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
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
{"type":"begin","serial":1,"time":"2026-12-21T10:00:00Z","user":"bob","program":"/usr/bin/sqlite3","run":1,"attribution":"run","area":"a.db","kind":"sqlite"}
{"n":"p","type":"page","serial":1,"area":"a.db","page":3,"size":512,"runs":[]}
{"n":"a","type":"row","serial":1,"area":"a.db","table":"Item","op":"update","key":{"id":7},"before":{"id":7,"name":"Tea","price":9.5,"sold":0},"after":{"id":7,"name":"Tea","price":0.0,"sold":1}}
{"n":"b","type":"row","serial":1,"area":"a.db","table":"Item","op":"insert","key":{"id":8},"after":{"id":8,"name":null,"price":2.0,"sold":0}}
{"type":"commit","serial":1}
{"type":"run","serial":1,"op":"finish","run":1}
{"type":"mark","serial":1,"name":"lunch"}
{"type":"begin","serial":2,"time":"2026-12-21T11:00:00Z","user":"carol","attribution":"shared","process":{"pid":81,"user":"ann","command":"python3 purge7.py","unit":"cron.service"},"area":"a.db","kind":"sqlite"}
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
		case slices.Contains([]string{"invert", "with-dependents", "net", "blame"}, name):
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
		err = s.Run(strings.NewReader(input), &out, render.Options{Say: say.To(&said), Format: render.JSON, Pages: !slices.Contains(args, "--blame")}, t.TempDir())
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
	if slices.Contains(args, "--blame") {
		return o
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
		"--table r.csv": "e", "--table ITEM": "abd", "--table l*": "c", "--op insert,delete": "bc", "--op create": "d", "--type schema": "d", "--page 2-3": "p",
		"--key 7": "a", "--key 007": "ae", "--key ID=8": "b", "--key ord=1": "c", "--key no=x,y": "c", "--key 1": "",
		"--process purge": "cd", "--process cron": "cd", "--process 81": "cd", "--process 7": "", "--process=": "pabe", "--login ann": "cd", "--login an": "",
		"--attribution shared,run": "pabcd", "--attribution NONE": "e",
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

		`after.name = 'Tea'`:                                "a",
		`after.name <> 'Tea'`:                               "",
		`AFTER.Name IS NULL Or NOT after.id = 7`:            "b",
		`after.name is not null`:                            "a",
		`after.name = NULL`:                                 "b",
		`not after.id == 7`:                                 "b",
		`!after.id == 7 && op == "insert"`:                  "b",
		`NOT after.id BETWEEN 1 AND 7 AND TRUE`:             "b",
		`after.price not between 0.5 and 1 + 1`:             "a",
		`after."price" BETWEEN 1e-5 AND 20`:                 "b",
		`"after".[price] > 1 and new.sold IS FALSE`:         "b",
		`after.id IN (8)`:                                   "b",
		`after.id in (1..7)`:                                "a",
		`after.name NOT IN ('x', 'it''s')`:                  "a",
		`after.name LIKE 't_A'`:                             "a",
		`after.name NOT LIKE '%\_%' ESCAPE '\'`:             "a",
		`before.meta like '%"gift"%'`:                       "c",
		`after.id LIKE '7%'`:                                "a",
		`"name" != "Tea"`:                                   "b",
		`'Tea' = "name"`:                                    "a",
		`"id" > "sold" + 6 and op = 'insert'`:               "b",
		`LENGTH(name) = 3`:                                  "a",
		`coalesce(after.name, 'none') = 'none' AND key = 8`: "b",
		`key != 7 and table = 'ITEM'`:                       "b",
		`op != 'INSERT'`:                                    "ace",
		`op in ('Delete')`:                                  "c",
		`time >= 2026-12-21T10:30Z and time < 2030-01-01`:   "ce",
		`1=1 and after.name = x'546561'`:                    "a",
		`let n = 7; after.id = n`:                           "a",
		`after?.["id"] == 7 && time.Hour() >= 0`:            "a",
		`time = '2026-12-21 UTC' and serial > 1`:            "ce",
		`{a: 7}.a == after.id`:                              "a",
		`process like '%purge%' and login = 'ann'`:          "c",
		`process.pid = 81 and process.unit != nil`:          "c",
		`process is null and attribution = 'RUN'`:           "ab",
		`time < date("2026-12-21T10:30:00Z") && run == 1`:   "ab",
	} {
		if got := filter(t, history, "--where", expression); got.kept != want || got.err != nil {
			t.Errorf("%s keeps %q, %v; want %q", expression, got.kept, got.err, want)
		}
	}
}

func TestMistakesAreRefused(t *testing.T) {
	for flags, want := range map[string]string{
		"--blame --net": "cannot be used", "--attribution sure": "use one of", "--where after.name": "not true or false",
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
		"--area srv/a.db": "did you mean a.db?", "--key 99": "keys such as id=7", "--run 5": "runs up to 1",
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

func TestWhereThatCannotHaveBeenMeantIsRefused(t *testing.T) {
	for expression, want := range map[string]string{
		`after.id == 1 or 2`:                           "2 is the same for every row",
		`after.name = 'a' OR "b"`:                      "same for every row",
		`'name' != 'Tea'`:                              "same for every row",
		`after.id = after.id`:                          "with itself",
		`after.id <> 7 or user = 'x' or after.id <> 8`: "NOT IN (7, 8)",
		`after.id = 7 and after.id = 8`:                "IN (7, 8)",
		`op != 'remove'`:                               "never",
		`after != 1`:                                   "whole row",
		`time > 21/12/2026`:                            "in quotes",
		`usr != 'bob'`:                                 "unknown name usr",
		`after.name = Tea`:                             "unknown name Tea",
		`"namex" != "Tea"`:                             "unknown name namex",
		`price > 1`:                                    "before.price or after.price",
		`after.price != 'cheap'`:                       `the number 0 with the text "cheap"`,
		`not after.name = 5`:                           "unlike",
		`'01.02.2026 ' + after.name > '21.12.2025'`:    "no order as text",
		`after.qty > '1,000'`:                          "thousands or decimals",
		`'2026-12-21' + after.name > '2h ago'`:         "as they are spelt",
		`after.id BETWEEN 1`:                           "two values",
		`substr(after.name, 1) = 'T'`:                  "no function substr",
		`process.name = 'x'`:                           "pid, user",
	} {
		if got := filter(t, history, "--where", expression); fault.StatusOf(got.err) != fault.Usage || !strings.Contains(got.err.Error(), want) {
			t.Errorf("%s: kept %q, %v; want %q", expression, got.kept, got.err, want)
		}
	}
}

func TestDoubtfulWhereGetsAWarning(t *testing.T) {
	for expression, want := range map[string]string{
		`after.name > 5`: "unlike", `"name" != before.name`: "is text, and not the column", `table = 'line' and key = 1`: "the columns", `user != 'Bob'`: "letter case", `after.price > 1 and user != 'dan'`: "",
	} {
		got := filter(t, history, "--where", expression)
		if got.err != nil || !strings.Contains(got.said, want) || want == "" && got.said != "" {
			t.Errorf("%s: %v, and said %q; want %q", expression, got.err, got.said, want)
		}
	}
}

func TestNumbersInARecordFileAreOrderedAsNumbers(t *testing.T) {
	ascending := []string{"-2,5", "0,125", "3", "9,50", "10,00", "11.5", "1 000,5", "1.234,50", "2,000.25", "1,000,000"}
	for i, high := range ascending[1:] {
		input := fmt.Sprintf(`{"type":"begin"}{"n":"x","type":"row","op":"update","before":{"v":%q},"after":{"v":%q}}{"type":"commit"}`, ascending[i], high)
		if got := filter(t, input, "--where", "after.v > before.v and after.v - before.v > 0 and after.v > 0"); got.kept != "x" || got.said != "" {
			t.Errorf("%s is not above %s: %v %s", high, ascending[i], got.err, got.said)
		}
	}
}

func TestEveryPrintedKeyCanBePastedBack(t *testing.T) {
	values := []record.Value{record.IntValue(7), record.RealValue(2.5), {}, record.BlobValue([]byte{0, 255}), record.TextValue("Lee, Ann"),
		record.TextValue(`say "x" b=1`), record.TextValue("it's \"\\\n\x1b"), record.TextValue("")}
	var keys []record.Row
	for _, a := range values {
		keys = append(keys, record.Row{{Name: "id", Value: a}})
		for _, b := range values {
			keys = append(keys, record.Row{{Name: "Order Id", Value: a}, {Name: "b", Value: b}})
		}
	}
	for _, key := range keys {
		raw, _ := new(record.Encoder).Encode(&record.Record{Type: record.TypeRow, Key: key})
		line, _ := raw.AppendJSON(nil)
		var printed struct{ Key json.RawMessage }
		if err := json.Unmarshal(line, &printed); err != nil {
			t.Fatal(err)
		}
		for _, text := range []string{render.Row(key), string(printed.Key)} {
			typed := parseKey(text)
			for _, other := range keys {
				if typed.matches(other) != other.Equal(key) {
					t.Errorf("--key %s and the key %s", text, render.Row(other))
				}
			}
		}
	}
}

func TestTableIsFollowedToItsNextName(t *testing.T) {
	parts := []string{transaction(1, "", change("a", "t", 1)), transaction(2, "", schema("b", "alter", "u", "t"), change("c", "u", 1)),
		transaction(3, "", change("d", "u", 1), change("-", "other", 1))}
	if got := filter(t, strings.Join(parts, ""), "--table", "u"); got.kept != "bcd" || !strings.Contains(got.said, "add --table t") {
		t.Errorf("by the later name: %q, %q", got.kept, got.said)
	}
	reused := transaction(4, "", schema("e", "create", "t", ""), change("f", "t", 1), change("-", "u", 1))
	if got := filter(t, strings.Join(parts, "")+reused, "--table", "t"); got.kept != "abcdef" {
		t.Errorf("by the earlier name: %q, %v", got.kept, got.err)
	}
	slices.Reverse(parts)
	if got := filter(t, `{"type":"header","reverse":true}`+strings.Join(parts, "")+`{"type":"end"}`, "--table", "u"); got.kept != "dbca" {
		t.Errorf("in reverse: %q, %v", got.kept, got.err)
	}
}

func TestUnknownProcessesAmongTheSelectedArePointedOut(t *testing.T) {
	var input string
	for serial, process := range []string{"null", `{"pid":1,"command":"job"}`, "null", `{"pid":2,"command":"web"}`, `{"pid":1,"command":"job"}`, "null"} {
		input += fmt.Sprintf(`{"type":"begin","serial":%d,"process":%s}{"type":"commit"}`, serial+1, process)
	}
	if got := filter(t, input, "--process", "job"); !strings.Contains(got.said, "1 transaction among serials 2-5") {
		t.Errorf("said %q, %v", got.said, got.err)
	}
}

func FuzzKey(f *testing.F) {
	for _, text := range []string{`a=7 b="x, y"`, `{"a":7}`, `(7, 'it''s')`, `"a=""x"""`} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		key := record.Row{{Name: "a", Value: record.IntValue(7)}, {Name: "b", Value: record.TextValue(text)}}
		parseKey(text).matches(key)
		if printed := render.Row(key); len(text) < 900 && !parseKey(printed).matches(key) {
			t.Errorf("%s does not match itself", printed)
		}
	})
}

func TestSerialsAsTheyArePrinted(t *testing.T) {
	for text, want := range map[string]string{
		"3-5 9": "[3-5 9]", "1 2 3": "[1 2 3]", "serials 1 - 27": "[1-27]", "serial:7, serial:8": "[7 8]", "1..2,100": "[1-2 100]", "12 345": "[]", "1,000": "[]", "": "[]",
	} {
		if got, err := parseSpans("serial", []string{text}); fmt.Sprint(got) != want || (err == nil) != (len(got) > 0) {
			t.Errorf("%q is %v, %v; want %s", text, got, err, want)
		}
	}
}
