package record

import "math"

// Page is what a page record does to its file.
type Page struct {
	Number int64 // counted from 1; 0 in a splice
	Size   int
	Runs   []Run
}

// SplitPage cuts a page record off b and decodes it, adding its runs to the end of runs.
// It is [Split] and [Raw.Decode] in one pass, for the sake of a rebuild, which reads little else.
// It reports false for anything but a sound page record in the [Encoder]'s own spelling; use those two then.
func SplitPage(b []byte, runs []Run) (page Page, allRuns []Run, rest []byte, ok bool) {
	const opening = "\x86\xa4type\xa4page\xa6serial"
	const arrayOfThree = 0x93
	c := cursor{b: b}
	if !c.literal(opening) {
		return page, runs, b, false
	}
	c.uint()
	ok = c.literal("\xa4area")
	c.text()
	ok = ok && c.literal("\xa4page")
	page.Number = int64(c.uint())
	ok = ok && c.literal("\xa4size")
	page.Size = int(c.uint())
	ok = ok && c.literal("\xa4runs")
	allRuns = runs
	for n := c.limited(c.array()); n > 0 && ok; n-- {
		if ok = len(c.b) > 0 && c.b[0] == arrayOfThree; ok {
			c.b = c.b[1:]
		}
		allRuns = append(allRuns, Run{c.offset(), c.shortBinary(), c.shortBinary()})
	}
	page.Runs = allRuns[len(runs):]
	if !ok || c.err != nil || page.Number == 0 || !page.sound() {
		return Page{}, runs, b, false
	}
	return page, allRuns, c.b, true
}

// literal consumes these very bytes, if they come next.
func (c *cursor) literal(encoded string) bool {
	found := len(c.b) >= len(encoded) && string(c.b[:len(encoded)]) == encoded
	if found {
		c.b = c.b[len(encoded):]
	}
	return found
}

// offset is uint, quicker for the numbers that an offset in a page can be.
func (c *cursor) offset() (n int64) {
	const uint16Code = 0xcd
	if b := c.b; len(b) >= 3 && b[0] == uint16Code {
		c.b = b[3:]
		return int64(b[1])<<8 | int64(b[2])
	}
	return int64(c.uint())
}

// shortBinary is binary, quicker for one of under 256 bytes.
func (c *cursor) shortBinary() []byte {
	const bin8Code = 0xc4
	if b := c.b; len(b) >= 2 && b[0] == bin8Code && len(b) >= 2+int(b[1]) {
		end := 2 + int(b[1])
		c.b = b[end:]
		return b[2:end:end]
	}
	return c.binary()
}

// sound is [Record.validate] without the cost of a Record.
func (p *Page) sound() bool {
	for i := range p.Runs {
		run := &p.Runs[i]
		if len(run.Old) != len(run.New) && len(run.Old) > 0 && len(run.New) > 0 || run.Offset > int64(p.Size-run.Len()) {
			return false
		}
	}
	return p.Size > 0 && p.Size <= maxPageSize && p.Size%SumUnit == 0 && p.Number <= math.MaxInt64/maxPageSize
}
