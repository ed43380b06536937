package table

import (
	"bytes"
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"
)

const (
	// The header is looked for within these limits.
	sampleSize = 256 << 10
	sampleRows = 100

	maxColumns = 1 << 16
)

// heading is the form in which two spellings of a column's name are equal.
func heading(name string) string { return strings.ToLower(norm.NFC.String(strings.TrimSpace(name))) }

func sameHeading(a, b string) bool { return a == b || heading(a) == heading(b) }

// sampleRow is one of a file's first rows that are not blank.
type sampleRow struct {
	start, end int64
	cells      []string // trimmed
	filled     int
	padded     bool
}

// guess is the header that a file has if it uses one separator.
type guess struct {
	separator byte
	header    *sampleRow
	score     int
}

// openCSV finds the separator and the header. The header is the first row
// that names the key's columns or, with no key, the first that is as wide as most.
func (t *Table) openCSV(head []byte) error {
	t.csv = &csvFormat{separator: ',', keys: t.spec.Key}
	t.format = t.csv
	separators := t.separators(head)
	var best, keyless guess
	for _, separator := range separators {
		t.csv.separator, t.csv.padded = separator, true
		rows, err := t.sample(head)
		if len(rows) == 0 && err != nil && separator == separators[0] {
			return err
		}
		if g := guessHeader(separator, rows, t.spec.Key); g.score > best.score {
			best = g
		}
		if g := guessHeader(separator, rows, nil); g.score > keyless.score {
			keyless = g
		}
	}
	switch {
	case best.header != nil:
		t.adoptHeader(head, best)
		return nil
	case keyless.header != nil:
		return t.Problemf(keyless.header.start, "the header lacks the key %s; its columns are %s",
			strings.Join(t.spec.Key, ","), shortList(keyless.header.cells))
	}
	t.csv.separator, t.csv.padded = separators[0], false
	lines := t.Scan()
	for lines.Next() {
		if !lines.Blank {
			return t.Problemf(lines.Offset, "no header ends within the file's first %d KiB", sampleSize>>10)
		}
	}
	return lines.Err()
}

func shortList(names []string) string {
	text := strings.Join(names[:min(len(names), 20)], ", ")
	if len(names) > 20 || len(text) > 400 {
		return strings.ToValidUTF8(text[:min(len(text), 400)], "") + "…"
	}
	return text
}

// separators lists those to try, the likeliest first, and moves past a line that tells Excel which it is.
func (t *Table) separators(head []byte) []byte {
	first := head[t.Start:]
	if n, err := t.cut(first, int64(len(head)) == t.Size()); err == nil {
		text, _ := t.text(first[:n])
		if text = bytes.Trim(text, `"`); len(text) == 5 && bytes.EqualFold(text[:4], []byte("sep=")) && text[4] < 0x80 {
			t.Start += int64(n)
			return []byte{text[4]}
		}
	}
	if ext := strings.ToLower(path.Ext(t.spec.Name)); ext == ".tsv" || ext == ".tab" {
		return []byte("\t,;|")
	}
	return []byte(",;\t|")
}

// sample returns the rows up to the first that cannot be read.
func (t *Table) sample(head []byte) (rows []sampleRow, err error) {
	for start, cells := t.Start, 0; len(rows) < sampleRows && cells < maxColumns; {
		n, err := t.cut(head[start:], int64(len(head)) == t.Size())
		var text []byte
		if err == nil {
			text, err = t.text(head[start:][:n])
		}
		if err == nil {
			t.csv.fields, err = t.csv.split(t.csv.fields, text)
		}
		if err != nil {
			return rows, t.Problemf(start, "%v", err)
		} else if n == 0 {
			break
		}
		if !t.csv.blank(text) {
			rows, cells = append(rows, newSampleRow(start, start+int64(n), t.csv.fields)), cells+len(t.csv.fields)
		}
		start += int64(n)
	}
	return rows, nil
}

func newSampleRow(start, end int64, fields []field) sampleRow {
	row := sampleRow{start: start, end: end, padded: len(fields) > 1}
	for i, f := range fields {
		cell := strings.TrimSpace(string(f.value))
		row.cells = append(row.cells, cell)
		if cell != "" {
			row.filled++
			row.padded = row.padded && (i == 0 || f.spelling[0] == ' ')
		}
	}
	row.padded = row.padded && row.filled > 1
	return row
}

// guessHeader scores a separator by how many rows it cuts to the header's width.
func guessHeader(separator byte, rows []sampleRow, key []string) guess {
	widths, usual, fullest := map[int]int{}, 0, 0
	for _, row := range rows {
		width := len(row.cells)
		if widths[width]++; widths[width] >= widths[usual] {
			usual = width
		}
	}
	for _, row := range rows {
		if len(row.cells) == usual {
			fullest = max(fullest, row.filled)
		}
	}
	g := guess{separator: separator}
	for i := range rows {
		row := &rows[i]
		if !row.names(key) {
			continue
		}
		if g.header == nil {
			g.header = row
		}
		// A title is narrower than the table, or mostly empty.
		if len(key) > 0 && row.filled > 1 || len(row.cells) >= usual && 2*row.filled > fullest {
			g.header = row
			break
		}
	}
	if g.header != nil {
		g.score = 1
		if g.header.filled > 1 {
			g.score = widths[len(g.header.cells)]*maxColumns + g.header.filled
		}
	}
	return g
}

func (r *sampleRow) names(key []string) bool {
	for _, name := range key {
		want := heading(name)
		if !slices.ContainsFunc(r.cells, func(cell string) bool { return heading(cell) == want }) {
			return false
		}
	}
	return true
}

func (t *Table) adoptHeader(head []byte, g guess) {
	f := t.csv
	f.separator, f.padded, f.headerAt, t.Start = g.separator, g.header.padded, g.header.start, g.header.end
	taken := map[string]int{}
	for i, name := range g.header.cells {
		if name == "" {
			name = fmt.Sprintf("%s%d)", unnamedPrefix, i+1)
		}
		for base := name; taken[heading(name)] > 0; {
			taken[heading(base)]++
			name = fmt.Sprintf("%s (%d)", base, taken[heading(base)])
		}
		taken[heading(name)] = 1
		f.names = append(f.names, name)
	}
	for _, name := range f.keys {
		f.keyAt = append(f.keyAt, f.column(name))
	}
	t.learnQuoting(head)
}

// learnQuoting goes by the first rows, and by the header where they do not tell.
func (t *Table) learnQuoting(head []byte) {
	f := t.csv
	f.quoted = make([]bool, len(f.names))
	told := make([]bool, len(f.names))
	for start, row := f.headerAt, 0; row < sampleRows; row++ {
		n, _ := t.cut(head[start:], int64(len(head)) == t.Size())
		text, err := t.text(head[start:][:n])
		if n == 0 || err != nil {
			return
		}
		start += int64(n)
		f.fields, _ = f.split(f.fields, text) // the scanner reports what cannot be read
		for i, field := range f.fields[:min(len(f.fields), len(told))] {
			if !told[i] && len(field.value) > 0 && !f.needsQuotes(field.value) {
				f.quoted[i], told[i] = field.quoted, row > 0
			}
		}
	}
}
