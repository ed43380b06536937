package sqlitefile

import (
	"cmp"
	"fmt"
	"slices"
)

// Kind is the type of a b-tree page.
type Kind byte

// The kinds of b-tree page. A WITHOUT ROWID table is stored as an index.
const (
	IndexInterior Kind = 2
	TableInterior Kind = 5
	IndexLeaf     Kind = 10
	TableLeaf     Kind = 13
)

// Leaf reports whether pages of this kind have no children.
func (k Kind) Leaf() bool { return k == IndexLeaf || k == TableLeaf }

// Table reports whether pages of this kind are keyed by rowid.
func (k Kind) Table() bool { return k == TableInterior || k == TableLeaf }

// Index reports whether pages of this kind are keyed by their records.
func (k Kind) Index() bool { return k == IndexInterior || k == IndexLeaf }

func (k Kind) String() string {
	switch k {
	case IndexInterior:
		return "index interior"
	case TableInterior:
		return "table interior"
	case IndexLeaf:
		return "index leaf"
	case TableLeaf:
		return "table leaf"
	}
	return fmt.Sprintf("type %d", byte(k))
}

// MaxDepth is more levels than SQLite lets a b-tree have.
const MaxDepth = 24

// Cell is one entry of a b-tree page.
type Cell struct {
	Rowid    int64  // in a table
	Local    []byte // the start of the payload, within the page
	Size     uint32 // of the whole payload
	Overflow uint32 // the page where the payload goes on, or 0
	Child    uint32 // in an interior page: the subtree to its left
	Offset   uint16 // where it stands in the page
	Length   uint16 // and the bytes that it takes there
}

// Page is a decoded b-tree page. Reading into the same Page again reuses its memory.
type Page struct {
	Number uint32
	Kind   Kind
	Cells  []Cell
	Right  uint32 // in an interior page: the last subtree
	Unused int    // usable bytes that hold neither a header nor a cell

	data     []byte // the usable part
	header   int    // where the b-tree header starts
	pointers int    // where the array of cell offsets ends
}

// ReadPage decodes a b-tree page into p.
func (f *File) ReadPage(number uint32, p *Page) error {
	p.data = slices.Grow(p.data[:0], f.Usable())[:f.Usable()]
	p.Number, p.Cells, p.Right, p.header = number, p.Cells[:0], 0, 0
	if err := f.Read(number, p.data); err != nil {
		return err
	}
	if number == 1 {
		p.header = HeaderSize
	}
	h, start := p.data[p.header:], p.header+8
	if p.Kind = Kind(h[0]); !p.Kind.Table() && !p.Kind.Index() {
		return damagef(number, "it is not a b-tree page")
	} else if !p.Kind.Leaf() {
		p.Right, start = be.Uint32(h[8:]), start+4
	}
	count := int(be.Uint16(h[3:]))
	if p.pointers = start + 2*count; p.pointers+4*count > len(p.data) {
		return damagef(number, "it cannot hold %d cells", count)
	}
	p.Cells, p.Unused = slices.Grow(p.Cells, count)[:count], len(p.data)-p.pointers
	most, least := p.localLimits()
	for i := range p.Cells {
		c := &p.Cells[i]
		if !p.parseCell(c, int(be.Uint16(p.data[start+2*i:])), most, least) {
			return damagef(number, "cell %d does not fit in the page", i)
		}
		if i > 0 && p.Kind.Table() && c.Rowid <= p.Cells[i-1].Rowid {
			return damagef(number, "rowid %d is out of order", c.Rowid)
		}
		p.Unused -= int(c.Length)
	}
	return nil
}

// localLimits returns the largest payload that stays whole in the page, and the least that a larger one leaves there.
func (p *Page) localLimits() (most, least int) {
	usable := len(p.data)
	most = (usable-12)*64/255 - 23
	if p.Kind == TableLeaf {
		most = usable - 35
	}
	return most, (usable-12)*32/255 - 23
}

func (p *Page) parseCell(c *Cell, offset, most, least int) bool {
	const smallestCell, largestPayload = 4, 1<<31 - 1
	data, at := p.data, offset
	if offset < p.pointers || offset+smallestCell > len(data) {
		return false
	}
	*c = Cell{Offset: uint16(offset)}
	if !p.Kind.Leaf() {
		c.Child, at = be.Uint32(data[at:]), at+4
	}
	if p.Kind != TableInterior {
		size, n := varint(data[at:])
		if n == 0 || size > largestPayload {
			return false
		}
		c.Size, at = uint32(size), at+n
	}
	if p.Kind.Table() {
		rowid, n := varint(data[at:])
		if n == 0 {
			return false
		}
		c.Rowid, at = int64(rowid), at+n
	}
	local, end := int(c.Size), at+int(c.Size)
	if local > most {
		if local = least + (local-least)%(len(data)-4); local > most {
			local = least
		}
		if end = at + local + 4; end <= len(data) {
			c.Overflow = be.Uint32(data[end-4:])
		}
		if c.Overflow == 0 {
			return false
		}
	}
	if end > len(data) {
		return false
	}
	c.Local, c.Length = data[at:at+local], uint16(max(end-offset, smallestCell))
	return true
}

// varint decodes SQLite's variable-length integer. Its length is 0 if b is too short.
func varint(b []byte) (v uint64, length int) {
	for i, c := range b {
		if i == 8 {
			return v<<8 | uint64(c), 9
		}
		v = v<<7 | uint64(c&0x7f)
		if c < 0x80 {
			return v, i + 1
		}
	}
	return 0, 0
}

// AppendChildren appends an interior page's subtrees, in key order.
func (p *Page) AppendChildren(dst []uint32) []uint32 {
	if p.Kind.Leaf() {
		return dst
	}
	for i := range p.Cells {
		dst = append(dst, p.Cells[i].Child)
	}
	return append(dst, p.Right)
}

// Search returns the index of a table page's first cell whose rowid is at least this one.
func (p *Page) Search(rowid int64) (index int, found bool) {
	return slices.BinarySearchFunc(p.Cells, rowid, func(c Cell, rowid int64) int { return cmp.Compare(c.Rowid, rowid) })
}

// Check proves that the page's cells and free space add up, and that its records are well formed.
// It finds the lost or invented cells that ReadPage cannot.
func (p *Page) Check() error {
	h := p.data[p.header:]
	content := (int(be.Uint16(h[5:]))-1)&0xffff + 1 // 0 stands for 65536
	free := content - p.pointers + int(h[7])
	for at, floor := int(be.Uint16(h[1:])), content; at != 0; at = int(be.Uint16(p.data[at:])) {
		if at < floor || at+4 > len(p.data) {
			return damagef(p.Number, "its list of free blocks is broken")
		}
		size := int(be.Uint16(p.data[at+2:]))
		free, floor = free+size, at+max(size, 4)
	}
	if content < p.pointers || free != p.Unused {
		return damagef(p.Number, "its cells leave %d bytes free, but it lists %d", p.Unused, free)
	}
	for i := range p.Cells {
		if c := &p.Cells[i]; int(c.Offset) < content || p.Kind != TableInterior && !plausible(c) {
			return damagef(p.Number, "cell %d is malformed", i)
		}
	}
	return nil
}
