package flatfile

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/change"
	"afterlook/internal/base/tally"
	"afterlook/internal/flatfile/table"
)

// rowChange is one row change, and what it has found so far.
type rowChange struct {
	*record.Record
	*batch
	keepLater   []string
	area        string
	key, newKey record.Row
	target      *node // the record that has the key, if any
	raw         []byte
	row         record.Row
	conflict    *Conflict // the one to report
}

// plan is how a change will be made. With no bytes, it deletes the target.
type plan struct {
	raw      []byte
	verbatim bool
	id       table.ID
}

func (p *Patcher) makeChange(rec *record.Record) error {
	if onlyRereads(rec) {
		return nil
	}
	c := rowChange{Record: rec, batch: &p.batch, keepLater: p.options.KeepLater, area: p.spec.Name}
	if err := c.locate(); err != nil {
		return err
	}
	c.check()
	if err := c.checkReuse(p.options.Reused); err != nil {
		return err
	}
	if c.Op == record.Update && c.target == nil {
		c.conflict.Erased = true
	}
	var next plan
	if c.Op != record.Delete && (c.conflict == nil || !c.conflict.Firm && !c.conflict.Erased && p.options.OnConflict == tally.Force) {
		var err error
		if next, err = c.plan(); err != nil {
			c.firmConflictf("%v", err)
		}
	}
	if c.conflict != nil && !p.conflict(c.conflict) {
		return nil
	}
	if err := c.make(next); err != nil {
		return err
	}
	return p.applied(rec)
}

// onlyRereads reports whether an update has the same bytes under the same headings. Earlier
// versions logged such updates when one new row changed their guess at a file's encoding.
func onlyRereads(rec *record.Record) bool {
	return rec.Op == record.Update && rec.Place != nil && len(rec.Place.After) > 0 && slices.Equal(rec.Place.Before, rec.Place.After) &&
		slices.Equal(table.Headings(rec.Before), table.Headings(rec.After)) && !rec.Before.Equal(rec.After)
}

// conflictf notes a conflict that Force can override.
func (c *rowChange) conflictf(format string, args ...any) {
	if c.conflict == nil {
		c.conflict = &Conflict{Serial: c.Serial, Op: c.Op, Key: c.key, Reason: fmt.Sprintf(format, args...)}
	}
}

// firmConflictf notes one that it cannot.
func (c *rowChange) firmConflictf(format string, args ...any) {
	if c.conflict == nil || !c.conflict.Firm {
		c.conflict = nil
		c.conflictf(format, args...)
		c.conflict.Firm = true
	}
}

func (c *rowChange) locate() (err error) {
	t := c.table
	if c.key, c.newKey, err = c.keys(c.Record); err != nil {
		return err
	}
	if c.key == nil {
		c.key = t.NumberKey(c.count)
		c.newKey = c.key
	}
	if c.Op == record.Insert && t.Keyless() {
		return nil // rows may be alike
	}
	near, several := int64(0), false
	if c.Place != nil {
		near = c.Place.Index
	}
	if c.target, several = c.lookUp(c.id(c.key), near); c.target == nil {
		return nil
	}
	if several && !t.Keyless() {
		c.firmConflictf("several records have this key")
	}
	if c.raw, err = c.read(c.target); err == nil {
		c.row, err = t.Row(nil, c.raw, c.target.index)
		c.row = c.row.Clone()
	}
	return err
}

