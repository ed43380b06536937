package query

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/stream/render"
)

// Package tests holds the past states to rebuilt copies. These tests need only a trail.

// source is a trail in memory. Serial n updates the row n of Item at n o'clock, and the last also has a gap.
type source struct {
	segment bytes.Buffer
	head    trail.Position
}

func newSource(t testing.TB) *source {
	s := &source{}
	blocks := trail.NewWriter(&s.segment, trail.ID{}, trail.Position{})
	for serial := uint64(1); serial <= 4; serial++ {
		at, key := time.Date(2026, 12, 21, int(serial), 0, 0, 0, time.UTC), record.Row{{Name: "id", Value: record.IntValue(int64(serial))}}
		records := []record.Record{{Type: record.TypeBegin, Time: at}, {Type: record.TypeRow, Table: "Item", Op: record.Update, Key: key, Before: key, After: key}}
		if serial == 4 {
			records = append(records, record.Record{Type: record.TypeGap, Table: "broken", Reason: "a page is damaged"})
		}
		for _, rec := range append(records, record.Record{Type: record.TypeCommit}) {
			rec.Serial, rec.Area = serial, "a.db"
			if err := blocks.Write(&rec); err != nil {
				t.Fatal(err)
			}
		}
		if err := blocks.Flush(); err != nil {
			t.Fatal(err)
		}
	}
	s.head = blocks.Position()
	return s
}

func (s *source) Control() (*control.Control, error) {
	return &control.Control{Head: s.head, Areas: []control.Area{{Spec: control.Spec{Name: "a.db", Kind: record.SQLite}}}}, nil
}

func (s *source) Trail() (*trail.Trail, error) {
	open := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(s.segment.Bytes())), nil }
	return &trail.Trail{Segments: []trail.Segment{{Name: "segment", First: 1, Open: open}}, Head: &s.head}, nil
}

func (s *source) Dumps() ([]store.File, error) { return nil, nil }

// trailSession has an empty main.
func trailSession(t testing.TB, said io.Writer) *session {
	src := newSource(t)
	s, err := openSession(&changes{say: say.To(said), source: src, head: src.head, areas: []string{"a.db"}}, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.close)
	return s
}

// answer returns the first column of each row.
func answer(s *session, sql string) (string, error) {
	var values []string
	err := s.each(sql, func(q *statement) error {
		return q.rows(func(row []record.Value) error {
			values = append(values, render.Value(row[0]))
			return nil
		})
	})
	return strings.Join(values, " "), err
}

func TestConditionsSelectWhatWasMeantOrWarn(t *testing.T) {
	var said strings.Builder
	s := trailSession(t, &said)
	for _, c := range []struct{ condition, serials, warning string }{
		{"tbl = 'ITEM'", "1 2 3 4", ""},
		{"tbl IN ('item', 'other') AND op = 'UPDATE' AND serial > 2.5", "3 4", ""},
		{"tbl = 'item' AND op != 'UPDATE'", "", ""},
		{"tbl = 'item' AND key->>'id' IN (2, 4)", "2 4", ""},
		{"serial < 3 AND NOT key->>'id' = 2", "1", ""},
		{"time BETWEEN '2026-12-21 03:00+01:00' AND '2026-12-21T03:00Z' AND tbl = 'Item'", "2 3", ""},
		{"time = '2026-12-21 01:00:00.000 UTC'", "1", ""},

		{"tbl = 'broken'", "", "lacks some changes to broken"},
		{"serial = 1 AND key != 1", "1", "key->>'id' = 7"},
		{"serial = 1 AND op <> 'updates'", "1", "never 'updates'"},
		{"area = './a.db'", "", "the areas are: a.db"},
		{"time > '1h ago' AND serial = 1", "1", "not a date"},
	} {
		said.Reset()
		got, err := answer(s, "SELECT serial FROM trail.changes WHERE "+c.condition)
		if got != c.serials || err != nil || !strings.Contains(said.String(), c.warning) || c.warning == "" && said.Len() > 0 {
			t.Errorf("%s selects %q, %v, and says %q; want %q and %q", c.condition, got, err, &said, c.serials, c.warning)
		}
	}
}

