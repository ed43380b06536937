package point

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// A day, and a reading of a clock on it, is held as a time in UTC until its zone is applied.

var (
	yearFirst  = regexp.MustCompile(`^(\d{4})[-/. ](\d\d?)[-/. ](\d\d?)$`)
	yearLast   = regexp.MustCompile(`^(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4})$`)
	shortDate  = regexp.MustCompile(`^\d\d?/\d\d?(/\d\d)?$|^\d\d[-.]\d\d[-.]\d\d$`)
	dayOfMonth = regexp.MustCompile(`^(\d\d?)(?:st|nd|rd|th)?$`)
	fullYear   = regexp.MustCompile(`^\d{4}$`)
)

// parseDay reads what is left of a time without its clock and zone. No words are today.
func parseDay(words []string, now time.Time) (time.Time, error) {
	today := time.Date(now.Year(), now.Month(), now.Day(), 0, 0, 0, 0, time.UTC)
	switch strings.Join(words, " ") {
	case "", "today":
		return today, nil
	case "yesterday":
		return today.AddDate(0, 0, -1), nil
	case "tomorrow":
		return today.AddDate(0, 0, 1), nil
	}
	last := len(words) == 2 && words[0] == "last"
	if last {
		words = words[1:]
	}
	weekday, named := findName(words[0], 7, func(n int) string { return time.Weekday(n).String() })
	switch back := (int(today.Weekday()) - weekday + 7) % 7; {
	case !named && last:
		return today, errNotTime
	case !named:
		return parseDate(strings.Join(words, " "), today)
	case len(words) > 1:
		day, err := parseDate(strings.Join(words[1:], " "), today)
		if err == nil && int(day.Weekday()) != weekday {
			err = fmt.Errorf("%s is a %s, not a %s", day.Format(time.DateOnly), day.Weekday(), time.Weekday(weekday))
		}
		return day, err
	case back > 0:
		return today.AddDate(0, 0, -back), nil
	case last:
		return today.AddDate(0, 0, -7), nil
	}
	return today, fmt.Errorf("that could be today or a week ago; write today, or %s", today.AddDate(0, 0, -7).Format(time.DateOnly))
}

// findName finds a month or a weekday by its name, or by three or more of its first letters.
func findName(word string, count int, name func(int) string) (int, bool) {
	word = strings.TrimSuffix(word, ".")
	for n := range count {
		if len(word) >= 3 && strings.HasPrefix(strings.ToLower(name(n)), word) {
			return n, true
		}
	}
	return 0, false
}

func parseDate(text string, today time.Time) (time.Time, error) {
	if m := yearFirst.FindStringSubmatch(text); m != nil {
		return date(number(m[1]), number(m[2]), number(m[3]))
	}
	if shortDate.MatchString(text) {
		return today, errors.New("the order of day, month and year is not clear; write the date as YYYY-MM-DD")
	}
	m := yearLast.FindStringSubmatch(text)
	if m == nil {
		return parseNamedMonth(text, today)
	}
	dayFirst, dayErr := date(number(m[4]), number(m[3]), number(m[1]))
	monthFirst, monthErr := date(number(m[4]), number(m[1]), number(m[3]))
	switch {
	case monthErr != nil:
		return dayFirst, dayErr
	case dayErr != nil || dayFirst.Equal(monthFirst):
		return monthFirst, monthErr
	}
	return today, fmt.Errorf("that is ambiguous: it could be %s or %s; write %s or %s", dayFirst.Format("2 January"), monthFirst.Format("January 2"),
		dayFirst.Format(time.DateOnly), monthFirst.Format(time.DateOnly))
}

// parseNamedMonth reads "21 Dec 2026", "December 21st" and the like. Without a year, it is the latest such day.
func parseNamedMonth(text string, today time.Time) (time.Time, error) {
	words := strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(" -/.", r) })
	var year, month, day int
	for _, word := range slices.DeleteFunc(words, func(word string) bool { return word == "of" }) {
		n, isMonth := findName(word, 12, func(n int) string { return time.Month(n + 1).String() })
		switch m := dayOfMonth.FindStringSubmatch(word); {
		case isMonth && month == 0:
			month = n + 1
		case m != nil && day == 0:
			day = number(m[1])
		case fullYear.MatchString(word) && year == 0:
			year = number(word)
		default:
			return today, errNotTime
		}
	}
	if month == 0 || day == 0 {
		return today, errNotTime
	}
	if year == 0 {
		year = today.Year()
		if month*100+day > int(today.Month())*100+today.Day() {
			year--
		}
	}
	return date(year, month, day)
}

func date(year, month, day int) (time.Time, error) {
	t := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	if int(t.Month()) != month || t.Day() != day {
		return t, errors.New("there is no such date; write it as YYYY-MM-DD")
	}
	return t, nil
}
