package sqlrows

import (
	"cmp"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
)

// folder turns the steps of each rebuild in a stream that is being undone into the alter that they amount to.
//
// Taken back step by step, a rebuild would drop the table, and with it all that has happened to its rows since.
// So the rows of the two tables are paired by key, and the stream gets only their differences and one alter record.
// Those stand where the old table gave up its name: by then the new table's indexes are gone, and the old one's not yet back.
type folder struct {
	source   Source
	rebuilds []*rebuild
	pairs    *conn.DB
	encoder  record.Encoder
}

type rebuild struct {
	*history.Replacement
	id          record.Value
	first, last uint64
	found       int  // of its schema records
	partial     bool // some of its values were left out of the trail
}

// foldRebuilds returns a source with the rebuilds folded, and a function to call when that is no longer needed.
func foldRebuilds(source Source, h *history.History) (Source, func(), error) {
	f := &folder{source: source}
	for i, r := range h.Replacements() {
		if r.IsRebuild() {
			f.rebuilds = append(f.rebuilds, &rebuild{Replacement: r, id: conn.Int(i),
				first: min(r.Create.Serial, r.Vacate.Serial), last: max(r.Take.Serial, r.Drop.Serial, r.Filled)})
		}
	}
	if len(f.rebuilds) == 0 {
		return source, func() {}, nil
	}
	var err error
	if f.pairs, err = conn.NewDB(conn.Memory()); err != nil {
		return nil, func() {}, err
	}
	err = inTurn(func() error {
		return f.pairs.Conn.Exec("CREATE TEMP TABLE pair(rebuild, key, seen, now, goal, UNIQUE(rebuild, key)); BEGIN")
	}, func() error { return source(f.gather) })
	f.rebuilds = slices.DeleteFunc(f.rebuilds, func(r *rebuild) bool { return r.partial || r.found < len(r.Records()) })
	return f.each, func() { _ = f.pairs.Close() }, err // it holds nothing that lasts
}

// covering returns the rebuilds that a transaction may be a step of.
func (f *folder) covering(serial uint64) []*rebuild {
	return slices.DeleteFunc(slices.Clone(f.rebuilds), func(r *rebuild) bool { return serial < r.first || serial > r.last })
}

// undoes reports whether a record of the stream takes back a logged schema record.
func undoes(serial uint64, rec, logged *record.Record) bool {
	return rec.Type == record.TypeSchema && serial == logged.Serial && rec.BeforeSQL == logged.AfterSQL && rec.AfterSQL == logged.BeforeSQL
}

func (r *rebuild) isStep(serial uint64, rec *record.Record) bool {
	return slices.ContainsFunc(r.Records(), func(logged *record.Record) bool { return undoes(serial, rec, logged) })
}

// side says which of the two tables a row record of the stream is about.
func (r *rebuild) side(serial uint64, rec *record.Record) (old, fresh bool) {
	logged := map[record.Op]record.Op{record.Insert: record.Delete, record.Update: record.Update, record.Delete: record.Insert}[rec.Op]
	return rec.Type == record.TypeRow && r.InOld(serial, rec.Table, logged), rec.Type == record.TypeRow && r.InNew(serial, rec.Table, logged)
}

// replaces reports whether a record is one of those that the alter stands for.
func (r *rebuild) replaces(serial uint64, rec *record.Record) bool {
	if rec.Type == record.TypeSchema && rec.Object != "table" { // an index or trigger, while its table had another name
		table := sqltext.Fold(rec.Table)
		return table != sqltext.Fold(r.Name) && (table == sqltext.Fold(r.Create.Name) || table == sqltext.Fold(r.Drop.Name))
	}
	old, fresh := r.side(serial, rec)
	return old || fresh || r.isStep(serial, rec)
}

// gather notes, for each key, the row that the new table was left with, and the one that the old table is to have.
func (f *folder) gather(t *Transaction) error {
	rebuilds := f.covering(t.Serial)
	if len(rebuilds) == 0 {
		return nil
	}
	return t.Each(func(rec *record.Record) error {
		for _, r := range rebuilds {
			if r.isStep(t.Serial, rec) {
				r.found++
			}
			if old, fresh := r.side(t.Serial, rec); old || fresh {
				r.partial = r.partial || len(rec.Omitted) > 0
				return f.note(r, rec, old)
			}
		}
		return nil
	})
}

