package table

import (
	"bytes"
	"slices"
)

// openFixed tells records that follow each other by length from lines of text
// that an editor gave a mark, other line ends or empty lines. Both read as the
// same rows, so a file may go from one layout to the other.
func (t *Table) openFixed() error {
	f, err := newFixed(t.spec)
	if err != nil {
		return err
	}
	t.format, t.packed = f, true
	head, err := t.head()
	if err != nil || t.Size()%int64(f.length) == 0 && eachEndsLine(head, f.length) {
		return err
	}
	asText := Table{spec: t.spec, file: t.file, format: f, set: utf8Set}
	if set, markLen, _ := markedCharset(head); markLen > 0 {
		asText.set, asText.Start = set, int64(markLen)
	}
	if f.width = asText.lineWidth(head); f.width > 0 {
		*t = asText
	} else if asText.set.order == nil && t.Size()%int64(f.length) != 0 {
		t.Start = asText.Start // what looks like a mark is data if the records are whole with it
	}
	return nil
}

func eachEndsLine(head []byte, length int) bool {
	for end := length; end <= len(head); end += length {
		if head[end-1] != '\n' {
			return false
		}
	}
	return true
}

// lineWidth is the width of the file's lines, if that and a line end or none make a record's length. Otherwise it is 0.
func (t *Table) lineWidth(head []byte) int {
	t.learnLineEnds(head)
	if t.lineEnd == "" || t.lineEnd == "\r" {
		return 0
	}
	widths, lines := map[int]int{}, 0
	for rest := head[t.Start:]; lines < sampleRows; {
		n, _ := t.cut(rest, int64(len(head)) == t.Size()) // only quotes make it fail
		if n == 0 {
			break
		}
		text, err := t.text(rest[:n])
		rest = rest[n:]
		if isFiller(text) && err == nil {
			continue
		}
		if err != nil || slices.ContainsFunc(text, func(c byte) bool { return c < ' ' && c != '\t' }) {
			return 0
		}
		widths[len(text)]++
		lines++
	}
	// If the file cannot be read by length anyway, reading it by lines can at least name the odd one.
	lenient := t.Size()%int64(t.spec.Length) != 0
	for width := t.spec.Length; width > 0 && width >= t.spec.Length-len("\r\n"); width-- {
		if n := widths[width]; n > 0 && n == lines || lenient && 2*n > lines {
			return width
		}
	}
	return 0
}

// isFiller reports whether text is only what editors leave between and after records.
func isFiller(text []byte) bool { return len(bytes.Trim(text, " \t\r\n\x1a")) == 0 }

// isTrailer is isFiller without the spaces, which could be the start of a record.
func isTrailer(text []byte) bool { return len(bytes.Trim(text, "\r\n\x1a")) == 0 }
