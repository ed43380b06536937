package record

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

var noon = time.Date(2026, 12, 21, 12, 0, 0, 113e6, time.UTC)

// samples is a stream's body, with every type of record and every field.
func samples() []*Record {
	key := Row{{"id", IntValue(7)}}
	return []*Record{
		{Type: TypeRun, Serial: 41, Time: noon, Op: Start, Label: Label{User: "bob", Program: "sqlite3", Run: 7, Note: "prices"}},
		{Type: TypeBegin, Serial: 42, Time: noon, Area: "shop.db", Kind: SQLite, Op: Restore, Merged: true, Since: noon.Add(-time.Hour), Splice: true,
			Label: Label{User: "bob", Program: "sqlite3", Note: "n", Restart: "line 9", Run: 7, Attribution: ByRun, Undoes: []Span{{3, 5}, {9, 9}},
				Action: Replay, Replays: []Span{{1, 2}}, Part: "--table item",
				Process: &Process{PID: 812, User: "alice", Command: "python3 \xff.py purge", Unit: "cron.service"}},
			Old: &State{Size: 8192, Sum: 0xfedcba9876543210}},
		{Type: TypePage, Serial: 42, Area: "shop.db", Page: 2, PageSize: 4096, Runs: []Run{{0, []byte{1}, []byte{2}}, {4090, nil, []byte("abcdef")}}},
		{Type: TypePage, Serial: 42, Area: "shop.db", Runs: []Run{{1 << 33, []byte("long"), []byte("x")}}},
		{Type: TypeSchema, Serial: 42, Area: "shop.db", Op: Alter, Name: "item", Object: "table", Table: "item", OldName: "thing",
			BeforeSQL: "CREATE TABLE thing(a)", AfterSQL: "CREATE TABLE item(a, b)", OldColumns: []string{"a"}, NewColumns: []string{"a", "b"},
			Rebuilt: true, Attached: []string{"CREATE INDEX i ON item(a)"}, RenamedFrom: []string{"a"}, RenamedTo: []string{"b"}},
		{Type: TypeRow, Serial: 42, Time: noon, Label: Label{User: "bob"}, Area: "shop.db", Table: "item", Op: Update, Key: key,
			Before: Row{key[0], {"price", RealValue(9.5)}}, After: Row{key[0], {"price", RealValue(0)}}, Rowid: new(int64(-3)), Omitted: []string{"secret"},
			Generated: []string{"price"}, OldRowid: new(int64(2)),
			Place: &Place{Index: 4, Prev: Row{{"base64", TextValue("AAAA")}}, Before: []byte("7,9.5\r\n"), After: []byte("7,0\r\n")}},
		{Type: TypeRow, Serial: 42, Area: "shop.db", Table: "odd", Op: Insert, Key: Row{{"base64", TextValue("not base64")}}, After: Row{{"text", BlobValue([]byte{0})}}},
		{Type: TypeGap, Serial: 42, Area: "shop.db", Table: "log", Reason: "contentless"},
		{Type: TypeCommit, Serial: 42, New: &State{Size: 1, Sum: 1}, Cursor: "42@0123456789abcdef"},
		{Type: TypeRun, Serial: 42, Time: noon, Op: Finish, Label: Label{Run: 7}, Status: new(0)},
		{Type: TypeMark, Serial: 42, Time: noon, Name: "after \xff prices"},
		{Type: TypeNote, Serial: 42, Time: noon, Label: Label{User: "eve", Note: "hello"}},
	}
}

var awkwardValues = []Value{
	{}, IntValue(math.MinInt64), IntValue(math.MaxInt64), IntValue(1<<53 + 1), IntValue(-33), IntValue(128),
	RealValue(1), RealValue(math.Copysign(0, -1)), RealValue(math.Inf(1)), RealValue(math.Inf(-1)), RealValue(5e-324), RealValue(1e21),
	TextValue(""), TextValue("a\x00b\"\\\n\x1b\u009b😀"), TextValue("\xff\xfe"), TextValue(strings.Repeat("é", 40000)), BlobValue(nil),
	jsonValue(`true`), jsonValue(`[1,2.5,{"a":null}]`), jsonValue(`{"base64":"AA=="}`), jsonValue(`{"json":"1"}`), jsonValue(`[1.50,1E2]`),
	jsonValue(`{"text":{"base64":"AA=="}}`), jsonValue(`123456789012345678901234567890`), jsonValue(strings.Repeat("[", 100) + strings.Repeat("]", 100)),
}

func jsonValue(text string) Value { return Value{Class: JSON, Bytes: []byte(text)} }

func randomRow(rng *rand.Rand) Row {
	row := make(Row, rng.IntN(20))
	for i := range row {
		noise := make([]byte, rng.IntN(1<<rng.IntN(10)))
		for j := range noise {
			noise[j] = byte(rng.IntN(1 << (7 + i%2)))
		}
		row[i] = Column{fmt.Sprint("c", rng.IntN(1000)), []Value{
			awkwardValues[rng.IntN(len(awkwardValues))], IntValue(int64(rng.Uint64()) >> rng.IntN(64)),
			RealValue(math.Ldexp(rng.NormFloat64(), rng.IntN(200)-100)), TextValue(string(noise)), BlobValue(noise),
		}[rng.IntN(5)]}
	}
	return row
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func encode(r *Record) Raw { return must(new(Encoder).Encode(r)) }

func asJSON(raw Raw) []byte { return append(must(raw.AppendJSON(nil)), '\n') }

func sampleStream(t testing.TB) []byte {
	var out bytes.Buffer
	w := must(NewWriter(&out, &Header{Database: "00ff", Source: FromTrail, Pages: true, Rows: true, Since: 41}))
	for _, rec := range samples() {
		if err := w.Write(rec); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.End(42, noon); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func streamAsJSON(stream []byte) (text []byte) {
	for len(stream) > 0 {
		raw, rest, err := Split(stream)
		text, stream = append(text, asJSON(must(raw, err))...), rest
	}
	return text
}

// readAll reads and decodes a whole stream.
func readAll(in io.Reader) (records []Record, err error) {
	r, err := NewReader(in)
	for err == nil {
		var raw Raw
		if raw, err = r.Next(); err == nil {
			records = append(records, Record{})
			err = raw.Clone().Decode(&records[len(records)-1])
		}
	}
	if errors.Is(err, io.EOF) {
		return records, nil
	}
	return records, err
}
