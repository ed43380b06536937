package duration

import (
	"strings"
	"testing"
	"time"

	"afterlook/internal/base/say"
)

func TestLengthsAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"250ms": 250 * time.Millisecond, "0.5ms": 500 * time.Microsecond, "30": 30 * time.Second, "0": 0,
		"1h30m": 90 * time.Minute, "1.5 Hours": 90 * time.Minute, " an hour and 30  mins ": 90 * time.Minute,
		"30d": 30 * Day, "2 weeks": 14 * Day, "5\u00a0min": 5 * time.Minute,
	} {
		got, err := Parse(text)
		if again, _ := Parse(Format(got)); err != nil || got != want || again != want {
			t.Errorf("%q is %v, %v, and reads back as %v; want %v", text, got, err, again, want)
		}
	}
}

func TestWhatIsNoLengthIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"": "not a length", "soon": "not a length", "-1s": "not a length", "1h30": "not a length", "1,5h": "not a length",
		"3 months": "like 91d", "99999999999999w": "century", strings.Repeat("9", 400) + "s": "century",
	} {
		if got, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q is %v, %v; want an error with %q", text, got, err, want)
		}
	}
}

func TestANumberWithNoUnitIsExplained(t *testing.T) {
	for text, want := range map[string]bool{"26": true, " 1.5 ": true, "26h": false, "0": false, "soon": false} {
		var said strings.Builder
		Explain(say.To(&said), "max-lag", text)
		if strings.Contains(said.String(), "seconds") != want {
			t.Errorf("%q: %q", text, &said)
		}
	}
}
