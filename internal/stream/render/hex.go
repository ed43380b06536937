package render

import (
	"fmt"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

const (
	hexWidth = 16 // bytes on a line
	hexLines = 4  // lines for each side of a run, unless all are asked for
)

// page writes a page record as a hex diff.
func (t *text) page(rec *record.Record) {
	if rec.Page == 0 {
		fmt.Fprintf(t.out, "  splice  %s\n", say.Escape(rec.Area))
	} else {
		fmt.Fprintf(t.out, "  page %d  %s\n", rec.Page, say.Escape(rec.Area))
	}
	for _, run := range rec.Runs {
		if rec.Page != 0 && len(run.Old) == 0 {
			run.Old = make([]byte, run.Len())
		} else if rec.Page != 0 && len(run.New) == 0 {
			run.New = make([]byte, run.Len())
		}
		t.hex(red, '-', run.Offset, run.Old)
		t.hex(green, '+', run.Offset, run.New)
	}
}

func (t *text) hex(style style, sign byte, offset int64, data []byte) {
	for n := 0; len(data) > 0; n++ {
		if n == hexLines && !t.Full {
			fmt.Fprintf(t.out, "    %c … %s more\n", sign, say.Count(len(data), "byte"))
			return
		}
		part := data[:min(hexWidth, len(data))]
		letters := make([]byte, len(part))
		for i, c := range part {
			letters[i] = c
			if c < ' ' || c > '~' {
				letters[i] = '.'
			}
		}
		digits := fmt.Sprintf("% x", part)
		fmt.Fprintln(t.out, "    "+t.in(style, fmt.Sprintf("%c %06x  %-*s  |%s|", sign, offset, 3*hexWidth-1, digits, letters)))
		data, offset = data[len(part):], offset+hexWidth
	}
}
