package table

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"

	"afterlook/formats/record"
)

var (
	errTooLong  = fmt.Errorf("the record is longer than the limit of %d MiB", MaxRecord>>20)
	errUnclosed = errors.New("a quote opens here and is never closed")
)

// Scanner walks the lines that follow a file's header.
type Scanner struct {
	// Raw is the line, with its end and any quoted line breaks. It is valid until the next line is read.
	Raw    []byte
	Offset int64
	// Blank means that the line holds no record.
	Blank bool
	// Index is the number of records before the line.
	Index int64

	table *Table
	lines *bufio.Scanner
	text  []byte
	key   record.Row
	err   error
}

// Scan starts at the first line after the header.
func (t *Table) Scan() *Scanner {
	lines := bufio.NewScanner(io.NewSectionReader(t.file, t.Start, t.Size()-t.Start))
	lines.Buffer(make([]byte, min(t.Size()+1, 128<<10)), MaxRecord+4) // room to look past a CR
	s := &Scanner{table: t, lines: lines, Offset: t.Start, Blank: true}
	lines.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		n, err := t.cut(data, atEOF)
		if n == 0 || err != nil {
			if err == nil && len(data) > MaxRecord {
				err = errTooLong
			}
			if err != nil && lines.Err() == nil { // a failed read looks like the end
				s.err = t.Problemf(s.Offset, "%v", err)
			}
			return 0, nil, err
		}
		return n, data[:n], nil
	})
	return s
}

// Next moves to the next line. When it returns false, see Err.
func (s *Scanner) Next() bool {
	if !s.Blank {
		s.Index++
	}
	s.Offset += int64(len(s.Raw))
	s.Raw, s.Blank = nil, true
	if s.err != nil || !s.lines.Scan() || s.lines.Err() != nil {
		return false
	}
	var err error
	s.Raw = s.lines.Bytes()
	if s.text, err = s.table.text(s.Raw); err == nil && s.table.csv != nil {
		err = s.table.checkWidth(s.Raw)
	}
	if err != nil {
		s.err = s.table.Problemf(s.Offset, "%v", err)
		return false
	}
	s.Blank = s.table.format.blank(s.text)
	if s.table.csv != nil {
		s.table.joined.note(s.table.csv, s.text, s.Offset)
		if bytes.HasPrefix(s.text, []byte("\ufeff")) {
			s.table.marked.add(s.Offset)
		}
	}
	return true
}

// Err is why Next stopped before the end: a [*Problem], or a failure to read.
func (s *Scanner) Err() error { return cmp.Or(s.err, s.lines.Err()) }

// ID checks the current record and returns its identity. Call it before the table reads another record.
func (s *Scanner) ID() (ID, error) {
	var err error
	if s.key, err = s.table.keyOfText(s.key, s.text, s.Index); err != nil {
		return ID{}, s.table.Problemf(s.Offset, "%v", err)
	}
	return s.table.ID(s.key), nil
}

// cut returns the length of the record that data starts with, or 0 if it needs more.
func (t *Table) cut(data []byte, atEOF bool) (int, error) {
	if t.packed {
		if len(data) >= t.spec.Length {
			return t.spec.Length, nil
		} else if atEOF && isTrailer(data) {
			return len(data), nil
		} else if atEOF {
			return 0, fmt.Errorf("the last record has only %d of its %d bytes", len(data), t.spec.Length)
		}
		return 0, nil
	}
	if t.set.order == nil && t.lineEnd != "\r" {
		if n := bytes.IndexByte(data, '\n') + 1; n > 0 && (t.csv == nil || bytes.IndexByte(data[:n], '"') < 0) {
			return n, nil
		}
	}
	return t.cutSlowly(data, atEOF)
}

