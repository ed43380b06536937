package rowdiff

// treeID names a b-tree for as long as its rows keep their meaning, wherever its root moves.
type treeID uint32

const (
	noTree     treeID = 0
	schemaTree treeID = 1
)

// mark is what one change has found out about a page.
type mark uint8

const (
	changed  mark = 1 << iota // its bytes differ
	dirty                     // it, or a page below it, changed
	claimed                   // a tree of After reaches it
	kept                      // and it stands, with all below it, in the same tree as before
	passed                    // or only it does: its children are the same, and some are dirty
	released                  // a tree of Before reached it
)

// link is a page's place in a table. An overflow page's parent is the page before it in its chain.
type link struct {
	parent uint32
	tree   treeID
}

// pageMap knows the place of every page that holds rows, at nine bytes a page.
type pageMap struct {
	links      []link
	marks      []mark
	lastTree   treeID
	incomplete bool // some table has a page that could not be read, so what is below it is not mapped

	// Of the change in hand:
	fresh      bool     // nothing is shared between the images, and the map is being built anew
	marked     []uint32 // pages to unmark, until there are so many that clearing all is as quick
	dirtyTrees []treeID

	// Children of interior table pages, which most commits pass through and few change.
	interiors map[uint32][]uint32
}

const (
	maxMarked    = 1 << 15
	maxInteriors = 512
)

func (m *pageMap) newTree() treeID {
	m.lastTree = max(m.lastTree, schemaTree) + 1
	return m.lastTree
}

// forget empties the map, for a change whose pages cannot be compared by number.
func (m *pageMap) forget() {
	clear(m.links)
	clear(m.interiors)
	m.fresh, m.incomplete = true, false
}

func (m *pageMap) grow(pages uint32) {
	if more := int(pages) + 1 - len(m.links); more > 0 {
		m.links = append(m.links, make([]link, more)...)
		m.marks = append(m.marks, make([]mark, more)...)
	}
}

func (m *pageMap) has(page uint32, k mark) bool {
	return int(page) < len(m.marks) && m.marks[page]&k != 0
}

func (m *pageMap) set(page uint32, k mark) {
	if m.marks[page] == 0 && len(m.marked) < maxMarked {
		m.marked = append(m.marked, page)
	}
	m.marks[page] |= k
}

// clean reports whether a page was in this tree, and neither it nor anything below it has changed.
func (m *pageMap) clean(page uint32, tree treeID) bool {
	return int(page) < len(m.links) && m.links[page].tree == tree && m.marks[page]&dirty == 0
}

func (m *pageMap) markChanged(page uint32) {
	if page == 0 || int(page) >= len(m.links) {
		return
	}
	m.set(page, changed)
	delete(m.interiors, page)
	for m.links[page].tree != noTree && !m.has(page, dirty) {
		m.set(page, dirty)
		at := m.links[page]
		if page = at.parent; page == 0 {
			m.dirtyTrees = append(m.dirtyTrees, at.tree)
		}
	}
}

func (m *pageMap) keepChildren(page uint32, children []uint32) {
	if m.interiors == nil || len(m.interiors) == maxInteriors {
		m.interiors = map[uint32][]uint32{}
	}
	m.interiors[page] = children
}

func (m *pageMap) endChange() {
	if len(m.marked) == maxMarked {
		clear(m.marks)
	}
	for _, page := range m.marked {
		m.marks[page] = 0
	}
	if len(m.marked) > maxMarked/32 {
		m.marked = nil
	}
	m.fresh, m.marked, m.dirtyTrees = false, m.marked[:0], m.dirtyTrees[:0]
}
