package filter

import (
	"io"
	"slices"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/stream/render"
)

// blame is the last stage for --blame. At the end it goes through each row's
// changes, under whatever names its table and columns had, and reports who last set each value.
type blame struct {
	selector *selector
	tables   *lineage
	out      *render.Blame

	log     rowLog
	begin   record.Raw
	beginAt extent // zero until the begin is in the log
	rec     record.Record

	row    blamedRow
	cached map[extent]*record.Record // begins
}

// blamedRow is what is known of one row, after the changes so far.
type blamedRow struct {
	in      *table
	number  int64 // of its last change
	key     record.Row
	cells   []cell
	twins   int        // further records that are the same, in a file with no key
	deleted *extent    // by this begin
	moving  record.Row // its last image, if it went when its table was rebuilt
}

type cell struct {
	record.Column
	setBy extent
}

func newBlame(s *selector, out io.Writer, output render.Options) (*blame, error) {
	report, err := output.StartBlame(out)
	return &blame{selector: s, tables: s.lineage, out: report, cached: map[extent]*record.Record{}}, err
}

func (b *blame) Flush() error { return nil }
func (b *blame) Break() error { return nil } // a later change may be missing, so no answer is known

func (b *blame) WriteRaw(raw record.Raw) (err error) {
	switch raw.Type() {
	case record.TypeBegin:
		b.begin, b.beginAt = append(b.begin[:0], raw...), extent{}
	case record.TypeGap:
		b.selector.say.Warn("serial %d may have set some values too, but its rows are unknown: %s", raw.Serial(), raw.Text("reason"))
	case record.TypeRow:
		if b.beginAt == (extent{}) {
			b.beginAt, err = b.log.put(b.begin)
		}
		if err == nil {
			err = raw.Decode(&b.rec)
		}
		if err != nil || b.rec.Table == sequences {
			return err
		}
		id := b.tables.tableOf(raw).id
		return b.log.add(loggedRow{group: id, table: id, number: b.tables.rows, transaction: b.tables.transaction, begin: b.beginAt}, b.rec.Key, raw)
	}
	return nil
}

func (b *blame) End(uint64, time.Time) error {
	if err := b.joinRebuilds(); err != nil {
		return err
	}
	if err := b.log.each(b.change, b.finishRow); err != nil {
		return err
	}
	return b.out.Close()
}

// joinRebuilds puts a table's changes after those of the tables that it replaced,
// and drops those of new tables that were let through only in case they would replace one.
func (b *blame) joinRebuilds() error {
	type place struct {
		group, step uint32
		wanted      bool
	}
	places, needed := make([]place, len(b.tables.all)), false
	for _, first := range b.tables.all {
		if first.predecessor != nil {
			continue
		}
		wanted := b.selector.invert
		for t := first; t != nil; t = t.successor {
			wanted = wanted || b.selector.everWanted(t)
		}
		for t, step := first, uint32(0); t != nil; t, step = t.successor, step+1 {
			places[t.id] = place{first.id, step, wanted}
			needed = needed || step > 0 || !wanted && t.inserts > 0
		}
	}
	if !needed {
		return nil
	}
	return b.log.regroup(func(r *loggedRow) bool {
		p := places[r.table]
		r.group, r.step = p.group, p.step
		return p.wanted
	})
}

func (b *blame) change(r loggedRow, rec *record.Record) error {
	row, in := &b.row, b.tables.all[r.table]
	row.catchUp(r.number)
	if rec.Op == record.Insert && row.moving != nil && in.isCopying(r.transaction) {
		rec.Before = row.moving // only what the copy changed is the rebuild's doing
	} else if row.deleted != nil {
		row.cells = nil
	} else if rec.Op == record.Insert && row.in == in {
		row.twins++
	}
	row.in, row.number, row.key, row.deleted, row.moving = in, r.number, rec.Key, nil, nil
	switch {
	case rec.Op == record.Delete && row.twins > 0:
		row.twins--
	case rec.Op == record.Delete:
		row.deleted = &r.begin
		if in.successor != nil && in.droppedIn == r.transaction {
			row.moving = rec.Before
		}
	default:
		row.set(rec, r.begin)
	}
	return nil
}

func (r *blamedRow) set(rec *record.Record, by extent) {
	for _, name := range rec.Changed() {
		r.cells = slices.DeleteFunc(r.cells, func(c cell) bool { return c.Name == name })
		if value, found := rec.After.Get(name); found {
			r.cells = append(r.cells, cell{record.Column{Name: name, Value: value}, by})
		}
	}
	place := func(c cell) int {
		return slices.IndexFunc(rec.After, func(in record.Column) bool { return in.Name == c.Name })
	}
	slices.SortStableFunc(r.cells, func(a, b cell) int { return place(a) - place(b) })
}

// catchUp renames and drops columns as the row's table did between its last change and a later one.
func (r *blamedRow) catchUp(until int64) {
	if r.in == nil {
		return
	}
	for _, a := range r.in.alters {
		if a.after < r.number || a.after >= until {
			continue
		}
		r.cells = slices.DeleteFunc(r.cells, func(c cell) bool { return slices.Contains(a.Dropped, c.Name) })
		rename := func(c *record.Column) {
			if name, renamed := a.Renamed[sqltext.Fold(c.Name)]; renamed {
				c.Name = name
			}
		}
		for i := range r.cells {
			rename(&r.cells[i].Column)
		}
		for i := range r.key {
			rename(&r.key[i])
		}
	}
}

func (b *blame) finishRow() error {
	row := &b.row
	defer func() { *row = blamedRow{} }()
	row.catchUp(b.tables.rows + 1)
	for row.in.successor != nil {
		row.in = row.in.successor
	}
	line := render.BlamedRow{Area: row.in.area, Table: row.in.name(), Key: row.key}
	var err error
	if row.deleted != nil {
		line.DeletedBy, err = b.beginOf(*row.deleted)
		row.cells = nil
	}
	for i := 0; i < len(row.cells) && err == nil; i++ {
		line.Cells = append(line.Cells, render.BlamedCell{Column: row.cells[i].Column})
		line.Cells[i].SetBy, err = b.beginOf(row.cells[i].setBy)
	}
	if err != nil {
		return err
	}
	return b.out.Write(&line)
}

func (b *blame) beginOf(e extent) (*record.Record, error) {
	const cacheSize = 1000
	if begin := b.cached[e]; begin != nil {
		return begin, nil
	}
	if len(b.cached) == cacheSize {
		clear(b.cached)
	}
	b.cached[e] = new(record.Record)
	return b.cached[e], b.log.get(e, b.cached[e])
}
