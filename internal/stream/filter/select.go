package filter

import (
	"cmp"
	"slices"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/stream/render"
)

// decision is what happens to the records of a transaction.
type decision uint8

const (
	dropAll decision = iota
	keepAll
	testEach
)

// selector is the stage that selects.
type selector struct {
	*Selection
	render.Sink
	dependent bool // the next transaction is a dependent, to be kept whole

	inside   bool
	decision decision
	begin    record.Raw // held until a change is kept
	label    record.Record
	decoded  bool // label holds begin
	begun    bool // begin has been passed on
	renames  renames
	lineage  *lineage // nil unless --blame or --with-dependents needs it
	rec      record.Record
	runKept  map[uint64]bool // for each open run, whether its start matched

	streamStats
}

func (s *selector) WriteRaw(raw record.Raw) error {
	switch t := raw.Type(); {
	case t == record.TypeBegin:
		return s.open(raw)
	case t == record.TypeCommit:
		s.inside = false
		if !s.begun {
			return nil
		}
		return s.Sink.WriteRaw(raw)
	case !s.inside:
		if !s.keepsEvent(t, raw) {
			return nil
		}
		return s.Sink.WriteRaw(raw)
	default:
		return s.change(t, raw)
	}
}

func (s *selector) open(raw record.Raw) error {
	s.inside, s.begun, s.decoded = true, false, false
	area, matches := raw.Text("area"), s.labelMatches(raw, raw.Serial())
	s.renames.settle()
	s.count(raw.Serial())
	// A hand-written transaction names its areas only in its changes.
	partial := s.byChange() || area == nil && s.areas.any()
	if area != nil && !s.areas.allow(area) {
		matches = false
	}
	if s.byProcess() {
		if err := raw.Decode(&s.label); err != nil {
			return err
		}
		s.decoded, matches = true, s.matchProcess(&s.label, matches)
	}
	switch {
	case s.dependent:
		s.decision = keepAll
	case matches && partial:
		s.decision = testEach
	case matches != s.invert:
		s.decision = keepAll
	default:
		s.decision = dropAll
		return nil
	}
	s.begin = append(s.begin[:0], raw...)
	frames := slices.Contains(s.types, record.TypeBegin) || slices.Contains(s.types, record.TypeCommit)
	if s.decision == keepAll || frames && !s.invert && !s.byRow() && len(s.pages) == 0 {
		return s.enter()
	}
	return nil
}

// labelMatches tests a begin, or a record between transactions, against the flags about who and when.
func (s *selector) labelMatches(raw record.Raw, serial uint64) bool {
	user := s.users.allow(raw.Text("user"))
	program := !s.programs.any() || s.programs.allow(raw.Text("program"))
	run := uint64(0)
	if len(s.runs) > 0 {
		run = raw.Number("run")
		s.lastRun = max(s.lastRun, run)
	}
	inWindow := !s.invert && !s.dependents || s.window.Contains(serial) // otherwise it was cut already
	if len(s.attributions) > 0 && !slices.Contains(s.attributions, cmp.Or(record.Attribution(raw.Text("attribution")), record.Unknown)) {
		return false
	}
	return user && program && s.runs.allow(run) && s.serials.allow(serial) && inWindow
}

func (s *selector) enter() error {
	s.begun = true
	s.kept++
	return s.Sink.WriteRaw(s.begin)
}

func (s *selector) change(t record.Type, raw record.Raw) error {
	if t == record.TypeSchema && s.tables.any() {
		s.followRename(raw)
	}
	if t == record.TypeRow || t == record.TypeSchema {
		if err := s.noteNames(t, raw); err != nil {
			return err
		}
	}
	if s.decision == dropAll {
		return nil
	}
	if s.decision == testEach {
		keep, err := s.keepsChange(t, raw)
		if err == nil && keep && !s.begun {
			err = s.enter()
		}
		if err != nil || !keep {
			return err
		}
	}
	return s.Sink.WriteRaw(raw)
}

