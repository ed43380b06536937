package point

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata" // so that the zones are the same on every machine

	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

func clockIn(t testing.TB, zone, reading string) time.Time {
	t.Helper()
	location, err := time.LoadLocation(zone)
	if err != nil {
		t.Fatal(err)
	}
	now, err := time.Parse(time.RFC3339, reading)
	if err != nil {
		t.Fatal(err)
	}
	return now.In(location)
}

// spellings are read on Monday 21 December 2026 at noon in Berlin, an hour east of UTC.
var spellings = map[string][]string{
	"2026-12-21T09:42:00Z": {
		"2026-12-21T09:42:00Z", "2026-12-21t09:42z", "2026-12-21 10:42", "2026-12-21T10:42:00", " 2026-12-21\u00a010:42\r",
		"10:42", "10:42:00", "10:42am", "10:42 A.M.", "10:42\u202fAM", "today 10:42", "today at 10:42", "09:42 UTC", "9:42Z", "10:42 CET",
		"2026-12-21 04:42-05:00", "2026-12-21 04:42 \u22120500", "2026-12-21T15:12+05:30", "2026-12-21 10:42:00+01", "4:42 EST", "04:42 America/New_York",
		"2026/12/21 10:42", "21.12.2026 10:42", "21/12/2026 10:42", "12/21/2026 10:42 AM", "21 Dec 2026 10:42", "December 21st, 2026 at 10:42",
		"Dec 21 10:42:00", "Mon Dec 21 09:42:00 UTC 2026", "Mon, 21 Dec 2026 09:42:00 GMT", "21/Dec/2026:10:42:00 +0100",
		"2026-12-21 09:42:00 +0000 UTC", "20261221T094200Z", "2026-12-21_10:42", "@1797846120", "@1797846120000", "1797846120000", "1797846120000000", "1797846120 +0100",
		"[21/Dec/2026:10:42:00 +0100]", "[Mon Dec 21 10:42:00.000000 2026]", "Mon Dec 21 04:42:00 2026 -0500", "Date:   Mon Dec 21 10:42:00 2026 +0100",
		`"2026-12-21T09:42:00.000Z"`, "Mon Dec 21 2026 10:42:00 GMT+0100 (Central European Standard Time)",
		"78 minutes ago", "1h18m ago", "-78m", "now-78m",
	},
	"2026-12-21T09:42:07.113Z": {"2026-12-21 10:42:07.113+01:00", "2026-12-21 10:42:07,113", "@1797846127.113"},
	"2026-12-21T11:00:00Z":     {"now", "NOW", "noon", "12pm", "0s ago"},
	"2026-12-21T09:00:00Z":     {"2h ago", "2 Hours Ago", "2.hours.ago", "an hour and 60 mins ago", "10am"},
	"2026-12-20T23:00:00Z":     {"midnight", "12am", "yesterday 24:00"},
	"2026-12-18T14:00:00Z":     {"friday 3pm", "last Fri 15:00", "3pm friday"},
	"2026-11-21T11:00:00Z":     {"a month ago", "30d ago"},
	"2025-12-24T17:00:00Z":     {"Dec 24 18:00"},
}

func TestTimesAsPeopleTypeThem(t *testing.T) {
	now := clockIn(t, "Europe/Berlin", "2026-12-21T11:00:00Z")
	for want, texts := range spellings {
		for _, text := range texts {
			for _, side := range []Side{Since, Until} {
				if p, err := Parse(text, side, now); err != nil || p.Kind != Time || p.Time.UTC().Format(time.RFC3339Nano) != want {
					t.Errorf("%q is %v (kind %d), %v; want %s", text, p.Time.UTC(), p.Kind, err, want)
				}
			}
		}
	}
}

func TestPastedTimes(t *testing.T) {
	now := clockIn(t, "UTC", "2026-12-24T20:00:00Z")
	for _, text := range []string{"1798108920.000", "2026–12–24 10:42"} {
		if p, err := Parse(text, Until, now); err != nil || p.Time.Unix() != 1798108920 {
			t.Errorf("%q is %v, %v", text, p.Time, err)
		}
	}
}

func TestBareDateCoversItsWholeDay(t *testing.T) {
	for _, c := range []struct {
		zone, text, start string
		hours             time.Duration
	}{
		{"Europe/Berlin", "2026-12-20", "2026-12-19T23:00:00Z", 24},
		{"Europe/Berlin", "yesterday", "2026-12-19T23:00:00Z", 24},
		{"Europe/Berlin", "2026-12-20 UTC", "2026-12-20T00:00:00Z", 24},
		{"Europe/Berlin", "2026-03-29", "2026-03-28T23:00:00Z", 23},
		{"Europe/Berlin", "2026-10-25", "2026-10-24T22:00:00Z", 25},
		{"America/Sao_Paulo", "2018-11-04", "2018-11-04T03:00:00Z", 23}, // it had no midnight
		{"America/Havana", "2024-11-03", "2024-11-03T04:00:00Z", 25},    // it had two
	} {
		now, start := clockIn(t, c.zone, "2026-12-21T11:00:00Z"), clockIn(t, c.zone, c.start)
		since, err1 := Parse(c.text, Since, now)
		until, err2 := Parse(c.text, Until, now)
		if err1 != nil || err2 != nil || start.Sub(since.Time) != 1 || until.Time.Sub(since.Time) != c.hours*time.Hour {
			t.Errorf("%s in %s is after %v, up to %v (%v, %v)", c.text, c.zone, since.Time, until.Time, err1, err2)
		}
	}
}

