package table

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

// Guesses says what was assumed in reading the file, and was not in reading its earlier
// version. That is nil for a file that is being added. Both must have been scanned.
func (t *Table) Guesses(earlier *Table) (list []string) {
	if earlier == nil {
		earlier = &Table{}
	}
	for _, guess := range []func(*Table) string{t.encodingGuess, t.markGuess, t.separatorGuess, t.headerGuess, t.titleGuess, t.quoteGuess} {
		if text := guess(earlier); text != "" {
			list = append(list, text)
		}
	}
	return list
}

// correction is the command that tells how the area's file is spelt.
func (t *Table) correction(flags string) string {
	return "run: ctlfile add " + flags + " " + say.Path(t.spec.Name)
}

func (t *Table) mixed() bool { return t.census.page.lines > 0 && t.census.unicode.lines > 0 }

// strays counts the lines that are read as UTF-8 although some of their bytes are not.
func (t *Table) strays() int64 { return t.census.invalid.lines - t.census.page.lines }

func (t *Table) encodingGuess(earlier *Table) string {
	c, advice := &t.census, ""
	if t.spec.Encoding == "" {
		advice = "; if it is in another code page, such as cp1251 or cp932, " + t.correction("--encoding PAGE")
	}
	switch {
	case t.set.order != nil && t.unmarked && t.set.order != earlier.set.order:
		return "the file has no byte order mark, and is read as UTF-16 because every other byte of its start is zero"
	case t.mixed() && !earlier.mixed():
		return fmt.Sprintf("the file mixes encodings: %s is read as UTF-8, and %s as %s%s",
			t.Where(c.unicode.first), t.Where(c.page.first), t.fallback.name, advice)
	case c.page.lines > 0 && earlier.census.page.lines == 0 && advice != "":
		return t.Where(c.page.first) + " is not UTF-8, so the file is read as " + t.fallback.name + advice
	case t.strays() > 0 && earlier.strays() <= 0:
		return "some lines are UTF-8 but for a few bytes, which are kept as they are; the first that is not UTF-8 is " + t.Where(c.invalid.first)
	}
	return ""
}

func (t *Table) markGuess(earlier *Table) string {
	if t.marked.lines == 0 || earlier.marked.lines > 0 {
		return ""
	}
	return t.Where(t.marked.first) + " starts with a byte order mark, as after joining two files; " +
		"it is read as an invisible part of the first value, so remove it, and any second header"
}

func (t *Table) separatorGuess(earlier *Table) string {
	f := t.csv
	if f == nil || f.rival == 0 || earlier.csv != nil && earlier.csv.separator == f.separator {
		return ""
	}
	rival := strings.Replace(string(rune(f.rival)), "\t", "tab", 1)
	return fmt.Sprintf("both %q and %q cut its lines evenly; it is read with %[1]q, so its columns are %[3]s; for the other, %[4]s",
		f.separator, f.rival, shortList(f.names), t.correction("--separator "+say.Word(rival)))
}

func (t *Table) headerGuess(earlier *Table) string {
	if !t.hasHeader() || earlier.csv != nil && slices.Equal(earlier.csv.names, t.csv.names) {
		return ""
	}
	evidence := t.spec.Key // a row that names the key is the header, unless the key could be a value
	if t.Keyless() {
		evidence = t.csv.names
	}
	return ifData(evidence, t.Header()+" is read as the header; if the file has none, "+t.correction("--no-header"))
}

// rowsAbove returns the lines above the header that have the shape of its rows.
func (t *Table) rowsAbove() []sampleRow {
	if t.csv == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(t.csv.above), func(row sampleRow) bool {
		return len(row.cells) != len(t.csv.names) || 2*row.filled <= len(row.cells)
	})
}

func (t *Table) titleGuess(earlier *Table) string {
	known, above := earlier.rowsAbove(), t.rowsAbove()
	for _, row := range above {
		if !slices.ContainsFunc(known, func(was sampleRow) bool { return slices.Equal(was.cells, row.cells) }) {
			return t.Where(row.start) + " is above the header, which is " + t.Header() + ", so it is read as a title and not as a row"
		}
	}
	if len(above) < len(known) && t.hasHeader() {
		return "fewer lines stand above the header, which is " + t.Header() + "; they were read as a title and not as rows"
	}
	return ""
}

// joinedLines counts the records whose quotes join lines of which most could be records.
// With tabs one such line is enough, since a value seldom holds any.
type joinedLines count

func (j *joinedLines) note(f *csvFormat, text []byte, offset int64) {
	if bytes.IndexByte(text, '\n') < 0 || len(f.names) < 2 {
		return
	}
	whole, others := 0, 0
	for line := range bytes.Lines(text) {
		if bytes.Count(line, []byte{f.separator}) == len(f.names)-1 {
			whole++
		} else if !f.blank(bytes.TrimSpace(line)) {
			others++
		}
	}
	if (whole > others || whole > 0 && f.separator == '\t') && bytes.Count(text, []byte{f.separator}) >= len(f.names) {
		(*count)(j).add(offset)
	}
}

func (t *Table) quoteGuess(earlier *Table) string {
	if t.joined.lines <= earlier.joined.lines {
		return ""
	}
	return "a quote on " + t.Where(t.joined.first) + " makes one row of several lines that could each be one; " +
		"if its quotes are ordinary characters, " + t.correction("--no-quotes")
}

// Above returns where each line above the header starts, by the identity that it would have as a record.
func (t *Table) Above() (map[ID]int64, error) {
	if t.csv == nil || len(t.csv.above) == 0 {
		return nil, nil
	}
	ids := map[ID]int64{}
	for _, line := range t.csv.above {
		raw, err := t.ReadAt(nil, line.start, int(line.end-line.start))
		if err != nil {
			return nil, err
		}
		if key, err := t.Key(nil, raw, 0); err == nil && (len(line.cells) > 1 || len(t.csv.names) == 1) {
			ids[t.ID(key)] = line.start
		}
	}
	return ids, nil
}

// HeaderOf returns the identity that another version's header would have as a record of this one.
// It reports false if the two headers are alike, or if a key tells which row is the header.
func (t *Table) HeaderOf(other *Table) (id ID, differs bool) {
	if !t.Keyless() || !t.hasHeader() || !other.hasHeader() || len(t.csv.names) != len(other.csv.names) || len(Without(other.csv.names, t.csv.names)) == 0 {
		return id, false
	}
	row := make(record.Row, len(t.csv.names))
	for i, name := range t.csv.names {
		row[i] = textColumn(name, []byte(other.csv.names[i]))
	}
	return t.ID(row), true
}

// Preamble is the length of what stands above a csv file's header, and of that with the header.
func (t *Table) Preamble() (title, withHeader int64) {
	if !t.hasHeader() {
		return 0, 0
	}
	return t.csv.headerAt, t.Start
}

// Columns names a csv file's columns.
func (t *Table) Columns() []string { return cmp.Or(t.csv, &csvFormat{}).names }