func (f *folder) note(r *rebuild, rec *record.Record, old bool) error {
	values := make(record.Row, len(rec.Key))
	for i, c := range rec.Key {
		values[i].Value = c.Value
		if c.Value.Class == record.Null && rec.Rowid != nil { // any number of rows may share such a key
			values[i] = record.Column{Name: "rowid", Value: record.IntValue(*rec.Rowid)}
		}
	}
	key, err := f.encode(&record.Record{Key: values})
	if err != nil {
		return err
	}
	// The stream runs backward: its first record of a row has the row's latest state, and its last the earliest.
	image, keep := rec.Before, "INSERT INTO pair VALUES(?,?,1,?,NULL) ON CONFLICT DO UPDATE SET seen=1, now=excluded.now WHERE NOT seen"
	if old {
		image, keep = rec.After, "INSERT INTO pair VALUES(?,?,0,NULL,?) ON CONFLICT DO UPDATE SET goal=excluded.goal"
	}
	var row record.Value
	if image != nil {
		if row, err = f.encode(&record.Record{Key: rec.Key, Rowid: rec.Rowid, After: image}); err != nil {
			return err
		}
	}
	return f.pairs.Exec(keep, r.id, key, row)
}

func (f *folder) encode(rec *record.Record) (record.Value, error) {
	rec.Type = record.TypeRow
	raw, err := f.encoder.Encode(rec)
	return record.BlobValue(raw.Clone()), err
}

// each is the folded source.
func (f *folder) each(visit func(*Transaction) error) error {
	return f.source(func(t *Transaction) error {
		rebuilds := f.covering(t.Serial)
		if len(rebuilds) == 0 {
			return visit(t)
		}
		folded := *t
		folded.Alters = slices.DeleteFunc(slices.Clone(t.Alters), func(alter record.Record) bool {
			return slices.ContainsFunc(rebuilds, func(r *rebuild) bool { return r.isStep(t.Serial, &alter) })
		})
		for _, r := range rebuilds {
			if r.Vacate.Serial == t.Serial {
				folded.Alters = append(folded.Alters, *r.alter())
			}
		}
		folded.Each = func(visit func(*record.Record) error) error {
			return t.Each(func(rec *record.Record) error {
				for _, r := range rebuilds {
					if undoes(t.Serial, rec, r.Vacate) {
						return f.emit(r, visit)
					}
				}
				if slices.ContainsFunc(rebuilds, func(r *rebuild) bool { return r.replaces(t.Serial, rec) }) {
					return nil
				}
				return visit(rec)
			})
		}
		return visit(&folded)
	})
}

func (r *rebuild) alter() *record.Record {
	alter := r.Alter
	Invert(&alter)
	return &alter
}

// emit gives the records that take a rebuild back, as they would be if it had been logged as an alter.
func (f *folder) emit(r *rebuild, visit func(*record.Record) error) error {
	columns := sqltext.ColumnsOf(&r.Alter)
	renamed := func(row record.Row) (out record.Row) {
		for _, c := range row {
			if !slices.Contains(columns.Dropped, c.Name) {
				out = append(out, record.Column{Name: cmp.Or(columns.Renamed[sqltext.Fold(c.Name)], c.Name), Value: c.Value})
			}
		}
		return out
	}
	changeRow := func(now, goal *record.Record) error {
		rec := &record.Record{Type: record.TypeRow, Table: r.Name, Op: record.Update, Key: now.Key, Rowid: goal.Rowid, Before: now.After, After: renamed(goal.After)}
		switch {
		case goal.After == nil:
			rec.Op, rec.Rowid = record.Delete, now.Rowid
		case now.After == nil:
			rec.Op, rec.Key = record.Insert, renamed(goal.Key)
		case now.Rowid != nil && goal.Rowid != nil && *now.Rowid != *goal.Rowid:
			rec.OldRowid = now.Rowid
		}
		for i := 0; rec.Op == record.Update && i < len(columns.Added); i++ {
			rec.After = append(rec.After, record.Column{Name: columns.Added[i]})
		}
		if rec.Op == record.Update && rec.OldRowid == nil && len(rec.Changed()) == 0 {
			return nil
		}
		return visit(rec)
	}
	restoreValues := func(_, goal *record.Record) error {
		emptied := slices.Clone(goal.After)
		for i, c := range emptied {
			if slices.Contains(columns.Dropped, c.Name) {
				emptied[i].Value = record.Value{}
			}
		}
		if emptied.Equal(goal.After) {
			return nil
		}
		return visit(&record.Record{Type: record.TypeRow, Table: r.Name, Op: record.Update, Key: goal.Key, Rowid: goal.Rowid, Before: emptied, After: goal.After})
	}
	return inTurn(func() error { return f.eachPair(r, changeRow) }, func() error { return visit(r.alter()) }, func() error { return f.eachPair(r, restoreValues) })
}

func (f *folder) eachPair(r *rebuild, visit func(now, goal *record.Record) error) error {
	return f.pairs.Each("SELECT now, goal FROM pair WHERE +rebuild=? AND coalesce(now, goal) NOT NULL ORDER BY rowid DESC", []record.Value{r.id}, func(row []record.Value) error {
		var sides [2]record.Record
		for i, v := range row {
			if v.Class == record.Null {
				continue
			}
			if err := record.Raw(v.Bytes).Decode(&sides[i]); err != nil {
				return err
			}
		}
		return visit(&sides[0], &sides[1])
	})
}
