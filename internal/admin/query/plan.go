package query

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"maps"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/store/rowindex"
)

// A plan has two letters for each condition that a scan is given: its column, and its test.
// SQLite tests every row again, so a scan may give more than the conditions allow, but never less.
const (
	testEqual   = '='
	testIn      = 'i'
	testAtLeast = 'g'
	testAbove   = '>'
	testAtMost  = 'l'
	testBelow   = '<'
	testHint    = 'h'
)

var tests = map[sqlite3.IndexConstraintOp]byte{
	sqlite3.INDEX_CONSTRAINT_EQ: testEqual, sqlite3.INDEX_CONSTRAINT_IS: testEqual,
	sqlite3.INDEX_CONSTRAINT_GE: testAtLeast, sqlite3.INDEX_CONSTRAINT_GT: testAbove,
	sqlite3.INDEX_CONSTRAINT_LE: testAtMost, sqlite3.INDEX_CONSTRAINT_LT: testBelow,
	sqlite3.INDEX_CONSTRAINT_ISNOT: testHint,
}

// BestIndex chooses the conditions that a scan can use.
func (c *changes) BestIndex(info *sqlite3.IndexInfo) error {
	var plan []byte
	info.EstimatedCost = 1e12
	for i, constraint := range info.Constraint {
		if value, err := info.RHSValue(i); err == nil {
			c.doubt(constraint.Column, constraint.Op, value)
		}
		test, known := tests[constraint.Op]
		if !known || !constraint.Usable {
			continue
		}
		gain := gainOf(constraint.Column, test, strings.ToLower(info.Collation(i)))
		if gain == 0 {
			continue
		}
		if test == testEqual && constraint.Column != colTime && info.In(i, -1) {
			info.In(i, 1)
			test = testIn
		}
		plan = append(plan, byte('a'+constraint.Column), test)
		info.ConstraintUsage[i].ArgvIndex = len(plan) / 2
		info.EstimatedCost /= gain
	}
	const leastCost = 1e4 // of unpacking one block
	info.IdxStr, info.EstimatedCost = string(plan), max(info.EstimatedCost, leastCost)
	info.EstimatedRows = int64(info.EstimatedCost / 1e3)
	return nil
}

// doubt warns of a literal that a column is never equal to, or that means another time here than elsewhere.
func (c *changes) doubt(column int, op sqlite3.IndexConstraintOp, value sqlite3.Value) {
	if value.Type() == sqlite3.NULL {
		return
	}
	switch text := value.Text(); {
	case column == colTime:
		m := timePattern.FindStringSubmatch(text)
		if _, offset := time.Now().Zone(); m != nil && m[5] == "" && offset != 0 {
			c.say.WarnOnce("'%s' has no zone, so beside trail.changes.time it is in UTC, as in SQLite; add Z, or your offset: %s", text, time.Now().Format("-07:00"))
		}
	case op != sqlite3.INDEX_CONSTRAINT_EQ && op != sqlite3.INDEX_CONSTRAINT_NE:
	case column == colKey && !strings.HasPrefix(text, "{"):
		c.say.WarnOnce(`trail.changes.key is JSON, such as {"id":7}, so it is never %s; write key->>'id' = 7`, text)
	case column == colOp && !slices.Contains([]record.Op{record.Insert, record.Update, record.Delete}, record.Op(strings.ToLower(text))):
		c.say.WarnOnce("trail.changes.op is never '%s'; it is insert, update or delete", text)
	case column == colArea && !slices.Contains(c.areas, text):
		c.say.WarnOnce("trail.changes.area is never '%s'; the areas are: %s", text, say.Some(c.areas))
	}
}

