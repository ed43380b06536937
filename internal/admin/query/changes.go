package query

import (
	"cmp"
	"errors"
	"iter"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/rowindex"
)

const moduleName = "afterlook_changes"

const declaration = `CREATE TABLE x(serial INTEGER, time TEXT COLLATE ` + timeCollation + `, user TEXT, program TEXT, run INTEGER,
	attribution TEXT COLLATE NOCASE, process TEXT, area TEXT, tbl TEXT COLLATE NOCASE, op TEXT COLLATE NOCASE, key TEXT, before TEXT, after TEXT)`

// The columns, in the order of the declaration.
const (
	colSerial = iota
	colTime
	colUser
	colProgram
	colRun
	colAttribution
	colProcess
	colArea
	colTable
	colOp
	colKey
	colBefore
	colAfter
)

// changes is the virtual table trail.changes.
type changes struct {
	say      *say.Reporter
	source   store.Source
	head     trail.Position // the same as that of the states, however the trail grows
	areas    []string       // every name that an area has had
	unlogged []string
	trail    *trail.Trail
	start    uint64 // what came up to this serial was pruned
	err      error  // why reading failed; SQLite would keep only its words
}

func (c *changes) register(conn *sqlite3.Conn) error {
	connect := func(conn *sqlite3.Conn, _, _, _ string, _ ...string) (*changes, error) {
		return c, errors.Join(conn.DeclareVTab(declaration), conn.VTabConfig(sqlite3.VTAB_INNOCUOUS))
	}
	return errors.Join(conn.CreateCollation(timeCollation, compareTimes), sqlite3.CreateModule(conn, moduleName, connect, connect)) //nolint:staticcheck // its successor needs a newer Go
}

// Open starts a scan.
func (c *changes) Open() (sqlite3.VTabCursor, error) {
	if c.trail != nil {
		return &cursor{table: c}, nil
	}
	t, err := c.source.Trail()
	if err != nil {
		return nil, c.fail(err)
	}
	if len(c.unlogged) > 0 {
		c.say.WarnOnce("%s may have changes that are not logged yet, and so not in trail.changes; run auditw to log them", say.Some(c.unlogged))
	}
	t.Head = &c.head
	first, _ := t.Start() // a scan that goes back so far reports any damage
	c.trail, c.start = t, first.PrevSerial
	if first.Block > max(t.First, 1) {
		c.start = 0
	}
	return &cursor{table: c}, nil
}

func (c *changes) fail(err error) error {
	c.err = cmp.Or(c.err, err)
	return err
}

// search yields the row changes that a query selects, and warns of those that cannot be shown.
func (c *changes) search(q rowindex.Query) iter.Seq[rowindex.Change] {
	if q.Since < c.start {
		c.say.WarnOnce("the trail starts after serial %d: what came before was pruned", c.start)
		q.Since = c.start
	}
	return func(yield func(rowindex.Change) bool) {
		_ = c.fail(rowindex.Search(c.source, c.trail, q, func(change rowindex.Change) error {
			if raw := change.Raw; raw.Type() == record.TypeGap {
				c.say.WarnOnce("trail.changes lacks some changes to %s, whose rows could not be derived (%s); --at still shows their effect",
					cmp.Or(string(raw.Text("table")), string(raw.Text("area"))), raw.Text("reason"))
			} else if !yield(change) {
				return trail.Stop
			}
			return nil
		}))
	}
}

type cursor struct {
	table *changes
	next  func() (rowindex.Change, bool)
	stop  func()
	row   rowindex.Change
	more  bool
	text  []byte
}

func (c *cursor) Filter(_ int, plan string, args ...sqlite3.Value) error {
	_ = c.Close()
	q, err := c.table.queryOf(plan, args)
	if err != nil {
		return c.table.fail(err)
	}
	c.next, c.stop = iter.Pull(c.table.search(q))
	return c.Next()
}

func (c *cursor) Next() error {
	c.row, c.more = c.next()
	return c.table.err
}

func (c *cursor) EOF() bool { return !c.more }

func (c *cursor) RowID() (int64, error) { return c.row.ID, nil }

func (c *cursor) Close() error {
	if c.stop != nil {
		c.stop()
	}
	return nil
}

// Column gives NULL where the stream has no field.
func (c *cursor) Column(ctx sqlite3.Context, n int) error {
	switch begin, raw := c.row.Begin, c.row.Raw; n {
	case colSerial:
		ctx.ResultInt64(int64(begin.Serial))
	case colTime:
		ctx.ResultText(record.FormatTime(begin.Time))
	case colUser:
		ctx.ResultText(begin.User)
	case colProgram:
		ctx.ResultText(begin.Program)
	case colRun:
		if begin.Run != 0 {
			ctx.ResultInt64(int64(begin.Run))
		}
	case colAttribution:
		ctx.ResultText(string(begin.Attribution))
	case colProcess:
		return c.json(ctx, c.row.RawBegin.Field("process"))
	case colArea:
		ctx.ResultText(string(raw.Text("area")))
	case colTable:
		ctx.ResultText(string(raw.Text("table")))
	case colOp:
		ctx.ResultText(string(raw.Text("op")))
	case colKey:
		return c.json(ctx, raw.Field("key"))
	case colBefore:
		return c.json(ctx, raw.Field("before"))
	case colAfter:
		return c.json(ctx, raw.Field("after"))
	}
	return nil
}

func (c *cursor) json(ctx sqlite3.Context, value record.Raw) (err error) {
	if value == nil {
		return nil
	}
	if c.text, err = value.AppendJSON(c.text[:0]); err == nil {
		ctx.ResultRawText(c.text)
	}
	return c.table.fail(err)
}
