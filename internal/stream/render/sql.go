package render

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/store/point"
)

const sqlPreamble = `-- For the sqlite3 shell. Triggers and foreign-key actions are switched off,
-- because what they did is among these statements already.
.bail on
.dbconfig enable_trigger off
PRAGMA foreign_keys=OFF;
`

// sqlEpilogue names the full-text tables that only a trigger, or the application, would have kept up to date.
const sqlEpilogue = `SELECT printf('-- bring this index up to date with: INSERT INTO "%w"("%w") VALUES(''rebuild'');', name, name) FROM sqlite_master
 WHERE sql LIKE 'CREATE VIRTUAL TABLE%USING%fts%' AND replace(sql, ' ', '') LIKE '%content=%' AND replace(sql, ' ', '') NOT LIKE '%content=''''%';
`

// sqlBreak makes the shell fail, since it would take a short script for a whole one. An open transaction is rolled back.
const sqlBreak = `.print The stream was not whole, so this replay is incomplete.
.exit 4
`

// takenLimit bounds the values that are remembered for one transaction.
const takenLimit = 1 << 19

// sql writes statements that replay the rows of one SQLite area.
//
// A transaction's rows come in no useful order, and SQLite checks uniqueness
// at each statement. So deletes go first and inserts last, and an update that
// gives up a value which an earlier one took becomes a delete and an insert.
type sql struct {
	out     *bufio.Writer
	inOrder bool // the stream is hand-written: its order is meant, and its images may be partial
	area    string
	begin   record.Record
	open    bool // BEGIN has been written

	rebuilds []*rebuild // tables whose rows are set aside

	clears, updates, inserts, sequences scratch.Spool
	taken                               map[uint64]bool
	say                                 *say.Reporter
}

func newSQL(report *say.Reporter, out *bufio.Writer, header *record.Header) (*sql, error) {
	if header.Reverse {
		return nil, fault.Usagef("SQL replays forward, so it cannot be written in reverse; to take changes back, use applylog --undo")
	}
	if header.Rounded() {
		report.Warn("the stream went through a tool that rounds numbers, so the SQL has wrong keys and values wherever an integer was beyond 2^53; select with auditfilter instead")
	}
	_, err := out.WriteString(sqlPreamble)
	return &sql{say: report, out: out, inOrder: header.Source == "", taken: map[uint64]bool{}}, err
}

func (s *sql) finish(whole bool) {
	last := sqlBreak
	if whole {
		last = sqlEpilogue
	}
	fmt.Fprint(s.out, last)
}

func (s *sql) write(rec *record.Record) error {
	switch {
	case rec.Type == record.TypeBegin:
		s.begin = record.Record{Serial: rec.Serial, Time: rec.Time, Label: rec.Label, Area: rec.Area, Kind: rec.Kind}
		if rec.Op == record.Add {
			s.say.Warn("serial %d adds %s, whose first contents are not in the SQL; get them with dumpr", rec.Serial, rec.Area)
		}
		return nil
	case rec.Type == record.TypeCommit && s.open:
		err := s.release()
		s.finishRebuilds()
		s.open = false
		if err == nil {
			fmt.Fprintln(s.out, "COMMIT;")
		}
		return err
	case !rec.Type.IsChange():
		return nil
	case s.begin.Kind != "" && s.begin.Kind != record.SQLite || rec.Type == record.TypeRow && rec.Table == "":
		s.say.WarnOnce("changes to %s are left out of the SQL: it is not a SQLite database", cmp.Or(s.begin.Area, rec.Area))
		return nil
	case rec.Type == record.TypePage:
		return nil
	case rec.Type == record.TypeGap:
		return fault.Damagedf("serial %d cannot be written as SQL, because some of its rows are unknown (%s); replay it by pages with applylog", s.begin.Serial, rec.Reason)
	}
	if err := s.enter(rec.Area); err != nil {
		return err
	}
	if rec.Type == record.TypeRow {
		return s.row(rec)
	}
	return s.schema(rec)
}

func (s *sql) schema(rec *record.Record) (err error) {
	var statements string
	var started *rebuild
	if rec.Rebuilt {
		started, statements, err = startRebuild(rec)
	} else {
		statements, err = schemaSQL(rec)
	}
	if err != nil {
		return fmt.Errorf("serial %d: %s cannot be written as SQL: %w; replay it with applylog", s.begin.Serial, rec.Name, err)
	}
	if rec.Op == record.Alter {
		s.clears.Reset() // they only record the values of a column that it drops, which may be NOT NULL
	}
	if err := s.release(); err != nil {
		return err
	}
	if started != nil {
		s.rebuilds = append(s.rebuilds, started)
	} else if rec.Op == record.Create && rec.Object != "table" { // these come after the rows
		s.finishRebuilds()
	}
	_, err = s.out.WriteString(statements)
	return err
}

