package rowdiff

import (
	"errors"
	"slices"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/sqltext"
)

// report emits everything about the scoped pairs, in an order in which it can be applied.
func (d *Differ) report(old *catalog) error {
	for i := range d.pairs {
		if p := &d.pairs[i]; d.sink.Label != nil && p.new != nil && p.new.kind == context && !p.scopes[0].empty() {
			if err := d.label(p); err != nil {
				return err
			}
		}
	}
	var dropped, created []sqlitefile.Object
	if old != d.catalog {
		dropped, created = d.otherChanges(old)
		if err := d.emitObjects(record.Drop, dropped); err != nil {
			return err
		}
		alter := func(p *pair) error { return d.alterTable(p, created) }
		for _, step := range []func(*pair) error{d.dropTable, alter, d.createTable} {
			if err := d.eachPair(step); err != nil {
				return err
			}
		}
	}
	for i := range d.pairs {
		if p := &d.pairs[i]; p.new != nil {
			if err := d.changedRows(p); err != nil {
				return err
			}
		}
	}
	if err := d.emitObjects(record.Create, created); err != nil {
		return err
	}
	return d.hiddenChanges()
}

func (d *Differ) eachPair(step func(*pair) error) error {
	for i := range d.pairs {
		if err := step(&d.pairs[i]); err != nil {
			return err
		}
	}
	return nil
}

// otherChanges returns the indexes, views and triggers to drop, and those to create.
// One whose text changed, or whose table or view is made anew, is in both lists.
func (d *Differ) otherChanges(old *catalog) (dropped, created []sqlitefile.Object) {
	type identity struct{ kind, name, sql string }
	count, remade := map[identity]int{}, map[string]bool{}
	for _, o := range slices.Concat(old.others, d.catalog.others) {
		count[identity{o.Type, o.Name, o.SQL}]++
	}
	differs := func(o sqlitefile.Object) bool { return count[identity{o.Type, o.Name, o.SQL}] < 2 }
	for _, p := range d.pairs {
		if p.old != nil && (p.new == nil || p.old.Name != p.new.Name) {
			remade[sqltext.Fold(p.old.Name)] = true
		}
	}
	for _, o := range old.others {
		if o.Type == "view" && differs(o) {
			remade[sqltext.Fold(o.Name)] = true
		}
	}
	stays := func(o sqlitefile.Object) bool { return !differs(o) && !remade[sqltext.Fold(o.Table)] }
	dropped = slices.DeleteFunc(slices.Clone(old.others), stays)
	slices.Reverse(dropped)
	return dropped, slices.DeleteFunc(slices.Clone(d.catalog.others), stays)
}

func schemaRecord(op record.Op, o sqlitefile.Object) *record.Record {
	rec := &record.Record{Type: record.TypeSchema, Op: op, Name: o.Name, Object: o.Type, Table: o.Table, AfterSQL: o.SQL}
	if op == record.Drop {
		rec.BeforeSQL, rec.AfterSQL = o.SQL, ""
	}
	return rec
}

func (d *Differ) emitObjects(op record.Op, objects []sqlitefile.Object) error {
	for _, o := range objects {
		if err := d.sink.Emit(schemaRecord(op, o)); err != nil {
			return err
		}
	}
	return nil
}

// emitTable emits a table's create or drop, with its columns where SQLite can name them.
func (d *Differ) emitTable(op record.Op, t *table) error {
	if t.kind == sequence {
		return nil
	}
	rec := schemaRecord(op, t.Object)
	l, err := d.layoutOf(t)
	switch _, unreadable := errors.AsType[trouble](err); {
	case unreadable:
	case err != nil:
		return err
	case op == record.Drop:
		rec.OldColumns = l.names
	default:
		rec.NewColumns = l.names
	}
	return d.sink.Emit(rec)
}

func (d *Differ) dropTable(p *pair) error {
	if p.new != nil {
		return nil
	} else if err := d.changedRows(p); err != nil {
		return err
	}
	return d.emitTable(record.Drop, p.old)
}

func (d *Differ) createTable(p *pair) error {
	if p.old != nil {
		return nil
	}
	return d.emitTable(record.Create, p.new)
}

func (d *Differ) alterTable(p *pair, created []sqlitefile.Object) error {
	if p.alteration == nil {
		return nil
	}
	if len(p.alteration.dropped) > 0 && p.old.kind != context {
		if err := d.droppedValues(p); err != nil {
			return err
		}
	}
	rec := schemaRecord(record.Alter, p.new.Object)
	rec.BeforeSQL, rec.OldColumns, rec.NewColumns = p.old.SQL, p.old.layout.names, p.new.layout.names
	if p.old.Name != p.new.Name {
		rec.OldName = p.old.Name
	}
	rec.Rebuilt = p.alteration.rebuilt
	if !rec.Rebuilt {
		return d.sink.Emit(rec)
	}
	for is, was := range p.alteration.origins {
		if was >= 0 && rec.OldColumns[was] != rec.NewColumns[is] {
			rec.RenamedFrom, rec.RenamedTo = append(rec.RenamedFrom, rec.OldColumns[was]), append(rec.RenamedTo, rec.NewColumns[is])
		}
	}
	for _, o := range d.catalog.others {
		if sqltext.Fold(o.Table) == sqltext.Fold(rec.Name) && !slices.Contains(created, o) {
			rec.Attached = append(rec.Attached, o.SQL)
		}
	}
	return d.sink.Emit(rec)
}

// hiddenChanges emits a gap if a changed page may hang below a table page whose contents are not known.
func (d *Differ) hiddenChanges() error {
	if !d.change.Partial || !d.pages.incomplete {
		return nil
	}
	withoutRowid := slices.ContainsFunc(d.catalog.tables, func(t *table) bool {
		return sqltext.Has(sqltext.Split(t.SQL).Tail, "without")
	})
	for _, page := range d.change.Pages {
		if d.pages.has(page, dirty|claimed) || d.after.IsPointerMap(page) || page == d.after.FreeTrunk {
			continue
		}
		if p, err := d.after.read(page); err != nil || p.Kind.Table() || withoutRowid {
			return d.gap("", troublef("page %d changed, and the pages that would say which table it belongs to are not known", page))
		}
	}
	return nil
}
