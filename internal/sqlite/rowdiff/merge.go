package rowdiff

import (
	"bytes"

	"afterlook/formats/sqlitefile"
)

// cursor steps through the cells of a list of pages. At the end its place is absent.
type cursor struct {
	place
	side    *side
	pages   []uint32
	byRowid bool
}

// advance moves to the next cell, or to the first.
func (c *cursor) advance() error {
	if c.index++; c.page != nil && c.index < len(c.page.Cells) {
		return nil
	}
	return c.turnPage()
}

func (c *cursor) turnPage() error {
	started, last := c.page != nil, int64(0)
	if started {
		last = c.page.Cells[len(c.page.Cells)-1].Rowid
	}
	for c.place = (place{}); len(c.pages) > 0; {
		p, err := c.side.read(c.pages[0])
		switch c.pages = c.pages[1:]; {
		case err != nil:
			return err
		case p.Kind.Table() != c.byRowid:
			return c.side.damagef(p.Number, "its type, %s, is not that of its table", p.Kind)
		case len(p.Cells) == 0:
			continue
		case c.byRowid && started && p.Cells[0].Rowid <= last:
			return c.side.damagef(p.Number, "its rowids belong elsewhere in the table")
		}
		c.page = p
		break
	}
	return nil
}

func (d *Differ) cursors(s *scope, byRowid bool) (before, after cursor, err error) {
	before = cursor{side: &d.before, pages: s.before, byRowid: byRowid}
	after = cursor{side: &d.after, pages: s.after, byRowid: byRowid}
	if err = s.trouble; err == nil {
		err = advanceBoth(&before, &after)
	}
	return before, after, err
}

func advanceBoth(a, b *cursor) error {
	if err := a.advance(); err != nil {
		return err
	}
	return b.advance()
}

// mergeByRowid gives found each rowid whose cells differ. If the images
// are not alike, equal bytes need not mean equal values, and it gives every rowid.
func (d *Differ) mergeByRowid(s *scope, alike bool, found func(before, after place) error) error {
	b, a, err := d.cursors(s, true)
	for err == nil && (!b.absent() || !a.absent()) {
		switch {
		case a.absent() || !b.absent() && b.cell().Rowid < a.cell().Rowid:
			if err = found(b.place, place{}); err == nil {
				err = b.advance()
			}
		case b.absent() || a.cell().Rowid < b.cell().Rowid:
			if err = found(place{}, a.place); err == nil {
				err = a.advance()
			}
		default:
			same := false
			if alike {
				same, err = d.samePayload(b.cell(), a.cell())
			}
			if err == nil && !same {
				err = found(b.place, a.place)
			}
			if err == nil {
				err = advanceBoth(&b, &a)
			}
		}
	}
	return err
}

// plainlySame reports whether two cells can be seen to be equal without reading any overflow.
func (d *Differ) plainlySame(b, a *sqlitefile.Cell) bool {
	return b.Size == a.Size && b.Overflow == a.Overflow && bytes.Equal(b.Local, a.Local) &&
		(a.Overflow == 0 || d.pages.has(a.Overflow, kept))
}

// samePayload compares two cells a page at a time, so that a row too large to log can still be seen not to have changed.
func (d *Differ) samePayload(b, a *sqlitefile.Cell) (bool, error) {
	if same := d.plainlySame(b, a); same || b.Size != a.Size || b.Overflow == 0 && a.Overflow == 0 {
		return same, nil
	}
	oldPart, newPart, oldRest, newRest := b.Local, a.Local, d.before.Chain(b), d.after.Chain(a)
	for {
		n := min(len(oldPart), len(newPart))
		if !bytes.Equal(oldPart[:n], newPart[:n]) {
			return false, nil
		}
		var err error
		if oldPart, err = d.before.refill(oldPart[n:], &oldRest); err != nil {
			return false, err
		}
		if newPart, err = d.after.refill(newPart[n:], &newRest); err != nil || len(newPart) == 0 {
			return err == nil, err
		}
	}
}

func (s *side) refill(part []byte, rest *sqlitefile.Chain) ([]byte, error) {
	if len(part) > 0 || rest.Left == 0 {
		return part, nil
	}
	part, err := rest.Next(s.pageBuffer())
	return part, s.classify(err)
}

// mergeUnordered gives found the cells of a WITHOUT ROWID table that it cannot cancel
// against an equal one on the other side. The table's order may rest on a collation
// that only the application has, so it only tries to keep the two sides in step.
func (d *Differ) mergeUnordered(s *scope, alike bool, found func(before, after place) error) error {
	b, a, err := d.cursors(s, false)
	for err == nil && (!b.absent() || !a.absent()) {
		stepOld, stepNew, same := !b.absent(), !a.absent(), false
		if alike && stepOld && stepNew {
			stepOld, stepNew, same = d.nextStep(b.place, a.place)
		}
		if same {
			err = advanceBoth(&b, &a)
			continue
		}
		if stepOld {
			if err = found(b.place, place{}); err == nil {
				err = b.advance()
			}
		}
		if stepNew && err == nil {
			if err = found(place{}, a.place); err == nil {
				err = a.advance()
			}
		}
	}
	return err
}

// nextStep looks a few cells ahead to see which side has fallen behind.
func (d *Differ) nextStep(b, a place) (stepOld, stepNew, same bool) {
	const lookAhead = 8
	olds, news := b.page.Cells[b.index:], a.page.Cells[a.index:]
	if d.plainlySame(&olds[0], &news[0]) {
		return true, true, true
	}
	for i := 1; i <= lookAhead; i++ {
		if i < len(olds) && d.plainlySame(&olds[i], &news[0]) {
			return true, false, false
		} else if i < len(news) && d.plainlySame(&olds[0], &news[i]) {
			return false, true, false
		}
	}
	return true, true, false
}
