package where

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

// comparison is one comparison or sum in an expression, and what it has met in the rows so far.
type comparison struct {
	op       string
	columns  []string // those that its operands name
	asSQL    bool     // NULL makes it unknown, even if it tests equality
	anyCase  bool     // one side is a table's name or a keyword
	literal  bool     // one side is constant
	inverted bool     // values that do not match may select a row

	like, equal      bool   // it has met values of like types; and equal ones
	unlike, nearMiss string // an example of unlike types; and advice in case no values are ever equal
}

func (m *comparison) equality() bool { return m.op == "==" || m.op == "!=" || m.op == "in" }

// explained is an error that already says what to do.
type explained struct{ error }

func explainf(format string, args ...any) error { return explained{fmt.Errorf(format, args...)} }

// Finish reports the comparisons that cannot have been meant as they came out. It fails if rows were selected for that.
func (c *Condition) Finish() error {
	const advice = "check the column and the quotes, or convert with string() or float()"
	for _, m := range c.comparisons {
		switch {
		case m.unlike != "" && !m.like && m.inverted && c.selected:
			return fault.Usagef("--where only ever compared unlike things, such as %s, and selected rows because they differ; %s", m.unlike, advice)
		case m.unlike != "" && (!m.like || m.inverted || !m.equality()):
			c.say.WarnOnce("--where compared unlike things, such as %s; %s", m.unlike, advice)
		case m.nearMiss != "" && !m.equal:
			c.say.WarnOnce("--where: %s", m.nearMiss)
		}
	}
	if c.withComma != "" && c.withPoint != "" {
		c.say.WarnOnce("--where read the point in %q as a decimal point, though %q has a decimal comma; if it marks thousands, use replace(after.price, '.', '')", c.withPoint, c.withComma)
	}
	return nil
}

// noteKinds notes whether two values are of one kind. Empty text is how a record file spells NULL.
func (c *Condition) noteKinds(m *comparison, a, b any) (like bool) {
	like = kindOf(a) == kindOf(b)
	m.like = m.like || like
	if !like && m.unlike == "" && a != "" && b != "" {
		m.unlike = fmt.Sprintf("%s with %s in %s", describe(a), describe(b), c.rowName())
	}
	return like
}

func kindOf(v any) string {
	switch v.(type) {
	case string:
		return "the text"
	case int, int64, float64:
		return "the number"
	case bool:
		return "the truth"
	case time.Time:
		return "the time"
	case time.Duration:
		return "the duration"
	case map[string]any:
		return "the columns"
	}
	return "the list"
}

func describe(v any) string {
	if text, ok := v.(string); ok {
		return kindOf(v) + " " + render.Value(record.TextValue(text))
	}
	return fmt.Sprintf("%s %.60s", kindOf(v), strings.TrimPrefix(fmt.Sprint(v), "map"))
}

func (m *comparison) sameText(a, b string) bool {
	same := a == b || m.anyCase && strings.EqualFold(a, b)
	if m.equal = m.equal || same; !m.equal && m.literal && m.nearMiss == "" && strings.EqualFold(strings.TrimSpace(a), strings.TrimSpace(b)) {
		m.nearMiss = fmt.Sprintf("no text is equal, but %s and %s differ only in letter case or spaces; use LIKE, lower() or trim() to match them",
			render.Value(record.TextValue(a)), render.Value(record.TextValue(b)))
	}
	return same
}

const dayLength = len(time.DateOnly)

// noteDay warns of a time of day that = or <= leaves out, although it falls on the date that it is compared with.
func (c *Condition) noteDay(moment, day string) {
	if len(day) == dayLength && len(moment) > dayLength && strings.HasPrefix(moment, day) && yearFirstDate.MatchString(day) {
		c.say.WarnOnce("in --where, the times of day on '%s' count as later than that date, as in SQLite; for the whole day, compare with < and the next date", day)
	}
}

const monthName = `(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*`

