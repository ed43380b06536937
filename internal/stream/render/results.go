package render

import (
	"bufio"
	"io"
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

// Results writes the rows of queries: as aligned text, as CSV, or as one JSON object a line.
type Results struct {
	format Format
	out    *bufio.Writer
	names  []string
	tables int

	// Text waits for some rows, to learn how wide its columns are.
	held   [][]string
	room   int
	widths []int
}

// Results starts results on out.
func (o Options) Results(out io.Writer) *Results {
	return &Results{format: o.Format, out: bufio.NewWriterSize(out, bufferSize)}
}

// Start begins a query's result.
func (r *Results) Start(columns []string) {
	r.release()
	r.tables++
	if r.tables > 1 && r.format != JSON {
		_ = r.out.WriteByte('\n') // the writer remembers a failure
	}
	r.names = make([]string, len(columns))
	for i, name := range columns {
		switch r.format {
		case JSON: // a reader would keep only one of two fields with the same name
			r.names[i] = string(record.TextValue(name).AppendJSON(nil))
			for n := 1; slices.Contains(r.names[:i], r.names[i]); n++ {
				r.names[i] = string(record.TextValue(name + ":" + strconv.Itoa(n)).AppendJSON(nil))
			}
		case CSV:
			r.names[i] = cell(name)
		default:
			r.names[i] = say.Escape(name)
		}
	}
	if r.format == CSV {
		_, _ = r.out.WriteString(strings.Join(r.names, ",") + "\n")
	} else if r.format != JSON {
		const textLookahead = 256 << 10
		r.held, r.room, r.widths = [][]string{r.names}, textLookahead, make([]int, len(columns))
	}
}

// Row adds a row of the result.
func (r *Results) Row(values []record.Value) error {
	line := r.out.AvailableBuffer()
	switch r.format {
	case JSON:
		for i, v := range values {
			line = v.AppendJSON(append(append(append(line, "{,"[min(i, 1)]), r.names[i]...), ':'))
		}
		line = append(line, "}\n"...)
	case CSV:
		for _, v := range values {
			line = append(append(line, valueCell(v)...), ',')
		}
		line[len(line)-1] = '\n'
	default:
		r.text(values)
		line = nil
	}
	_, err := r.out.Write(line)
	return err
}

func (r *Results) text(values []record.Value) {
	cells := make([]string, len(values))
	for i, v := range values {
		if v.Class == record.Text {
			cells[i] = say.Escape(string(v.Bytes))
		} else {
			cells[i] = spelling{full: true}.value(v, 0)
		}
		r.room -= len(cells[i]) + 1
	}
	r.held = append(r.held, cells)
	if r.room <= 0 {
		r.release()
	}
}

func (r *Results) release() {
	for _, cells := range r.held {
		for i, text := range cells {
			r.widths[i] = Widen(r.widths[i], text)
		}
	}
	for _, cells := range r.held {
		last := len(cells) - 1
		for i, text := range cells[:last] {
			_, _ = r.out.WriteString(Pad(text, r.widths[i]) + "  ") // the writer remembers a failure
		}
		_, _ = r.out.WriteString(cells[last] + "\n")
	}
	r.held = r.held[:0]
}

// Flush writes all that is held.
func (r *Results) Flush() error {
	r.release()
	return r.out.Flush()
}
