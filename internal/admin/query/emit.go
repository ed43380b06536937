package query

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ncruces/go-sqlite3"
	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/stream/render"
)

// target is the table that a result is for, as it is at the head.
type target struct {
	name      string
	columns   []string // those that can be set
	generated []string
	key       []string // its primary key, or else rowid
	keyless   bool
}

func (j *job) findTarget(s *session) (*target, error) {
	t := &target{}
	var tables []string
	err := s.query("SELECT name FROM now.sqlite_schema WHERE type = 'table' AND name NOT GLOB 'sqlite_*'", func(row []record.Value) error {
		tables = append(tables, string(row[0].Bytes))
		return nil
	})
	t.name = find(tables, j.Table)
	if err != nil {
		return nil, err
	} else if t.name == "" {
		return nil, fault.Usagef("%s has no table %q now; the tables are: %s\nto bring back one that was dropped, run: dumpr --records --at POINT | auditfilter --table %s | applylog",
			j.area, j.Table, say.Some(tables), say.Word(j.Table))
	}
	name := render.Literal(record.TextValue(t.name))
	err = s.query("SELECT name, hidden, pk FROM pragma_table_xinfo("+name+", 'now') ORDER BY pk, cid", func(row []record.Value) error {
		if row[1].Int != 0 {
			t.generated = append(t.generated, string(row[0].Bytes))
			return nil
		}
		t.columns = append(t.columns, string(row[0].Bytes))
		if row[2].Int > 0 {
			t.key = append(t.key, string(row[0].Bytes))
		}
		return nil
	})
	if t.keyless = len(t.key) == 0; t.keyless {
		t.key = []string{"rowid"}
	}
	return t, err
}

// find returns the one of names that SQLite would take a name for, or "".
func find(names []string, name string) string {
	if i := slices.IndexFunc(names, func(n string) bool { return sqltext.Fold(n) == sqltext.Fold(name) }); i >= 0 {
		return names[i]
	}
	return ""
}

// mapping says where a result has the table's key and the columns to set.
type mapping struct{ key, set []field }

type field struct {
	name string
	at   int
}

func rowOf(fields []field, values []record.Value) record.Row {
	var row record.Row
	for _, f := range fields {
		row = append(row, record.Column{Name: f.name, Value: values[f.at]})
	}
	return row
}

func (t *target) match(columns []string, op record.Op) (m mapping, err error) {
	for i, name := range columns {
		if find(columns[:i], name) != "" {
			return m, fault.Usagef("the result has two columns called %s; select one of them", name)
		} else if column := find(t.columns, name); column != "" {
			m.set = append(m.set, field{column, i})
		} else if find(t.generated, name) == "" && find(t.key, name) == "" {
			return m, fault.Usagef("%s has no column %q now; leave it out, or name it with AS as one of: %s", t.name, name, strings.Join(t.columns, ", "))
		}
	}
	for _, name := range t.key {
		if at := slices.Index(columns, find(columns, name)); at >= 0 && columns[at] != "" {
			m.key = append(m.key, field{name, at})
		}
	}
	switch {
	case len(m.key) < len(t.key) && op == record.Update:
		return m, fault.Usagef("--update finds the rows of %s by %s, so select that too", t.name, strings.Join(t.key, " and "))
	case len(m.key) < len(t.key):
		m.key = nil
	}
	if op == record.Update && !t.keyless {
		m.set = slices.DeleteFunc(m.set, func(f field) bool { return slices.Contains(t.key, f.name) })
	}
	if len(m.set) == 0 {
		return m, fault.Usagef("the result has no column of %s to set; select one", t.name)
	}
	return m, nil
}

// emit writes the last statement's rows as one transaction.
func (j *job) emit(s *session) error {
	t, err := j.findTarget(s)
	if err != nil {
		return err
	}
	return s.each(j.SQL, func(q *statement) error {
		if q.last != (len(q.columns) > 0) {
			return fault.Usagef("--insert-into and --update take the rows of one query, which must be the last statement")
		} else if !q.last {
			return q.rows(nil)
		}
		m, err := t.match(q.columns, j.Op)
		if err != nil {
			return err
		}
		if j.Op == record.Insert {
			return j.stream(t, q, func(values []record.Value) (*record.Record, error) {
				return &record.Record{Key: rowOf(m.key, values), After: rowOf(m.set, values)}, nil
			})
		}
		u := &updater{session: s, table: t, mapping: m}
		defer u.close()
		if err := u.prepare(); err != nil {
			return s.explain(err)
		}
		defer u.report(j.say)
		return j.stream(t, q, u.change)
	})
}

// stream leaves out the rows for which change gives nil. It has no serials, so applylog takes it for a patch.
func (j *job) stream(t *target, q *statement, change func([]record.Value) (*record.Record, error)) error {
	out, err := j.Output.Start(j.Out, &record.Header{Database: j.control.Database.String(), Rows: true})
	if err != nil {
		return err
	}
	label := record.Label{Program: "auditsql", Note: fmt.Sprintf("%s %s, from a query at serial %d", j.Op, t.name, j.schemas[0].at.Serial)}
	count := 0
	if err = out.Write(&record.Record{Type: record.TypeBegin, Area: j.area, Label: label}); err == nil {
		err = q.rows(func(values []record.Value) error {
			rec, err := change(values)
			if rec == nil {
				return err
			}
			rec.Type, rec.Op, rec.Area, rec.Table = record.TypeRow, j.Op, j.area, t.name
			count++
			return out.Write(rec)
		})
	}
	if err == nil {
		err = out.Write(&record.Record{Type: record.TypeCommit})
	}
	if err != nil {
		return errors.Join(err, unlessSame(out.Break(), err))
	}
	j.say.Info("%s for %s", say.Count(count, string(j.Op)), t.name)
	return out.End(0, time.Time{})
}