var (
	plainNumber  = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$`)
	eitherComma  = regexp.MustCompile(`^[-+]?[1-9]\d{0,2},\d{3}$`)
	decimalComma = regexp.MustCompile(`^[-+]?(\d+|\d{1,3}([. '\x{a0}\x{202f}]\d{3})+),\d+$`)
	grouped      = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}([, '\x{a0}\x{202f}]\d{3})+(\.\d+)?$`)
	// withUnit is an amount that is no number to us, and has no order as text.
	withUnit      = regexp.MustCompile(`^[-+]?(\p{Sc} ?[\d.,]+|[\d.,]+[ \x{a0}]?[\p{Sc}%])$`)
	unorderedDate = regexp.MustCompile(`^(\d\d?[-/.]\d\d?[-/.](19|20)\d\d|\d\d?/\d\d?/\d\d|\d{4}[-/](\d[-/]\d\d?|\d\d[-/]\d)|` +
		`\d\d?[- ]` + monthName + `[- ]\d\d(\d\d)?|` + monthName + ` \d\d?,? \d{4})\b`)
	eitherPoint = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}\.\d{3}$`)
	// firstNumber cuts text round its first whole number.
	firstNumber    = regexp.MustCompile(`^(\D*)(\d+)`)
	yearFirstDate  = regexp.MustCompile(`^\d{4}[-/]\d\d[-/]\d\d`)
	startsWithYear = regexp.MustCompile(`^\d{4}\b`)
	separators     = strings.NewReplacer(" ", "", "'", "", "\u00a0", "", "\u202f", "")
)

// asNumber reads text that spells a number, with a decimal point or a decimal comma. It returns other values as they are.
func (c *Condition) asNumber(v any) (any, error) {
	text, isText := v.(string)
	text = strings.Replace(strings.TrimSpace(text), "−", "-", 1)
	switch {
	case !isText || text == "" || text[0] > '9':
		return v, nil
	case plainNumber.MatchString(text):
		if c.withPoint == "" && len(text) > 4 && text[len(text)-4] == '.' && eitherPoint.MatchString(text) {
			c.withPoint = text
		}
	case eitherComma.MatchString(text):
		return nil, explainf("in %q the comma may mark thousands or decimals; say which, with float(replace(after.price, ',', '')) or with '.' for ''", text)
	case decimalComma.MatchString(text):
		c.withComma = cmp.Or(c.withComma, text)
		text = strings.NewReplacer(".", "", ",", ".").Replace(separators.Replace(text))
	case grouped.MatchString(text):
		text = strings.ReplaceAll(separators.Replace(text), ",", "")
	default:
		return v, nil
	}
	return parseNumber(text), nil
}

func parseNumber(text string) any {
	if n, err := strconv.Atoi(text); err == nil {
		return n
	}
	f, _ := strconv.ParseFloat(text, 64) // infinite if it is too large
	return f
}

// orderable returns what to order in place of two texts, or refuses those whose order as text means nothing.
func (c *Condition) orderable(a, b string) (x, y any, err error) {
	for _, pair := range [][2]string{{a, b}, {b, a}} {
		switch text, other := pair[0], pair[1]; {
		case unorderedDate.MatchString(text) && (unorderedDate.MatchString(other) || startsWithYear.MatchString(other)):
			return nil, nil, explainf("dates such as %q have no order as text; write '2026-12-21', or convert a column with date(after.day, '02/01/2006')", text)
		case withUnit.MatchString(text) && (withUnit.MatchString(other) || plainNumber.MatchString(other)):
			return nil, nil, explainf("amounts such as %q have no order as text; convert them, as with float(trim(after.price, '$'))", text)
		}
	}
	aDate, bDate := yearFirstDate.MatchString(a), yearFirstDate.MatchString(b)
	if aDate && bDate {
		return isoSpelling(a), isoSpelling(b), nil
	}
	if aDate || bDate {
		if err := cmp.Or(c.checkBesideDate(a), c.checkBesideDate(b)); err != nil {
			return nil, nil, err
		}
	}
	x, errA := c.asNumber(a)
	y, errB := c.asNumber(b)
	switch numbers := kindOf(x) != kindOf(a) && kindOf(y) != kindOf(b); {
	case !numbers:
		if p, q := firstNumber.FindStringSubmatch(a), firstNumber.FindStringSubmatch(b); !c.warned && p != nil && q != nil && p[1] == q[1] &&
			!aDate && !bDate && len(p[2]) != len(q[2]) && apply("<", parseNumber(p[2]), parseNumber(q[2])) != (a < b) {
			c.warnOfTextOrder(a, b, "cut the numbers out, as with float(trim(after.weight, ' kg'))")
		}
	case c.rec.Table == "": // in a file that holds nothing but text, "9" must still be less than "10"
		return x, y, cmp.Or(errA, errB)
	case errA == nil && errB == nil && apply("<", x, y) != (a < b):
		c.warnOfTextOrder(a, b, "leave out the quotes, or add 0 to a column")
	}
	return a, b, nil
}

// checkBesideDate refuses a time such as '2h ago' beside a date that is text, whose zone is not known.
func (c *Condition) checkBesideDate(text string) error {
	if text == "" || startsWithYear.MatchString(text) {
		return nil
	}
	if p, err := c.period(text); err == nil {
		return explainf("a column's dates are ordered as text, so write %q as they are spelt; in UTC it is '%s'", text, p.start.UTC().Format(time.DateTime))
	}
	return nil
}

// isoSpelling makes dates comparable whichever separators they have.
func isoSpelling(date string) string {
	return strings.ReplaceAll(date[:10], "/", "-") + strings.Replace(date[10:], "T", " ", 1)
}

func (c *Condition) warnOfTextOrder(a, b, advice string) {
	if !c.warned {
		c.warned = true
		c.say.Warn("--where orders %q and %q as text, as SQLite does, in %s; to order numbers, %s", a, b, c.rowName(), advice)
	}
}

// remembered bounds the times and patterns that are kept ready.
const remembered = 1000

// period is an instant, or a whole day.
type period struct{ start, end time.Time }

func (c *Condition) period(text string) (period, error) {
	if p, known := c.times[text]; known {
		return p, nil
	}
	since, err := point.Parse(text, point.Since, c.now)
	if err == nil && since.Time.IsZero() {
		err = fmt.Errorf("%q is not a time", text)
	}
	if err != nil {
		return period{}, explained{err}
	}
	until, _ := point.Parse(text, point.Until, c.now)                                   // the side decides only what a day means
	p := period{since.Time.Round(time.Microsecond), until.Time.Round(time.Microsecond)} // a point puts a day's ends just before midnight
	if len(c.times) < remembered {
		c.times[text] = p
	}
	return p, nil
}

// like turns a pattern of LIKE and its escape character into a regular expression that ignores letter case.
func (c *Condition) like(args ...any) (any, error) {
	if args[0] == nil {
		return nil, nil
	}
	pattern, escape := asText(args[0]), asText(args[1])
	if known := c.patterns[[2]string{pattern, escape}]; known != nil {
		return known, nil
	}
	var out strings.Builder
	escaped := false
	for _, r := range pattern {
		switch s := string(r); {
		case !escaped && s == escape:
			escaped = true
		case !escaped && r == '%':
			out.WriteString(".*")
		case !escaped && r == '_':
			out.WriteString(".")
		default:
			out.WriteString(regexp.QuoteMeta(s))
			escaped = false
		}
	}
	compiled, err := regexp.Compile("(?is)^" + out.String() + "$")
	if err == nil && len(c.patterns) < remembered {
		c.patterns[[2]string{pattern, escape}] = compiled
	}
	return compiled, err
}

func asText(v any) string {
	switch v := v.(type) {
	case float64:
		return string(record.AppendReal(nil, v))
	case time.Time:
		return point.Spell(v)
	}
	return fmt.Sprint(v)
}
