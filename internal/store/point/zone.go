package point

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"
)

// abbreviations are those in wide use with one meaning, as hours east of UTC.
var abbreviations = map[string]int{
	"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3,
	"sgt": 8, "hkt": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
	"edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "hst": -10,
}

var (
	// zoneName matches an IANA name, or an abbreviation that is not one of the above.
	zoneName  = regexp.MustCompile(`^[a-z]+(/[a-z_-]+)+$|^[a-z]{1,2}[sd]t$`)
	zoneWords = regexp.MustCompile(`[a-z]+`)
)

// cutZone takes the word that names a zone out of words.
func cutZone(words []string) (rest []string, zone string) {
	for i, word := range words {
		word = strings.Trim(word, "()")
		if _, known := abbreviations[word]; known || word != "last" && zoneName.MatchString(word) {
			return slices.Delete(words, i, i+1), word
		}
	}
	return words, ""
}

// findZone returns the zone given by an offset or else a word; without either, or on an error, now's.
func findZone(offset, word string, now time.Time) (*time.Location, error) {
	switch {
	case offset == "z":
		return time.UTC, nil
	case offset != "":
		digits := strings.ReplaceAll(offset[1:], ":", "")
		if len(digits) <= 2 {
			digits += "00"
		}
		hours, minutes := number(digits)/100, number(digits)%100
		if hours > 14 || minutes > 59 {
			return now.Location(), fmt.Errorf("no zone has the offset %s", offset)
		}
		return time.FixedZone("", number(offset[:1]+"1")*(hours*3600+minutes*60)), nil
	case word == "":
		return now.Location(), checkLocal(now.Location(), os.Getenv("TZ"))
	}
	// The local zone's own abbreviations come first: to someone in Chicago, CST is not in doubt.
	for _, t := range []time.Time{now, now.AddDate(0, -4, 0), now.AddDate(0, -8, 0)} {
		if name, seconds := t.Zone(); strings.EqualFold(name, word) {
			return time.FixedZone(name, seconds), nil
		}
	}
	if hours, known := abbreviations[word]; known {
		return time.FixedZone(word, hours*3600), nil
	}
	name := zoneWords.ReplaceAllStringFunc(word, func(s string) string { return strings.ToUpper(s[:1]) + s[1:] })
	if zone, err := time.LoadLocation(strings.NewReplacer("Us/", "US/", "/Utc", "/UTC").Replace(name)); err == nil {
		return zone, nil
	}
	return now.Location(), fmt.Errorf("the zone %s is unknown or ambiguous; give an offset such as +01:00, or a name such as Europe/Paris", strings.ToUpper(word))
}

var meansUTC = regexp.MustCompile(`(?i)^:?(|(etc/)?(utc|gmt)([-+]?0+)?)$`)

// checkLocal refuses a local zone that is UTC only because Go, without a word, could not load TZ.
func checkLocal(zone *time.Location, tz string) error {
	if zone == time.Local && zone.String() == "UTC" && !meansUTC.MatchString(tz) {
		return fmt.Errorf("the local zone, TZ=%s, is not known here; set TZ to a name such as Europe/Paris, or give an offset such as +01:00", tz)
	}
	return nil
}

// instants returns, in order, each moment at which the zone's clocks show this
// reading: none if they skipped it, and two if they were put back over it.
func instants(reading time.Time, zone *time.Location) []time.Time {
	var found []time.Time
	for _, days := range []int{-1, 1} {
		_, offset := reading.AddDate(0, 0, days).In(zone).Zone()
		t := reading.Add(-time.Duration(offset) * time.Second).In(zone)
		if _, actual := t.Zone(); actual == offset {
			found = append(found, t)
		}
	}
	return slices.CompactFunc(found, time.Time.Equal)
}

func onlyInstant(reading time.Time, zone *time.Location) (time.Time, error) {
	switch found := instants(reading, zone); len(found) {
	case 0:
		return time.Time{}, fmt.Errorf("that time does not exist: the clocks went forward over it on %s; name a time before or after the change, or give an offset",
			reading.Format(time.DateOnly))
	case 1:
		return found[0], nil
	default:
		return time.Time{}, fmt.Errorf("that is ambiguous: the clocks went back, so it came twice; write %s for the first or %s for the second",
			found[0].Format(time.RFC3339Nano), found[1].Format(time.RFC3339Nano))
	}
}

// startOf returns a day's first moment, which is not midnight where the clocks skip midnight.
func startOf(day time.Time, zone *time.Location) time.Time {
	if found := instants(day, zone); len(found) > 0 {
		return found[0]
	}
	_, offset := day.AddDate(0, 0, -1).In(zone).Zone()
	return day.Add(-time.Duration(offset) * time.Second).In(zone)
}
