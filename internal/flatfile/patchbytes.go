package flatfile

import (
	"bytes"
	"fmt"
	"math"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
)

// hunk is a run in the direction of travel: from, at an offset in the file as it should be now, becomes to.
type hunk struct {
	offset   int64
	from, to []byte
	// lead and trail are the unchanged bytes at its ends.
	lead, trail int
}

func (h *hunk) core() span {
	return span{h.offset + int64(h.lead), h.offset + int64(len(h.from)-h.trail)}
}

// eachHunk visits the transaction's changes in ascending order.
func (p *Patcher) eachHunk(visit func(*hunk) error) error {
	var growth, end, n int64
	return p.tx.pages.Each(func(_ uint64, rec *record.Record) error {
		for _, run := range rec.Runs {
			h := hunk{offset: run.Offset, from: run.Old, to: run.New}
			if !p.tx.splice {
				h.offset += rec.PageOffset()
				h.from, h.to = padded(h.from, run.Len()), padded(h.to, run.Len())
			}
			if p.options.Undo { // offsets are those of the older file
				h.offset, h.from, h.to = h.offset+growth, h.to, h.from
				growth += int64(len(h.from) - len(h.to))
			}
			limit := p.tx.from.Size
			if !p.tx.splice {
				limit = max(limit, p.tx.to.Size) + int64(rec.PageSize)
			}
			if (rec.Page == 0) != p.tx.splice || h.offset < end || h.offset > limit-int64(len(h.from)) || limit > math.MaxInt64/2 {
				return fault.Damagedf("%s: serial %d holds a page record that does not belong in it", p.spec.Name, p.tx.serial)
			}
			end = h.offset + int64(len(h.from))
			if p.tx.clipped {
				h.from, h.to = clip(h.from, p.tx.from.Size-h.offset), clip(h.to, p.tx.to.Size-h.offset)
				h.offset = min(h.offset, p.tx.from.Size)
			}
			h.findMargins()
			if n >= p.tx.shift.first {
				h.offset += p.tx.shift.by
			}
			if err := visit(&h); err != nil {
				return err
			}
			n++
		}
		return nil
	})
}

func clip(b []byte, n int64) []byte { return b[:max(0, min(n, int64(len(b))))] }

// clipPages reads page records as splices, cut at the ends of the two files,
// unless they leave out zeros that came or went there. Then an append can be
// undone after another.
func (p *Patcher) clipPages() error {
	if p.tx.splice {
		return nil
	}
	size := p.tx.from.Size
	p.tx.clipped = true
	err := p.eachHunk(func(h *hunk) error { size += int64(len(h.to) - len(h.from)); return nil })
	p.tx.clipped = size == p.tx.to.Size
	return err
}

func padded(b []byte, n int) []byte {
	if len(b) == 0 {
		return make([]byte, n)
	}
	return b
}

// findMargins tells an insert or delete as whole lines where it can be, so that it does not claim part of a neighbour.
func (h *hunk) findMargins() {
	shorter := min(len(h.from), len(h.to))
	h.lead, h.trail = prefixLen(h.from, h.to), suffixLen(h.from, h.to)
	if least := shorter - h.trail; least < h.lead {
		if line := bytes.LastIndexByte(h.from[:h.lead], '\n') + 1; line >= least {
			h.lead = line
		}
		h.trail = shorter - h.lead
	}
}

// applyExactly plays the page records on a file that is just as they expect.
func (p *Patcher) applyExactly() error {
	if err := p.makeHunks(); err != nil {
		return err
	}
	p.state, p.unproved = p.tx.to, true
	if p.tx.rows.End() == 0 && (p.spec.Kind == record.File || p.tx.gap != "") && *p.tx.from != *p.tx.to {
		p.result.Applied.Updates++
	}
	return p.eachRow(p.applied)
}

// applyBytes plays the page records, all or none, on a file that has had other changes.
func (p *Patcher) applyBytes() error {
	if *p.tx.from == *p.tx.to {
		return nil
	}
	if err := p.forgetState(); err != nil {
		return err
	}
	if err := p.flush(); err != nil {
		return err
	}
	if err := p.clipPages(); err != nil {
		return err
	}
	place := placement{file: p.file, drift: p.file.size() - p.tx.from.Size, paged: p.tx.paged()}
	if place.paged && place.drift != 0 {
		place.reason = fmt.Sprintf("the file has %d bytes, but the change needs it to have %d", p.file.size(), p.tx.from.Size)
	}
	if err := p.eachHunk(place.check); err != nil {
		return err
	}
	if place.reason != "" && !p.conflict(&Conflict{Serial: p.tx.serial, Op: record.Update, Reason: place.reason}) {
		return nil
	}
	p.result.Applied.Updates++
	if place.reason == "" {
		p.tx.shift = place.shift
	}
	return p.makeHunks()
}

func (p *Patcher) makeHunks() error {
	old, next, done := p.file, &rope{added: p.added}, int64(0)
	end := old.size()
	if p.tx.paged() {
		end = p.tx.to.Size
	}
	err := p.eachHunk(func(h *hunk) error {
		core, to := h.core(), h.to[h.lead:len(h.to)-h.trail]
		core.start = min(core.start, end)
		if p.tx.paged() {
			to = clip(to, end-core.start)
		}
		if err := next.keep(old, span{done, core.start}); err != nil {
			return err
		}
		done = min(core.end, end)
		return next.write(to)
	})
	if err != nil {
		return err
	}
	p.file = next
	return next.keep(old, span{done, end})
}
