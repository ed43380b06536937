// Package point reads the ways of naming a state of a database, and finds the
// serial that each stands for, in a trail or in a stream.
package point

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// Side says which end of a range a point is. It decides what a bare date means.
type Side int

// The two ends of a range.
const (
	Since Side = iota
	Until
)

// Kind is how a point was named.
type Kind int

// The kinds of point.
const (
	Serial Kind = iota
	Mark
	RunStart
	RunEnd
	Time
	Cursor
)

// Point is a state, as the user named it.
type Point struct {
	Kind   Kind
	Text   string // as typed; for a mark, its name
	Number uint64 // the serial, or the run

	// Time names the state after every transaction up to and including that instant.
	// A mark such as 15m has one too, which is meant if there is no mark of that name.
	Time time.Time

	cursor  string // what the commit of Number must carry
	warning string // what the user should hear about how it was understood
}

// At is where a point stands in a trail.
type At struct {
	Serial uint64
	Time   time.Time // of that transaction; zero if the trail cannot tell
}

func (a At) String() string {
	text := "serial " + strconv.FormatUint(a.Serial, 10)
	if a.Time.IsZero() {
		return text
	}
	return text + " (" + Spell(a.Time) + ")"
}

// Spell writes a time for a person, in the local zone, so that Parse reads it back exactly.
func Spell(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05.000Z07:00") }

// Help lists the spellings of a point.
const Help = "A POINT is a serial, a commit's cursor, a mark's name, run:7, run:7:start, or a time such as\n" +
	"2026-12-21T10:42:00Z, '2026-12-21 10:42', 10:42, 2026-12-21, '2h ago' or yesterday, in the local zone unless one is given."

// maxText is the limit on a point's length, and so on a mark's name.
const maxText = 1000

var (
	serialPattern = regexp.MustCompile(`^(?:serial[: ] *|#)?(\d+)(?: \(\d{4}-.*\))?$`) // also as At spells it
	runPattern    = regexp.MustCompile(`^run[: ] *(\d+)(?:[: ] *(start|begin|end|finish))?$`)
)

// Parse reads a point. Times without a zone are in now's. Whatever is nothing else is a mark's name.
func Parse(text string, side Side, now time.Time) (Point, error) {
	p := Point{Text: strings.TrimSpace(text)}
	if p.Text == "" || len(text) > maxText {
		return p, fault.Usagef("a point cannot be empty, or longer than %d bytes\n%s", maxText, Help)
	}
	if name, found := strings.CutPrefix(p.Text, "mark:"); found {
		return Point{Kind: Mark, Text: name}, nil
	}
	plain := strings.Join(strings.Fields(p.Text), " ") // also turns no-break spaces into plain ones
	lower := strings.ToLower(plain)
	if m := cursorPattern.FindStringSubmatch(lower); m != nil {
		p.cursor = m[1] + "@" + m[2]
		return p.numbered(Cursor, m[1])
	}
	if m := serialPattern.FindStringSubmatch(lower); m != nil && !unixMilliseconds.MatchString(lower) {
		return p.numbered(Serial, m[1])
	}
	if m := runPattern.FindStringSubmatch(lower); m != nil && (m[2] == "start" || m[2] == "begin") {
		return p.numbered(RunStart, m[1])
	} else if m != nil {
		return p.numbered(RunEnd, m[1])
	} else if strings.HasPrefix(lower, "run:") {
		return p, fault.Usagef("%q is not a run; write run:7 for the end of run 7, or run:7:start", p.Text)
	}
	var err error
	switch p.Time, p.warning, err = parseTime(plain, side, now); {
	case errors.Is(err, errNotTime):
		p.Kind, p.Time = Mark, parseSpan(lower, now)
	case err != nil:
		return p, fault.Usagef("%q: %w", p.Text, err)
	default:
		p.Kind = Time
	}
	return p, nil
}

func (p Point) numbered(kind Kind, digits string) (Point, error) {
	n, err := strconv.ParseUint(digits, 10, 63)
	if err != nil {
		return p, fault.Usagef("%s is too large a number", digits)
	}
	p.Kind, p.Number = kind, n
	return p, nil
}

// CheckMark refuses a name for a new mark that would be read as some other point.
func CheckMark(name string) error {
	if p, err := Parse(name, Until, time.Now()); err != nil || p.Kind != Mark || p.Text != name {
		return fault.Usagef("%q cannot name a mark, because it would be read as a serial, a cursor, a run or a time; try %s",
			name, say.Word("before-"+strings.TrimSpace(name)))
	}
	return nil
}

func (p Point) warn(report *say.Reporter) {
	if p.warning != "" {
		report.WarnOnce("%s %s", p.Text, p.warning)
	}
}
