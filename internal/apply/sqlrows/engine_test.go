package sqlrows

import (
	"fmt"
	"strings"
	"testing"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/stream/render"
)

// subject is an engine on a database in memory.
type subject struct {
	*testing.T
	*Engine
}

func newSubject(t *testing.T, schema string) subject {
	db, err := conn.NewDB(conn.Memory())
	if err != nil {
		t.Fatal(err)
	}
	e, err := New(db)
	s := subject{t, e}
	s.must(err)
	t.Cleanup(e.Close)
	s.must(db.Conn.Exec(schema))
	s.must(e.Lock())
	return s
}

func (s subject) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// row makes an image of names and values in turn.
func row(pairs ...any) (image record.Row) {
	for i := 0; i < len(pairs); i += 2 {
		c := record.Column{Name: pairs[i].(string)}
		switch v := pairs[i+1].(type) {
		case int:
			c.Value = record.IntValue(int64(v))
		case float64:
			c.Value = record.RealValue(v)
		case string:
			c.Value = record.TextValue(v)
		}
		image = append(image, c)
	}
	return image
}

// changed makes a record of the table t, whose key is its first column.
func changed(before, after record.Row) record.Record {
	rec := record.Record{Type: record.TypeRow, Table: "t", Op: record.Update, Before: before, After: after}
	if before == nil {
		rec.Op, rec.Key = record.Insert, after[:1]
		return rec
	}
	rec.Key = before[:1]
	if after == nil {
		rec.Op = record.Delete
	}
	return rec
}

// try applies records as one transaction, in the order given.
func (s subject) try(opts Options, records ...record.Record) error {
	opts.Say, opts.Area = say.Discard(), "db"
	if opts.OnConflict == "" {
		opts.OnConflict = tally.Stop
	}
	t := &Transaction{Serial: 1, Each: func(visit func(*record.Record) error) error {
		for _, rec := range records {
			if err := visit(&rec); err != nil {
				return err
			}
		}
		return nil
	}}
	for _, rec := range records {
		if rec.Op == record.Alter {
			t.Alters = append(t.Alters, rec)
		}
	}
	return s.Apply(func(visit func(*Transaction) error) error { return visit(t) }, opts)
}

func (s subject) want(query, want string) {
	s.Helper()
	rows, err := s.db.All(query)
	s.must(err)
	var got []string
	for _, values := range rows {
		for _, v := range values {
			got = append(got, render.Literal(v))
		}
	}
	if strings.Join(got, " ") != want {
		s.Errorf("%s gave %s, want %s", query, got, want)
	}
}

func (s subject) wantConflicts(want ...string) {
	s.Helper()
	if len(s.Tally.First) != len(want) {
		s.Fatalf("the conflicts are %v, want %q", s.Tally.First, want)
	}
	for i, c := range s.Tally.First {
		if !strings.Contains(c.Text, want[i]) {
			s.Errorf("got the conflict %q, want %q", c.Text, want[i])
		}
	}
}

func (s subject) made() (lines []string) {
	s.must(s.Made.Each(func(tag uint64, rec *record.Record) error {
		if rec.Type == record.TypeRow {
			lines = append(lines, fmt.Sprint(tag, " ", render.Change(rec)))
		}
		return nil
	}))
	return lines
}

func TestASwapIsMadeInAnyOrderAndCommitsTogether(t *testing.T) {
	swap := []record.Record{changed(row("id", 1, "v", "a"), row("id", 1, "v", "b")), changed(row("id", 2, "v", "b"), row("id", 2, "v", "a")),
		changed(nil, row("id", 4, "v", "c")), changed(row("id", 3, "v", "c"), nil)}
	for first := range swap {
		s := newSubject(t, "CREATE TABLE t(id INTEGER PRIMARY KEY, v UNIQUE ON CONFLICT REPLACE); INSERT INTO t VALUES(1,'a'),(2,'b'),(3,'c')")
		s.must(s.try(Options{}, append(swap[first:len(swap):len(swap)], swap[:first]...)...))
		s.wantConflicts()
		s.want("SELECT * FROM t ORDER BY id", "1 'b' 2 'a' 4 'c'")
		if made := strings.Join(s.made(), "\n"); !strings.Contains(made, "\n1 update") {
			t.Errorf("the swap could be cut in two:\n%s", made)
		}
	}
}

func TestOneStatementChecksAsExactlyAsTheOrdinaryWay(t *testing.T) {
	for _, table := range []string{"(id INTEGER PRIMARY KEY, v COLLATE NOCASE)", "(id PRIMARY KEY, v COLLATE NOCASE) WITHOUT ROWID", "(id INTEGER PRIMARY KEY, v TEXT)"} {
		s := newSubject(t, "CREATE TABLE t"+table+"; INSERT INTO t VALUES(1,'A'),(2,1.0),(3,NULL),(4,'ok')")
		s.must(s.try(Options{OnConflict: tally.Skip}, changed(row("id", 1, "v", "a"), row("id", 1, "v", "x")), changed(row("id", 2, "v", 1), row("id", 2, "v", "x")),
			changed(row("id", 3, "v", nil), row("id", 3, "v", "x")), changed(row("id", 4, "v", "OK"), nil)))
		s.wantConflicts("id=1: v is", "id=2: v is", "id=4: v is")
		s.want("SELECT id FROM t WHERE v='x'", "3")
	}
}

