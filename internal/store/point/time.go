package point

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"afterlook/internal/base/duration"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// errNotTime means that the text does not look like a time at all, so it may be a mark.
var errNotTime = errors.New("not a time")

var (
	// Seconds since 1970: after an @, with the zone that git's raw format adds, or with a fraction.
	unixPattern = regexp.MustCompile(`^@(\d{1,11})(?:\.(\d{1,9}))?$|^@?(\d{10})(?: [+-]\d{4}|\.(\d{1,9}))$`)
	// Milliseconds, microseconds or nanoseconds since 1970. No serial is as large.
	unixMilliseconds = regexp.MustCompile(`^@?([12]\d{9})(\d{3}|\d{6}|\d{9})$`)
	// What surrounds a time that is copied from a log, from JSON or from JavaScript.
	wrapping = regexp.MustCompile(`^(?:(?:author|commit)?date: ?)?[\["']?(.*\d:\d\d.*?)(?: \([a-z ]+ time\))?[\]"']?$`)
	// git puts the year between the clock and its offset.
	yearBeforeOffset = regexp.MustCompile(`(:\d\d) (\d{4}) ([+-]\d{4})$`)
	// 20261221T104200Z, which is respelt with separators.
	compactPattern = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)[t ](\d\d):?(\d\d)(?::?(\d\d))?`)
	// The separator between a date and its clock: ISO's T, a file name's underscore, a web log's colon.
	joinPattern  = regexp.MustCompile(`(\d)[t_](\d\d?(?::|$))|(/\d{4}):(\d\d:)`)
	clockPattern = regexp.MustCompile(`(?:^| )(?:at )?(?:(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?(?: ?([ap])\.?m\b\.?)?|(\d\d?) ?([ap])\.?m\b\.?|(noon|midnight)\b)` +
		`(?: ?(?:utc|gmt)?([+-]\d\d?(?::?\d\d)?)\b|(z)\b)?`)
	looksLikeTime = regexp.MustCompile(`^\d\d?:\d|^\d{4}-\d\d?-\d\d?[ t]\d[\d:.]*$| ago$`)
)

// dashes are those that a word processor puts for a hyphen.
var dashes = strings.NewReplacer("−", "-", "–", "-", "‑", "-")

// parseTime returns the instant that text names, and any warning about how it was read.
func parseTime(text string, side Side, now time.Time) (t time.Time, warning string, err error) {
	lower := dashes.Replace(strings.ToLower(text))
	if lower == "now" {
		return now, "", nil
	}
	if m := unixPattern.FindStringSubmatch(lower); m != nil {
		return time.Unix(int64(number(m[1]+m[3])), int64(nanoseconds(m[2]+m[4]))), "", nil
	}
	if m := unixMilliseconds.FindStringSubmatch(lower); m != nil {
		return time.Unix(int64(number(m[1])), int64(nanoseconds(m[2]))), "", nil
	}
	lower = yearBeforeOffset.ReplaceAllString(wrapping.ReplaceAllString(lower, "$1"), "$1 $3 $2")
	if t, err = parseRelative(lower, now); errors.Is(err, errNotTime) {
		t, warning, err = parseCalendar(lower, side, now)
	}
	if errors.Is(err, errNotTime) && looksLikeTime.MatchString(lower) {
		err = fmt.Errorf("that is not a time that can be read\n%s", Help)
	}
	return t, warning, err
}

func parseCalendar(text string, side Side, now time.Time) (time.Time, string, error) {
	if m := compactPattern.FindStringSubmatch(text); m != nil {
		text = strings.TrimSuffix(fmt.Sprintf("%s-%s-%s %s:%s:%s", m[1], m[2], m[3], m[4], m[5], m[6]), ":") + text[len(m[0]):]
	}
	text = joinPattern.ReplaceAllString(text, "$1$3 $2$4")
	clock := clockPattern.FindStringSubmatch(text)
	offset := ""
	if clock != nil {
		text, offset = strings.Replace(text, clock[0], " ", 1), clock[9]+clock[10]
	}
	words, zoneWord := cutZone(strings.Fields(strings.ReplaceAll(text, ",", " ")))
	if clock == nil && len(words) == 0 {
		return time.Time{}, "", errNotTime
	}
	zone, zoneErr := findZone(offset, zoneWord, now)
	day, err := parseDay(words, now.In(zone))
	if err == nil {
		err = zoneErr
	}
	if err != nil {
		return time.Time{}, "", err
	}
	if clock == nil {
		if side == Until {
			day = day.AddDate(0, 0, 1)
		}
		return startOf(day, zone).Add(-time.Nanosecond), "", nil
	}
	sinceMidnight, err := parseClock(clock)
	if err != nil {
		return time.Time{}, "", err
	}
	t, err := onlyInstant(day.Add(sinceMidnight), zone)
	if len(words) == 0 && t.After(now) {
		return t, fmt.Sprintf("is taken as today's, which is still to come; for the last one, write 'yesterday %s'", strings.TrimSpace(clock[0])), err
	}
	return t, "", err
}

// parseClock reads a match of clockPattern.
func parseClock(m []string) (time.Duration, error) {
	hour, minute, second, half := number(m[1]+m[6]), number(m[2]), number(m[3]), m[5]+m[7]
	switch {
	case m[8] == "noon":
		hour = 12
	case half != "" && (hour == 0 || hour > 12):
		return 0, errors.New("with am or pm, the hour is from 1 to 12")
	case half == "a":
		hour %= 12
	case half == "p":
		hour = hour%12 + 12
	}
	d := time.Duration(hour*3600+minute*60+second)*time.Second + time.Duration(nanoseconds(m[4]))
	if d > 24*time.Hour || minute > 59 || second > 59 {
		return 0, errors.New("there is no such time of day; it runs from 00:00:00 to 23:59:59")
	}
	return d, nil
}

var relativePattern = regexp.MustCompile(`^(?:(?:now ?)?- ?(.+)|(.+?)[ .]?ago)$`)

// parseRelative reads "2h ago", "1 hour and 5 minutes ago" and "-2h".
func parseRelative(text string, now time.Time) (time.Time, error) {
	m := relativePattern.FindStringSubmatch(text)
	if m == nil {
		return now, errNotTime
	}
	switch months, length, err := duration.Calendar(m[1] + m[2]); {
	case errors.Is(err, duration.ErrTooLong):
		return now, errors.New("that is more than a century ago; for the very start, write 0")
	case err != nil:
		return now, errNotTime
	default:
		return monthsBefore(now, months).Add(-length), nil
	}
}

var spanPattern = regexp.MustCompile(`^(?:(?:the )?(?:last|past) )?((?:\d|an? |one ).*)$|^(?:the )?(?:last|past) (minute|hour)$`)

// parseSpan reads "15m", "last 2 days" and "past hour" as that long ago. It returns zero for other text.
func parseSpan(text string, now time.Time) time.Time {
	m := spanPattern.FindStringSubmatch(text)
	if m == nil {
		return time.Time{}
	}
	t, err := parseRelative(cmp.Or(m[1], "1 "+m[2])+" ago", now)
	if err != nil {
		return time.Time{}
	}
	return t
}

var (
	vaguePeriod   = regexp.MustCompile(`^(?:the )?(?:last|past|previous|this) (day|week|month|year)$`)
	resemblesTime = regexp.MustCompile(`\d:\d\d|^[@\[]|^\d\d?[h.]\d\d$|^\d{4}-w?\d\d?$|^\d+ ?[a-z]+$|^(?:last|past|previous|this|next|in) |` +
		`^\d{4}\D\d\d?\D\d\d?[\d\W_t]*$|^\d\d?\.\d\d?\.$|^\d\d?\.? \pL+\.? \d{4}$|^p(?:t?\d+[ymwdhs])+$|` +
		`\b(?:sec|second|min|minute|hour|day|week|month|year)s?(?: back| earlier)?$|^(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]* \d{4}$|` +
		`\b(?:today|yesterday|tonight|morning|afternoon|evening|night|o'clock|(?:mon|tues|wednes|thurs|fri|satur|sun)day)\b`)
)

// refuseAsTime explains text that is no mark's name and was surely meant as a time. Otherwise it returns nil.
func (p Point) refuseAsTime() error {
	lower := strings.ToLower(p.Text)
	switch m := vaguePeriod.FindStringSubmatch(lower); {
	case !p.Time.IsZero():
		return fault.Usagef("%q could name a mark; for that long ago, write %s", p.Text, say.Word(Spell(p.Time)))
	case m != nil:
		return fault.Usagef("%q is not one time; write '1 %s ago', or a date such as 2026-12-21", p.Text, m[1])
	case resemblesTime.MatchString(lower):
		return fault.Usagef("%q is not a time that can be read, nor a mark's name\n%s", p.Text, Help)
	}
	return nil
}

// monthsBefore keeps to the month's last day, where AddDate would run over into the next.
func monthsBefore(t time.Time, months int) time.Time {
	if months == 0 { // AddDate goes by the clock, and so could move t within a repeated hour
		return t
	}
	earlier := t.AddDate(0, -months, 0)
	if earlier.Day() != t.Day() {
		return earlier.AddDate(0, 0, -earlier.Day())
	}
	return earlier
}

// number reads digits that a pattern matched. No digits are 0.
func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

func nanoseconds(fraction string) int { return number((fraction + "000000000")[:9]) }
