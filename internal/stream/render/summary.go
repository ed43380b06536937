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
	pidsKept    = 8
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

// subject is what a group counts.
type subject struct {
	Name string `json:"name"`
	Area string `json:"area,omitempty"` // of a table
	// Of a process, whose Name is its command. Each start of a script has another pid, so that does not part them.
	User string `json:"user,omitempty"`
	Unit string `json:"unit,omitempty"`
}

type group struct {
	subject
	counts
	Shared int64 `json:"shared,omitempty"` // transactions that may be another process's
	PIDs   []int `json:"pids,omitempty"`   // of a process: the first few
	seen   int64 // the last transaction that was counted in it
}

// addTransaction counts a whole transaction in the group.
func (g *group) addTransaction(begin *record.Record, c counts) {
	g.add(c)
	if begin.Attribution == record.Shared {
		g.Shared++
	}
}

type groups map[subject]*group

func (g groups) get(s subject) *group {
	if g[s] == nil && len(g) >= groupLimit {
		s = subject{Name: others}
	}
	if g[s] == nil {
		g[s] = &group{subject: s}
	}
	return g[s]
}

func (g groups) sorted() []*group {
	list := slices.AppendSeq([]*group{}, maps.Values(g))
	slices.SortFunc(list, func(a, b *group) int {
		return cmp.Or(cmp.Compare(b.Rows, a.Rows), cmp.Compare(b.Transactions, a.Transactions),
			cmp.Compare(a.Name, b.Name), cmp.Compare(a.Area, b.Area), cmp.Compare(a.User, b.User), cmp.Compare(a.Unit, b.Unit))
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

	Process *record.Process `json:"process,omitempty"`
	Shared  bool            `json:"shared,omitempty"`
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
	Shared        int64     `json:"shared"`

	Users      []*group      `json:"users"`
	Programs   []*group      `json:"programs"`
	Tables     []*group      `json:"tables"`
	Operations []*group      `json:"operations"`
	Largest    []transaction `json:"largest"`
	Interval   int64         `json:"interval_seconds"` // of each bar
	Histogram  []bar         `json:"histogram"`
	Processes  []*group      `json:"processes"`
}

// SummaryTo returns an Opener whose stream is summed up on out, as JSON or else as text, when it ends.
func SummaryTo(out io.Writer, o Options) (Opener, error) {
	if o.Format != Text && o.Format != JSON {
		return nil, fault.Usagef("a summary is text or json, not %s", o.Format)
	}
	return func(*record.Header) (Sink, error) {
		return &summary{out: out, options: o, report: report{Largest: []transaction{}},
			users: groups{}, programs: groups{}, processes: groups{}, tables: groups{}, operations: groups{}}, nil
	}, nil
}

type summary struct {
	out     io.Writer
	options Options
	report
	users, programs, processes, tables, operations groups
	timeline                                       timeline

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
		s.table = s.tables.get(subject{Name: string(table), Area: string(area)})
	}
	s.open.add(one)
	for _, g := range [...]*group{s.table, s.operations.get(subject{Name: string(op)})} {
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
	if b.Attribution == record.Shared {
		s.Shared++
	}
	s.users.get(subject{Name: b.User}).addTransaction(b, s.open)
	s.programs.get(subject{Name: b.Program}).addTransaction(b, s.open)
	s.processGroup(b.Process).addTransaction(b, s.open)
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
	t := transaction{b.Serial, b.Time, b.User, b.Program, b.Run, b.Area, s.open.Rows, s.bytes, b.Process, b.Attribution == record.Shared}
	at, _ := slices.BinarySearchFunc(s.Largest, t, func(a, b transaction) int {
		return cmp.Or(cmp.Compare(b.Rows, a.Rows), cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Serial, b.Serial))
	})
	if at < largestKept {
		s.Largest = slices.Insert(s.Largest, at, t)
		s.Largest = s.Largest[:min(len(s.Largest), largestKept)]
	}
}

func (s *summary) processGroup(p *record.Process) *group {
	if p == nil {
		return s.processes.get(subject{})
	}
	g := s.processes.get(subject{Name: p.Command, User: p.User, Unit: p.Unit})
	if len(g.PIDs) < pidsKept && !slices.Contains(g.PIDs, p.PID) {
		g.PIDs = append(g.PIDs, p.PID)
	}
	return g
}

func (s *summary) Flush() error { return nil }

func (s *summary) End(uint64, time.Time) error {
	s.Complete = true
	return s.Break()
}

func (s *summary) Break() error {
	s.Users, s.Programs, s.Tables, s.Operations = s.users.sorted(), s.programs.sorted(), s.tables.sorted(), s.operations.sorted()
	s.Processes = s.processes.sorted()
	s.Histogram, s.Interval = s.timeline.bars()
	if s.options.Format == JSON {
		return json.NewEncoder(s.out).Encode(s.report)
	}
	_, err := io.WriteString(s.out, s.text(s.options))
	return err
}