// gainOf guesses by what factor a condition cuts the reading. It is 0 for one that cannot be used.
func gainOf(column int, test byte, collation string) float64 {
	ordered := column == colSerial || column == colTime && collation == timeCollation
	switch {
	case column == colKey && test == testHint:
		return 1e6
	case test == testHint:
	case ordered && test == testEqual:
		return 1e7
	case ordered:
		return 4
	case test != testEqual || collation != "binary" && (column != colTable || collation != "nocase"):
	case column == colKey:
		return 1e6
	case column == colTable || column == colArea:
		return 2
	}
	return 0
}

// queryOf turns a plan and the values of its conditions into a search.
func (c *changes) queryOf(plan string, args []sqlite3.Value) (rowindex.Query, error) {
	q := rowindex.Query{Until: c.head.Serial}
	for i, arg := range args {
		column, test := int(plan[2*i]-'a'), plan[2*i+1]
		values, err := valuesOf(arg, test == testIn)
		if err != nil {
			return q, err
		}
		switch column {
		case colSerial:
			narrowSerials(&q, test, values)
		case colTime:
			err = c.narrowTime(&q, test, values[0])
		case colArea:
			q.Areas = textsOr(values, q.Areas)
		case colTable:
			q.Tables = textsOr(values, q.Tables)
		case colKey:
			narrowKeys(&q, keysOf(test, textsOr(values, nil)))
		}
		if err != nil {
			return q, err
		}
	}
	return q, nil
}

func valuesOf(arg sqlite3.Value, list bool) (values []record.Value, err error) {
	v := arg
	if list {
		v, err = arg.InFirst()
	}
	for err == nil {
		switch v.Type() {
		case sqlite3.INTEGER, sqlite3.FLOAT:
			values = append(values, record.RealValue(v.Float()))
		case sqlite3.TEXT:
			values = append(values, record.TextValue(v.Text()))
		default:
			values = append(values, record.Value{})
		}
		if !list {
			return values, nil
		}
		v, err = arg.InNext()
	}
	if errors.Is(err, listEnd) {
		err = nil
	}
	return values, err
}

// listEnd is SQLITE_DONE.
const listEnd = sqlite3.ErrorCode(101)

// textsOr returns the values if all are text. SQLite converts others by rules of its own, so they narrow nothing.
func textsOr(values []record.Value, otherwise []string) []string {
	texts := []string{}
	for _, v := range values {
		if v.Class != record.Text {
			return otherwise
		}
		texts = append(texts, string(v.Bytes))
	}
	return texts
}

func narrowSerials(q *rowindex.Query, test byte, values []record.Value) {
	serialOf := func(f float64) uint64 { return uint64(min(max(f, 0), 1<<62)) }
	if len(values) == 0 || slices.ContainsFunc(values, func(v record.Value) bool { return v.Class != record.Real }) {
		return
	}
	slices.SortFunc(values, func(a, b record.Value) int { return cmp.Compare(a.Real, b.Real) })
	low, high := values[0].Real, values[len(values)-1].Real
	switch test {
	case testAbove:
		low, high = math.Floor(low)+1, math.Inf(1)
	case testAtLeast:
		high = math.Inf(1)
	case testBelow:
		low, high = 0, math.Ceil(high)-1
	case testAtMost:
		low = 0
	case testIn:
		q.Serials = nil
		for _, v := range values {
			q.Serials = append(q.Serials, serialOf(v.Real))
		}
	}
	q.Since, q.Until = max(q.Since, serialOf(low-1)), min(q.Until, serialOf(high))
}

// narrowTime goes by the blocks' headers, since times never decrease.
func (c *changes) narrowTime(q *rowindex.Query, test byte, value record.Value) error {
	bound := string(canonicalTime(value.Bytes))
	if value.Class != record.Null && !datePrefix.MatchString(bound) {
		c.say.WarnOnce("trail.changes.time is compared with something that is not a date; write it as '2026-12-21 10:42', in UTC unless you add a zone")
	}
	if value.Class != record.Text {
		return nil
	}
	if test != testBelow && test != testAtMost {
		h, err := c.firstBlock(func(at string) bool { return at >= bound })
		if err != nil {
			return err
		}
		q.Since = max(q.Since, h.PrevSerial)
	}
	if test != testAbove && test != testAtLeast {
		h, err := c.firstBlock(func(at string) bool { return at > bound })
		if err != nil {
			return err
		}
		q.Until = min(q.Until, h.Serial+1)
	}
	return nil
}

