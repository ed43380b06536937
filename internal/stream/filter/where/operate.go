package where

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/expr-lang/expr/vm/runtime"

	"afterlook/formats/record"
)

// dynamic gives a value the type that expressions work with.
func dynamic(v record.Value) any {
	switch v.Class {
	case record.Null:
		return nil
	case record.Integer:
		return int(v.Int)
	case record.Real:
		return v.Real
	case record.JSON:
		if nested, err := fromJSON(string(v.Bytes)); err == nil {
			return nested
		}
	}
	return string(v.Bytes)
}

// fromJSON keeps each integer that fits in 64 bits exact, so that neighbouring ids stay apart.
func fromJSON(args ...any) (any, error) {
	if args[0] == nil {
		return nil, nil
	}
	var v any
	in := json.NewDecoder(strings.NewReader(asText(args[0])))
	in.UseNumber()
	if err := in.Decode(&v); err != nil || in.More() {
		return nil, explainf("%s is not JSON; narrow the rows with --table, or with a test before this one", describe(args[0]))
	}
	return withNumbers(v), nil
}

func withNumbers(v any) any {
	switch v := v.(type) {
	case json.Number:
		return parseNumber(string(v))
	case []any:
		for i := range v {
			v[i] = withNumbers(v[i])
		}
	case map[string]any:
		for name := range v {
			v[name] = withNumbers(v[name])
		}
	}
	return v
}

// truth reads a value as true, false or unknown. SQLite keeps truth as a number.
func truth(args ...any) (any, error) {
	switch v := args[0].(type) {
	case nil, bool:
		return v, nil
	case int, float64:
		return !runtime.Equal(v, 0), nil
	}
	return nil, explainf("%.40q is not true or false; compare it with something, and join text with + since || is OR", fmt.Sprint(args[0]))
}

// combine finishes an AND or an OR whose left side did not decide it.
func combine(args ...any) (any, error) {
	if decisive, left, right := args[0], args[1], args[2]; right == decisive || left != nil {
		return right, nil
	}
	return nil, nil
}

func blob(args ...any) (any, error) {
	data, err := hex.DecodeString(asText(args[0]))
	return string(data), err
}

// operate is every comparison and sum.
func (c *Condition) operate(args ...any) (any, error) {
	index, _ := args[0].(int)
	m, a, b := c.comparisons[index], args[1], args[2]
	// Otherwise after.status != "paid" would select every row of every other table.
	if (a == nil || b == nil) && slices.ContainsFunc(m.columns, c.lacks) {
		return nil, nil
	}
	list, isList := b.([]any)
	switch {
	case m.op == "in" && !isList:
		return a != nil && runtime.In(a, b), nil
	case m.asSQL && (a == nil && !slices.Contains(list, nil) || b == nil):
		return nil, nil
	case m.op == "in":
		for _, item := range list {
			if same, err := c.equal(m, a, item); same || err != nil {
				return same, err
			}
		}
		return false, nil
	case m.equality():
		same, err := c.equal(m, a, b)
		c.absent = c.absent || m.op == "!=" && m.literal && (a == nil || b == nil) && c.rec.Op != record.Update && c.allSet(m.columns)
		return same == (m.op == "=="), err
	case runtime.IsNil(a) || runtime.IsNil(b):
		return nil, nil
	}
	return c.calculate(m, a, b)
}

// allSet reports whether there are columns, and none is NULL in the one image that an insert or a delete has.
func (c *Condition) allSet(columns []string) bool {
	return len(columns) > 0 && !slices.ContainsFunc(columns, func(name string) bool {
		v, _ := lookUpColumn(c.image, name)
		return v.Class == record.Null
	})
}

// equal takes NULL for a value.
func (c *Condition) equal(m *comparison, a, b any) (bool, error) {
	if aNil, bNil := runtime.IsNil(a), runtime.IsNil(b); aNil || bNil {
		return aNil == bNil, nil
	}
	if pattern, ok := b.(*regexp.Regexp); ok {
		matches := pattern.MatchString(asText(a))
		m.equal = m.equal || matches
		return matches, nil
	}
	if t, isTime := a.(time.Time); isTime && kindOf(b) == kindOf("") {
		p, err := c.period(asText(b))
		return t.Equal(p.start) || t.After(p.start) && t.Before(p.end), err
	}
	a, b, err := c.alike(a, b)
	if err != nil {
		return false, err
	}
	like := c.noteKinds(m, a, b)
	if x, isText := a.(string); isText && like {
		y, _ := b.(string)
		c.noteDay(x, y)
		return m.sameText(x, y), nil
	}
	return runtime.Equal(a, b), nil
}

// calculate orders two values, or does arithmetic on them. It gives NULL where text does not fit.
func (c *Condition) calculate(m *comparison, a, b any) (result any, err error) {
	x, aText := a.(string)
	y, bText := b.(string)
	arithmetic := strings.Contains("-*/%", m.op)
	if m.op == "<=" && len(y) == dayLength {
		c.noteDay(asText(a), y)
	}
	switch {
	case aText && bText && (arithmetic || m.op == "+" && c.rec.Table == ""):
		var errA, errB error
		if a, errA = c.asNumber(a); errA == nil {
			b, errB = c.asNumber(b)
		}
		err = cmp.Or(errA, errB)
		if !arithmetic && kindOf(a) != kindOf(b) {
			a, b = x, y
		}
	case aText && bText && m.op != "+":
		a, b, err = c.orderable(x, y)
	default:
		a, b, err = c.alike(a, b)
	}
	if err != nil {
		return nil, err
	}
	_, aText = a.(string)
	_, bText = b.(string)
	if aText && arithmetic {
		b = 0 // what it should have been like
	}
	if (aText || bText) && !c.noteKinds(m, a, b) || (m.op == "/" || m.op == "%") && runtime.Equal(b, 0) {
		return nil, nil
	}
	m.like = true
	return apply(m.op, a, b), nil
}

// apply panics on operands that do not fit, which the library reports as an error.
func apply(op string, a, b any) any {
	switch op {
	case "<":
		return runtime.Less(a, b)
	case "<=":
		return runtime.LessOrEqual(a, b)
	case ">":
		return runtime.More(a, b)
	case ">=":
		return runtime.MoreOrEqual(a, b)
	case "+":
		return runtime.Add(a, b)
	case "-":
		return runtime.Subtract(a, b)
	case "*":
		return runtime.Multiply(a, b)
	case "/":
		return runtime.Divide(a, b)
	}
	return runtime.Modulo(a, b)
}

// alike reads each of two values, where it can, as the kind of thing that the other is.
func (c *Condition) alike(a, b any) (x, y any, err error) {
	if x, err = c.coerce(a, b); err == nil {
		y, err = c.coerce(b, x)
	}
	return x, y, err
}

func (c *Condition) coerce(v, other any) (any, error) {
	text, isText := v.(string)
	switch other.(type) {
	case time.Time:
		if isText {
			p, err := c.period(text)
			return p.start, err
		}
	case bool:
		if truth, err := strconv.ParseBool(text); err == nil {
			return truth, nil
		}
	case int, float64:
		switch v {
		case true:
			return 1, nil
		case false:
			return 0, nil
		}
		return c.asNumber(v)
	}
	return v, nil
}