// noteNames notes the tables and columns of records, kept or not, for as long as a message may need them.
func (s *selector) noteNames(t record.Type, raw record.Raw) error {
	if s.kept == 0 || s.tables.pending() {
		s.wantsTable(raw, raw.Text("table"))
	}
	if t != record.TypeRow {
		return nil
	}
	s.rows++
	if !s.columns.pending() && !s.whereColumns.pending() && !s.onlyColumns.pending() {
		return nil
	}
	if !s.invert && !s.wantsTable(raw, raw.Text("table")) {
		return nil
	}
	if err := raw.Decode(&s.rec); err != nil {
		return err
	}
	for _, image := range []record.Row{s.rec.Key, s.rec.Before, s.rec.After} {
		for i := range image {
			name := []byte(image[i].Name)
			s.columns.allow(name)
			s.whereColumns.allow(name)
			if s.onlyColumns.any() {
				s.onlyColumns.allow(qualified(&s.rec, image[i].Name))
			}
		}
	}
	return nil
}

func (s *selector) keepsChange(t record.Type, raw record.Raw) (bool, error) {
	if !t.IsChange() {
		return true, nil
	}
	if s.areas.any() && !s.areas.allow(raw.Text("area")) {
		return s.invert, nil
	}
	switch t {
	case record.TypeGap:
		// The rows that it stands for may be on either side of any test of rows.
		if s.invert {
			onlyByTable := s.tables.any() && len(s.ops)+len(s.types)+len(s.pages) == 0 && !s.byValue()
			leftOut := onlyByTable && len(raw.Text("table")) > 0 && s.wantsTable(raw, raw.Text("table"))
			return s.byChange() && !leftOut, nil
		}
		return s.allowsType(t) && len(s.pages) == 0 || slices.Contains(s.types, record.TypeRow) || slices.Contains(s.types, record.TypeSchema), nil
	case record.TypePage:
		if s.byRow() { // the pages would hold the rows that were dropped
			return s.invert && string(s.begin.Text("kind")) == string(record.File), nil
		}
		return (s.allowsType(t) && s.pages.allow(raw.Number("page"))) != s.invert, nil
	}
	matches, err := s.changeMatches(t, raw)
	return matches != s.invert, err
}

// changeMatches tests a row or schema record.
func (s *selector) changeMatches(t record.Type, raw record.Raw) (bool, error) {
	if !s.allowsType(t) || len(s.pages) > 0 || s.tables.any() && !s.tableMatches(t, raw) {
		return false, nil
	}
	if op := raw.Text("op"); len(s.ops) > 0 && !slices.ContainsFunc(s.ops, func(o record.Op) bool { return string(o) == string(op) }) {
		return false, nil
	}
	if !s.byValue() || t != record.TypeRow {
		return !s.byValue(), nil
	}
	rec := &s.rec
	if err := raw.Decode(rec); err != nil {
		return false, err
	}
	if len(s.keys) > 0 && !slices.ContainsFunc(s.keys, func(k key) bool { return k.matches(rec.Key) }) {
		s.noteKey(rec.Key)
		return false, nil
	}
	if s.columns.any() && (rec.Op != record.Update || !slices.ContainsFunc(rec.Changed(), func(name string) bool { return s.columns.allow([]byte(name)) })) {
		return false, nil
	}
	if len(s.where) == 0 {
		return true, nil
	}
	if !s.decoded {
		if err := s.begin.Decode(&s.label); err != nil {
			return false, err
		}
		s.decoded = true
	}
	for _, c := range s.where {
		if holds, err := c.Holds(&s.label, rec); holds || err != nil {
			return holds, err
		}
	}
	return false, nil
}

// keepsEvent decides on a record that stands between transactions.
func (s *selector) keepsEvent(t record.Type, raw record.Raw) bool {
	if !s.selective() || !slices.Contains(allTypes, t) {
		return true
	}
	matches := s.allowsType(t) && !s.byRow() && len(s.pages) == 0 && !s.byProcess() && len(s.attributions) == 0 && s.labelMatches(raw, raw.Serial())
	if t == record.TypeRun { // its finish goes with its start
		run := raw.Number("run")
		if kept, started := s.runKept[run]; started {
			matches = kept
			delete(s.runKept, run)
		} else if len(s.runKept) < namesKept && string(raw.Text("op")) == string(record.Start) {
			s.runKept[run] = matches
		}
	}
	if matches != s.invert && len(s.types) > 0 {
		s.kept++
	}
	return matches != s.invert
}

func (s *selector) End(serial uint64, at time.Time) error {
	if err := s.checkWhere(); err != nil {
		return cmp.Or(s.Break(), err)
	}
	if err := s.Sink.End(serial, at); err != nil {
		return err
	}
	s.report()
	return nil
}