func (c *rowChange) check() {
	t := c.table
	offset, above := c.above[c.id(c.key)]
	switch {
	case above && c.target == nil:
		c.firmConflictf("%s has it, above the header; move the header back to the top", t.Where(offset))
	case len(c.Omitted) > 0:
		c.firmConflictf("the values of %s were left out of the trail", strings.Join(c.Omitted, ", "))
	case c.Op == record.Insert && c.target != nil:
		c.conflictf("a record with this key exists already")
	case c.Op == record.Insert && t.Numbered() && c.id(c.key) != c.id(t.NumberKey(c.count)):
		c.firmConflictf("the file has %d records, so this one would not get its number", c.count)
	case c.Op == record.Insert:
		if given, err := t.KeyOf(c.Key, c.After); err == nil && !t.Keyless() && t.ID(given) != c.id(c.key) {
			c.firmConflictf(`the row's "key" says %s`, keyText(given))
		}
	case c.target == nil && c.Op == record.Update && c.Place == nil:
		c.firmConflictf("%s", c.missing())
	case c.target == nil:
		c.conflictf("%s", c.missing())
	case c.Op == record.Update:
		c.checkUpdate()
	case t.Numbered() && c.target.index != c.count-1:
		c.firmConflictf("the file has %d records, and deleting this one would renumber those after it", c.count)
	default:
		for _, column := range slices.Concat(c.Before, c.row) {
			c.expect(column.Name)
		}
	}
	for _, column := range c.Key { // a hand-written key may name more than the area's does
		if found := t.Get(c.row, column.Name, 0); c.target != nil && !t.Matches(&column.Value, found) {
			c.conflictf(`%s is %s, but the row's "key" says %s`, column.Name, valueText(found), valueText(&column.Value))
		}
	}
}

func (c *rowChange) checkUpdate() {
	cells := c.changed()
	for _, cell := range cells {
		c.expect(cell.Name)
	}
	if c.conflict != nil && len(cells) > 1 {
		c.conflict.Stamps = c.stamps(cells)
	}
	if c.conflict != nil && !slices.ContainsFunc(cells, func(cell table.Cell) bool { return c.table.Has(cell.Name) }) {
		c.conflict.Firm = true // there is nothing to force
	}
}

func (c *rowChange) checkReuse(reused func(*record.Record, bool) (string, error)) error {
	if reused == nil || c.conflict != nil || c.Op == record.Insert || !c.whole() {
		return nil
	}
	reason, err := reused(c.Record, c.table.SameRow(c.row, c.Before))
	if reason != "" {
		c.conflictf("%s", reason)
	}
	return err
}

func (c *rowChange) missing() string {
	if c.table.Keyless() {
		return "no record has exactly these values, and the area has no key to find one by"
	}
	return "no record has this key"
}

// whole reports whether the images are whole rows, so that a column that one lacks is absent and not just unmentioned.
func (c *rowChange) whole() bool { return c.Place != nil }

// expect checks one column against the before-image.
func (c *rowChange) expect(name string) {
	t := c.table
	expected, found := t.Get(c.Before, name, 0), t.Get(c.row, name, 0)
	switch {
	case c.conflict != nil, expected == nil && !c.whole(), t.Matches(expected, found):
	case c.keepsLater(name):
	case !t.Has(name) && c.whole() && c.Op == record.Delete: // the column was dropped since
	case !t.Has(name):
		c.conflictf("%v", t.NoColumn(name))
	default:
		c.conflictf("%s is %s, but the change expects %s", name, valueText(found), valueText(expected))
		c.conflict.Column = name
	}
}

// keepsLater reports whether a column has been changed since, and is to keep that value.
func (c *rowChange) keepsLater(name string) bool {
	return change.Names(c.keepLater, c.area, name) && c.movedOn(name)
}

func (c *rowChange) movedOn(name string) bool {
	t := c.table
	return !t.Matches(t.Get(c.Before, name, 0), t.Get(c.row, name, 0))
}

// stamps returns the columns of an update that have been changed since, if they all look like stamps.
func (c *rowChange) stamps(cells []table.Cell) (names []string) {
	for _, cell := range cells {
		if !c.movedOn(cell.Name) || c.keepsLater(cell.Name) {
			continue
		}
		expected, found := c.table.Get(c.Before, cell.Name, 0), c.table.Get(c.row, cell.Name, 0)
		if expected == nil || found == nil || !change.LooksLikeStamp(cell.Name, *found, *expected) {
			return nil
		}
		names = append(names, cell.Name)
	}
	return names
}

