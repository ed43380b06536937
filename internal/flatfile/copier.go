package flatfile

import (
	"cmp"
	"io"
	"slices"

	"afterlook/internal/flatfile/table"
)

// write copies the file, with the changes.
func (b *batch) write(out io.Writer) error {
	slices.SortStableFunc(b.byPosition, func(m, n *node) int { return cmp.Compare(m.index, n.index) })
	c := copier{batch: b, out: b.table.NewWriter(out), lines: b.table.Scan()}
	c.more = c.lines.Next()
	c.writeTree(b.head.child)
	for left, found := b.records, b.found; c.more && left > 0; {
		if c.lines.Blank {
			c.copyLine()
			continue
		}
		// One that is placed by its index goes one early, since at least the record before it is gone.
		if len(b.byPosition) > 0 && b.byPosition[0].index-1 <= c.written {
			c.writeTree(b.byPosition[0])
			b.byPosition = b.byPosition[1:]
			continue
		}
		left--
		if len(found) == 0 || found[0].index != c.lines.Index {
			c.copyLine()
			continue
		}
		c.more = c.lines.Next()
		c.writeTree(found[0])
		found = found[1:]
	}
	for _, n := range slices.Concat(b.byPosition, b.tail) {
		c.writeTree(n)
	}
	for c.more {
		c.copyLine()
	}
	// A file that does without its last line end goes on so, unless the last record was logged with one.
	unended, err := b.table.Unended()
	return cmp.Or(c.err, c.lines.Err(), err, c.out.Close(!b.lostLast && (c.verbatim || !unended)))
}

// copier merges the lines of the file with the records of a batch.
type copier struct {
	*batch
	out      *table.Writer
	lines    *table.Scanner
	more     bool  // lines is at a line that has not been written
	written  int64 // records
	verbatim bool  // of the last line written
	err      error
}

func (c *copier) copyLine() {
	c.out.Line(c.lines.Raw)
	if !c.lines.Blank {
		c.written++
	}
	c.more, c.verbatim = c.lines.Next(), false
}

// writeTree writes a record, all that were inserted after it, and its siblings likewise.
func (c *copier) writeTree(first *node) {
	for stack := []*node{first}; len(stack) > 0 && c.err == nil; {
		n := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		if n == nil {
			continue
		}
		stack = append(stack, n.sibling, n.child)
		if n.deleted {
			continue
		}
		for blank := n.blank; blank > 0 && c.more && c.lines.Blank; blank-- {
			c.copyLine()
		}
		var raw []byte
		raw, c.err = c.read(n)
		c.out.Line(raw)
		c.written, c.verbatim = c.written+1, n.verbatim
	}
}
