package render

import (
	"cmp"
	"encoding/json"
	"io"
	"maps"
	"slices"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
)

const (
	largestKept = 5
	// groupLimit bounds memory. Names past it are counted together.
	groupLimit = 20_000
	others     = "(others)"
)

// counts is an amount of change.
type counts struct {
	Transactions int64 `json:"transactions"`
	Rows         int64 `json:"rows"`
	Inserts      int64 `json:"inserts"`
	Updates      int64 `json:"updates"`
	Deletes      int64 `json:"deletes"`
}

func (c *counts) add(d counts) {
	c.Transactions += d.Transactions
	c.Rows += d.Rows
	c.Inserts += d.Inserts
	c.Updates += d.Updates
	c.Deletes += d.Deletes
}

type group struct {
	Name string `json:"name"`
	Area string `json:"area,omitempty"` // of a table
	counts
	seen int64 // the last transaction that was counted in it
}

type groups map[[2]string]*group

func (g groups) get(area, name string) *group {
	found := g[[2]string{area, name}]
	if found == nil && len(g) >= groupLimit && name != others {
		return g.get("", others)
	} else if found == nil {
		found = &group{Name: name, Area: area}
		g[[2]string{area, name}] = found
	}
	return found
}

func (g groups) sorted() []*group {
	list := slices.AppendSeq([]*group{}, maps.Values(g))
	slices.SortFunc(list, func(a, b *group) int {
		return cmp.Or(cmp.Compare(b.Rows, a.Rows), cmp.Compare(b.Transactions, a.Transactions), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Area, b.Area))
	})
	return list
}

type transaction struct {
	Serial  uint64    `json:"serial"`
	Time    time.Time `json:"time,omitzero"`
	User    string    `json:"user"`
	Program string    `json:"program"`
	Run     uint64    `json:"run,omitempty"`
	Area    string    `json:"area"`
	Rows    int64     `json:"rows"`
	Bytes   int64     `json:"bytes"` // of its records
}

// report is the summary, as JSON has it.
type report struct {
	counts
	Complete      bool      `json:"complete"` // false if the stream was damaged or cut short
	FirstSerial   uint64    `json:"first_serial"`
	LastSerial    uint64    `json:"last_serial"`
	FirstTime     time.Time `json:"first_time,omitzero"`
	LastTime      time.Time `json:"last_time,omitzero"`
	SchemaChanges int64     `json:"schema_changes"`
	Gaps          int64     `json:"gaps"`
	Merged        int64     `json:"merged"`

	Users      []*group      `json:"users"`
	Programs   []*group      `json:"programs"`
	Tables     []*group      `json:"tables"`
	Operations []*group      `json:"operations"`
	Largest    []transaction `json:"largest"`
	Interval   int64         `json:"interval_seconds"` // of each bar
	Histogram  []bar         `json:"histogram"`
}

// SummaryTo returns an Opener whose stream is summed up on out, as JSON or else as text, when it ends.
func SummaryTo(out io.Writer, o Options) (Opener, error) {
	if o.Format != Text && o.Format != JSON {
		return nil, fault.Usagef("a summary is text or json, not %s", o.Format)
	}
	return func(*record.Header) (Sink, error) {
		return &summary{out: out, options: o, report: report{Largest: []transaction{}},
			users: groups{}, programs: groups{}, tables: groups{}, operations: groups{}}, nil
	}, nil
}

type summary struct {
	out     io.Writer
	options Options
	report
	users, programs, tables, operations groups
	timeline                            timeline

	begin record.Record
	open  counts // of the open transaction
	bytes int64
	table *group // of the last row
}

func (s *summary) WriteRaw(raw record.Raw) error {
	s.bytes += int64(len(raw))
	switch raw.Type() {
	case record.TypeBegin:
		s.open, s.bytes = counts{Transactions: 1}, int64(len(raw))
		return raw.Decode(&s.begin)
	case record.TypeRow:
		s.row(raw)
	case record.TypeSchema:
		s.SchemaChanges++
	case record.TypeGap:
		s.Gaps++
	case record.TypeCommit:
		s.commit()
	}
	return nil
}

func (s *summary) row(raw record.Raw) {
	one, op := counts{Rows: 1}, record.Op("other")
	switch string(raw.Text("op")) {
	case string(record.Insert):
		one.Inserts, op = 1, record.Insert
	case string(record.Update):
		one.Updates, op = 1, record.Update
	case string(record.Delete):
		one.Deletes, op = 1, record.Delete
	}
	if area, table := raw.Text("area"), raw.Text("table"); s.table == nil || s.table.Area != string(area) || s.table.Name != string(table) {
		s.table = s.tables.get(string(area), string(table))
	}
	s.open.add(one)
	for _, g := range [...]*group{s.table, s.operations.get("", string(op))} {
		g.add(one)
		if g.seen != s.Transactions+1 {
			g.seen = s.Transactions + 1
			g.Transactions++
		}
	}
}

func (s *summary) commit() {
	b := &s.begin
	s.add(s.open)
	if b.Merged {
		s.Merged++
	}
	s.users.get("", b.User).add(s.open)
	s.programs.get("", b.Program).add(s.open)
	if s.Transactions == 1 || b.Serial < s.FirstSerial {
		s.FirstSerial = b.Serial
	}
	s.LastSerial = max(s.LastSerial, b.Serial)
	if !b.Time.IsZero() {
		if s.FirstTime.IsZero() || b.Time.Before(s.FirstTime) {
			s.FirstTime = b.Time
		}
		if b.Time.After(s.LastTime) {
			s.LastTime = b.Time
		}
		s.timeline.add(b.Time, s.open)
	}
	t := transaction{b.Serial, b.Time, b.User, b.Program, b.Run, b.Area, s.open.Rows, s.bytes}
	at, _ := slices.BinarySearchFunc(s.Largest, t, func(a, b transaction) int {
		return cmp.Or(cmp.Compare(b.Rows, a.Rows), cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Serial, b.Serial))
	})
	if at < largestKept {
		s.Largest = slices.Insert(s.Largest, at, t)
		s.Largest = s.Largest[:min(len(s.Largest), largestKept)]
	}
}

func (s *summary) Flush() error { return nil }

func (s *summary) End(uint64, time.Time) error {
	s.Complete = true
	return s.Break()
}

func (s *summary) Break() error {
	s.Users, s.Programs, s.Tables, s.Operations = s.users.sorted(), s.programs.sorted(), s.tables.sorted(), s.operations.sorted()
	s.Histogram, s.Interval = s.timeline.bars()
	if s.options.Format == JSON {
		return json.NewEncoder(s.out).Encode(s.report)
	}
	_, err := io.WriteString(s.out, s.text(s.options))
	return err
}