// updater makes updates that are guarded by the rows' values at the head.
type updater struct {
	*session
	mapping
	table        *target
	lookup, seen *sqlite3.Stmt
	missing      int
	firstMissing string
	encoded      []byte
}

func (u *updater) prepare() (err error) {
	var columns, tests []string
	for _, f := range slices.Concat(u.key, u.set) {
		columns = append(columns, sqltext.Quote(f.name))
	}
	for _, name := range columns[:len(u.key)] {
		tests = append(tests, name+" IS ?")
	}
	u.lookup, _, err = u.conn.Prepare("SELECT " + strings.Join(columns, ",") + " FROM now." + sqltext.Quote(u.table.name) + " WHERE " + strings.Join(tests, " AND "))
	if err == nil {
		err = u.conn.Exec("CREATE TEMP TABLE afterlook_seen(key BLOB PRIMARY KEY, hash INTEGER, times INTEGER) WITHOUT ROWID; SAVEPOINT afterlook")
	}
	if err == nil {
		u.seen, _, err = u.conn.Prepare("INSERT INTO afterlook_seen VALUES (?, ?, 1) ON CONFLICT DO UPDATE SET times = times + 1 RETURNING hash, times")
	}
	return err
}

func (u *updater) close() { _ = errors.Join(u.lookup.Close(), u.seen.Close()) } // they repeat their last errors

func (u *updater) change(values []record.Value) (*record.Record, error) {
	asked, want := rowOf(u.key, values).Clone(), rowOf(u.set, values).Clone() // SQLite's memory may move
	now, err := u.find(asked)
	if err != nil {
		return nil, u.explain(err)
	}
	if now == nil {
		u.missing, u.firstMissing = u.missing+1, cmp.Or(u.firstMissing, render.Row(asked))
		return nil, nil
	}
	rec := &record.Record{Key: now[:len(u.key):len(u.key)]}
	if again, err := u.repeats(rec.Key, want); again || err != nil {
		return nil, err
	}
	for i, was := range now[len(u.key):] {
		if !was.Value.Equal(want[i].Value) {
			rec.Before, rec.After = append(rec.Before, was), append(rec.After, want[i])
		}
	}
	if rec.After == nil {
		return nil, nil
	}
	return rec, nil
}

// find returns a row's key and then the columns to set, as they are at the head, or nil.
func (u *updater) find(key record.Row) (row record.Row, err error) {
	for i := range key {
		err = errors.Join(err, bind(u.lookup, i+1, key[i].Value))
	}
	if err == nil && u.lookup.Step() {
		for i, f := range slices.Concat(u.key, u.set) {
			row = append(row, record.Column{Name: f.name, Value: conn.Column(u.lookup, i)})
		}
	}
	return row, errors.Join(err, u.lookup.Reset())
}

// repeats reports a row that the result has given before, and fails if it gave it other values then.
func (u *updater) repeats(key, values record.Row) (bool, error) {
	hash := int64(xxh3.Hash(u.encode(values)))
	if err := errors.Join(u.seen.BindBlob(1, u.encode(key)), u.seen.BindInt64(2, hash)); err != nil {
		return false, err
	}
	var first, times int64
	if u.seen.Step() {
		first, times = u.seen.ColumnInt64(0), u.seen.ColumnInt64(1)
	}
	if err := u.seen.Reset(); err != nil {
		return false, u.explain(err)
	}
	if first != hash {
		return true, fault.Usagef("the result gives %s %s different values in two of its rows; select one row for each key", u.table.name, render.Row(key))
	}
	return times > 1, nil
}

func (u *updater) encode(row record.Row) []byte {
	u.encoded = u.encoded[:0]
	for _, column := range row {
		v := column.Value
		u.encoded = binary.AppendVarint(append(u.encoded, byte(v.Class)), v.Int+int64(math.Float64bits(v.Real))+int64(len(v.Bytes)))
		u.encoded = append(u.encoded, v.Bytes...)
	}
	return u.encoded
}

func (u *updater) report(report *say.Reporter) {
	if u.missing > 0 {
		report.Warn("left out %s that %s does not have now, such as %s; --insert-into puts rows back", say.Count(u.missing, "row"), u.table.name, u.firstMissing)
	}
	if u.table.keyless {
		report.Warn("%s has no primary key, so its rows are found by rowid, which a VACUUM or a rebuild of the table may have changed; check with applylog --dry-run", u.table.name)
	}
}

func bind(stmt *sqlite3.Stmt, param int, v record.Value) error {
	switch v.Class {
	case record.Integer:
		return stmt.BindInt64(param, v.Int)
	case record.Real:
		return stmt.BindFloat(param, v.Real)
	case record.Text:
		return stmt.BindText(param, string(v.Bytes))
	case record.Blob:
		return stmt.BindBlob(param, append([]byte{}, v.Bytes...))
	}
	return stmt.BindNull(param)
}
