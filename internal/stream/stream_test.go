package stream

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

// recorder is a sink that checks framing, and notes the serial of each transaction.
type recorder struct {
	header  record.Header
	serials []uint64
	rows    int
	ended   bool
}

func (w *recorder) open(h *record.Header) (render.Sink, error) { w.header = *h; return w, nil }
func (w *recorder) Flush() error                               { return nil }
func (w *recorder) Break() error                               { return nil }
func (w *recorder) End(uint64, time.Time) error                { w.ended = true; return nil }

func (w *recorder) WriteRaw(raw record.Raw) error {
	switch t := raw.Type(); {
	case t == record.TypeBegin:
		w.serials = append(w.serials, raw.Serial())
	case FollowsBegin(t) && (len(w.serials) == 0 || raw.Serial() != w.serials[len(w.serials)-1]):
		return errors.New("a record is outside its transaction")
	case t == record.TypeRow:
		w.rows++
	}
	return nil
}

const rowsEach = 3

// history is serials 1 to 5 at those hours, each followed by its mark, m1 to m5.
func history(header, value string) string {
	var parts []string
	for n := 1; n <= 5; n++ {
		row := fmt.Sprintf(`{"type":"row","serial":%d,"after":{"v":%q}}`, n, value)
		parts = append(parts, fmt.Sprintf(`{"type":"begin","serial":%d,"time":"2026-12-21T0%[1]d:00:00Z"}%s{"type":"commit","serial":%[1]d,"cursor":"%[1]d@0123456789abcdef"}`, n, strings.Repeat(row, rowsEach)),
			fmt.Sprintf(`{"type":"mark","serial":%d,"name":"m%[1]d"}`, n))
	}
	if strings.Contains(header, "reverse") {
		slices.Reverse(parts)
	}
	return `{"type":"header","version":1` + header + `}` + strings.Join(parts, "") + `{"type":"end","serial":5}`
}

func play(t *testing.T, input string, open render.Opener) error {
	t.Helper()
	r, err := record.NewReader(strings.NewReader(input))
	if err != nil {
		t.Fatal(err)
	}
	sink, err := open(r.Header)
	if err != nil {
		return err
	}
	end, err := Copy(sink, r)
	return Finish(sink, end, err)
}

func parse(t *testing.T, format string, n uint64) *point.Point {
	t.Helper()
	p, err := point.Parse(fmt.Sprintf(format, n), point.Since, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	return &p
}

func TestEverySpellingOfAWindowCutsAlike(t *testing.T) {
	spellings := []string{"%d", "m%d", "2026-12-21 0%d:00Z", "2026-12-21 0%d:30Z", "%d@0123456789abcdef"}
	for _, header := range []string{"", `,"reverse":true`, `,"follow":true`} {
		for i := range len(spellings) * len(spellings) {
			for _, span := range [][2]uint64{{1, 2}, {1, 5}, {2, 4}, {4, 5}} {
				w := Window{say: say.Discard(), Since: parse(t, spellings[i%len(spellings)], span[0]), Until: parse(t, spellings[i/len(spellings)], span[1])}
				var got recorder
				err := play(t, history(header, ""), w.Cut(got.open))
				want := slices.Clone([]uint64{1, 2, 3, 4, 5}[span[0]:span[1]])
				if got.header.Reverse {
					slices.Reverse(want)
				}
				untilKnown := got.header.Until != nil && *got.header.Until == span[1] || strings.Contains(header, "follow")
				if err != nil || !got.ended || !slices.Equal(got.serials, want) || got.rows != rowsEach*len(want) || got.header.Since != span[0] || !untilKnown {
					t.Errorf("%s to %s%s: %+v, %v", w.Since.Text, w.Until.Text, header, got, err)
				}
			}
		}
	}
}

func TestNewestMarkOfANameWins(t *testing.T) {
	input := strings.Replace(history("", ""), "m4", "m2", 1)
	var before, after recorder
	err := errors.Join(play(t, input, (&Window{say: say.Discard(), Until: parse(t, "m%d", 2)}).Cut(before.open)), play(t, input, (&Window{say: say.Discard(), Since: parse(t, "m%d", 2)}).Cut(after.open)))
	if got := fmt.Sprint(before.serials, after.serials); err != nil || got != "[1 2 3 4] [5]" {
		t.Errorf("%s, %v", got, err)
	}
}

func TestRearrange(t *testing.T) {
	for _, c := range []struct {
		header, value string
		last          uint64
		reverse       bool
		want          string
	}{
		{"", "", 2, false, "[4 5] after 3"},
		{"", "", 9, false, "[1 2 3 4 5] after 0"},
		{"", "", 0, true, "[5 4 3 2 1] after 0"},
		{`,"reverse":true`, "", 2, true, "[5 4] after 3"},
		{"", strings.Repeat("x", 400_000), 4, true, "[5 4 3 2] after 1"}, // more than a spool keeps in memory
	} {
		var w recorder
		err := play(t, history(c.header, c.value), Rearrange(w.open, c.last, c.reverse))
		if got := fmt.Sprint(w.serials, " after ", w.header.Since); err != nil || got != c.want || w.rows != rowsEach*len(w.serials) || w.header.Reverse != c.reverse {
			t.Errorf("%s, with %d rows, %v; want %s", got, w.rows, err, c.want)
		}
	}
}

func TestCutInputIsNeverEnded(t *testing.T) {
	input := history("", "")
	input = input[:strings.Index(input, `{"type":"commit","serial":4`)]
	var turned, cut recorder
	for w, open := range map[*recorder]render.Opener{&turned: Rearrange(turned.open, 0, true), &cut: (&Window{say: say.Discard(), Until: parse(t, "m%d", 3)}).Cut(cut.open)} {
		if err := play(t, input, open); !errors.Is(err, record.ErrDamaged) || w.ended || len(w.serials) != 3 {
			t.Errorf("%+v, %v", w, err)
		}
	}
}

func TestCursorThatTheStreamDoesNotHoldIsRefused(t *testing.T) {
	for _, header := range []string{"", `,"reverse":true`, `,"follow":true`} {
		for _, cursor := range []*point.Point{parse(t, "%d@ffffffffffffffff", 2), parse(t, "%d@0123456789abcdef", 6)} {
			var got recorder
			w := Window{say: say.Discard(), Since: cursor}
			if err := play(t, history(header, ""), w.Cut(got.open)); fault.StatusOf(err) != fault.Damaged || got.ended || got.rows > 0 {
				t.Errorf("%s%s: %+v, %v", cursor.Text, header, got, err)
			}
		}
	}
}