func (s *sql) finishRebuilds() {
	for _, r := range s.rebuilds {
		fmt.Fprint(s.out, r.finish)
	}
	s.rebuilds = nil
}

// enter opens the transaction before its first statement.
func (s *sql) enter(area string) error {
	if s.area = cmp.Or(s.area, area); area != "" && area != s.area {
		return fault.Usagef("the stream changes both %s and %s, but SQL is for one database; choose with auditfilter --area %s --format sql",
			s.area, area, say.Word(s.area))
	}
	if s.open {
		return nil
	}
	s.open = true
	if s.begin.Serial != 0 {
		fmt.Fprintln(s.out, strings.TrimSpace(fmt.Sprint("-- ", point.At{Serial: s.begin.Serial, Time: s.begin.Time}, " ", say.Escape(s.begin.User))))
	}
	_, err := s.out.WriteString("BEGIN;\n")
	return err
}

// release writes the statements that were held back.
func (s *sql) release() error {
	if len(s.taken) > 0 {
		s.taken = map[uint64]bool{}
	}
	for _, held := range []*scratch.Spool{&s.clears, &s.updates, &s.inserts, &s.sequences} {
		if _, err := io.Copy(s.out, held.Reader()); err != nil {
			return err
		}
		held.Reset()
	}
	return nil
}

func (s *sql) row(rec *record.Record) (err error) {
	if len(rec.Omitted) > 0 {
		s.say.WarnOnce("the SQL does not set %s of %s: the values were left out of the trail's rows", strings.Join(rec.Omitted, ", "), rec.Table)
	}
	if rec.Op != record.Insert && len(rec.Key) == 0 || rec.Op != record.Delete && rec.After == nil {
		return fault.Damagedf("a row of %s has no key or no after-image, so it cannot be written as SQL", rec.Table)
	}
	for _, r := range s.rebuilds {
		fmt.Fprint(s.out, r.index(rec))
	}
	var updates, inserts io.Writer = &s.updates, &s.inserts
	if s.inOrder {
		updates, inserts = s.out, s.out
	}
	switch {
	case rec.Table == "sqlite_sequence" && !s.inOrder:
		_, err = io.WriteString(&s.sequences, sequenceSQL(rec))
	case rec.Op == record.Insert:
		_, err = io.WriteString(inserts, insertSQL(rec))
	case rec.Op == record.Delete:
		_, err = s.out.WriteString(deleteSQL(rec))
	case rec.Op != record.Update:
		return fault.Damagedf("a row of %s has the op %q; it must be insert, update or delete", rec.Table, rec.Op)
	case !s.inOrder && onlyClears(rec):
		_, err = io.WriteString(&s.clears, updateSQL(rec))
	case !s.inOrder && s.collides(rec) && len(rec.Omitted) == 0:
		fmt.Fprint(s.out, deleteSQL(rec))
		_, err = io.WriteString(inserts, insertSQL(rec))
	default:
		_, err = io.WriteString(updates, updateSQL(rec))
	}
	return err
}

// onlyClears reports whether an update sets nothing but NULLs, which are in no other row's way.
func onlyClears(rec *record.Record) bool {
	return !slices.ContainsFunc(rec.Changed(), func(name string) bool {
		v, _ := rec.After.Get(name)
		return v.Class != record.Null
	})
}

// collides reports whether an earlier update may have taken a value that this
// one gives up, and remembers the values that this one takes.
func (s *sql) collides(rec *record.Record) bool {
	if len(s.taken) >= takenLimit {
		return true
	}
	hash := func(c record.Column) uint64 { // as loosely as the built-in collations compare
		number := c.Value.Real + float64(c.Value.Int)
		return xxh3.Hash(fmt.Appendf(bytes.ToLower(bytes.TrimSpace(c.Value.Bytes)), "\x00%s\x00%s\x00%v", rec.Table, c.Name, number))
	}
	changed := rec.Changed()
	if slices.ContainsFunc(rec.Before, func(c record.Column) bool {
		return c.Value.Class != record.Null && slices.Contains(changed, c.Name) && s.taken[hash(c)]
	}) {
		return true
	}
	// The values that it keeps count too: they may be part of a unique key of several columns.
	for _, c := range rec.After {
		s.taken[hash(c)] = true
	}
	return false
}