func TestEachWayOfSavingSQLGivesOneAnswer(t *testing.T) {
	const sql = "SELECT count(*) AS n FROM trail.changes -- not all\nWHERE serial < 3;\n"
	utf16 := "\xff\xfe" + strings.Join(strings.Split(sql, ""), "\x00") + "\x00"
	for _, saved := range []string{sql, "\ufeff" + sql, utf16, sql + "\x1a", strings.ReplaceAll(sql, "\n", "\r\n"), strings.ReplaceAll(sql, "\n", "\r")} {
		var out strings.Builder
		text, err := Read(strings.NewReader(saved))
		err = errors.Join(err, Run(say.Discard(), newSource(t), Request{SQL: text, Out: &out, Output: render.Options{Format: render.JSON}}))
		if out.String() != `{"n":2}`+"\n" || err != nil {
			t.Errorf("%q gives %q, %v", saved, &out, err)
		}
	}
}

func TestTextThatIsNoSQLIsRefused(t *testing.T) {
	for sql, want := range map[string]string{
		"SELECT 'Cr\xe8me'": "UTF-8", "S\x00E\x00": "UTF-8", "; -- nothing": "no SQL", ".tables": "sqlite_schema", strings.Repeat(" ", maxSQL+1): "1 MiB",
	} {
		if err := Run(say.Discard(), nil, Request{SQL: sql}); fault.StatusOf(err) != fault.Usage || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: %v; want %q", sql, err, want)
		}
	}
}

func TestStatementsRunInTurn(t *testing.T) {
	got, err := answer(trailSession(t, io.Discard), `;; CREATE TEMP TABLE t(trigger); /* ; */ SELECT ';';
		CREATE TEMP TRIGGER twice AFTER INSERT ON t BEGIN SELECT CASE 1 WHEN 1 THEN 1 END; UPDATE t SET trigger = 2 * trigger; END;
		INSERT INTO t VALUES (4); SELECT * FROM t -- the end`)
	if got != `";" 8` || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestAMistakeHasItsPlaceAndCause(t *testing.T) {
	s := trailSession(t, io.Discard)
	for sql, want := range map[string]string{
		"SELECT 1;\n\tSELECT 'é', nope; SELECT 2": "line 2, column 14: no such column: nope",
		"SELECT 1; /* c */ SELECT * FROM nope":    "line 1, column 19: no such table",
		"SELECT ‘a’":                              "word processor",
		"SELECT\u00a01":                           "no-break space",
		"```sql\nSELECT 1\n```":                   "remove the ```",
		"SELECT :name":                            "parameter",
		"ATTACH 'made.db' AS m":                   "refused",
		"VACUUM INTO 'made.db'":                   "refused",
	} {
		if _, err := answer(s, sql); fault.StatusOf(err) != fault.Usage || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v; want %q", sql, err, want)
		}
	}
}

func TestOnlyAWholeTestOfAKeyGetsAHint(t *testing.T) {
	for condition, hinted := range map[string]bool{
		"key->>'id' = 7": true, "c.KEY ->> '$.id' IN (-1, 'x') ORDER BY 1": true, "a = 1 OR json_extract(key, '$.id') == 7": true,
		"key->>'id' = 7 + 1": false, "key->>'id' = 7.5": false, "key->>'id' = 'a' COLLATE NOCASE": false, "NOT key->>'id' = 7": false,
		"a BETWEEN 0 AND key->>'id' = 1": false, `key->>'id' = '{"a":1}'`: false,
	} {
		if sql := "SELECT 1 WHERE " + condition; (withKeyHints(sql) != sql) != hinted {
			t.Errorf("%s becomes %s", condition, withKeyHints(sql))
		}
	}
}

// FuzzSQL prepares statements and runs none, since a valid query may run for ever.
func FuzzSQL(f *testing.F) {
	for _, sql := range []string{
		"SELECT * FROM trail.changes c WHERE (c.key->>'id' IN (1, 'a') OR json_extract(key, '$.a') = -2) AND time > '2026-12-21 10:42+01'",
		"\ufeffSELECT 'é';\r-- c\rSELECT [a;b], ‘x’ /* ;", "CREATE TEMP TRIGGER t AFTER INSERT ON x BEGIN SELECT 1; END; SELECT 2", "create trigger;;", "SELECT $a(;)",
	} {
		f.Add(sql)
	}
	s := trailSession(f, io.Discard)
	f.Fuzz(func(t *testing.T, sql string) {
		// A pragma takes effect as it is prepared, and would carry over to the next input.
		if sql = tidy(sql); checkText(sql) != nil || readsCatalogue(sql) {
			return
		}
		canonicalTime([]byte(sql))
		keysOf(testEqual, []string{sql})
		if err := s.check(sql); err != nil && fault.StatusOf(err) != fault.Usage {
			t.Fatal(err)
		} else if err != nil && strings.Contains(err.Error(), "not clear where") {
			t.Fatal(err)
		}
	})
}