func TestDoubtfulTimesAreRefusedWithTheCause(t *testing.T) {
	now := clockIn(t, "Europe/Berlin", "2026-12-21T11:00:00Z")
	for text, want := range map[string]string{
		"2026-10-25 02:30":                     "2026-10-25T02:30:00+02:00 for the first or 2026-10-25T02:30:00+01:00 for the second",
		"2026-03-29 02:30":                     "does not exist",
		"2026-04-05 01:45 Australia/Lord_Howe": "came twice",
		"01/02/2026":                           "2026-02-01 or 2026-01-02",
		"01/02/26":                             "YYYY-MM-DD",
		"2026-02-30":                           "no such date",
		"25:00":                                "no such time",
		"13pm":                                 "from 1 to 12",
		"10:42 CST":                            "unknown or ambiguous",
		"10:42+25:00":                          "no zone has",
		"10:4":                                 "not a time",
		"monday":                               "today or a week ago",
		"Tue 21 Dec 2026":                      "is a Monday",
		"2 fortnights ago":                     "not a time",
		"500 years ago":                        "century",
		"run:x":                                "not a run",
		"99999999999999999999":                 "too large",
		" ":                                    "empty",
	} {
		if _, err := Parse(text, Until, now); fault.StatusOf(err) != fault.Usage || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v; want %q", text, err, want)
		}
	}
}

func TestRepeatedHourCanBeNamed(t *testing.T) {
	for _, reading := range []string{"2026-10-25T00:45:00Z", "2026-10-25T01:45:00Z"} {
		now := clockIn(t, "Europe/Berlin", reading) // 02:45, both times
		for _, text := range []string{"15m ago", "02:30 " + now.Format("MST"), now.Format("2006-01-02 ") + "02:30" + now.Format("Z07:00")} {
			if p, err := Parse(text, Until, now); err != nil || now.Sub(p.Time) != 15*time.Minute {
				t.Errorf("at %v, %q is %v, %v", now, text, p.Time, err)
			}
		}
	}
}

func TestOtherPoints(t *testing.T) {
	for text, want := range map[string]Point{
		"42": {Kind: Serial, Number: 42}, "serial 42": {Kind: Serial, Number: 42}, "0": {Kind: Serial},
		"serial 42 (2026-12-21 10:42:07.113Z)": {Kind: Serial, Number: 42}, "42@0123456789abcdef": {Kind: Cursor, Number: 42}, "15m": {Kind: Mark},
		"run:7": {Kind: RunEnd, Number: 7}, "Run 7": {Kind: RunEnd, Number: 7}, "run:7:start": {Kind: RunStart, Number: 7},
		"before-upgrade": {Kind: Mark}, "v1.2": {Kind: Mark}, "test": {Kind: Mark}, "may": {Kind: Mark}, "last": {Kind: Mark},
		"nightly-2026-12-21": {Kind: Mark}, "mark:42": {Kind: Mark},
	} {
		if p, err := Parse(text, Since, time.Now()); err != nil || p.Kind != want.Kind || p.Number != want.Number {
			t.Errorf("%q is %+v, %v", text, p, err)
		}
		if allowed := want.Kind == Mark && text != "mark:42"; (CheckMark(text) == nil) != allowed {
			t.Errorf("%q as a new mark: %v", text, CheckMark(text))
		}
	}
}

func TestALengthOfTimeIsThatLongAgo(t *testing.T) {
	now := time.Now()
	for text, want := range map[string]time.Duration{"15m": 15 * time.Minute, "last 2 hours": 2 * time.Hour, "past hour": time.Hour, "an hour": time.Hour, "1h30m": 90 * time.Minute} {
		if p, err := Parse(text, Since, now); err != nil || now.Sub(p.Time) != want {
			t.Errorf("%q is %v, %v", text, p.Time, err)
		}
	}
}

func TestWhatWasMeantAsATimeIsNotCalledAMissingMark(t *testing.T) {
	for text, want := range map[string]string{
		"last week": "'1 week ago'", "this morning": "not a time", "10h42": "not a time", "[24/Foo/2026:10:42:00]": "not a time",
		"2026-12": "not a time", "@12345678901234": "not a time", "before-upgrade": "no mark",
		"2026-12-24_10-42-00": "not a time", "24.12.": "not a time", "24 déc. 2026": "not a time", "Dec 2026": "not a time", "PT15M": "not a time",
		"two days": "not a time", "15 mins back": "not a time", "2026年12月24日": "not a time", "2026-12-24-release": "no mark",
		"7@0123456789abcde": "not a whole cursor",
	} {
		p, err := Parse(text, Since, time.Now())
		if err == nil {
			err = p.Find(say.Discard()).Finish(At{})
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v; want %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, texts := range spellings {
		for _, text := range texts {
			f.Add(text)
		}
	}
	for _, text := range []string{"run:7:start", "7@0123456789abcdef", "15m", "mark:", "last ,", "2026-10-25 02:30", "1.5y ago", "\xff", "0000-01-01"} {
		f.Add(text)
	}
	now := clockIn(f, "Europe/Berlin", "2026-12-21T11:00:00Z")
	f.Fuzz(func(t *testing.T, text string) {
		since, err := Parse(text, Since, now)
		until, untilErr := Parse(text, Until, now)
		if (err == nil) != (untilErr == nil) || err != nil && fault.StatusOf(err) != fault.Usage {
			t.Fatalf("%v, and %v", err, untilErr)
		}
		if err != nil || since.Kind != Time {
			return
		}
		if length := until.Time.Sub(since.Time); length < 0 || length > 48*time.Hour {
			t.Fatalf("it lasts from %v to %v", since.Time, until.Time)
		}
		if at := since.Time.Truncate(time.Millisecond); at.Year() > 1980 && at.Year() < 9999 {
			if again, err := Parse(Spell(at), Since, now); err != nil || !again.Time.Equal(at) {
				t.Fatalf("%s reads back as %v, %v", Spell(at), again.Time, err)
			}
		}
	})
}
