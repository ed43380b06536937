package history

import (
	"cmp"
	"slices"
	"sort"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// Names is what a table and its columns are called now.
type Names struct {
	Table string
	// Replaced is the first replacement on the way whose old table is still there, if it is undecided.
	Replaced *Replacement
	steps    []step
}

// Column returns a column's present name, and whether it has been dropped since.
func (n *Names) Column(name string) (present string, dropped bool) {
	for _, step := range n.steps {
		if renamed, ok := step.Renamed[sqltext.Fold(name)]; ok {
			name = renamed
		} else if slices.ContainsFunc(step.Dropped, func(other string) bool { return sameName(name, other) }) {
			dropped = true
		} else if slices.Contains(step.Added, name) {
			dropped = false
		}
	}
	return name, dropped
}

// Swapped returns the serial, if any, that may have given a column's name to another column, and was not reversed.
func (n *Names) Swapped(name string) (serial uint64) {
	byPlace := name
	for _, step := range n.steps {
		if other, ok := step.swapped[sqltext.Fold(byPlace)]; ok {
			byPlace, serial = other, step.serial
		}
		name, byPlace = cmp.Or(step.Renamed[sqltext.Fold(name)], name), cmp.Or(step.Renamed[sqltext.Fold(byPlace)], byPlace)
	}
	if sqltext.Fold(byPlace) == sqltext.Fold(name) {
		return 0
	}
	return serial
}

// step is how one change to a table moved its columns.
type step struct {
	sqltext.Columns

	swapped map[string]string // the name that took each one's place
	serial  uint64            // of that swap
}

// swaps finds the names that changed places when one transaction replaced a table with its like.
// The file cannot tell whether the columns traded names, or moved and kept them.
func swaps(drop, create *record.Record) map[string]string {
	was, _ := sqltext.Parts(drop.BeforeSQL)
	is, _ := sqltext.Parts(create.AfterSQL)
	swapped := map[string]string{}
	if drop.Serial != create.Serial || len(is) < len(was) {
		return nil
	}
	anonymous := func(p sqltext.Part) string {
		return sqltext.Substitute(p.Text, func(word string) (string, bool) {
			return "x", sqltext.Column(drop.BeforeSQL, word) != ""
		})
	}
	for i, old := range was {
		switch {
		case sqltext.Fold(old.Name) == sqltext.Fold(is[i].Name):
		case sqltext.Column(drop.BeforeSQL, is[i].Name) != "" && sqltext.Column(create.AfterSQL, old.Name) != "" && sqltext.Same(anonymous(old), anonymous(is[i])):
			swapped[sqltext.Fold(old.Name)] = is[i].Name
		default:
			return nil
		}
	}
	return swapped
}

// EarlierName is the name that a schema record's object had before it.
func EarlierName(rec *record.Record) string {
	if rec.OldName != "" {
		return rec.OldName
	}
	return rec.Name
}

// schemaChange is a table's schema record.
type schemaChange struct {
	record.Record
	// cancelled marks a logged change that is now undone, and its undo. To a serial before both, neither happened.
	// Following them would not always lead back: a dropped table's name leads on to the table that took it.
	cancelled bool
	replaced  *Replacement // in which this change frees the name
}

// Altered adds a schema change that is being made now to those that Follow goes through.
func (h *History) Altered(rec *record.Record, undo bool) {
	if h != nil && !h.redo.undone {
		h.add(rec, undo)
	}
}

func (h *History) add(rec *record.Record, undo bool) {
	if rec.Object != "table" && rec.Object != "" {
		return
	}
	cancelled := undo && h.cancel(rec)
	for _, r := range h.replacements {
		r.reversed = r.reversed || undo && !rec.Rebuilt && rec.Serial == r.Vacate.Serial && rec.AfterSQL == r.Vacate.BeforeSQL
	}
	kept := record.Record{Serial: rec.Serial, Op: rec.Op, Name: rec.Name, OldName: rec.OldName, BeforeSQL: rec.BeforeSQL, AfterSQL: rec.AfterSQL,
		OldColumns: slices.Clone(rec.OldColumns), NewColumns: slices.Clone(rec.NewColumns),
		Rebuilt: rec.Rebuilt, RenamedFrom: slices.Clone(rec.RenamedFrom), RenamedTo: slices.Clone(rec.RenamedTo)}
	h.schema = append(h.schema, &schemaChange{Record: kept, cancelled: cancelled})
	h.names = nil
}

// cancel marks the change that an undo takes back, if nothing else has happened to the table's names since.
func (h *History) cancel(undo *record.Record) bool {
	names := []string{sqltext.Fold(undo.Name), sqltext.Fold(EarlierName(undo))}
	for i := len(h.schema) - 1; i >= 0 && (i >= h.logged || h.schema[i].Serial >= undo.Serial); i-- {
		c := h.schema[i]
		if !c.cancelled && (slices.Contains(names, sqltext.Fold(c.Name)) || slices.Contains(names, sqltext.Fold(EarlierName(&c.Record)))) {
			c.cancelled = i < h.logged && c.Serial == undo.Serial && c.BeforeSQL == undo.AfterSQL && c.Rebuilt == undo.Rebuilt
			return c.cancelled
		}
	}
	return undo.Serial <= h.pruned // whose own changes are not known
}

type nameQuery struct {
	from  int
	own   bool // the serial has schema changes itself
	table string
}

// Follow returns the present names of a table as a serial knew it. A nil History knows of no renames.
func (h *History) Follow(serial uint64, table string) *Names {
	if h == nil {
		return &Names{Table: table}
	}
	from := sort.Search(h.logged, func(i int) bool { return h.schema[i].Serial > serial })
	query := nameQuery{from, serial <= h.first || from > 0 && h.schema[from-1].Serial == serial, table}
	if h.names[query] == nil {
		if h.names == nil {
			h.names = map[nameQuery]*Names{}
		}
		h.names[query] = h.follow(table, serial, from)
	}
	return h.names[query]
}

// follow takes a table through the schema changes from a place in the list on.
func (h *History) follow(table string, serial uint64, from int) *Names {
	n := &Names{Table: table}
	undone := func(at int) bool { return h.schema[at].cancelled && h.schema[at].Serial >= serial }
	var drop *record.Record
	for i := from; i < len(h.schema); i++ {
		c := h.schema[i]
		r := c.replaced
		switch named := sameName(EarlierName(&c.Record), n.Table); {
		case undone(i):
		case drop != nil && (c.Op == record.Drop || !sameName(c.Name, n.Table)):
		case drop != nil: // the stream itself has replaced the table
			if c.Serial != serial { // whose own rows already fit the table that it makes
				n.steps = append(n.steps, step{swapped: swaps(drop, &c.Record), serial: c.Serial})
			}
			drop = nil
		case !named || c.Op == record.Create:
		case r != nil && r.followed && !undone(r.take) && (r.Drop == nil || !undone(r.drop)):
			n.steps, i = append(n.steps, r.step), r.take
			if r.reversed {
				n.steps[len(n.steps)-1].Columns = sqltext.Columns{}
			}
		case c.Op == record.Drop:
			drop = &c.Record
		default:
			if n.Replaced == nil && r.Undecided() && !undone(r.take) {
				n.Replaced = r
			}
			n.Table, n.steps = c.Name, append(n.steps, step{Columns: sqltext.ColumnsOf(&c.Record)})
		}
	}
	if drop != nil {
		n.Table = table
	}
	return n
}
