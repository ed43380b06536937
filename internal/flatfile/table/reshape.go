package table

import (
	"io"
	"slices"

	"afterlook/formats/record"
)

// Headless reports whether this is a csv file that has no columns yet.
func (t *Table) Headless() bool { return t.csv != nil && t.csv.names == nil }

func (t *Table) hasHeader() bool { return t.csv != nil && !t.Headless() && !t.spec.NoHeader }

// Headings lists a csv row's columns, without those that have no heading.
func Headings(row record.Row) (names []string) {
	for _, c := range row {
		if !isUnnamed(c.Name) {
			names = append(names, c.Name)
		}
	}
	return names
}

// Without returns the names that are not among others, in any spelling.
func Without(names, others []string) []string {
	if slices.Equal(names, others) {
		return nil
	}
	known := map[string]bool{}
	for _, name := range others {
		known[heading(name)] = true
	}
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return known[heading(name)] })
}

// Has reports whether the file's rows can have this column.
func (t *Table) Has(name string) bool { return t.csv == nil || t.csv.column(name) >= 0 }

// NoColumn says that the file lacks a column for which Has is false.
func (t *Table) NoColumn(name string) error { return t.csv.noColumn(name) }

// Header says where a csv file's header is and what it names, or returns "" if there is none.
func (t *Table) Header() string {
	if !t.hasHeader() {
		return ""
	}
	return t.Where(t.csv.headerAt) + " (" + shortList(t.csv.names) + ")"
}

// Shape gives a Headless file the columns of this row. Spelt, if not nil, is how
// the row was once spelt, which shows the separator. It reports whether that is so.
func (t *Table) Shape(row record.Row, spelt []byte) bool {
	f, usual := t.csv, t.csv.separator
	names := Headings(row)
	if t.spec.NoHeader {
		names = numbered(slices.Concat(names, f.keys))
	}
	f.name(names)
	found := slices.ContainsFunc([]byte{usual, ',', ';', '\t', '|'}, func(separator byte) bool {
		f.separator = separator
		return t.Spells(spelt, row)
	})
	if !found {
		f.separator = usual
	}
	return found
}

// WriteHeader copies a Headless file, and adds a header for this row, as Shape finds it. Open the copy to go on.
func (t *Table) WriteHeader(out io.Writer, row record.Row, spelt []byte) error {
	w, f := t.NewWriter(out), t.csv
	for lines := t.Scan(); lines.Next(); {
		w.Line(lines.Raw)
	}
	found := t.Shape(row, spelt)
	_, end := t.SplitEnd(spelt)
	if !found || len(end) == 0 {
		end = t.LineEnd()
	}
	fields := make([]field, len(f.names))
	for i, name := range f.names {
		fields[i] = f.spell(i, []byte(name), false)
	}
	header, err := t.set.encode(f.join(fields))
	if err != nil {
		return err
	}
	w.Line(append(header, end...))
	return w.Close(true)
}

// Reshape copies a csv file without the columns in drop, and with each column
// of want that it lacks, empty, after the one that want has before it.
func (t *Table) Reshape(out io.Writer, want, drop []string) error {
	f := t.csv
	names := slices.Clone(f.names)
	for i, at := 0, 0; i < len(want); i, at = i+1, at+1 {
		if known := f.column(want[i]); known >= 0 {
			at = slices.Index(names, f.names[known])
		} else {
			names = slices.Insert(names, at, want[i])
		}
	}
	names = Without(names, drop)
	from := make([]int, len(names))
	for i, name := range names {
		from[i] = f.column(name)
	}
	if _, err := io.Copy(out, io.NewSectionReader(t.file, 0, f.headerAt)); err != nil {
		return err
	}
	header, err := t.ReadAt(nil, f.headerAt, int(t.Start-f.headerAt))
	if err == nil && !t.spec.NoHeader {
		err = t.reshapeLine(out, header, from, names)
	}
	lines := t.Scan()
	for err == nil && lines.Next() {
		if lines.Blank {
			_, err = out.Write(lines.Raw)
		} else {
			err = t.reshapeLine(out, lines.Raw, from, make([]string, len(from)))
		}
	}
	if err != nil {
		return err
	}
	return lines.Err()
}

// reshapeLine takes each field from its old position, or from fill where that is negative.
func (t *Table) reshapeLine(out io.Writer, raw []byte, from []int, fill []string) error {
	f := t.csv
	body, end := t.SplitEnd(raw)
	set := t.charsetOf(body)
	text, err := set.decode(body)
	if err == nil {
		err = f.parse(text)
	}
	if err != nil {
		return err
	}
	fields := make([]field, len(from))
	for i, at := range from {
		if at < 0 {
			fields[i] = f.spell(i, []byte(fill[i]), !slices.Contains(f.quoted, false))
			continue
		}
		fields[i] = f.fields[at]
		if f.padded && (i == 0) != (at == 0) {
			fields[i] = f.spell(i, fields[i].value, fields[i].quoted)
		}
	}
	if text, err = t.encode(set, f.join(fields)); err == nil {
		_, err = out.Write(append(text, end...))
	}
	return err
}
