package render

import (
	"fmt"
	"strings"
	"testing"
	"time"
	_ "time/tzdata" // so that the zones are the same on every machine

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

func inBerlin(t *testing.T) {
	zone, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	old := time.Local
	time.Local = zone
	t.Cleanup(func() { time.Local = old })
}

// sum reports on transactions a step apart. Each has one update by app, but the third is a mass delete.
func sum(t *testing.T, start time.Time, step time.Duration, count int) (*report, string) {
	t.Helper()
	var out strings.Builder
	open, _ := SummaryTo(&out, Options{Say: say.Discard(), Format: Text})
	sink, _ := open(&record.Header{})
	var enc record.Encoder
	write := func(rec record.Record) {
		raw, err := enc.Encode(&rec)
		if err != nil || sink.WriteRaw(raw) != nil {
			t.Fatal(rec, err)
		}
	}
	for n := range count {
		user, op, rows := "app", record.Update, 1
		if n == 2 {
			user, op, rows = "job\x1b", record.Delete, 40
		}
		write(record.Record{Type: record.TypeBegin, Serial: uint64(n + 1), Time: start.Add(time.Duration(n) * step), Area: "a.db", Label: record.Label{User: user}})
		for range rows {
			write(record.Record{Type: record.TypeRow, Area: "a.db", Table: "item", Op: op})
		}
		write(record.Record{Type: record.TypeCommit})
	}
	if err := sink.End(0, time.Time{}); err != nil {
		t.Fatal(err)
	}
	return &sink.(*summary).report, out.String()
}

func TestBadJobStandsOut(t *testing.T) {
	inBerlin(t)
	_, text := sum(t, time.Date(2026, 12, 21, 9, 0, 0, 0, time.UTC), 2*time.Minute, 4)
	text = strings.Join(strings.Fields(text), " ")
	for _, want := range []string{
		"4 transactions, 43 rows; serials 1-4", `deletes job\x1b 1 40 0 0 40 app 3 3 0 3 0`, "item 4 43 0 3 40", "delete 1 40 update 3 3",
		"area serial 3 40 2026-12-21 10:04:00.000+01:00", "10:02 1 1 █ 2026-12-21 10:03 0 0 2026-12-21 10:04 1 40 " + strings.Repeat("█", barWidth),
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in %s", want, text)
		}
	}
}

func TestStrayScriptStandsOutByItsProcess(t *testing.T) {
	var out strings.Builder
	open, _ := SummaryTo(&out, Options{Format: Text})
	sink, _ := open(&record.Header{})
	const row, commit = `{"type":"row","table":"t","op":"delete"}`, `{"type":"commit"}`
	purge := func(pid int) string {
		return fmt.Sprintf(`{"type":"begin","process":{"pid":%d,"user":"al","command":"python3 purge.py\u001b","unit":"cron.service"}}`, pid) + row + row + commit
	}
	stream := purge(7) + purge(9) + `{"type":"begin","process":{"pid":1,"command":"gunicorn"}}` + row + commit +
		`{"type":"begin","user":"bob","attribution":"shared"}` + commit
	if err := feed(sink, stream); err != nil {
		t.Fatal(err)
	}
	text := strings.Join(strings.Fields(out.String()), " ")
	for _, want := range []string{
		"5 rows, 1 shared", "bob 1 0 0 0 0 1 shared", "bob (shared)", `python3 purge.py\x1b (pid 7, al, cron.service)`,
		`deletes python3 purge.py\x1b 2 4 0 0 4 pid 7 9, al, cron.service gunicorn 1 1 0 0 1 pid 1 (unknown) 1 0`,
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in %s", want, &out)
		}
	}
}

func TestRepeatedHourHasItsOwnBars(t *testing.T) {
	inBerlin(t)
	start := time.Date(2026, 10, 25, 0, 0, 0, 0, time.UTC)
	r, text := sum(t, start, 15*time.Minute, 8)
	for i, b := range r.Histogram {
		if want := start.Add(time.Duration(int64(i)*r.Interval) * time.Second); !b.Start.Equal(want) || b.Transactions > 1 {
			t.Errorf("bar %d is %+v; want it at %v", i, b, want)
		}
	}
	if !strings.Contains(text, "02:15+02:00") || !strings.Contains(text, "02:15+01:00") {
		t.Error(text)
	}
}

func TestLongHistoryHasFewBarsAndLosesNothing(t *testing.T) {
	inBerlin(t)
	r, _ := sum(t, time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), time.Hour, 2*mostBuckets)
	var total counts
	for _, b := range r.Histogram {
		total.add(b.counts)
		if b.Start.Format(time.TimeOnly) != "00:00:00" {
			t.Errorf("a bar starts at %v", b.Start)
		}
	}
	if total != r.counts || len(r.Histogram) > mostBars {
		t.Errorf("%d bars hold %+v of %+v", len(r.Histogram), total, r.counts)
	}
}

func TestNamesPastTheLimitAreCountedTogether(t *testing.T) {
	g := groups{}
	for n := range groupLimit + 7 {
		g.get(subject{Name: fmt.Sprint(n)}).Rows++
	}
	if top := g.sorted()[0]; len(g) != groupLimit+1 || top.Name != others || top.Rows != 7 {
		t.Errorf("%d groups, the largest %+v", len(g), top)
	}
}
