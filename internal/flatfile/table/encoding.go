package table

import (
	"bytes"
	"errors"
	"io"
	"unicode/utf8"
)

// Unless a file is UTF-16, each of its records is read by itself as UTF-8 or as the code page. Programs
// append to each other's files, and one new record must not change what all the others are taken to say.

// openText settles the charset and the line ends, and returns the file's first bytes.
func (t *Table) openText() (head []byte, err error) {
	if t.fallback, err = lookUpCharset(t.spec.Encoding); err != nil {
		return nil, err
	}
	if head, err = t.head(); err != nil {
		return nil, err
	}
	set, markLen, err := markedCharset(head)
	if err != nil {
		return nil, &Problem{"line 1", err.Error()}
	}
	t.Start, t.unmarked = int64(markLen), markLen == 0
	if set.order != nil {
		t.set = set
	} else if err := t.takeCensus(); err != nil {
		return nil, err
	}
	t.unsure = set.name == "" && t.census == census{}
	if set.name == "" && t.census.page.lines > t.census.unicode.lines || t.unsure && t.spec.Encoding != "" {
		t.set = t.fallback
	}
	t.learnLineEnds(head)
	return head, nil
}

// checkWidth refuses a csv line in UTF-16 among others that are not, and the reverse. Windows
// PowerShell's >> appends one to any file. It would read as a row of zeros or of Chinese, under a false key.
func (t *Table) checkWidth(raw []byte) error {
	const advice = "save the whole file in one encoding"
	if !bytes.HasSuffix(raw, []byte("\n")) {
		return nil
	}
	switch separator := t.csv.separator; {
	case t.set.order != nil && bytes.IndexByte(raw, 0) < 0 && bytes.IndexByte(raw, separator) >= 0 && len(t.csv.names) > 1:
		return errors.New("the file is UTF-16, but this line is not; " + advice)
	case t.set.order == nil && bytes.HasSuffix(raw, []byte("\x00\n")) && bytes.Count(raw, []byte{0}) > 1 && !bytes.Contains(raw, []byte{0, 0}) &&
		(len(t.csv.names) == 1 || bytes.Contains(raw, []byte{0, separator, 0})):
		return errors.New("this line is UTF-16, but the file is not; " + advice)
	}
	return nil
}

// charsetOf returns the charset of a record.
func (t *Table) charsetOf(raw []byte) *charset {
	switch {
	case t.set.order != nil || t.fallback.page == nil || asciiLen(raw) == len(raw):
		return &t.set
	case t.census.invalid.lines == 0 && utf8.Valid(raw) || t.isUTF8(raw):
		return &t.unicode
	}
	return &t.fallback
}

// isUTF8 judges text past ASCII, in a file that is not all UTF-8. Text in a code page can be
// valid UTF-8 by chance, but then it reads as two-byte characters of some other alphabet.
func (t *Table) isUTF8(raw []byte) bool {
	var good, bad, foreign int
	for i := asciiLen(raw); i < len(raw); i += asciiLen(raw[i:]) {
		r, size := utf8.DecodeRune(raw[i:])
		i += size
		if size == 1 {
			bad++
			continue
		}
		good++
		if size == 2 && !t.fallback.hasByte(r) {
			foreign++
		}
	}
	return foreign == 0 && good >= bad || t.spec.Encoding == "" && good > bad
}

// encode spells a record in a charset, and makes sure that it would be read in that one.
func (t *Table) encode(set *charset, text []byte) ([]byte, error) {
	raw, err := set.encode(text)
	if err == nil && set.page != nil && t.isUTF8(raw) && asciiLen(raw) < len(raw) {
		err = errors.New("in " + set.name + ", the record would be taken for UTF-8; save the file as UTF-8 first")
	}
	return raw, err
}

// admits reports whether a record from an earlier version of the file is in a charset that the file still has.
// If the file is all ASCII by now, the record settles which it is in.
func (t *Table) admits(raw []byte) bool {
	if t.set.order != nil || t.fallback.page == nil || asciiLen(raw) == len(raw) {
		return true
	}
	if t.unsure && bytes.IndexByte(raw, 0) < 0 {
		t.set, t.unsure = *t.charsetOf(raw), false
	}
	if t.charsetOf(raw).page == nil {
		return t.set.page == nil || t.census.unicode.lines > 0
	}
	return t.set.page != nil || t.census.page.lines > 0
}

// count is how many lines are of some sort, and where the first is.
type count struct{ lines, first int64 }

func (c *count) add(offset int64) {
	if c.lines == 0 {
		c.first = offset
	}
	c.lines++
}

// census counts the lines that go past ASCII.
type census struct {
	unicode, page count // by how they are read
	invalid       count // as UTF-8
}

func (t *Table) takeCensus() error {
	c, buf := &t.census, make([]byte, min(t.Size(), sampleSize))
	for offset := t.Start; offset < t.Size(); {
		n, err := t.file.ReadAt(buf, offset)
		if n == 0 || err != nil && offset+int64(n) < t.Size() {
			return errors.Join(err, io.ErrUnexpectedEOF)
		}
		part := buf[:n]
		if offset+int64(n) < t.Size() {
			part = wholeLines(part)
		}
		for i := asciiLen(part); i < len(part); i += asciiLen(part[i:]) {
			line := part[i:] // what comes before is ASCII
			if end := bytes.IndexAny(line, "\r\n"); end >= 0 {
				line = line[:end]
			}
			at := offset + int64(i)
			if !utf8.Valid(line) {
				c.invalid.add(at)
			}
			if t.fallback.page == nil || t.isUTF8(line) {
				c.unicode.add(at)
			} else {
				c.page.add(at)
			}
			i += len(line)
		}
		offset += int64(len(part))
	}
	if c.invalid.lines == 0 {
		c.unicode.lines, c.page = c.unicode.lines+c.page.lines, count{}
	}
	return nil
}

// wholeLines cuts a part of a file after its last line end or, if it has none, before its last character.
func wholeLines(part []byte) []byte {
	if end := bytes.LastIndexAny(part, "\r\n"); end >= 0 {
		return part[:end+1]
	}
	for back := 1; back <= utf8.UTFMax && back < len(part); back++ {
		if utf8.RuneStart(part[len(part)-back]) {
			return part[:len(part)-back]
		}
	}
	return part
}
