package prune

import (
	"bufio"
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

// People prune to erase, so the segment that holds the oldest kept point is cut
// there. Blocks are copied as they are, and the hash chain stays whole.

// chooseStart finds the first block that the points from the serial since on need. It may be the block after the head.
// Cutoff, unless it is zero, is a time that must stay a point.
func (p *plan) chooseStart(cutoff time.Time) (err error) {
	if p.start, err = archive.SegmentStart(p.Trail, p.block); err != nil {
		return err
	}
	// Next is the block after the one that commits the serial since; opening is the last before it that starts between transactions.
	next := trail.Header{Position: trail.Position{Block: p.Control.Head.Block + 1}, PrevSerial: p.Control.Head.Serial}
	var opening uint64
	var why string
	err = p.Trail.At(p.start).Each(func(c *trail.Cursor, h *trail.Header) (err error) {
		if h.PrevSerial >= p.since {
			next = *h
			return trail.Stop
		}
		if h.Flags&trail.StartsInside == 0 {
			opening = h.Block
		}
		why, err = pointIn(c, h, p.since)
		return err
	})
	if !cutoff.IsZero() && (next.Time.IsZero() || next.Time.After(cutoff)) {
		why = "nothing later tells the state at the oldest time that is kept"
	}
	switch {
	case err != nil || opening == 0:
		return unlessDamage(err)
	case next.PrevSerial > p.since || next.Flags&trail.StartsInside != 0:
		p.start = opening // that block also holds changes that stay
	case why != "":
		p.start, p.held = opening, append(p.held, fmt.Sprintf("keeping the changes of serial %d: %s", p.since, why))
	default:
		p.start = next.Block
	}
	return nil
}

// pointIn says, if it is so, that a block holds a mark or the start of a run at a serial or after it.
func pointIn(c *trail.Cursor, h *trail.Header, serial uint64) (words string, err error) {
	if h.Flags&trail.HasEvents == 0 || h.Serial < serial {
		return "", nil
	}
	records, err := c.Records()
	if err != nil {
		return "", err
	}
	err = record.Each(records, func(raw record.Raw) error {
		switch {
		case raw.Serial() < serial:
		case raw.Type() == record.TypeMark:
			words = "the mark " + say.Word(string(raw.Text("name"))) + " is stored with them"
		case raw.Type() == record.TypeRun && record.Op(raw.Text("op")) == record.Start:
			words = "the start of a later run is stored with them"
		}
		return nil
	})
	return words, err
}

// measureCopy finds how many bytes of the segment that is cut will stay.
func (p *plan) measureCopy() {
	_ = p.Trail.At(p.start).Each(func(c *trail.Cursor, _ *trail.Header) error { // the size only adorns a message
		name, offset := c.Where()
		for _, s := range p.segments() {
			if s.Name == name {
				p.copied = s.Size - offset
			}
		}
		return trail.Stop
	})
}

// cutsLastSegment reports whether a new segment must be started first: it brings a copy of the control
// file for the one that is cut away, and the writer must not append to a file that is replaced.
func (p *plan) cutsLastSegment() (bool, error) {
	last, err := archive.SegmentStart(p.Trail, p.Control.Head.Block)
	return p.start > last, err
}

// cutStore removes all of a store's trail before a block, which the control file already has as its first.
func cutStore(db *store.DB, start uint64) error {
	segments, err := trail.ListDir(db.TrailDir())
	if err != nil {
		return err
	}
	kept := slices.IndexFunc(segments, func(s trail.Segment) bool { return s.First >= start })
	if kept <= 0 {
		return nil
	}
	if segments[kept].First > start {
		if err := copyEnd(segments[kept-1], start); err != nil {
			return err
		}
	}
	for _, segment := range segments[:kept] {
		if err := remove(segment.Name); err != nil {
			return err
		}
	}
	return nil
}

// copyEnd makes a new segment of a segment's blocks from start on.
func copyEnd(segment trail.Segment, start uint64) error {
	staged, err := disk.Stage(filepath.Join(filepath.Dir(segment.Name), trail.SegmentName(start, 0)))
	if err != nil {
		return err
	}
	defer staged.Discard()
	out := bufio.NewWriterSize(staged, 256<<10)
	old := trail.Trail{Segments: []trail.Segment{segment}}
	err = old.At(start).Each(func(c *trail.Cursor, _ *trail.Header) error {
		block, err := c.Bytes()
		if err == nil {
			_, err = out.Write(block)
		}
		return err
	})
	if err = cmp.Or(err, out.Flush()); err != nil {
		return err
	}
	return staged.Commit()
}