// cutSlowly follows quotes. One counts only at the start of a field, as it does in spreadsheets.
func (t *Table) cutSlowly(data []byte, atEOF bool) (int, error) {
	width, mayOpen, quoted := t.set.width(), t.csv != nil, false
	quotes, separators, lines := t.csv != nil && !t.csv.noQuotes, 0, 0
	for i := 0; i+width <= len(data); i += width {
		c := rune(data[i])
		if width > 1 {
			c = t.set.unit(data, i)
		}
		if quotes && c == rune(t.csv.separator) {
			separators++
		}
		if quoted && t.endsLine(c) {
			lines++
			if lines == 1 && t.csv.tabbed(separators) {
				if follows, known := t.recordFollows(data[i+width:], atEOF); !known {
					return 0, nil
				} else if follows {
					return i + width, nil
				}
			}
		}
		switch {
		case quoted:
			quoted, mayOpen = c != '"', true // a second quote reopens, which is how one is escaped
		case c == '\n':
			return i + width, nil
		case c == '\r' && t.lineEnd == "\r":
			if i+2*width > len(data) && !atEOF {
				return 0, nil
			} else if t.set.unit(data, i+width) != '\n' {
				return i + width, nil
			}
		case quotes:
			quoted = mayOpen && c == '"'
			mayOpen = c == rune(t.csv.separator) || mayOpen && c == ' ' && t.csv.padded && t.set.unit(data, i-width) != '"'
		}
	}
	if !atEOF {
		return 0, nil
	} else if quoted && (lines > 0 || !t.csv.tabbed(separators)) {
		return 0, errUnclosed
	}
	return len(data), nil
}

func (t *Table) endsLine(c rune) bool { return c == '\n' || c == '\r' && t.lineEnd == "\r" }

// recordFollows reports whether the next line that is not empty is a whole tab-separated
// record, or there is none. Then the quote that is open before it is only a character.
func (t *Table) recordFollows(data []byte, atEOF bool) (follows, known bool) {
	tabs, empty := 0, true
	for i := 0; i < len(data); i += t.set.width() {
		switch c := t.set.unit(data, i); {
		case t.endsLine(c) && !empty:
			return t.csv.tabbed(tabs), true
		case c == '\t':
			tabs, empty = tabs+1, false
		case c != '\n' && c != '\r' && c != 0x1a:
			empty = false
		}
	}
	return empty || t.csv.tabbed(tabs), atEOF
}

// SplitEnd parts a record from its line end, which the last record of a file may lack.
func (t *Table) SplitEnd(raw []byte) (body, end []byte) {
	n, width := len(raw), t.set.width()
	if !t.packed && n%width == 0 {
		if t.set.unit(raw, n-width) == '\n' {
			n -= width
		}
		if t.set.unit(raw, n-width) == '\r' {
			n -= width
		}
	}
	return raw[:n:n], raw[n:]
}

// LineEnd is what ends a new record.
func (t *Table) LineEnd() []byte {
	if t.packed {
		return nil
	}
	end, _ := t.set.encode([]byte(cmp.Or(t.lineEnd, "\n"))) // it is ASCII
	return end
}

// Refit gives a record from an earlier version of the file the line end that all others now have.
func (t *Table) Refit(raw []byte) []byte {
	body, end := t.SplitEnd(raw)
	if len(end) == 0 || t.mixedEnds {
		return raw
	}
	if t.lineEnd == "" {
		t.learnLineEnds(end)
	}
	return append(body, t.LineEnd()...)
}

// learnLineEnds passes over what looks quoted, because a spreadsheet writes LF inside the cells of a CRLF file.
func (t *Table) learnLineEnds(head []byte) {
	width, quoted, inQuotes := t.set.width(), false, ""
	for i := 0; i < len(head); i += width {
		end := ""
		switch c := t.set.unit(head, i); {
		case c == '"' && t.spec.Kind == record.CSV && !t.spec.NoQuotes:
			quoted = !quoted
		case c == '\r' && t.set.unit(head, i+width) == '\n':
			end, i = "\r\n", i+width
		case c == '\n', c == '\r' && i+width < sampleSize:
			end = string(c)
		}
		if end != "" && quoted {
			inQuotes = cmp.Or(inQuotes, end)
		} else if end != "" {
			t.lineEnd = cmp.Or(t.lineEnd, end)
			t.mixedEnds = t.mixedEnds || end != t.lineEnd
		}
	}
	t.lineEnd = cmp.Or(t.lineEnd, inQuotes)
}

// Where names the line, or the fixed-length record, that holds a byte.
func (t *Table) Where(offset int64) string {
	if t.packed {
		return fmt.Sprintf("record %d", (offset-t.Start)/int64(t.spec.Length)+1)
	}
	line, last := 1, rune(0)
	in, buf := io.NewSectionReader(t.file, 0, offset), make([]byte, 64<<10)
	for {
		n, err := io.ReadFull(in, buf)
		for i := 0; i < n; i += t.set.width() {
			c := t.set.unit(buf[:n], i)
			if bare := t.lineEnd == "\r"; c == '\r' && bare || c == '\n' && (!bare || last != '\r') {
				line++
			}
			last = c
		}
		if err != nil {
			return fmt.Sprintf("line %d", line)
		}
	}
}