// firstBlock returns the first header whose time is late enough, or else one that stands for the head.
func (c *changes) firstBlock(late func(at string) bool) (trail.Header, error) {
	found := trail.Header{Position: c.head, PrevSerial: c.head.Serial}
	err := c.trail.Seek(func(h *trail.Header) bool { return late(record.FormatTime(h.Time)) }).Each(func(_ *trail.Cursor, h *trail.Header) error {
		found = *h
		if h.PrevSerial == c.start {
			found.PrevSerial = 0 // it may reach into what was pruned
		}
		return trail.Stop
	})
	return found, err
}

// keysOf reads whole keys, or a hint's list of single values. It returns nil if it cannot tell what a key must hold.
func keysOf(test byte, texts []string) (keys [][]record.Value) {
	for _, text := range texts {
		var list []json.RawMessage
		var object map[string]json.RawMessage
		if hint, found := strings.CutPrefix(text, hintPrefix); test == testHint && found && json.Unmarshal([]byte(hint), &list) == nil {
			for _, item := range list {
				keys = append(keys, scalars(item))
			}
		} else if test != testHint && json.Unmarshal([]byte(text), &object) == nil {
			keys = append(keys, scalars(slices.Collect(maps.Values(object))...))
		} else {
			return nil
		}
	}
	return keys
}

// scalars returns the strings and numbers among some JSON values.
func scalars(items ...json.RawMessage) (values []record.Value) {
	for _, item := range items {
		var text string
		var number float64
		if item[0] == '"' && json.Unmarshal(item, &text) == nil {
			values = append(values, record.TextValue(text))
		} else if item[0] != 'n' && json.Unmarshal(item, &number) == nil {
			values = append(values, record.RealValue(number))
		}
	}
	return values
}

func narrowKeys(q *rowindex.Query, keys [][]record.Value) {
	if len(q.Keys) == 1 { // another column of the same key
		for i := range keys {
			keys[i] = append(keys[i], q.Keys[0]...)
		}
	}
	if keys != nil {
		q.Keys = keys
	}
}

// timeCollation compares times as instants, however they are spelt. As plain text,
// '2026-12-21 10:42' would come before every time of that day, which has a T for its space.
const timeCollation = "instant"

func compareTimes(a, b []byte) int { return bytes.Compare(canonicalTime(a), canonicalTime(b)) }

var (
	datePrefix  = regexp.MustCompile(`^\d{4}(-\d\d){0,2}($|T)`)
	timePattern = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)(?:[T ](\d\d)(:\d\d)?(:\d\d(?:\.\d+)?)? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?)?$`)
)

// canonicalTime respells a time as records spell it. Like SQLite, it takes one without a zone to be in UTC. Other text stays as it is.
func canonicalTime(text []byte) []byte {
	const length = len("2026-12-21T10:42:07.113Z")
	if len(text) == length && text[10] == 'T' && text[length-1] == 'Z' {
		return text
	}
	m := timePattern.FindStringSubmatch(string(text))
	if m == nil {
		return text
	}
	zone := "+0000"
	if m[5] != "" && m[5] != "Z" && m[5] != "UTC" {
		zone = (strings.ReplaceAll(m[5], ":", "") + "00")[:len(zone)]
	}
	at, err := time.Parse("2006-01-02 15:04:05-0700", m[1]+" "+cmp.Or(m[2], "00")+cmp.Or(m[3], ":00")+cmp.Or(m[4], ":00")+zone)
	if err != nil {
		return text
	}
	return []byte(record.FormatTime(at))
}
