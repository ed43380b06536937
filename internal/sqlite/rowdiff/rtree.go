package rowdiff

import (
	"encoding/binary"
	"math"
	"slices"

	"afterlook/formats/record"
)

// An R*Tree's %_rowid table gives each row's node and auxiliary columns. Its %_node
// table has a blob for each node: a depth, a count, and entries of an id and coordinates.
const (
	rowidTree, nodeTree = 0, 1
	nodeHeader, idSize  = 4, 8
	coordinateSize      = 4
)

func (m *module) coordinates() int { return len(m.columns) - 1 - m.auxiliary }

// rtreeRows looks up, on both sides, every id that a changed shadow row mentions.
// The entries of inner nodes are node numbers; taken for ids, they find no change.
func (d *Differ) rtreeRows(p *pair) error {
	t := p.table()
	l, err := d.layoutOf(t)
	if err != nil {
		return err
	} else if t.module.coordinates() < 1 || t.trees[rowidTree].root == 0 || t.trees[nodeTree].root == 0 {
		return troublef("its shadow tables do not match its definition")
	}
	if err := d.rtreeCandidates(p); err != nil {
		return err
	}
	var last item
	return d.byKey.drain(func(it item) error {
		if it == last {
			return nil
		}
		last = it
		id := int64(it[0] ^ 1<<63)
		before, err := d.before.rtreeRow(p.old, l, id)
		if err != nil {
			return err
		}
		after, err := d.after.rtreeRow(p.new, l, id)
		if err != nil {
			return err
		}
		return d.emitRow(&comparison{table: t.Name, old: l, new: l}, rowids{id, id}, before, after)
	})
}

func (d *Differ) rtreeCandidates(p *pair) error {
	d.byKey.Reset()
	candidate := func(id int64) error { return d.byKey.add(item{uint64(id) ^ 1<<63, 1}) }
	err := d.mergeByRowid(&p.scopes[rowidTree], d.before.Encoding == d.after.Encoding, func(before, after place) error {
		if before.absent() {
			before = after
		}
		return candidate(before.cell().Rowid)
	})
	if err != nil {
		return err
	}
	// A row that left a node changed in %_rowid too, so only After's new entries matter.
	return d.mergeByRowid(&p.scopes[nodeTree], true, func(before, after place) error {
		if before.absent() || after.absent() {
			return nil
		}
		oldFields, err := d.before.fields(before)
		if err != nil {
			return err
		}
		newFields, err := d.after.fields(after)
		if err != nil {
			return err
		}
		old := p.new.module.entries(oldFields)
		for _, entry := range p.new.module.entries(newFields) {
			if !slices.ContainsFunc(old, func(e []byte) bool { return string(e) == string(entry) }) {
				if err := candidate(int64(binary.BigEndian.Uint64(entry))); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// entries cuts up a row of %_node.
func (m *module) entries(node []record.Value) [][]byte {
	if len(node) < 2 || len(node[1].Bytes) < nodeHeader {
		return nil
	}
	blob, size := node[1].Bytes, idSize+coordinateSize*m.coordinates()
	count := min(int(binary.BigEndian.Uint16(blob[2:])), (len(blob)-nodeHeader)/size)
	return slices.AppendSeq(make([][]byte, 0, count), slices.Chunk(blob[nodeHeader:nodeHeader+count*size], size))
}

// rtreeRow returns the row with this id, or nil if it or the table is absent.
func (s *side) rtreeRow(t *table, l *layout, id int64) (record.Row, error) {
	if t == nil {
		return nil, nil
	}
	fields, err := s.find(t.trees[rowidTree].root, id)
	if err != nil || len(fields) < 2 {
		return nil, err
	}
	row, coordinates := make(record.Row, len(l.names)), t.module.coordinates()
	for i := range row {
		row[i].Name = l.names[i]
		if i > coordinates && i-coordinates+1 < len(fields) {
			row[i].Value = fields[i-coordinates+1]
		}
	}
	row = row.Clone()
	node, err := s.find(t.trees[nodeTree].root, fields[1].Int)
	if err != nil {
		return nil, err
	}
	for _, entry := range t.module.entries(node) {
		if int64(binary.BigEndian.Uint64(entry)) != id {
			continue
		}
		row[0].Value = record.IntValue(id)
		for i := range coordinates {
			bits := binary.BigEndian.Uint32(entry[idSize+coordinateSize*i:])
			if t.module.name == "rtree_i32" {
				row[1+i].Value = record.IntValue(int64(int32(bits)))
			} else if f := float64(math.Float32frombits(bits)); !math.IsNaN(f) {
				row[1+i].Value = record.RealValue(f)
			}
		}
		return row, nil
	}
	return nil, troublef("id %d is not in the node that should hold it", id)
}
