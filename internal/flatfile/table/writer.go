package table

import "io"

// Writer writes a new version of a table's file, line by line. It holds each
// line's end back, because only the last line may do without one.
type Writer struct {
	table  *Table
	out    io.Writer
	inLine bool
	end    []byte
	err    error
}

// NewWriter starts with the file's own mark, title and header.
func (t *Table) NewWriter(out io.Writer) *Writer {
	w := &Writer{table: t, out: out}
	var head []byte
	head, w.err = t.ReadAt(nil, 0, int(t.Start))
	if t.hasHeader() {
		w.Line(head)
	} else {
		w.write(head)
	}
	return w
}

func (w *Writer) write(b []byte) {
	if w.err == nil && len(b) > 0 {
		_, w.err = w.out.Write(b)
	}
}

// Line writes a record or a blank line.
func (w *Writer) Line(raw []byte) {
	t := w.table
	if w.inLine && !t.packed {
		if t.set.unit(w.end, len(w.end)-t.set.width()) == '\n' {
			w.write(w.end)
		} else {
			w.write(t.LineEnd())
		}
	}
	body, end := t.SplitEnd(raw)
	w.write(body)
	w.inLine, w.end = true, append(w.end[:0], end...)
}

// Close gives the last line its end, if it came with one and end is set.
func (w *Writer) Close(end bool) error {
	if end {
		w.write(w.end)
	}
	return w.err
}

// Unended reports whether the file's last line lacks a line end.
func (t *Table) Unended() (bool, error) {
	if t.Size() == t.Start && !t.hasHeader() {
		return false, nil
	}
	n := min(t.Size(), int64(t.set.width()))
	last, err := t.ReadAt(nil, t.Size()-n, int(n))
	_, end := t.SplitEnd(last)
	return len(end) == 0, err
}
