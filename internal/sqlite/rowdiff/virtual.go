package rowdiff

import (
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/sqltext"
)

// module is what CREATE VIRTUAL TABLE says after USING.
type module struct {
	name      string
	columns   []string
	auxiliary int // how many of an R*Tree's columns are not coordinates or its id
	options   map[string]string
}

func parseModule(sql string) *module {
	s, m := sqltext.Split(sql), &module{options: map[string]string{}}
	if len(s.Head) > 0 {
		m.name = sqltext.Fold(s.Head[len(s.Head)-1].Text)
	}
	for _, arg := range s.Items {
		switch {
		case len(arg) > 1 && arg[1].Is("="):
			value := ""
			if len(arg) > 2 {
				value = arg[2].Text
			}
			m.options[sqltext.Fold(arg[0].Text)] = value
		case len(arg) > 1 && arg[0].Is("+"):
			m.columns, m.auxiliary = append(m.columns, arg[1].Text), m.auxiliary+1
		default:
			m.columns = append(m.columns, arg[0].Text)
		}
	}
	return m
}

// layout names the columns of a table whose rows are not stored as records. Only an R*Tree's are known.
func (m *module) layout() *layout {
	if !m.isRTree() || len(m.columns) == 0 {
		return &layout{}
	}
	l := &layout{names: m.columns, key: []int{0}}
	for _, name := range m.columns {
		l.columns = append(l.columns, column{name: name, field: fromRowid})
	}
	return l
}

func (m *module) isRTree() bool { return m.name == "rtree" || m.name == "rtree_i32" }

// takeShadows removes from stored the tables that a known module keeps for t, and decides where t's rows are.
func (t *table) takeShadows(stored map[string]sqlitefile.Object) {
	take := func(suffix string) sqlitefile.Object {
		name := sqltext.Fold(t.Name) + "_" + suffix
		if o := stored[name]; o.Root != 0 {
			delete(stored, name)
			return o
		}
		return sqlitefile.Object{}
	}
	switch m := t.module; {
	case m.isRTree():
		take("parent")
		t.kind, t.trees = rtree, [2]tree{{root: take("rowid").Root}, {root: take("node").Root}}
	case m.name == "fts5":
		take("config")
		if m.options["columnsize"] != "0" {
			take("docsize")
		}
		t.takeFullText(take, take("data"), take("idx"))
	case m.name == "fts3" || m.name == "fts4":
		take("stat")
		if m.name == "fts4" && sqltext.Fold(m.options["matchinfo"]) != "fts3" {
			take("docsize")
		}
		t.takeFullText(take, take("segments"), take("segdir"))
	}
}

func (t *table) takeFullText(take func(string) sqlitefile.Object, blocks, segments sqlitefile.Object) {
	source, elsewhere := t.module.options["content"]
	if elsewhere = elsewhere && t.module.name != "fts3"; elsewhere && source != "" {
		return
	}
	if !elsewhere || t.module.options["contentless_unindexed"] == "1" {
		t.content = take("content")
	}
	if _, compressed := t.module.options["compress"]; elsewhere || compressed || t.content.Root == 0 {
		t.kind, t.trees = opaque, [2]tree{{root: blocks.Root}, {root: segments.Root}}
	} else {
		t.kind, t.trees = fullText, [2]tree{{root: t.content.Root}}
	}
}

// fullTextLayout gives the columns of a %_content table the names that their user knows.
func fullTextLayout(m *module, content *layout) (*layout, error) {
	l := &layout{}
	for i, c := range content.columns[1:] {
		suffix, numbered := strings.CutPrefix(c.name, "c"+strconv.Itoa(i))
		switch {
		case m.name == "fts5" && !numbered:
			continue // a column's locale
		case m.name == "fts5" && i < len(m.columns):
			c.name = m.columns[i]
		case m.name != "fts5" && numbered:
			c.name = suffix
		case c.name == "langid":
			c.name = m.options["languageid"]
		default:
			return nil, troublef("its content table does not match its definition")
		}
		l.columns, l.names = append(l.columns, c), append(l.names, c.name)
	}
	return l, nil
}

// opaqueRows says that a full-text table which does not keep its text has changed, if it has.
func (d *Differ) opaqueRows(p *pair) error {
	why := troublef("it is a contentless or compressed full-text table, so its rows cannot be read back")
	// FTS5's blocks are never empty, but its list of segments is when the table is.
	if p.old == nil || p.new == nil {
		filled, err := d.anyRow(&p.scopes[1])
		if filled {
			return why
		}
		return err
	}
	for i := range p.scopes {
		if i == 1 && p.new.module.name == "fts5" {
			break // the segments change only with the blocks
		}
		if changed, err := d.differs(&p.scopes[i]); err != nil {
			return err
		} else if changed {
			return why
		}
	}
	return nil
}

func (d *Differ) anyRow(s *scope) (bool, error) {
	side := &d.after
	if len(s.after) == 0 {
		side = &d.before
	}
	for _, number := range slices.Concat(s.before, s.after) {
		if p, err := side.read(number); err != nil || len(p.Cells) > 0 {
			return err == nil, err
		}
	}
	return false, s.trouble
}
