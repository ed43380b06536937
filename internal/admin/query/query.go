// Package query is auditsql: it runs SQL on past states of a SQLite area, and on the trail's row changes.
//
// The states reach SQLite through a file system that holds nothing else and cannot
// write, and ATTACH is refused. So no statement can touch a live file, or make one.
package query

import (
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/materialize"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

// Request is some SQL, and what to run it on.
type Request struct {
	SQL    string
	At     string   // the point of main; empty for the head
	Area   string   // as typed; empty for the only SQLite area
	Attach []string // each NAME=POINT
	// Op is Insert or Update to emit the result as changes to Table, and empty to print it.
	Op    record.Op
	Table string

	Output render.Options
	Out    io.Writer
}

// maxAttached is SQLite's limit on attached databases, less now and trail.
const maxAttached = 8

// schema is a state of the area, under the name that SQL knows it by.
type schema struct {
	name string
	at   point.State
}

// job is one run of the tool.
type job struct {
	Request
	say     *say.Reporter
	source  store.Source
	control *control.Control
	schemas []schema // main comes first
	area    string
}

// Run runs the statements, and writes their results.
func Run(report *say.Reporter, src store.Source, r Request) (err error) {
	if len(r.SQL) > maxSQL {
		return fault.Usagef("the SQL is longer than the limit of %d MiB", maxSQL>>20)
	}
	r.SQL = tidy(r.SQL)
	if err := checkText(r.SQL); err != nil {
		return err
	}
	hold, err := catalogue.Hold(src)
	if err != nil {
		return err
	}
	defer hold.Release()
	j := &job{Request: r, say: report, source: src}
	if j.control, err = src.Control(); err != nil {
		return err
	}
	if err := j.findPoints(); err != nil {
		return err
	}
	if r.Area != "" {
		if j.area, err = store.PickArea(report, store.RootOf(src), r.Area, j.control.AllNames()); err != nil {
			return err
		}
	}
	defer refuseOutOfMemory(&err)
	s, err := j.connect()
	if err != nil {
		return err
	}
	defer s.close()
	if r.Op != "" {
		return j.advise(j.emit(s))
	}
	return j.advise(j.print(s))
}

var missingTable = regexp.MustCompile(`^line .*?: no such table: (?:main\.)?(.+)`)

// advise says where to look for a table that the state lacks.
func (j *job) advise(err error) error {
	m := missingTable.FindStringSubmatch(fmt.Sprint(err))
	if m == nil {
		return err
	}
	for _, name := range j.control.AllNames() {
		if kind := j.kindOf(name); kind != record.SQLite && kind != "" && (m[1] == name || m[1] == strings.TrimSuffix(path.Base(name), path.Ext(name))) {
			return errors.Join(err, j.checkKind(name, kind))
		}
	}
	return fmt.Errorf("%w\nSELECT name FROM sqlite_schema lists the tables at serial %d; for one that was dropped or made since, choose another point with --at", err, j.schemas[0].at.Serial)
}

func (j *job) findPoints() error {
	if len(j.Attach) > maxAttached {
		return fault.Usagef("--attach can be given at most %d times", maxAttached)
	}
	if err := j.addSchema("main", j.At); err != nil {
		return err
	}
	for _, pair := range j.Attach {
		name, at, _ := strings.Cut(pair, "=")
		name = strings.TrimSpace(name)
		taken := func(s schema) bool { return sqltext.Fold(s.name) == sqltext.Fold(name) }
		if name == "" || strings.TrimSpace(at) == "" {
			return fault.Usagef("--attach takes NAME=POINT, such as monday=2026-12-21, not %q", pair)
		} else if slices.ContainsFunc(j.schemas, taken) || slices.Contains([]string{"now", "trail", "temp"}, sqltext.Fold(name)) {
			return fault.Usagef("--attach cannot use the name %s, which is taken; choose another", name)
		}
		if err := j.addSchema(name, at); err != nil {
			return err
		}
	}
	if j.Op != "" || namesSchema(j.SQL, "now") { // opening a state that nothing reads could cost a restore
		return j.addSchema("now", "")
	}
	return nil
}

func (j *job) addSchema(name, typed string) error {
	at := point.Head(j.control)
	if typed != "" {
		p, err := point.Parse(typed, point.Until, time.Now())
		if err == nil {
			at, err = p.State(j.say, j.source, j.control)
		}
		if err == nil && at.Serial > j.control.Head.Serial { // it was logged a moment ago
			j.control, err = j.source.Control()
		}
		if err != nil {
			return err
		}
	}
	j.schemas = append(j.schemas, schema{name, at})
	return nil
}

// connect opens the states, unless the SQL reads the trail alone.
func (j *job) connect() (*session, error) {
	changes := &changes{say: j.say, source: j.source, head: j.control.Head, areas: j.control.AllNames(), unlogged: j.unlogged()}
	var aloneErr error
	if len(j.schemas) == 1 && namesSchema(j.SQL, "trail") && !readsCatalogue(j.SQL) {
		s, err := openSession(changes, nil)
		if err != nil {
			return nil, err
		}
		if aloneErr = s.check(j.SQL); aloneErr == nil {
			if j.At != "" || j.Area != "" {
				j.say.Info("trail.changes holds every serial and area, whatever --at and --area say; narrow it with WHERE")
			}
			return s, nil
		}
		s.close()
	}
	if err := j.chooseArea(); err != nil {
		return nil, errors.Join(aloneErr, err)
	}
	states, err := j.openStates()
	if err != nil {
		return nil, err
	}
	return openSession(changes, states)
}

func (j *job) unlogged() []string {
	if db, local := j.source.(*store.DB); local {
		return db.Unlogged(j.control)
	}
	return nil
}

// kindOf returns an area's kind, or "" for one that was removed before the control file kept that.
func (j *job) kindOf(name string) (kind record.Kind) {
	if a := j.control.Area(name); a != nil {
		return a.Kind
	}
	for _, r := range j.control.Removed {
		if r.Name == name && r.Spec != nil {
			kind = r.Spec.Kind
		}
	}
	return kind
}

func (j *job) chooseArea() error {
	if j.area != "" {
		return j.checkKind(j.area, j.kindOf(j.area))
	}
	var databases, others []string
	for _, name := range slices.Compact(slices.Sorted(slices.Values(j.control.AllNames()))) {
		span, found := catalogue.SpanAt(j.control, name, j.schemas[0].at.Serial)
		if !found || span.RemovedBy(j.control, j.schemas[0].at) {
			continue
		} else if kind := j.kindOf(name); kind == record.SQLite || kind == "" {
			databases = append(databases, name)
		} else {
			others = append(others, name)
		}
	}
	switch {
	case len(databases) == 1:
		j.area = databases[0]
		return nil
	case len(databases) > 1:
		return fault.Usagef("there are %d databases; name one with --area: %s", len(databases), say.Some(databases))
	case len(others) > 0:
		j.area = others[0]
		return j.checkKind(j.area, j.kindOf(j.area))
	}
	return fmt.Errorf("there were no areas at %v; choose another point, or name a removed area with --area", j.schemas[0].at)
}

func (j *job) checkKind(area string, kind record.Kind) error {
	if kind == record.SQLite || kind == "" {
		return nil
	}
	return fault.Usagef("%s is a %s area, and SQL runs only on SQLite databases that are not encrypted; get the file as it was with: dumpr --at %d --area %s --to DIR",
		area, kind, j.schemas[0].at.Serial, say.Word(area))
}

// openStates opens each schema's state. Those at one serial share a view.
func (j *job) openStates() (states []*state, err error) {
	defer func() {
		if err != nil {
			closeStates(states)
		}
	}()
	views := map[uint64]*materialize.View{}
	for _, s := range j.schemas {
		if views[s.at.Serial] == nil {
			if views[s.at.Serial], err = j.view(s.at); err != nil {
				return states, err
			}
		}
		states = append(states, &state{name: s.name, view: views[s.at.Serial]})
		if err := j.checkKind(j.area, views[s.at.Serial].Kind); err != nil {
			return states, err
		}
	}
	return states, nil
}

func (j *job) view(at point.State) (*materialize.View, error) {
	span, found := catalogue.SpanAt(j.control, j.area, at.Serial)
	if !found {
		return nil, fmt.Errorf("%s was not yet an area at serial %d; choose a later point", j.area, at.Serial)
	}
	if span.RemovedBy(j.control, at) {
		j.say.WarnOnce("%s was removed after serial %d, so it is read as it was then", j.area, span.Last)
	} else if at.Serial == j.control.Head.Serial && slices.Contains(j.unlogged(), j.area) {
		j.say.WarnOnce("%s may have changes that are not logged yet, which the head does not hold; run auditw to log them", j.area)
	}
	plan := materialize.Plan{Say: j.say, Source: j.source, Control: j.control, Until: at.Serial, Label: "reading " + j.area}
	v, err := plan.View(span)
	if err == nil && v.Rebuilt {
		debug.FreeOSMemory() // SQLite's memory is not the collector's, so it could not reuse this
	}
	return v, err
}

// print writes each statement's rows.
func (j *job) print(s *session) error {
	out := j.Output.Results(j.Out)
	err := s.each(j.SQL, func(q *statement) error {
		if len(q.columns) > 0 {
			out.Start(q.columns)
		}
		return q.rows(out.Row)
	})
	return errors.Join(err, unlessSame(out.Flush(), err))
}

func unlessSame(err, said error) error {
	if errors.Is(said, err) {
		return nil
	}
	return err
}
