package change

import (
	"math"
	"strconv"
	"strings"

	"afterlook/formats/record"
)

// Converted reports whether two values of different classes are what a column's type would make of each
// other, as 7, 7.0 and "7" are. In a column that has a type, only a change of that type can cause this.
func Converted(a, b record.Value) bool {
	if a.Class == b.Class {
		return false
	}
	x, y := numeric(a), numeric(b)
	if x.Class == record.Real && y.Class == record.Integer {
		x, y = y, x
	}
	switch {
	case x.Class == record.Integer && y.Class == record.Real:
		return float64(x.Int) == y.Real
	case x.Class == record.Real && y.Class == record.Real: // older versions of SQLite keep 15 digits in a text
		return strconv.FormatFloat(x.Real, 'g', 15, 64) == strconv.FormatFloat(y.Real, 'g', 15, 64)
	}
	return x.Class == record.Integer && x.Equal(y)
}

// numeric returns the number that a text spells. Any other value stays as it is.
func numeric(v record.Value) record.Value {
	if v.Class != record.Text {
		return v
	}
	text := strings.TrimSpace(string(v.Bytes))
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return record.IntValue(n)
	}
	if f, err := strconv.ParseFloat(text, 64); err == nil && !math.IsInf(f, 0) && !strings.ContainsAny(text, "xX_nN") {
		return record.RealValue(f)
	}
	return v
}
