package table

import (
	"bytes"
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"afterlook/formats/control"
	"afterlook/formats/record"
)

// The columns of a fixed-length record, beside its key bytes.
const (
	numberColumn = "record" // counted from 1
	dataColumn   = "data"
)

// fixedFormat is records of one length. Each range of key bytes is a column, named as the range is.
type fixedFormat struct {
	length int
	ranges []byteRange
	// width, unless it is 0, is that of the file's lines. A row's data then has
	// the line end that brings it to length, whichever the file has.
	width int
	data  []byte
}

type byteRange struct {
	name       string
	start, end int
}

func newFixed(spec control.Spec) (*fixedFormat, error) {
	if spec.Length < 1 || spec.Length > MaxRecord {
		return nil, fmt.Errorf("a fixed area needs --length, from 1 to %d bytes, counting any line end", MaxRecord)
	}
	f := &fixedFormat{length: spec.Length}
	for _, name := range spec.Key {
		from, to, isRange := strings.Cut(name, "-")
		if !isRange {
			to = from
		}
		first, _ := strconv.Atoi(from)
		last, _ := strconv.Atoi(to)
		if first < 1 || last < first || last > spec.Length {
			return nil, fmt.Errorf("the key %q is not a range of bytes within 1-%d", name, spec.Length)
		}
		f.ranges = append(f.ranges, byteRange{name, first - 1, last})
	}
	return f, nil
}

func (f *fixedFormat) blank(text []byte) bool {
	return len(text) != cmp.Or(f.width, f.length) && isFiller(text)
}

// lineEnd is what a row's data has after the text of its line.
func (f *fixedFormat) lineEnd() string { return "\r\n"[2-(f.length-f.width):] }

// whole returns a record's data.
func (f *fixedFormat) whole(text []byte) ([]byte, error) {
	if want := cmp.Or(f.width, f.length); len(text) != want {
		return nil, fmt.Errorf("the record has %d bytes, but the others have %d", len(text), want)
	}
	if f.width == 0 {
		return text, nil
	}
	f.data = append(append(f.data[:0], text...), f.lineEnd()...)
	return f.data, nil
}

// bytesColumn is text if a person could read it, and otherwise a blob.
func bytesColumn(name string, b []byte) record.Column {
	if utf8.Valid(b) && bytes.IndexByte(b, 0) < 0 {
		return textColumn(name, b)
	}
	return record.Column{Name: name, Value: record.BlobValue(b)}
}

func (f *fixedFormat) key(dst record.Row, text []byte) (record.Row, error) {
	data, err := f.whole(text)
	if err != nil {
		return nil, err
	}
	for _, r := range f.ranges {
		dst = append(dst, bytesColumn(r.name, data[r.start:r.end]))
	}
	return dst, nil
}

func (f *fixedFormat) row(dst record.Row, text []byte) (record.Row, error) {
	dst, err := f.key(dst, text)
	if f.width > 0 {
		text = f.data
	}
	return append(dst, bytesColumn(dataColumn, text)), err
}

func (f *fixedFormat) edit(text []byte, cells []Cell, _ []byte) ([]byte, error) {
	if f.width == 0 {
		return f.editData(text, cells)
	}
	if text != nil {
		text = append(text, f.lineEnd()...)
	}
	data, err := f.editData(text, cells)
	if err != nil {
		return nil, err
	}
	if text = data[:f.width]; string(data[f.width:]) != f.lineEnd() || bytes.ContainsAny(text, "\r\n") {
		return nil, fmt.Errorf("the file is in lines, so %s must be %d bytes with no line break, then %q", dataColumn, f.width, f.lineEnd())
	}
	return text, nil
}

func (f *fixedFormat) editData(text []byte, cells []Cell) ([]byte, error) {
	for _, cell := range cells {
		if cell.Name == dataColumn {
			text = bytes.Clone(csvText(cell.Value))
		}
	}
	if len(text) != f.length {
		return nil, fmt.Errorf("%s has %d bytes, but each record must have %d", dataColumn, len(text), f.length)
	}
cells:
	for _, cell := range cells {
		for _, r := range f.ranges {
			value := csvText(cell.Value)
			if r.name == cell.Name {
				if len(value) != r.end-r.start {
					return nil, fmt.Errorf("the key %s has %d bytes, not %d", r.name, r.end-r.start, len(value))
				}
				copy(text[r.start:], value)
				continue cells
			}
		}
		if cell.Name != dataColumn && (cell.Name != numberColumn || f.ranges != nil) {
			return nil, fmt.Errorf("a fixed area has no column %q; a record's bytes are in %q", cell.Name, dataColumn)
		}
	}
	return text, nil
}
