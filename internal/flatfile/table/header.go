package table

import (
	"bytes"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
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
	tight      int // separators with no space after them, which are not those of a phrase
	padded     bool
}

// guess is the header that a file has if it uses one separator.
type guess struct {
	separator byte
	rows      []sampleRow
	header    *sampleRow // nil if no row will do
	fitting   int        // rows that are as wide as the header, if that has several columns
}

// better reports whether g explains the file better than other, which was tried before it.
func (g guess) better(other guess) bool {
	switch {
	case g.header == nil || other.header == nil:
		return g.header != nil
	case g.fitting != other.fitting || g.fitting == 0:
		return g.fitting > other.fitting
	case g.fitting > 1 && other.separator == ',':
		return true // commas are common in headings and values; the others are not there by chance in every line
	case g.fitting > 1 && g.separator == ',':
		return false
	case g.header.tight != other.header.tight:
		return g.header.tight > other.header.tight
	}
	return g.header.filled > other.header.filled || g.header.filled == other.header.filled && other.separator == ','
}

// openCSV finds the separator and the header. The header is the first row
// that names the key's columns or, with no key, the first that is as wide as most.
func (t *Table) openCSV(head []byte) error {
	t.csv = &csvFormat{separator: ',', keys: t.spec.Key, noQuotes: t.spec.NoQuotes, noHeader: t.spec.NoHeader}
	t.format = t.csv
	separators := t.separators(head)
	var best, second, keyless guess
	for _, separator := range separators {
		t.csv.separator, t.csv.padded = separator, true
		rows, err := t.sample(head)
		if len(rows) == 0 && err != nil && separator == separators[0] {
			return err
		}
		g := t.guessHeader(separator, rows, t.spec.Key)
		if g.better(best) {
			best, second = g, best
		} else if g.better(second) {
			second = g
		}
		if g.header != nil && string(rune(separator)) == t.spec.Separator {
			best, second = g, guess{}
			break
		}
		if g := t.guessHeader(separator, rows, nil); g.better(keyless) {
			keyless = g
		}
	}
	switch {
	case best.header != nil:
		if second.fitting == best.fitting && best.fitting > 0 {
			t.csv.rival = second.separator
		}
		t.adoptHeader(head, best)
		return nil
	case keyless.header != nil && t.spec.NoHeader:
		return t.Problemf(keyless.header.start, "the records lack the key %s; with --no-header, their columns are 1 to %d",
			strings.Join(t.spec.Key, ","), len(keyless.header.cells))
	case keyless.header != nil:
		return t.Problemf(keyless.header.start, "the header lacks the key %s; its columns are %s%s",
			strings.Join(t.spec.Key, ","), shortList(keyless.header.cells),
			ifData(keyless.header.cells, " (if that is a row, the header is missing or was sorted down)"))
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
	usual := ",;\t|"
	if ext := strings.ToLower(path.Ext(t.spec.Name)); ext == ".tsv" || ext == ".tab" {
		usual = "\t,;|"
	}
	if t.spec.Separator != "" {
		usual = t.spec.Separator + strings.Replace(usual, t.spec.Separator, "", 1)
	}
	return []byte(usual)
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
		if i > 0 && !bytes.HasPrefix(f.spelling, []byte(" ")) {
			row.tight++
		}
		if cell != "" {
			row.filled++
			row.padded = row.padded && (i == 0 || f.spelling[0] == ' ')
		}
	}
	row.padded = row.padded && row.filled > 1
	return row
}

// guessHeader finds the header among rows. In a file that has none, it makes one up to stand before them.
func (t *Table) guessHeader(separator byte, rows []sampleRow, key []string) guess {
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
	g, candidates := guess{separator: separator, rows: rows}, rows
	if t.spec.NoHeader && len(rows) > 0 {
		first := rows[slices.IndexFunc(rows, func(row sampleRow) bool { return len(row.cells) == usual })]
		candidates = []sampleRow{{start: t.Start, end: t.Start, cells: numbered([]string{strconv.Itoa(usual)}), filled: usual, tight: first.tight, padded: first.padded}}
	}
	for i := range candidates {
		row := &candidates[i]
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
	if g.header != nil && g.header.filled > 1 {
		g.fitting = widths[len(g.header.cells)]
	}
	return g
}

// numbered returns the columns of a file with no header, from 1 up to the highest of these.
func numbered(some []string) (names []string) {
	for _, name := range some {
		for n, _ := strconv.Atoi(name); len(names) < min(n, maxColumns); {
			names = append(names, strconv.Itoa(len(names)+1))
		}
	}
	return names
}

// number matches a cell that is more likely a value than a heading.
var number = regexp.MustCompile(`^[-+]?\d[-\d.,:/ ]*$`)

// ifData returns remark if there is a number or a date among the cells, as there is in few headers.
func ifData(cells []string, remark string) string {
	if slices.ContainsFunc(cells, number.MatchString) {
		return remark
	}
	return ""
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
	for _, row := range g.rows {
		if row.start < f.headerAt {
			f.above = append(f.above, row)
		}
	}
	f.name(g.header.cells)
	t.learnQuoting(head)
}

// name gives each column its heading, made unique.
func (f *csvFormat) name(headings []string) {
	taken := map[string]int{}
	for i, name := range headings {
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
				f.quoted[i], told[i] = field.quoted, row > 0 || f.noHeader
			}
		}
	}
}
