package render

import (
	stdcsv "encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

// spell writes JSON records, which need not be a whole stream, in a format.
func spell(o Options, records string) (string, error) {
	var out strings.Builder
	sink, err := o.Start(&out, &record.Header{Source: record.FromTrail})
	if err == nil {
		err = feed(sink, records)
	}
	return out.String(), err
}

func feed(sink Sink, records string) (err error) {
	for scanner := record.NewScanner(strings.NewReader(records)); err == nil; {
		var raw record.Raw
		if raw, err = scanner.Next(); err == nil {
			err = sink.WriteRaw(raw)
		}
	}
	if errors.Is(err, io.EOF) {
		err = sink.End(0, time.Time{})
	}
	return err
}

func TestTextAndCSVNameTheProcessAndMarkWhatIsShared(t *testing.T) {
	const row = `{"type":"row","table":"t","op":"delete","key":{"id":1}}{"type":"commit"}`
	const records = `{"type":"begin","attribution":"none","process":{"pid":8,"user":"al","command":"=sh a,b\u001b","unit":"u"}}` + row +
		`{"type":"begin","user":"bob","attribution":"shared"}` + row
	for format, want := range map[Format][2]string{
		Text: {`(unknown user)  by =sh a,b\x1b (pid 8, al, u)`, "bob  (shared"},
		CSV:  {`id=1,,,,none,"'=sh a,b\x1b",8,al,u`, "id=1,,,,shared,,,,\n"},
	} {
		if got, err := spell(Options{Format: format}, records); err != nil || !strings.Contains(got, want[0]) || !strings.Contains(got, want[1]) {
			t.Errorf("%v\n%s", err, got)
		}
	}
}

func TestALongKeyIsPrintedWhole(t *testing.T) {
	url := strings.Repeat("/path", 40)
	if got, _ := spell(Options{Format: Text}, `{"type":"row","op":"delete","key":{"url":"`+url+`","n":2}}`); !strings.Contains(got, `url="`+url+`" n=2`) {
		t.Error(got)
	}
}

func TestTextIsAlignedAndHarmless(t *testing.T) {
	got, err := spell(Options{Say: say.Discard(), Format: Text, Pages: true}, `{"type":"begin","serial":4,"user":"b\u001bob","area":"a.db","run":2}
		{"type":"row","area":"a.db","table":"商品","op":"update","key":{"id":7},"before":{"id":7,"a":1,"b":9.5},"after":{"id":7,"a":1,"b":0.0}}
		{"type":"row","area":"a.db","table":"orders","op":"insert","key":{"id":1042},"after":{"id":1042,"s":"x\n\u009b\u202e","n":null,"b":{"base64":"AP8="}}}
		{"type":"page","area":"a.db","page":2,"size":512,"runs":[[16,{"base64":""},{"base64":"G0E="}]]}
		{"type":"commit"}{"type":"mark","name":"done"}`)
	want := `serial 4  b\x1bob  a.db  (run 2)
  update  商品    id=7     b: 9.5 -> 0.0
  insert  orders  id=1042  s="x\n\u009b\u202e" n=NULL b=x'00ff'
  page 2  a.db
    - 000010  00 00                                            |..|
    + 000010  1b 41                                            |.A|
-- mark done
`
	if err != nil || got != want {
		t.Errorf("%v\n%s", err, got)
	}
}

func TestShortenedValueShowsWhereItChanged(t *testing.T) {
	pad := strings.Repeat("é", 500)
	row := fmt.Sprintf(`{"type":"row","op":"update","before":{"v":"%sold%[1]s"},"after":{"v":"%[1]snew%[1]s"}}`, pad)
	short, _ := spell(Options{Say: say.Discard(), Format: Text}, row)
	if len(short) > 250 || !strings.Contains(short, "éoldé") || !strings.Contains(short, "énewé") || strings.Contains(short, `\x`) {
		t.Error(short)
	}
	if full, _ := spell(Options{Say: say.Discard(), Format: Text, Full: true}, row); !strings.Contains(full, pad+"new"+pad) {
		t.Error(full)
	}
}

func TestCSVCellsAreNeverFormulas(t *testing.T) {
	for text, want := range map[string]string{
		"=1+1": "'=1+1", "+1": "'+1", "-1+1": "'-1+1", "@SUM(A1)": "'@SUM(A1)", " =1": "' =1", "\t=1": "'\t=1", "\n=1": "'\n=1", "＝1": "'＝1",
		"-5.20": "-5.20", `a,"b";c`: `a,"b";c`, "two\nlines": "two\nlines", "\x1b[2J": `\x1b[2J`, "plain": "plain",
	} {
		var out strings.Builder
		w, _ := Options{Say: say.Discard(), Format: CSV}.Start(&out, &record.Header{})
		row := record.Row{{Name: text, Value: record.TextValue(text)}}
		err := errors.Join(w.Write(&record.Record{Type: record.TypeBegin, Label: record.Label{User: text, Program: text}}),
			w.Write(&record.Record{Type: record.TypeRow, Area: text, Table: text, Op: record.Insert, After: row}), w.End(0, time.Time{}))
		lines, readErr := stdcsv.NewReader(strings.NewReader(out.String())).ReadAll()
		if err != nil || readErr != nil || len(lines) != 2 {
			t.Fatalf("%q: %v, %v\n%s", text, err, readErr, &out)
		}
		for _, column := range []int{2, 3, 4, 5, 8, 10} {
			if lines[1][column] != want {
				t.Errorf("%q as %s is %q", text, lines[0][column], lines[1][column])
			}
		}
	}
}

func TestCSVTellsNullFromEmptyAndShowsPlainFiles(t *testing.T) {
	got, err := spell(Options{Say: say.Discard(), Format: CSV}, `{"type":"begin","serial":1,"area":"notes","kind":"file"}{"type":"commit"}{"type":"begin","serial":2}
		{"type":"row","table":"t","op":"update","key":{"id":1},"before":{"v":null},"after":{"v":""}}`)
	if err != nil || !strings.HasSuffix(got, "\n1,,,,notes,,bytes,,,,,,,,,\n2,,,,,t,update,id=1,v,,\"\",,,,,\n") {
		t.Errorf("%v\n%s", err, got)
	}
}

func TestShellReadsEveryLiteralBackExactly(t *testing.T) {
	var script strings.Builder
	var want []string
	random := rand.New(rand.NewPCG(1, 2))
	reals := []float64{531.210172, 72.3385318626678, 6.655959191925826e-304, 5e-324, math.MaxFloat64, math.Inf(-1), 0, 0.5, 1e22}
	for range 3000 {
		reals = append(reals, math.Round(random.Float64()*1e9)/1e6, -random.ExpFloat64(), math.Float64frombits(random.Uint64()>>2))
	}
	for _, f := range reals {
		fmt.Fprintf(&script, "SELECT hex(ieee754_to_blob(%s));\n", Literal(record.RealValue(f)))
		want = append(want, fmt.Sprintf("%016X", math.Float64bits(f)))
	}
	for _, s := range []string{"", "it's; --", "a\r\n.quit\ngo\n", "nul\x00nul", "\xff", "é\u202e", strings.Repeat("x\n", 3000)} {
		fmt.Fprintf(&script, "SELECT hex(%s);\n", Literal(record.TextValue(s)))
		want = append(want, fmt.Sprintf("%X", s))
	}
	shell := exec.Command("sqlite3", "-bail")
	shell.Stdin = strings.NewReader(script.String())
	out, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out[max(0, len(out)-200):])
	}
	got, statements := strings.Split(string(out), "\n"), strings.Split(script.String(), "\n")
	for i := range want {
		if got[i] != want[i] {
			t.Errorf("%s gives %s, not %s", statements[i], got[i], want[i])
		}
	}
	if got := Literal(record.RealValue(9.99)); got != "9.99" {
		t.Errorf("a price is spelt %s", got)
	}
}

