package rowdiff

import (
	"errors"
	"fmt"

	"afterlook/formats/sqlitefile"
)

// scope is the part of one b-tree that the two images do not share: the pages
// of each whose rows must be compared. Leaves come in key order.
type scope struct {
	before, after []uint32
	trouble       error // why the lists are incomplete
}

func (s *scope) empty() bool { return len(s.before) == 0 && len(s.after) == 0 && s.trouble == nil }

// descent walks one tree of one image, and keeps the page map current as it goes.
type descent struct {
	*side
	pages   *pageMap
	tree    treeID
	claims  bool // it enters the tree's pages in the map; otherwise it removes those not claimed
	lists   bool // it adds the pages that hold rows to the side's list
	trouble error
}

// scope moves the page map from one tree to the other, and returns where they differ. Either may be absent.
//
// After goes first, because only it can tell which clean subtrees are still in use:
// SQLite frees a subtree without writing to it.
func (d *Differ) scope(before, after tree) (s scope, err error) {
	claim := descent{side: &d.after, pages: &d.pages, tree: after.id, claims: true, lists: true}
	if s.after, err = claim.run(after.root); err != nil {
		return s, err
	}
	release := descent{side: &d.before, pages: &d.pages, tree: before.id, lists: true}
	s.before, err = release.run(before.root)
	if s.trouble = claim.trouble; s.trouble == nil {
		s.trouble = release.trouble
	}
	return s, err
}

func (d *Differ) scopePair(p *pair) (err error) {
	for i := range p.scopes {
		if p.scopes[i], err = d.scope(p.old.tree(i), p.new.tree(i)); err != nil {
			return fmt.Errorf("table %s: %w", p.table().Name, err)
		}
	}
	return nil
}

// survey maps all of Before's tables.
func (d *Differ) survey() error {
	trees := []tree{d.before.schemaTree()}
	for _, t := range d.catalog.tables {
		trees = append(trees, t.trees[:]...)
	}
	for _, t := range trees {
		w := descent{side: &d.before, pages: &d.pages, tree: t.id, claims: true}
		if _, err := w.run(t.root); err != nil {
			return err
		}
	}
	d.pages.endChange()
	return nil
}

func (w *descent) run(root uint32) ([]uint32, error) {
	if root == 0 {
		return nil, nil
	}
	start := len(w.rowPages)
	err := w.noteTrouble(w.visit(root, 0, 0))
	return w.rowPages[start:], err
}

// noteTrouble notes trouble and lets the walk go on, so that the rest of the map is right.
func (w *descent) noteTrouble(err error) error {
	if err == nil {
		return nil
	} else if _, ok := errors.AsType[trouble](err); !ok {
		return err
	}
	if w.trouble == nil {
		w.trouble = err
	}
	w.pages.incomplete = w.pages.incomplete || w.claims
	return nil
}

// enter updates the map for one page, and reports whether the walk must go into it.
func (w *descent) enter(page, parent uint32) (bool, error) {
	m, visited := w.pages, released
	if w.claims {
		visited = claimed
	}
	switch {
	case !w.Has(page):
		return false, w.damagef(max(parent, 1), "it points to page %d, which the file does not have", page)
	case m.has(page, visited):
		return false, w.damagef(page, "it is used twice")
	case !w.claims:
		m.set(page, released)
		if !m.has(page, claimed) {
			m.links[page] = link{}
		}
		return !m.has(page, kept), nil
	case m.clean(page, w.tree):
		visited |= kept
	case m.links[page].tree == w.tree && !m.has(page, changed):
		visited |= passed
	}
	m.set(page, visited)
	m.links[page] = link{parent, w.tree}
	return visited&kept == 0, nil
}

func (w *descent) visit(page, parent uint32, depth int) error {
	if descend, err := w.enter(page, parent); !descend {
		return err
	} else if depth == sqlitefile.MaxDepth {
		return w.damagef(page, "its b-tree is too deep")
	}
	// Both walks skip the clean children of a passed page, so neither needs to mark them.
	onlyDirty := w.pages.has(page, passed)
	children, err := w.open(page, onlyDirty)
	if err != nil {
		return err
	}
	marks := w.pages.marks
	for _, child := range children {
		if onlyDirty && int(child) < len(marks) && marks[child]&dirty == 0 {
			continue
		}
		if err := w.noteTrouble(w.visit(child, page, depth+1)); err != nil {
			return err
		}
	}
	return nil
}

// open deals with a page's own rows, and returns its children.
func (w *descent) open(page uint32, unchanged bool) ([]uint32, error) {
	if children := w.pages.interiors[page]; unchanged && children != nil {
		return children, nil
	}
	p, err := w.read(page)
	if err != nil {
		return nil, err
	}
	var children []uint32
	if !p.Kind.Leaf() {
		children = p.AppendChildren(make([]uint32, 0, len(p.Cells)+1))
	}
	if p.Kind == sqlitefile.TableInterior {
		if unchanged {
			w.pages.keepChildren(page, children)
		}
		return children, nil
	}
	if w.lists {
		w.rowPages = append(w.rowPages, page)
	}
	for i := range p.Cells {
		if c := &p.Cells[i]; c.Overflow != 0 {
			if err := w.noteTrouble(w.overflow(c, page)); err != nil {
				return nil, err
			}
		}
	}
	return children, nil
}

func (w *descent) overflow(c *sqlitefile.Cell, parent uint32) error {
	for chain := w.Chain(c); chain.Left > 0; {
		if descend, err := w.enter(chain.Page, parent); !descend {
			return err
		}
		parent = chain.Page
		if err := chain.Skip(w.pageBuffer()); err != nil {
			return w.classify(err)
		}
	}
	return nil
}
