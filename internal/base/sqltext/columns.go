package sqltext

import (
	"regexp"
	"slices"
	"strings"

	"afterlook/formats/record"
)

// Columns is how a table's columns carry over a change to its definition.
type Columns struct {
	Origins        []int             // for each new column, its place among the old, or -1
	Renamed        map[string]string // the new name, by the old one folded
	Added, Dropped []string
}

// ColumnsOf returns what an alter record did to its table's columns.
// It is the one reading of such a record: whoever writes one must make sure that this gives what happened.
func ColumnsOf(rec *record.Record) Columns {
	if !rec.Rebuilt {
		return ByPlace(rec.OldColumns, rec.NewColumns)
	}
	origins := make([]int, len(rec.NewColumns))
	for i, name := range rec.NewColumns {
		if at := slices.Index(rec.RenamedTo, name); at >= 0 && at < len(rec.RenamedFrom) {
			name = rec.RenamedFrom[at]
		}
		origins[i] = slices.Index(rec.OldColumns, name)
	}
	return Paired(rec.OldColumns, rec.NewColumns, origins)
}

// ByPlace pairs columns as ALTER TABLE keeps them: a name that gave way to a new one in the same place is a rename.
func ByPlace(old, next []string) Columns {
	origins := make([]int, len(next))
	for i, name := range next {
		origins[i] = slices.Index(old, name)
	}
	for was, is := 0, 0; was < len(old) && is < len(next); {
		gone, fresh := !slices.Contains(next, old[was]), origins[is] < 0
		if gone && fresh {
			origins[is] = was
		}
		if gone || !fresh {
			was++
		}
		if fresh || !gone {
			is++
		}
	}
	return Paired(old, next, origins)
}

// Paired describes a pairing that is already known.
func Paired(old, next []string, origins []int) Columns {
	c := Columns{Origins: origins, Renamed: map[string]string{}}
	for i, at := range origins {
		if at < 0 {
			c.Added = append(c.Added, next[i])
		} else if old[at] != next[i] {
			c.Renamed[Fold(old[at])] = next[i]
		}
	}
	for at, name := range old {
		if !slices.Contains(origins, at) {
			c.Dropped = append(c.Dropped, name)
		}
	}
	return c
}

// constant matches a literal or a bare word, in any number of brackets.
var constant = regexp.MustCompile(`^(?:[(\s]+(` + literalText + `)\s*\)|(` + literalText + `))`)

const literalText = `[xX]?'(?:[^']|'')*'|"(?:[^"]|"")*"|[-+]?\s*[\d.]+[eE][-+]\d+|[-+]?\s*[\w.\x{80}-\x{10ffff}]+`

// Default returns the text of a column definition's default, or "" if it has none that is a constant.
// That is the value which an alter record gives to the column that it adds; with none, it gives NULL.
func Default(definition string) string {
	list := Tokens(definition)
	for i := 1; i < len(list); i++ {
		if !list[i].Is("default") || list[i-1].Is("set") { // ON DELETE SET DEFAULT
			continue
		}
		match := constant.FindStringSubmatch(strings.TrimSpace(definition[list[i].end:]))
		if match != nil && !strings.HasPrefix(Fold(match[1]+match[2]), "current_") {
			return match[1] + match[2]
		}
	}
	return ""
}

// Generated reports whether a column's definition makes SQLite compute it.
func Generated(definition string) bool {
	list := Tokens(definition)
	for i := 1; i < len(list); i++ {
		if list[i-1].Is("as") && list[i].Is("(") {
			return true
		}
	}
	return false
}
