package capture

import (
	"bytes"
	"encoding/binary"
	"io"
	"iter"
	"math/bits"

	"afterlook/formats/record"
	"afterlook/internal/base/overlay"
)

// paging is how a kind of file is cut into page records.
type paging struct {
	size   int
	margin int  // unchanged bytes to repeat at each end of a run
	shifts bool // a change may move the bytes after it
}

// pager compares two versions of a file, page by page.
type pager struct {
	paging
	before, after io.ReaderAt
	pages         iter.Seq[int64] // those that may differ, counted from 0
	old, new      []byte
	rec           record.Record
}

// each visits a page record for every page that differs, with what the change adds to the area's checksum.
func (p *pager) each(visit func(rec *record.Record, delta record.Sum) error) error {
	if len(p.old) != p.size {
		p.old, p.new = make([]byte, p.size), make([]byte, p.size)
	}
	for page := range p.pages {
		off := page * int64(p.size)
		if err := overlay.ReadPadded(p.before, p.old, off); err != nil {
			return err
		}
		if err := overlay.ReadPadded(p.after, p.new, off); err != nil {
			return err
		}
		p.rec.Type, p.rec.Page, p.rec.PageSize = record.TypePage, page+1, p.size
		delta := p.compare(off)
		if len(p.rec.Runs) > 0 {
			if err := visit(&p.rec, delta); err != nil {
				return err
			}
		}
	}
	return nil
}

// joinGap is the longest stretch of equal bytes that costs less inside a run than a second run does.
const joinGap = 4

// compare finds the runs in which the two pages differ.
func (p *pager) compare(off int64) (delta record.Sum) {
	p.rec.Runs = p.rec.Runs[:0]
	start, end := -1, -1
	for unit := 0; unit < p.size; unit += record.SumUnit {
		old, now := p.old[unit:unit+record.SumUnit], p.new[unit:unit+record.SumUnit]
		if bytes.Equal(old, now) {
			continue
		}
		delta += record.SumOf(off+int64(unit), now) - record.SumOf(off+int64(unit), old)
		for at := 0; at < record.SumUnit; at += 8 {
			diff := binary.LittleEndian.Uint64(old[at:]) ^ binary.LittleEndian.Uint64(now[at:])
			if diff == 0 {
				continue
			}
			if first := unit + at + bits.TrailingZeros64(diff)/8; start < 0 || first-end > joinGap {
				p.addRun(start, end, (end+first)/2)
				start = first
			}
			end = unit + at + 8 - bits.LeadingZeros64(diff)/8
		}
	}
	p.addRun(start, end, p.size)
	return delta
}

// addRun widens a run by the margin, though not past limit, nor if one side is zeros and can be left out.
func (p *pager) addRun(start, end, limit int) {
	if start < 0 {
		return
	}
	run := record.Run{Offset: int64(start), Old: p.old[start:end], New: p.new[start:end]}
	if overlay.IsZero(run.Old) {
		run.Old = nil
	} else if overlay.IsZero(run.New) {
		run.New = nil
	} else if p.margin > 0 {
		start, end = max(start-p.margin, 0), min(end+p.margin, limit)
		if n := len(p.rec.Runs); n > 0 {
			start = max(start, int(p.rec.Runs[n-1].Offset)+p.rec.Runs[n-1].Len())
		}
		run = record.Run{Offset: int64(start), Old: p.old[start:end], New: p.new[start:end]}
	}
	p.rec.Runs = append(p.rec.Runs, run)
}