// changed lists the columns in which an update's images differ.
func (c *rowChange) changed() (cells []table.Cell) {
	t := c.table
	for i, column := range c.After {
		if old := t.Get(c.Before, column.Name, i); old == nil || !t.Same(old, &column.Value) {
			cells = append(cells, table.Cell{Name: column.Name, Value: &c.After[i].Value})
		}
	}
	for i, column := range c.Before {
		if t.Get(c.After, column.Name, i) == nil {
			cells = append(cells, table.Cell{Name: column.Name})
		}
	}
	return cells
}

// wholeRow is an insert's image, with any key columns that only its key gives.
func (b *batch) wholeRow(rec *record.Record) (row record.Row) {
	for _, column := range rec.Key {
		if b.table.Get(rec.After, column.Name, 0) == nil && !b.table.Keyless() {
			row = append(row, column)
		}
	}
	return append(row, rec.After...)
}

// plan spells the record that an insert or update leaves.
func (c *rowChange) plan() (next plan, err error) {
	t := c.table
	var model []byte
	if c.Place != nil {
		t.Spells(c.Place.Before, c.Before)
		if t.Spells(c.Place.After, c.After) { // either may show the encoding
			model = c.Place.After
		}
	}
	if c.Op == record.Update {
		next, err = c.planEdit(model)
	} else {
		next, err = c.planRecord(model)
	}
	if err != nil {
		return next, err
	}
	index := c.count
	if c.target != nil {
		index = c.target.index
	}
	key, err := t.Key(nil, next.raw, index)
	if err != nil {
		return next, err
	}
	switch next.id = t.ID(key); {
	case t.Keyless():
	case next.id != c.id(c.newKey):
		return next, fmt.Errorf("the record would get the key %s", keyText(key))
	case c.target != nil && next.id != c.target.id:
		if other, _ := c.lookUp(next.id, 0); other != nil {
			return next, errors.New("a record with the key " + keyText(c.newKey) + " exists already")
		}
	}
	return next, nil
}

func (c *rowChange) planRecord(model []byte) (next plan, err error) {
	if model != nil {
		return plan{raw: c.table.Refit(model), verbatim: true}, nil
	}
	var cells []table.Cell
	row := c.wholeRow(c.Record)
	for i, column := range row {
		if c.whole() && !c.table.Has(column.Name) && !c.table.Same(&column.Value, nil) {
			c.conflictf("the file no longer has the column %q, so its value %s would be lost", column.Name, valueText(&column.Value))
		} else {
			cells = append(cells, table.Cell{Name: column.Name, Value: &row[i].Value})
		}
	}
	next.raw, err = c.table.Edit(nil, cells, nil)
	return next, err
}

func (c *rowChange) planEdit(model []byte) (next plan, err error) {
	if model != nil && slices.Equal(c.raw, c.Place.Before) && c.table.SameRow(c.row, c.Before) {
		return plan{raw: c.table.Refit(model), verbatim: true}, nil
	}
	cells := slices.DeleteFunc(c.changed(), func(cell table.Cell) bool {
		return cell.Value == nil && !c.whole() || // it is only to be checked
			c.keepsLater(cell.Name) ||
			c.whole() && !c.table.Has(cell.Name) && c.conflict != nil ||
			c.table.Has(cell.Name) && c.table.Same(cell.Value, c.table.Get(c.row, cell.Name, 0))
	})
	next.raw, err = c.table.Edit(c.raw, cells, model)
	next.verbatim = c.target.verbatim
	return next, err
}

func (c *rowChange) make(next plan) error {
	n := c.target
	switch {
	case c.Op == record.Delete:
		if n != nil {
			_, end := c.table.SplitEnd(c.raw)
			c.lostLast = c.lostLast || len(end) == 0
			c.remove(n)
		}
		return nil
	case n == nil:
		n = c.place(next.id, c.Place)
		if c.table.Numbered() {
			n.index = c.count - 1
		}
	case n.id != next.id:
		c.remove(n)
		n = c.insert(next.id, n)
		n.index = c.target.index
	}
	return c.respell(n, next.raw, next.verbatim)
}
