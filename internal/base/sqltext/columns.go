package sqltext

import (
	"slices"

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
func ColumnsOf(rec *record.Record) Columns { return ByPlace(rec.OldColumns, rec.NewColumns) }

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
