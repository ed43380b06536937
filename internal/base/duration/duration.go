// Package duration reads and writes lengths of time as people type them, for settings, flags and points.
package duration

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// Day is 24 hours, whatever the clocks do.
const Day = 24 * time.Hour

const longest = 100 * 366 * Day

var (
	// errSyntax means that text is not a length of time.
	errSyntax = errors.New("not a length of time")
	// ErrTooLong means that it is more than a century.
	ErrTooLong = errors.New("more than a century")
)

var (
	amount = regexp.MustCompile(`^(\d+(?:\.\d+)?|an? |one )[ .]?([a-z]+)(?:,? and |,? |\.)?`)
	bare   = regexp.MustCompile(`^\d+(?:\.\d+)?$`)
	units  = map[string]time.Duration{
		"ms": time.Millisecond, "msec": time.Millisecond, "millisecond": time.Millisecond,
		"s": time.Second, "sec": time.Second, "second": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
		"d": Day, "day": Day,
		"w": 7 * Day, "wk": 7 * Day, "week": 7 * Day,
	}
	monthsIn = map[string]float64{"mo": 1, "month": 1, "y": 12, "yr": 12, "year": 12}
)

// Calendar reads amounts with units, such as 1h30m or "a month and 2 days". Months have no one length, so they come apart.
func Calendar(text string) (months int, rest time.Duration, err error) {
	var inMonths, length float64
	for text = normalize(text); ; {
		m := amount.FindStringSubmatch(text)
		if m == nil {
			return 0, 0, errSyntax
		}
		n, unit := 1.0, m[2]
		if m[1][0] <= '9' {
			n, _ = strconv.ParseFloat(m[1], 64) // infinite if it is too large
		}
		if len(unit) > 2 {
			unit = strings.TrimSuffix(unit, "s")
		}
		if size, known := units[unit]; known {
			length += n * float64(size)
		} else if size, known := monthsIn[unit]; known {
			inMonths += n * size
		} else {
			return 0, 0, errSyntax
		}
		if text = text[len(m[0]):]; text == "" {
			break
		}
	}
	switch {
	case length > float64(longest) || inMonths > 1200:
		return 0, 0, ErrTooLong
	case inMonths != float64(int(inMonths)):
		return 0, 0, errSyntax
	}
	return int(inMonths), time.Duration(length), nil
}

func normalize(text string) string { return strings.Join(strings.Fields(strings.ToLower(text)), " ") }

// Parse reads a fixed length of time such as 250ms, 1h30m, 30d or "2 weeks". A bare number is seconds.
func Parse(text string) (time.Duration, error) {
	spelt := normalize(text)
	if bare.MatchString(spelt) {
		spelt += "s"
	}
	months, length, err := Calendar(spelt)
	switch {
	case err != nil:
		return 0, fault.Usagef("%q is %w; write it like 250ms, 30s, 12h, 30d or 2w", text, err)
	case months > 0:
		return 0, fault.Usagef("%q has no fixed length; write it in days, like %dd", text, months*365/12)
	}
	return length, nil
}

// Explain says how Parse reads text, if that has no unit. The name is that of the flag or setting.
func Explain(report *say.Reporter, name, text string) {
	if n := normalize(text); bare.MatchString(n) && strings.Trim(n, "0.") != "" {
		report.Warn("%s: %s has no unit, so it is read as %[2]s seconds; write %[2]ss, %[2]sm, %[2]sh or %[2]sd to say which", name, n)
	}
}

// Format writes a length in the largest unit that divides it, so that Parse reads it back.
func Format(d time.Duration) string {
	for _, name := range []string{"d", "h", "m", "s"} {
		if unit := units[name]; d%unit == 0 {
			return strconv.FormatInt(int64(d/unit), 10) + name
		}
	}
	return strconv.FormatFloat(float64(d)/float64(time.Millisecond), 'f', -1, 64) + "ms"
}

var vagueRetention = regexp.MustCompile(`(?i)^\s*[\d.]*[1-9][\d.]*\s*m?\s*$`)

// ParseRetention is Parse for how long to keep history. It refuses 30 and 3m: to take
// them for seconds and minutes, where days and months were meant, would remove it all.
func ParseRetention(text string) (time.Duration, error) {
	if vagueRetention.MatchString(text) {
		return 0, fault.Usagef("%q does not say clearly how long to keep history; write it like 90min, 36h, 30d or 2w", text)
	}
	return Parse(text)
}
