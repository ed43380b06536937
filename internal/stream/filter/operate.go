package filter

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/expr-lang/expr/vm/runtime"

	"afterlook/formats/record"
	"afterlook/internal/store/point"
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
		var nested any
		if json.Unmarshal(v.Bytes, &nested) == nil {
			return nested
		}
	}
	return string(v.Bytes)
}

// truth reads a value as true, false or unknown. SQLite keeps truth as a number.
func truth(args ...any) (any, error) {
	switch v := args[0].(type) {
	case nil, bool:
		return v, nil
	case int, float64:
		return !runtime.Equal(v, 0), nil
	}
	return nil, fmt.Errorf("%.40q is not true or false; compare it with something", fmt.Sprint(args[0]))
}

// combine finishes an AND or an OR whose left side did not decide it.
func combine(args ...any) (any, error) {
	if decisive, left, right := args[0], args[1], args[2]; right == decisive || left != nil {
		return right, nil
	}
	return nil, nil
}

// operate is every comparison and sum.
func (c *condition) operate(args ...any) (any, error) {
	op, _ := args[0].(string)
	named, _ := args[3].(int)
	a, b := args[1], args[2]
	// Otherwise after.status != "paid" would select every row of every other table.
	if (a == nil || b == nil) && slices.ContainsFunc(c.named[named], c.lacks) {
		return nil, nil
	}
	if op != "in" {
		return c.calculate(op, a, b)
	}
	list, isList := b.([]any)
	if !isList {
		return a != nil && runtime.In(a, b), nil
	}
	for _, item := range list {
		if same, err := c.calculate("==", a, item); same == true || err != nil {
			return same, err
		}
	}
	return false, nil
}

// calculate gives NULL for NULL, except in a test of equality. Text beside a number or a time is read as one.
func (c *condition) calculate(op string, a, b any) (any, error) {
	equality := op == "==" || op == "!="
	if aNil, bNil := runtime.IsNil(a), runtime.IsNil(b); aNil || bNil {
		if equality {
			return (aNil == bNil) == (op == "=="), nil
		}
		return nil, nil
	}
	// In a record file that holds nothing but text, "9" must still be less than "10".
	numeric := strings.Contains("-*/%", op) || !equality && c.rec.Table == "" && isNumber(a) && isNumber(b)
	a, err := c.coerce(a, b, numeric)
	if err != nil {
		return nil, err
	}
	if b, err = c.coerce(b, a, false); err != nil {
		return nil, err
	}
	_, aText := a.(string)
	_, bText := b.(string)
	switch {
	case equality:
		return runtime.Equal(a, b) == (op == "=="), nil
	case aText != bText, aText && numeric, (op == "/" || op == "%") && runtime.Equal(b, 0):
		return nil, nil
	}
	return apply(op, a, b), nil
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

// coerce reads v, if it is text or a truth, as the kind of thing that other is.
func (c *condition) coerce(v, other any, numeric bool) (any, error) {
	text, isText := v.(string)
	switch other.(type) {
	case time.Time:
		if isText {
			return c.moment(text)
		}
	case bool:
		if truth, err := strconv.ParseBool(text); err == nil {
			return truth, nil
		}
	case int, float64:
		numeric = true
		switch v {
		case true:
			return 1, nil
		case false:
			return 0, nil
		}
	}
	if !isText || !numeric || !isNumber(text) {
		return v, nil
	}
	if n, err := strconv.Atoi(strings.TrimSpace(text)); err == nil {
		return n, nil
	}
	f, _ := strconv.ParseFloat(strings.TrimSpace(text), 64) // infinite if it is too large
	return f, nil
}

var decimal = regexp.MustCompile(`^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$`)

func isNumber(v any) bool {
	text, isText := v.(string)
	return isText && decimal.MatchString(text)
}

func (c *condition) moment(text string) (time.Time, error) {
	if t, known := c.times[text]; known {
		return t, nil
	}
	p, err := point.Parse(text, point.Since, c.now)
	if err == nil && p.Kind != point.Time {
		err = fmt.Errorf("%q is not a time", text)
	}
	if err != nil {
		return p.Time, err
	}
	t := p.Time.Round(time.Microsecond) // a bare date is the instant before its midnight
	if len(c.times) < namesKept {
		c.times[text] = t
	}
	return t, nil
}
