package filter

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/stream/render"
)

// net is the stage for --net. Nothing comes out before the end, and then:
//
//   - A transaction that is more than known rows (a schema change, a gap, a plain file) passes as it is.
//   - It ends a period for each table that it touches. The rows of a period fold into one change each.
//   - Periods that end together share a transaction, with the serial of the last that they fold.
//
// So serials still rise, and each table's changes stay on their side of each change to its definition.
type net struct {
	header record.Header
	start  render.Opener
	sink   render.Sink // nil until the end
	say    *say.Reporter

	held    scratch.Spool // the open transaction
	asItIs  bool
	number  int64 // of the open transaction
	log     rowLog
	open    map[tableName]*period
	periods []*period
	frames  map[int64]*frame // by the number of the last transaction that each folds

	output     scratch.Sorter // what to pass on: its transaction's number, its place in that, and its extent in the log
	rec, begin record.Record
	enc        record.Encoder
	split      int64 // rows that could not be folded into one change
}

type period struct {
	id uint32
	frame
	into int64 // the frame that its rows go in
}

// frame is the begin and the commit for some transactions that are folded together.
type frame struct {
	first, last int64 // their numbers
	begin       record.Record
	cursor      string
}

func newNet(report *say.Reporter, header record.Header, start render.Opener) *net {
	return &net{header: header, start: start, say: report, open: map[tableName]*period{}, frames: map[int64]*frame{}}
}

func (n *net) Flush() error { return nil }
func (n *net) Break() error { return nil } // the net of a part would mislead

func (n *net) WriteRaw(raw record.Raw) error {
	switch t := raw.Type(); {
	case t == record.TypeBegin:
		n.number++
		n.held.Reset()
		if err := raw.Decode(&n.begin); err != nil {
			return err
		}
		n.asItIs = n.begin.Kind == record.File || n.begin.Op == record.Add
	case t == record.TypeSchema || t == record.TypeGap:
		n.asItIs = true
	case t != record.TypeCommit && !t.IsChange():
		return nil
	}
	if _, err := n.held.Write(raw); err != nil || raw.Type() != record.TypeCommit {
		return err
	}
	if n.asItIs {
		return n.keepWhole()
	}
	cursor := string(raw.Text("cursor"))
	return n.held.Records(func(raw record.Raw) error { return n.addRow(raw, cursor) })
}

func (n *net) addRow(raw record.Raw, cursor string) error {
	if raw.Type() != record.TypeRow {
		return nil
	}
	if err := raw.Decode(&n.rec); err != nil {
		return err
	}
	name := nameIn(cmp.Or(n.rec.Area, n.begin.Area), n.rec.Table)
	p := n.open[name]
	if p == nil {
		p = &period{id: uint32(len(n.periods))}
		n.open[name], n.periods = p, append(n.periods, p)
	}
	b := &n.begin
	n.header.Net = cmp.Or(n.header.Net, b.Serial)
	if p.last != n.number {
		p.merge(&frame{first: n.number, last: n.number, cursor: cursor, begin: record.Record{Type: record.TypeBegin, Serial: b.Serial, Time: b.Time,
			Area: b.Area, Kind: b.Kind, Merged: b.Merged, Since: b.Since,
			Label: record.Label{User: b.User, Program: b.Program, Run: b.Run, Attribution: b.Attribution, Process: b.Process}}})
	}
	return n.log.add(loggedRow{group: p.id, number: n.log.Size()}, n.rec.Key, raw)
}

// merge takes in more transactions. The label keeps only what is true of all, and is shared if any is.
func (f *frame) merge(other *frame) {
	if f.last == 0 {
		*f = *other
		return
	}
	a, b := f.begin.Label, other.begin.Label
	since := cmp.Or(f.begin.Since, f.begin.Time)
	if other.first < f.first {
		since = cmp.Or(other.begin.Since, other.begin.Time)
	}
	first := min(f.first, other.first)
	if other.last > f.last {
		*f = *other
	}
	if f.first = first; f.first == f.last {
		return
	}
	label := record.Label{User: common(a.User, b.User), Program: common(a.Program, b.Program), Run: common(a.Run, b.Run), Attribution: record.Unknown}
	if a.Process.String() == b.Process.String() {
		label.Process = a.Process
	}
	switch {
	case a.Attribution == record.Shared || b.Attribution == record.Shared:
		label.Attribution = record.Shared
	case label.User != "":
		label.Attribution = cmp.Or(common(a.Attribution, b.Attribution), record.ByRun)
	}
	f.begin.Label, f.begin.Merged, f.begin.Since = label, true, since
}

func common[T comparable](a, b T) (same T) {
	if a == b {
		return a
	}
	return same
}

