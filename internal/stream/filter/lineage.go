package filter

import (
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/stream/render"
)

// table is one table from its creation to its drop, under all its names.
type table struct {
	id    uint32
	area  string
	names []string // the present or last one is last

	// A rebuild that was logged as a drop and a create makes one table the successor of another.
	predecessor, successor *table
	droppedIn, succeededIn int64 // the transactions that dropped it, and that completed the rebuild which made it
	fresh                  bool  // the stream created it, and has only inserted into it
	copied                 bool  // when it was dropped, a fresh table had as many rows: a rebuild seems under way
	inserts, deletes       int64 // all of the former; those of the latest transaction, deletedIn, for the latter
	deletedIn              int64
	alters                 []alter

	kept bool // for --with-dependents: a kept transaction created it
}

// alter is a change to a table's columns, after so many of the stream's rows.
type alter struct {
	after int64
	sqltext.Columns
}

func (t *table) name() string { return t.names[len(t.names)-1] }

// isCopying reports whether an insert in this transaction may be a rebuild's copy of a row.
func (t *table) isCopying(transaction int64) bool {
	return t.predecessor != nil && transaction <= t.succeededIn
}

// lineage follows the tables of a stream, oldest transaction first, through renames and rebuilds.
type lineage struct {
	transaction, rows int64 // how many there have been
	all               []*table
	present, dropped  map[tableName]*table
	created           []*table // the latest few
	last              *table   // that a row was in
	rec               record.Record
}

const createdKept = 64

func newLineage() *lineage {
	return &lineage{present: map[tableName]*table{}, dropped: map[tableName]*table{}}
}

// named returns the table that has a name now.
func (l *lineage) named(area, name string) *table {
	if t := l.last; t != nil && t.area == area && t.name() == name {
		return t
	}
	t := l.present[nameIn(area, name)]
	if t == nil {
		t = &table{id: uint32(len(l.all)), area: area, names: []string{name}}
		l.all, l.present[nameIn(area, name)] = append(l.all, t), t
	}
	l.last = t
	return t
}

func (l *lineage) tableOf(row record.Raw) *table {
	if t := l.last; t != nil && t.area == string(row.Text("area")) && t.name() == string(row.Text("table")) {
		return t // without making the strings
	}
	return l.named(string(row.Text("area")), string(row.Text("table")))
}

// subject returns what the schema record that was just observed is about.
func (l *lineage) subject(rec *record.Record) *table {
	if gone := l.dropped[nameIn(rec.Area, rec.Name)]; rec.Op == record.Drop && gone != nil {
		return gone
	}
	return l.named(rec.Area, rec.Name)
}

// before returns a stage that keeps the lineage up to date for the stages after it.
func (l *lineage) before(sink render.Sink) render.Sink { return lineageStage{sink, l} }

type lineageStage struct {
	render.Sink
	*lineage
}

func (s lineageStage) WriteRaw(raw record.Raw) error {
	switch raw.Type() {
	case record.TypeBegin:
		s.transaction++
	case record.TypeRow:
		s.row(s.tableOf(raw), raw.Text("op"))
	case record.TypeSchema:
		if err := raw.Decode(&s.rec); err != nil {
			return err
		}
		s.schema(&s.rec)
	}
	return s.Sink.WriteRaw(raw)
}

func (l *lineage) row(t *table, op []byte) {
	l.rows++
	if string(op) == string(record.Insert) {
		t.inserts++
		return
	}
	t.fresh = false
	if t.deletedIn != l.transaction {
		t.deletes, t.deletedIn = 0, l.transaction
	}
	if string(op) == string(record.Delete) {
		t.deletes++
	}
}

func (l *lineage) schema(rec *record.Record) {
	if rec.Object != "table" && rec.Object != "" {
		return
	}
	name := nameIn(rec.Area, rec.Name)
	switch rec.Op {
	case record.Create:
		l.forget(name)
		t := l.named(rec.Area, rec.Name)
		t.fresh, l.created = true, append(l.created[max(0, len(l.created)-createdKept):], t)
		if gone := l.dropped[name]; gone != nil && gone.droppedIn == l.transaction {
			l.succeed(gone, t)
		}
	case record.Drop:
		l.drop(l.named(rec.Area, rec.Name))
	case record.Alter:
		if rec.OldName != "" {
			l.rename(l.named(rec.Area, rec.OldName), rec.Name)
		}
		t := l.named(rec.Area, rec.Name)
		t.alters = append(t.alters, alter{l.rows, sqltext.ColumnsOf(rec)})
	}
}

func (l *lineage) forget(name tableName) {
	delete(l.present, name)
	l.last = nil
}

// rename also completes the usual rebuild: create, copy, drop, rename.
func (l *lineage) rename(t *table, name string) {
	l.forget(nameIn(t.area, t.name()))
	t.names, l.present[nameIn(t.area, name)] = append(t.names, name), t
	if gone := l.dropped[nameIn(t.area, name)]; gone != nil && t.fresh {
		l.succeed(gone, t)
	}
}

// drop also completes the older kind of rebuild: rename, create, copy, drop.
func (l *lineage) drop(t *table) {
	name := nameIn(t.area, t.name())
	l.forget(name)
	t.droppedIn, t.fresh, l.dropped[name] = l.transaction, false, t
	if t.deletedIn != l.transaction {
		t.deletes = 0
	}
	for _, other := range l.created {
		if !other.fresh || other.area != t.area || other.inserts != t.deletes {
			continue
		}
		t.copied = true
		if slices.ContainsFunc(t.names, func(was string) bool { return sqltext.Fold(was) == sqltext.Fold(other.name()) }) {
			l.succeed(t, other)
		}
	}
}

func (l *lineage) succeed(old, next *table) {
	if old.successor == nil && next.predecessor == nil {
		old.successor, next.predecessor, next.succeededIn = next, old, l.transaction
	}
}
