package sqlitefile

import (
	"errors"
	"math"
)

// Role is what a page is used for.
type Role uint8

// The roles of a page.
const (
	Unreached Role = iota // nothing that could be read points to it
	BTree
	Overflow
	FreeTrunk
	FreeLeaf
	PointerMap
	Lock
)

func (r Role) String() string {
	return [...]string{"unreached", "b-tree", "overflow", "free-list trunk", "free", "pointer map", "lock"}[r]
}

// Walker visits and checks b-trees and the free list. It reaches no page twice,
// so one Walker also finds pages that two trees share. Its functions may be nil.
type Walker struct {
	File *File
	// lenient passes pages that can be read although they fail [Page.Check].
	lenient bool
	// Wanted says which leaves to read, with their overflow; nil wants all.
	Wanted func(page uint32) bool
	// Reach is told of each page that something points to, before it is read.
	Reach func(page uint32, role Role)
	// Page is given each b-tree page, parents first, leaves in key order.
	Page func(*Page) error
	// Damage may return nil to go on past a damaged page. Without it, the walk ends there.
	Damage func(*Damage) error

	seen      []uint64
	path      [MaxDepth]Page
	leafDepth int
	link      [4]byte
}

// span is the rowids that a subtree may hold.
type span struct{ first, last int64 }

// Tree walks the b-tree with this root.
func (w *Walker) Tree(root uint32) error {
	w.leafDepth = -1
	return w.settle(w.subtree(root, 0, span{math.MinInt64, math.MaxInt64}), SchemaRoot)
}

// settle offers an error to Damage, unless a deeper level has done so.
func (w *Walker) settle(err error, from uint32) error {
	if d, ok := errors.AsType[*Damage](err); ok && d.From == 0 && w.Damage != nil {
		d.From = from
		return w.Damage(d)
	}
	return err
}

func (w *Walker) reach(page uint32, role Role) error {
	if !w.File.Has(page) || w.File.IsPointerMap(page) {
		return damagef(page, "it is pointed to as a %s page, but cannot be one", role)
	}
	if w.seen == nil {
		w.seen = make([]uint64, w.File.Pages/64+1)
	}
	word, bit := &w.seen[page/64], uint64(1)<<(page%64)
	if *word&bit != 0 {
		return damagef(page, "it is used twice")
	}
	*word |= bit
	if w.Reach != nil {
		w.Reach(page, role)
	}
	return nil
}

func (w *Walker) subtree(number uint32, depth int, keys span) error {
	if depth == MaxDepth {
		return damagef(number, "its b-tree is too deep")
	}
	if err := w.reach(number, BTree); err != nil || depth == w.leafDepth && w.Wanted != nil && !w.Wanted(number) {
		return err
	}
	p := &w.path[depth]
	if err := w.read(number, depth, keys); err != nil {
		return err
	}
	for i := range p.Cells {
		c := &p.Cells[i]
		if err := w.settle(w.chain(c), number); err != nil {
			return err
		} else if p.Kind.Leaf() {
			continue
		}
		if err := w.settle(w.subtree(c.Child, depth+1, span{keys.first, c.Rowid}), number); err != nil {
			return err
		}
		keys.first = min(c.Rowid, math.MaxInt64-1) + 1
	}
	if p.Kind.Leaf() {
		return nil
	}
	return w.settle(w.subtree(p.Right, depth+1, keys), number)
}

func (w *Walker) read(number uint32, depth int, keys span) error {
	p := &w.path[depth]
	if err := w.File.ReadPage(number, p); err != nil {
		return err
	}
	if p.Kind.Table() != w.path[0].Kind.Table() {
		return damagef(number, "its type, %s, is not that of its b-tree", p.Kind)
	}
	if n := len(p.Cells); p.Kind.Table() && n > 0 && (p.Cells[0].Rowid < keys.first || p.Cells[n-1].Rowid > keys.last) {
		return damagef(number, "its rowids belong elsewhere in the table")
	}
	if !w.lenient {
		if err := p.Check(); err != nil {
			return err
		}
	}
	if p.Kind.Leaf() && w.leafDepth < 0 {
		w.leafDepth = depth
	} else if p.Kind.Leaf() != (depth == w.leafDepth) {
		return damagef(number, "its b-tree has leaves at different depths")
	}
	if w.Page == nil {
		return nil
	}
	return w.Page(p)
}

func (w *Walker) chain(c *Cell) error {
	for chain := w.File.Chain(c); chain.Left > 0; {
		if err := w.reach(chain.Page, Overflow); err != nil {
			return err
		}
		if err := chain.Skip(w.link[:]); err != nil {
			return err
		}
	}
	return nil
}

// FreeList walks the list of free pages.
func (w *Walker) FreeList() error {
	from, count := uint32(1), uint32(0)
	for page := w.File.FreeTrunk; page != 0; {
		if err := w.reach(page, FreeTrunk); err != nil {
			return w.settle(err, from)
		}
		next, leaves, err := w.File.ReadTrunk(page)
		if err != nil {
			return w.settle(err, from)
		}
		for _, leaf := range leaves {
			if err := w.settle(w.reach(leaf, FreeLeaf), page); err != nil {
				return err
			}
		}
		from, page, count = page, next, count+1+uint32(len(leaves))
	}
	if count != w.File.FreePages {
		return w.settle(damagef(from, "the free list has %d pages, but the header says %d", count, w.File.FreePages), 1)
	}
	return nil
}

// ReadTrunk decodes a trunk page of the free list: the next trunk, and the free pages that it lists.
func (f *File) ReadTrunk(page uint32) (next uint32, leaves []uint32, err error) {
	b := make([]byte, f.Usable())
	if err := f.Read(page, b); err != nil {
		return 0, nil, err
	}
	count := be.Uint32(b[4:])
	if count > uint32(len(b)/4-2) {
		return 0, nil, damagef(page, "it cannot list %d free pages", count)
	}
	for i := range count {
		leaves = append(leaves, be.Uint32(b[8+4*i:]))
	}
	return be.Uint32(b), leaves, nil
}