func TestAKeptColumnGoesBackOnlyWhereItIsUnchanged(t *testing.T) {
	s := newSubject(t, "CREATE TABLE t(id INTEGER PRIMARY KEY, v, Stamp); INSERT INTO t VALUES(1,0,'bob'),(2,0,'later')")
	back := func(id int) record.Record {
		return changed(row("id", id, "v", 0, "Stamp", "bob"), row("id", id, "v", 5, "Stamp", "first"))
	}
	s.must(s.try(Options{KeepLater: []string{"other.stamp"}, OnConflict: tally.Skip}, back(2)))
	s.wantConflicts("Stamp is")
	if fmt.Sprint(s.Tally.Stamps) != "[t.Stamp]" {
		t.Errorf("the advice is about %v", s.Tally.Stamps)
	}
	s.must(s.try(Options{KeepLater: []string{"T.stamp"}}, back(1), back(2)))
	s.wantConflicts()
	s.want("SELECT * FROM t", "1 5 'first' 2 5 'later'")
}

func TestAFillTakesItsColumnsType(t *testing.T) {
	s := newSubject(t, "CREATE TABLE t(id INTEGER PRIMARY KEY, a TEXT NOT NULL, b INT NOT NULL, c NOT NULL, d NOT NULL, e BLOB NOT NULL)")
	s.must(s.try(Options{Fill: []string{"t.a=007", "t.b=7", "t.c=007", "t.d=7", "t.e=x'00ff'"}}, changed(nil, row("id", 1))))
	s.want("SELECT a, b, c, d, hex(e) FROM t", "'007' 7 '007' 7 '00FF'")
	if CheckFills([]string{"phone=1"}) == nil {
		t.Error("a fill with no table was taken")
	}
}

func TestForceListsTheValuesThatGoWithAColumn(t *testing.T) {
	s := newSubject(t, "CREATE TABLE t(id INTEGER PRIMARY KEY, v); INSERT INTO t VALUES(1,NULL),(2,'later')")
	s.must(s.try(Options{OnConflict: tally.Force, Undo: true}, record.Record{Type: record.TypeSchema, Op: record.Alter, Object: "table", Name: "t",
		BeforeSQL: "CREATE TABLE t(id INTEGER PRIMARY KEY, v)", AfterSQL: "CREATE TABLE t(id INTEGER PRIMARY KEY)", OldColumns: []string{"id", "v"}, NewColumns: []string{"id"}}))
	s.wantConflicts("holds 1 value")
	s.want("SELECT * FROM t", "1 2")
	if made := s.made(); len(made) != 1 || !strings.Contains(made[0], `id=2 v: "later" -> NULL`) {
		t.Errorf("listed %q", made)
	}
}

func TestSkipAlsoLeavesOutWhatWouldBreakAForeignKey(t *testing.T) {
	s := newSubject(t, "CREATE TABLE t(id INTEGER PRIMARY KEY, parent REFERENCES t)")
	s.must(s.try(Options{OnConflict: tally.Skip}, changed(nil, row("id", 3, "parent", 2)), changed(nil, row("id", 2, "parent", 1)), changed(nil, row("id", 5, "parent", 5))))
	s.wantConflicts("parent=1 refers to no row", "parent=2 refers to no row")
	s.want("SELECT id FROM t", "5")
}

func TestAnIndexEntryIsWrittenOnlyWhereEverySQLiteAgrees(t *testing.T) {
	for _, c := range []struct {
		index        string
		safe, unsure any
	}{
		{"(lower(v))", "Ab", "É"}, {"(v||'')", 7, 0.1}, {"(v->>'a')", `{"a":1}`, `{"a":0.1}`}, {"(CAST(v AS NUMERIC) DESC)", "12", "0.1"},
		{"(date(v))", "2024-02-29 10:00:00.5", "2023-02-31"}, {"(id) WHERE upper(v)='A'", "a", "ß"}, {"(printf('%d', v))", nil, 1}, {"(id) WHERE v LIKE 'a%'", nil, "a"},
	} {
		s := newSubject(t, "CREATE TABLE t(id INTEGER PRIMARY KEY, v, other); CREATE INDEX i ON t"+c.index)
		if c.safe != nil {
			s.must(s.try(Options{}, changed(nil, row("id", 1, "v", c.safe))))
		}
		if err := s.try(Options{}, changed(nil, row("id", 2, "v", c.unsure))); err == nil || !strings.Contains(err.Error(), "--format sql") {
			t.Errorf("%s of %v: %v", c.index, c.unsure, err)
		}
		s.must(s.try(Options{}, changed(row("id", 2, "other", nil), row("id", 2, "other", 1)))) // no index covers that
	}
}

func TestAnIndexThatTheApplicationComputesDifferentlyIsFoundOut(t *testing.T) {
	s := newSubject(t, `CREATE TABLE t(id INTEGER PRIMARY KEY, v); CREATE INDEX i ON t(id, trim(lower(v))); INSERT INTO t VALUES(1,' A');
		PRAGMA writable_schema=ON; UPDATE sqlite_schema SET sql='CREATE INDEX i ON t(id, lower(v))' WHERE name='i'; PRAGMA writable_schema=RESET`)
	if err := s.try(Options{}, changed(nil, row("id", 2, "v", " B"))); err == nil || !strings.Contains(err.Error(), "computes differently") {
		t.Errorf("got %v", err)
	}
}