func TestSchemaRecordIsOneStatement(t *testing.T) {
	for sql, allowed := range map[string]bool{
		"CREATE TABLE t(a DEFAULT ';') -- remark":                                       true,
		"CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT CASE 1 WHEN 1 THEN 2 END; END": true,
		"CREATE TABLE t(a); DROP TABLE u":                                               false,
		"CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT 1; END; DELETE FROM u; END":    false,
		"CREATE TABLE t(a DEFAULT ')":                                                   false,
		"CREATE TABLE t(a) /*":                                                          false,
		".print hello there":                                                            false,
	} {
		_, err := spell(Options{Say: say.Discard(), Format: SQL}, fmt.Sprintf(`{"type":"schema","op":"create","name":"t","after":%q}`, sql))
		if (err == nil) != allowed {
			t.Errorf("%s: %v", sql, err)
		}
	}
}

func TestSQLRefusesWhatItCannotReplay(t *testing.T) {
	const row = `{"type":"row","area":%q,"table":"t","op":"delete","key":{"id":1}}`
	for records, want := range map[string]string{
		`{"type":"gap","reason":"no module"}`:               "no module",
		fmt.Sprintf(row, "a.db") + fmt.Sprintf(row, "b.db"): "--area a.db",
		`{"type":"row","table":"t","op":"delete"}`:          "no key",
	} {
		if _, err := spell(Options{Say: say.Discard(), Format: SQL}, records); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", records, err)
		}
	}
}
