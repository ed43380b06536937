package rowdiff

import (
	"strings"

	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/sqltext"
)

// kind is how a table's rows are found.
type kind uint8

const (
	ordinary kind = iota
	sequence      // sqlite_sequence, which has rows but is never created or dropped by a statement
	context       // afterlook_context, whose rows are labels
	fullText      // its rows are in its %_content table
	rtree         // its rows are spread over its %_rowid and %_node tables
	opaque        // a virtual table whose rows cannot be read back from what it stores
	foreign       // a virtual table whose rows, if it has any, are logged under other tables
)

// tree is a b-tree that holds rows. Its zero value is none.
type tree struct {
	id   treeID
	root uint32
}

// table is a table as its user sees it: a virtual table and its shadow tables are one.
type table struct {
	sqlitefile.Object
	index   int // in the catalog
	kind    kind
	trees   [2]tree
	module  *module           // of a virtual table
	content sqlitefile.Object // of a full-text table
	joined  bool              // a trigger or a full-text index refers to its rowids
	layout  *layout           // nil until needed
}

// tree returns one of the trees of a table that may be absent.
func (t *table) tree(i int) tree {
	if t == nil {
		return tree{}
	}
	return t.trees[i]
}

// catalog is one image's schema.
type catalog struct {
	tables []*table
	others []sqlitefile.Object // indexes, views and triggers that a statement made
	byName map[string]*table   // by folded name
	byTree map[treeID]*table
}

// readCatalog reads a side's schema. Tables defined as they were in the earlier catalog keep their layouts.
func readCatalog(s *side, earlier *catalog) (*catalog, error) {
	objects, err := s.Schema()
	if err != nil {
		return nil, s.classify(err)
	}
	c := &catalog{byName: map[string]*table{}}
	var tables []*table
	stored := map[string]sqlitefile.Object{}
	for _, o := range objects {
		if sqltext.Fold(o.Type) == "table" {
			tables = append(tables, newTable(o))
			stored[sqltext.Fold(o.Name)] = o
		} else if o.SQL != "" {
			c.others = append(c.others, o)
		}
	}
	for _, t := range tables {
		if t.module != nil {
			t.takeShadows(stored)
		}
	}
	for _, t := range tables {
		name := sqltext.Fold(t.Name)
		if _, visible := stored[name]; !visible || strings.HasPrefix(name, "sqlite_stat") {
			continue
		}
		if earlier != nil && earlier.byName[name] != nil && earlier.byName[name].SQL == t.SQL && earlier.byName[name].kind == t.kind {
			t.layout = earlier.byName[name].layout
		}
		t.index, c.byName[name], c.tables = len(c.tables), t, append(c.tables, t)
	}
	c.findJoins()
	return c, nil
}

func (c *catalog) findJoins() {
	join := func(name string) {
		if t := c.byName[sqltext.Fold(name)]; t != nil {
			t.joined = true
		}
	}
	for _, o := range c.others {
		if o.Type == "trigger" && sqltext.Has(sqltext.Tokens(o.SQL), "rowid", "_rowid_", "oid") {
			join(o.Table)
		}
	}
	for _, t := range c.tables {
		if t.module != nil && t.module.options["content_rowid"] == "" {
			join(t.module.options["content"])
		}
	}
}

func newTable(o sqlitefile.Object) *table {
	t := &table{Object: o, trees: [2]tree{{root: o.Root}}}
	switch name := sqltext.Fold(o.Name); {
	case o.Root == 0:
		t.kind, t.module = foreign, parseModule(o.SQL)
	case name == "sqlite_sequence":
		t.kind = sequence
	case name == contextTable:
		t.kind = context
	}
	return t
}

// number gives an identity to each tree that has not inherited one.
func (c *catalog) number(m *pageMap) {
	c.byTree = map[treeID]*table{}
	for _, t := range c.tables {
		for i := range t.trees {
			if tr := &t.trees[i]; tr.root != 0 {
				if tr.id == noTree {
					tr.id = m.newTree()
				}
				c.byTree[tr.id] = t
			}
		}
	}
}
