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
	db       *database
	history  *history.History
	rebuilds []*rebuild
	pairs    *conn.DB
	encoder  record.Encoder
}

type rebuild struct {
	*history.Replacement
	id          record.Value
	first, last uint64
	columns     sqltext.Columns
	keyless     bool
	found       int  // of its schema records
	partial     bool // some of its values were left out of the trail
	renumbered  bool // it has no key, and the copy gave its rows other rowids
}

// foldRebuilds returns a source with the rebuilds folded, and a function to call when that is no longer needed.
func foldRebuilds(db *database, source Source, h *history.History) (Source, func(), error) {
	f := &folder{source: source, db: db, history: h}
	for i, r := range h.Replacements() {
		if r.IsRebuild() {
			f.rebuilds = append(f.rebuilds, &rebuild{Replacement: r, id: conn.Int(i), columns: sqltext.ColumnsOf(&r.Alter), keyless: sqltext.Key(r.Alter.BeforeSQL) == nil,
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
		return f.pairs.Conn.Exec("CREATE TEMP TABLE pair(rebuild, key, seen, now, goal, place, now_sum, goal_sum, UNIQUE(rebuild, key)); BEGIN")
	}, func() error { return source(f.gather) })
	f.rebuilds = slices.DeleteFunc(f.rebuilds, func(r *rebuild) bool { return r.partial || r.found < len(r.Records()) })
	for i := 0; i < len(f.rebuilds) && err == nil; i++ {
		err = f.pairByValues(f.rebuilds[i])
	}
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
	image, keep := rec.Before, "INSERT INTO pair VALUES(?1,?2,1,?3,NULL,?4,?5,NULL) ON CONFLICT DO UPDATE SET seen=1, now=?3, now_sum=?5 WHERE NOT seen"
	if old {
		image, keep = rec.After, "INSERT INTO pair VALUES(?1,?2,0,NULL,?3,?4,NULL,?5) ON CONFLICT DO UPDATE SET goal=?3, goal_sum=?5"
	}
	var row, place, sum record.Value
	if r.keyless && len(rec.Key) == 1 {
		place, sum = rec.Key[0].Value, r.sumOfKept(image, old)
	}
	if image != nil {
		if row, err = f.encode(&record.Record{Key: rec.Key, Rowid: rec.Rowid, After: image}); err != nil {
			return err
		}
	}
	return f.pairs.Exec(keep, r.id, key, row, place, sum)
}

// sumOfKept hashes a row's values in the columns that both tables have. It is NULL for no row.
func (r *rebuild) sumOfKept(image record.Row, old bool) record.Value {
	if image == nil {
		return record.Value{}
	}
	var sum int64
	for _, c := range image {
		name, others := c.Name, r.columns.Added
		if old {
			name, others = cmp.Or(r.columns.Renamed[sqltext.Fold(name)], name), r.columns.Dropped
		}
		if !slices.Contains(others, c.Name) {
			sum += contentHash([]record.Value{record.TextValue(sqltext.Fold(name)), c.Value}).Int
		}
	}
	return record.IntValue(sum)
}

// Rows that are alike are paired in the order of their rowids.
const pairsByValues = `CREATE TEMP TABLE alike AS
	WITH n AS (SELECT now, place AS here, now_sum AS sum, row_number() OVER (PARTITION BY now_sum ORDER BY place) AS nth FROM pair WHERE rebuild=?1 AND now NOT NULL),
	g AS (SELECT goal, place AS there, goal_sum AS sum, row_number() OVER (PARTITION BY goal_sum ORDER BY place) AS nth FROM pair WHERE rebuild=?1 AND goal NOT NULL)
	SELECT max(now) AS now, max(goal) AS goal, max(here) AS here, max(there) AS there
	FROM (SELECT now, NULL AS goal, here, NULL AS there, sum, nth FROM n UNION ALL SELECT NULL, goal, NULL, there, sum, nth FROM g) GROUP BY sum, nth`

// pairByValues pairs the rows of a keyless table anew, unless the copy left each at its rowid.
func (f *folder) pairByValues(r *rebuild) error {
	if !r.keyless {
		return nil
	}
	if err := inTurn(func() error { return f.pairs.Conn.Exec("DROP TABLE IF EXISTS alike") }, func() error { return f.pairs.Exec(pairsByValues, r.id) }); err != nil {
		return err
	}
	moved, err := f.pairs.Value("SELECT EXISTS(SELECT 1 FROM alike WHERE here<>there) OR EXISTS(SELECT 1 FROM pair WHERE rebuild=? AND (now IS NULL)<>(goal IS NULL))", r.id)
	if err != nil || moved.Int == 0 {
		return err
	}
	r.renumbered = true
	if err := f.pairs.Exec("DELETE FROM pair WHERE rebuild=?", r.id); err != nil {
		return err
	}
	return f.pairs.Exec("INSERT INTO pair(rebuild, now, goal) SELECT ?, now, goal FROM alike ORDER BY there DESC", r.id)
}

// lastRowid returns the highest rowid in a rebuilt table as it is now, where the rows that come back need new ones.
func (f *folder) lastRowid(r *rebuild) (int64, error) {
	if !r.renumbered {
		return 0, nil
	}
	t, err := f.db.describe(f.history.Follow(r.Vacate.Serial, r.Name).Table)
	if err != nil || t == nil || t.rowid == "" {
		return 0, err
	}
	last, err := f.db.Value("SELECT max(" + t.rowid + ") FROM " + t.quoted)
	return last.Int, err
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
	last, err := f.lastRowid(r)
	if err != nil {
		return err
	}
	columns := r.columns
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
	return inTurn(func() error { return f.eachPair(r, last, changeRow) }, func() error { return visit(r.alter()) }, func() error { return f.eachPair(r, last, restoreValues) })
}

// eachPair visits the rows of both tables. Those that were renumbered stay where they are, or else go after the last rowid.
func (f *folder) eachPair(r *rebuild, last int64, visit func(now, goal *record.Record) error) error {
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
		now, goal := &sides[0], &sides[1]
		if r.renumbered {
			goal.Key, goal.Rowid = now.Key, now.Rowid
		}
		if r.renumbered && now.After == nil {
			last++
			goal.Key = rowidKey(last)
		}
		return visit(now, goal)
	})
}
