package rowdiff

import (
	"slices"

	"afterlook/formats/sqlitefile"
)

// unlessRenumbered gives up an alteration if a copy may have given the rows of a keyless table other rowids.
// Compared by rowid, each row would seem to have turned into another, and an undo would mix them up.
func (m *matcher) unlessRenumbered(old, t *table, a *alteration) (*alteration, error) {
	if t.kind != ordinary || len(t.layout.key) > 0 || old.Name != t.Name || inPlace(old, t) && !a.rebuilt {
		return a, nil
	}
	before, err := m.before.number(old, a.earlier)
	if err != nil {
		return nil, err
	}
	after, err := m.after.number(t, t.layout)
	if err != nil {
		return nil, err
	}
	stayed := before.rows == 0 || after.rows == 0
	for i := range after.values {
		if before.placed[i] == after.placed[i] {
			stayed = true
		} else if before.values[i] == after.values[i] {
			return nil, nil
		}
	}
	if !stayed {
		return nil, nil
	}
	return a, nil
}

// numbering is a digest of which rowids a table's values have.
type numbering struct {
	rows           int64
	values, placed []uint64 // for each column, the sum of its values' hashes, without and with their rowids
}

func (s *side) number(t *table, l *layout) (*numbering, error) {
	n := &numbering{values: make([]uint64, len(l.columns))}
	n.placed = slices.Clone(n.values)
	w := sqlitefile.Walker{File: &s.File, Page: func(p *sqlitefile.Page) error {
		for i := 0; i < len(p.Cells) && p.Kind != sqlitefile.TableInterior; i++ {
			n.rows++
			if int(p.Cells[i].Size) > maxRowBytes {
				continue
			}
			row, err := s.image(l, place{p, i})
			if err != nil {
				return err
			}
			for at, c := range row {
				n.values[at] += hashLoosely(c.Value, 0)
				n.placed[at] += hashLoosely(c.Value, uint64(p.Cells[i].Rowid))
			}
		}
		return nil
	}}
	return n, s.classify(w.Tree(t.Root))
}
