// Package table reads and writes the records of csv, jsonl and fixed files in
// each file's own spelling: its encoding, separator, quoting and line ends.
package table

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
)

// MaxRecord is the most bytes that one record may take.
const MaxRecord = 8 << 20

// Problem is a place where a file cannot be read as rows.
type Problem struct {
	Where string // such as "line 7"
	What  string
}

func (p *Problem) Error() string { return p.Where + ": " + p.What }

// format is what differs between the kinds. Its text is one record in UTF-8, without the line end.
type format interface {
	// blank reports whether the text holds no record.
	blank(text []byte) bool
	// key appends the key's columns. If it succeeds, so does row.
	key(dst record.Row, text []byte) (record.Row, error)
	row(dst record.Row, text []byte) (record.Row, error)
	// edit respells only the cells given, as model spells them if it is not nil. Nil text starts a record.
	edit(text []byte, cells []Cell, model []byte) ([]byte, error)
}

// Cell is a column to set. A nil Value takes the column away.
type Cell struct {
	Name  string
	Value *record.Value
}

// Table is an open record file. It is not safe for concurrent use, and the
// rows that it returns are valid until it reads another record.
type Table struct {
	// Start is the offset of the first byte after the header.
	Start int64

	spec   control.Spec
	file   *io.SectionReader
	format format
	csv    *csvFormat // format, if it is that
	packed bool       // records follow each other by length, not as lines

	set      charset // that of most records, and so of new ones
	unicode  charset // UTF-8
	fallback charset // the code page
	census   census
	unmarked bool // it has no byte order mark
	unsure   bool // the file is all ASCII, so it may be in either

	lineEnd   string // the first; empty if the file has none
	mixedEnds bool
	joined    joinedLines
	marked    count // lines after the first that start with a byte order mark
	scratch   record.Row
	hashed    []byte
	found     int // where in a row the last search ended
}

// Open works out how the file is spelt. A nil file is empty. The error is a [*Problem] if the file is at fault.
func Open(spec control.Spec, file *io.SectionReader) (*Table, error) {
	if file == nil {
		file = io.NewSectionReader(bytes.NewReader(nil), 0, 0)
	}
	t := &Table{spec: spec, file: file, set: utf8Set, unicode: utf8Set}
	var err error
	switch spec.Kind {
	case record.Fixed:
		err = t.openFixed()
	case record.JSONL:
		t.format = &jsonlFormat{keys: spec.Key}
		_, err = t.openText()
	case record.CSV:
		var head []byte
		if head, err = t.openText(); err == nil {
			err = t.openCSV(head)
		}
	default:
		err = fmt.Errorf("an area of kind %q has no rows", spec.Kind)
	}
	return t, err
}

func (t *Table) head() ([]byte, error) { return t.ReadAt(nil, 0, int(min(t.Size(), sampleSize))) }

// Keyless reports whether a row is known only by all of its values, so that several may be alike.
func (t *Table) Keyless() bool { return len(t.spec.Key) == 0 && t.spec.Kind != record.Fixed }

// Numbered reports whether a row's key is its position.
func (t *Table) Numbered() bool { return len(t.spec.Key) == 0 && t.spec.Kind == record.Fixed }

// Size is the size of the file.
func (t *Table) Size() int64 { return t.file.Size() }

// ReadAt reads n of the file's bytes, into buf if there is room.
func (t *Table) ReadAt(buf []byte, offset int64, n int) ([]byte, error) {
	buf = slices.Grow(buf[:0], n)[:n]
	_, err := io.ReadFull(io.NewSectionReader(t.file, offset, int64(n)), buf)
	return buf, err
}

// Problemf reports trouble with the record at offset.
func (t *Table) Problemf(offset int64, format string, args ...any) *Problem {
	return &Problem{t.Where(offset), fmt.Sprintf(format, args...)}
}

func (t *Table) text(raw []byte) ([]byte, error) {
	body, _ := t.SplitEnd(raw)
	return t.charsetOf(body).decode(body)
}

// Row parses a record's bytes into dst. Index is the number of records before it.
func (t *Table) Row(dst record.Row, raw []byte, index int64) (record.Row, error) {
	text, err := t.text(raw)
	if err != nil {
		return nil, err
	}
	return t.format.row(t.number(dst, index), text)
}

// Key is Row for the key alone.
func (t *Table) Key(dst record.Row, raw []byte, index int64) (record.Row, error) {
	text, err := t.text(raw)
	if err != nil {
		return nil, err
	}
	return t.keyOfText(dst, text, index)
}

func (t *Table) keyOfText(dst record.Row, text []byte, index int64) (record.Row, error) {
	if t.Keyless() {
		return t.format.row(t.number(dst, index), text)
	}
	return t.format.key(t.number(dst, index), text)
}

// number empties dst, and starts it with the record's number if that is the key.
func (t *Table) number(dst record.Row, index int64) record.Row {
	dst = dst[:0]
	if t.Numbered() {
		return append(dst, record.Column{Name: numberColumn, Value: record.IntValue(index + 1)})
	} else if dst == nil {
		return record.Row{} // nil is an absent image
	}
	return dst
}

// Edit returns the record with only these cells respelt, or a new record if
// raw is nil. Model, if not nil, is a record whose spelling of them to copy.
func (t *Table) Edit(raw []byte, cells []Cell, model []byte) ([]byte, error) {
	body, end := t.SplitEnd(raw)
	set := t.charsetOf(body)
	text, err := set.decode(body)
	if err != nil {
		return nil, err
	}
	if raw == nil {
		text, end = nil, t.LineEnd()
	} else if again, _ := set.encode(text); !bytes.Equal(again, body) {
		return nil, fmt.Errorf("the record has a character that %s spells in two ways, so editing it would change other fields", set.name)
	}
	text = bytes.Clone(text)
	if model != nil {
		if model, err = t.text(model); err != nil {
			return nil, err
		}
	}
	if text, err = t.format.edit(text, cells, model); err != nil {
		return nil, err
	}
	if t.format.blank(text) {
		return nil, errors.New("every field would be empty, and an empty row is not a record")
	}
	if raw, err = t.encode(set, text); err != nil {
		return nil, err
	}
	if len(raw)+len(end) > MaxRecord {
		return nil, errTooLong
	}
	if n, err := t.cut(raw, true); t.csv != nil && (n != len(raw) || err != nil) {
		return nil, errors.New("a value has line breaks and separators that would read as several records")
	}
	return append(raw, end...), nil
}

// Spells reports whether raw, from an earlier version of the file, still reads as exactly this row.
// If the file is all ASCII by now, raw may settle which encoding it is in.
func (t *Table) Spells(raw []byte, row record.Row) bool {
	if !t.admits(raw) {
		return false
	}
	if n, err := t.cut(raw, true); err != nil || n != len(raw) || n == 0 {
		return false
	}
	found, err := t.Row(t.scratch, raw, 0)
	t.scratch = found
	return err == nil && t.SameRow(found, row)
}

// Settle fixes the encoding once raw, which may be past ASCII, is to be written.
func (t *Table) Settle(raw []byte) { t.unsure = t.unsure && asciiLen(raw) == len(raw) }

// SpeltLike reports whether the same bytes mean the same row in both files.
func (t *Table) SpeltLike(u *Table) bool {
	if f, fixed := t.format.(*fixedFormat); fixed && f.width != u.format.(*fixedFormat).width {
		return false
	}
	return t.set.order == u.set.order && (t.csv == nil || t.csv.speltLike(u.csv))
}

// NumberKey is the key of the fixed-length record that has index records before it.
func (t *Table) NumberKey(index int64) record.Row { return t.number(nil, index) }