// keepWhole sets the open transaction aside as it is, and ends the periods of the tables that it touches.
func (n *net) keepWhole() error {
	whole, touched := extent{n.log.Size(), n.held.Size()}, map[tableName]bool{}
	everything := n.begin.Op == record.Add
	err := n.held.Records(func(raw record.Raw) error {
		area := cmp.Or(string(raw.Text("area")), n.begin.Area)
		if t := raw.Type(); t.IsChange() && t != record.TypePage {
			everything = everything || t != record.TypeRow && len(raw.Text("table")) == 0 && len(raw.Text("name")) == 0
			for _, field := range []string{"table", "name", "old_name"} {
				touched[nameIn(area, string(raw.Text(field)))] = true
			}
		}
		_, err := n.log.put(raw)
		return err
	})
	n.endPeriods(func(name tableName) bool {
		return touched[name] || everything && (name.area == n.begin.Area || n.begin.Area == "")
	})
	return cmp.Or(err, n.queue(n.number, 0, whole))
}

func (n *net) endPeriods(ends func(tableName) bool) {
	byArea := map[string][]*period{}
	for name, p := range n.open {
		if ends(name) {
			byArea[name.area] = append(byArea[name.area], p)
			delete(n.open, name)
		}
	}
	for _, periods := range byArea {
		last := slices.MaxFunc(periods, func(a, b *period) int { return cmp.Compare(a.last, b.last) }).last
		if n.frames[last] == nil {
			n.frames[last] = &frame{}
		}
		for _, p := range periods {
			p.into = last
			n.frames[last].merge(&p.frame)
		}
	}
}

func (n *net) queue(transaction, place int64, e extent) error {
	var entry []byte
	for _, number := range [...]int64{transaction, place, e.At, e.Size} {
		entry = binary.BigEndian.AppendUint64(entry, uint64(number))
	}
	return n.output.Add(entry)
}

func (n *net) End(serial uint64, at time.Time) error {
	n.endPeriods(func(tableName) bool { return true })
	if err := n.foldRows(); err != nil {
		return err
	}
	var err error
	if n.sink, err = n.start(&n.header); err != nil {
		return err
	}
	if err := n.pass(); err != nil {
		return err
	}
	if n.split > 0 {
		n.say.Info("changes that are not in the stream came between those of %s, which therefore have more than one", say.Count(n.split, "row"))
	}
	return n.sink.End(serial, at)
}

// foldRows queues each row's net change, at the place of its last one.
func (n *net) foldRows() error {
	var sum *record.Record
	var last loggedRow
	finish := func() error {
		rec := sum
		sum = nil
		if rec == nil || changesNothing(rec) {
			return nil
		}
		into := n.periods[last.group].into
		begin := &n.frames[into].begin
		rec.Serial, rec.Time, rec.User = begin.Serial, begin.Time, begin.User
		raw, err := n.enc.Encode(rec)
		if err != nil {
			return err
		}
		stored, err := n.log.put(raw)
		return cmp.Or(err, n.queue(into, last.number, stored))
	}
	return n.log.each(func(r loggedRow, next *record.Record) error {
		if sum == nil || !fold(sum, next) {
			if sum != nil && sum.Table != "" { // in a record file, twins are no surprise
				n.split++
			}
			if err := finish(); err != nil {
				return err
			}
			sum = next
		}
		last = r
		return nil
	}, finish)
}

// pass writes what was queued, with a frame round the rows that were folded.
func (n *net) pass() error {
	var open *frame
	var buf []byte
	write := func(rec *record.Record) error {
		raw, err := n.enc.Encode(rec)
		if err != nil {
			return err
		}
		return n.sink.WriteRaw(raw)
	}
	turnTo := func(next *frame) (err error) {
		if open != nil && open != next {
			err = write(&record.Record{Type: record.TypeCommit, Serial: open.begin.Serial, Cursor: open.cursor})
		}
		if next != nil && open != next && err == nil {
			err = write(&next.begin)
		}
		open = next
		return err
	}
	err := n.output.Drain(func(entry []byte) error {
		number := func(i int) int64 { return int64(binary.BigEndian.Uint64(entry[8*i:])) }
		at, size := number(2), number(3)
		if err := turnTo(n.frames[number(0)]); err != nil {
			return err
		}
		if size > 1<<20 {
			return n.log.Scan(at, at+size, n.sink.WriteRaw)
		}
		buf = slices.Grow(buf[:0], int(size))[:size]
		if _, err := n.log.ReadAt(buf, at); err != nil {
			return err
		}
		return render.WriteAll(n.sink, buf)
	})
	if err != nil {
		return err
	}
	return turnTo(nil)
}
