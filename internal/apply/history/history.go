// Package history answers, from the trail, what happened to an area's rows and
// names after the transactions of a stream, and where a batch job stopped.
package history

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
)

// Program is the program in the label of what applylog logs.
const Program = "applylog"

// History is the later life of the rows that a stream touches in one area.
type History struct {
	area    string
	first   uint64 // the stream's oldest serial
	scanned uint64 // the trail was read up to here
	pruned  uint64 // and is gone up to here
	trail   *trail.Trail

	watched, touched *keySet
	events           *conn.DB // opened for the first event
	schema           []*schemaChange
	logged           int // how many of schema are from the trail; the rest are being made now
	names            map[nameQuery]*Names
	edited           map[string]bool // the columns whose edits are among the events
	replacements     []*Replacement

	// cookies holds the transactions that changed the schema cookie, and is true for those that changed no schema: VACUUMs.
	cookies map[uint64]bool
	// emptied holds the transactions that left a record file with no bytes.
	emptied map[uint64]bool
	begin   record.Record
	changes int64

	redo redo
	say  *say.Reporter
}

// New returns the history of an area from a stream's oldest serial on. Call Watch, then Scan.
func New(report *say.Reporter, area string, first uint64, rows int64) *History {
	return &History{say: report, area: area, first: first, scanned: max(first, 1) - 1,
		watched: newKeySet(rows), touched: newKeySet(rows), cookies: map[uint64]bool{}, emptied: map[uint64]bool{}}
}

// Close frees the scratch space.
func (h *History) Close() {
	if h != nil && h.events != nil {
		_ = h.events.Close() // it holds nothing that lasts
	}
}

// Watch names a key of the stream.
func (h *History) Watch(key record.Row) { h.watched.add(hashOf(key)) }

// Scan reads what is new in the trail. Called once before the write lock is taken, it leaves little to read under it.
func (h *History) Scan(t *trail.Trail) error {
	h.trail, h.schema = t, h.schema[:h.logged]
	if h.scanned >= t.Head.Serial {
		return nil
	}
	var rec record.Record
	err := t.Read(h.scanned, t.Head.Serial, func(raw record.Raw) error {
		kind := raw.Type()
		if kind == record.TypeCommit && h.begin.Kind != record.SQLite && raw.Serial() == h.begin.Serial {
			return h.noteCommit(raw)
		}
		if kind != record.TypeBegin && !kind.IsChange() || string(raw.Text("area")) != h.area {
			return nil
		}
		if kind != record.TypeBegin && kind != record.TypePage {
			h.changes++
		}
		if kind == record.TypeBegin {
			if err := raw.Decode(&h.begin); err != nil {
				return err
			}
			return h.noteRedo()
		}
		if h.begin.Serial <= h.first && kind != record.TypeSchema || h.redo.skips == h.begin.Serial || kind == record.TypePage && h.pastFirstPage(&rec) {
			return nil
		}
		if err := raw.Decode(&rec); err != nil {
			return err
		}
		return h.note(&rec)
	})
	if pruned, ok := errors.AsType[*trail.Pruned](err); ok && pruned.Start > h.scanned {
		if pruned.Start > h.first {
			h.say.Warn("%s: the trail is pruned up to serial %d, so renames and reused keys before that are not seen", h.area, pruned.Start)
		}
		h.scanned, h.pruned, h.first = pruned.Start, pruned.Start, max(h.first, pruned.Start)
		return h.Scan(t)
	}
	h.scanned, h.edited = t.Head.Serial, map[string]bool{}
	if err != nil || len(h.schema) == h.logged && !h.redo.undone {
		return err
	}
	h.logged = len(h.schema)
	return h.findReplacements()
}

func (h *History) noteCommit(raw record.Raw) error {
	var commit record.Record
	err := raw.Decode(&commit)
	if commit.New != nil && commit.New.Size == 0 {
		h.emptied[commit.Serial] = true
	}
	return err
}

// pastFirstPage reports, from the record decoded last, whether this transaction's first page has gone by.
func (h *History) pastFirstPage(last *record.Record) bool {
	return last.Type == record.TypePage && last.Serial == h.begin.Serial
}

func (h *History) note(rec *record.Record) error {
	switch rec.Type {
	case record.TypePage:
		const cookieStart, cookieEnd = 40, 44
		for _, run := range rec.Runs {
			if rec.Page == 1 && h.begin.Kind == record.SQLite && run.Offset < cookieEnd && run.Offset+int64(run.Len()) > cookieStart {
				h.cookies[rec.Serial] = true
			}
		}
	case record.TypeSchema:
		delete(h.cookies, rec.Serial)
		h.add(rec, false)
	case record.TypeRow:
		if hash := hashOf(rec.Key); h.watched.has(hash) && (rec.Op != record.Update || isKeyless(rec.Key)) {
			h.touched.add(hash)
			return h.store(hash, rec)
		}
	default:
	}
	return nil
}

// Changes is the number of row, schema and gap records in the area's trail from the stream's oldest serial on.
func (h *History) Changes() int64 { return h.changes }

// isKeyless reports whether a key is that of a table that declares none.
func isKeyless(key record.Row) bool { return len(key) == 1 && key[0].Name == "rowid" }

const eventTables = `
	CREATE TEMP TABLE event(hash, serial, n, tbl, op, replay, PRIMARY KEY(hash, serial, n)) WITHOUT ROWID;
	CREATE TEMP TABLE undoes(serial, first, last, PRIMARY KEY(serial, first)) WITHOUT ROWID;
	CREATE TEMP TABLE returned(hash, tbl, changes, PRIMARY KEY(hash, tbl, changes)) WITHOUT ROWID;
	CREATE TEMP TABLE edit(col, hash, serial, PRIMARY KEY(col, hash, serial)) WITHOUT ROWID;
	BEGIN`

func (h *History) openEvents() (err error) {
	if h.events != nil {
		return nil
	}
	if h.events, err = conn.NewDB(conn.Memory()); err != nil {
		return err
	}
	return h.events.Conn.Exec(eventTables)
}

func (h *History) store(hash uint64, rec *record.Record) error {
	if err := h.openEvents(); err != nil {
		return err
	}
	for _, span := range h.begin.Undoes {
		if err := h.events.Exec("INSERT OR IGNORE INTO undoes VALUES(?,?,?)", conn.Int(rec.Serial), conn.Int(span.First), conn.Int(span.Last)); err != nil {
			return err
		}
	}
	h.begin.Undoes = nil // once is enough
	replay := 0
	if _, is := Replayed(&h.begin); is {
		replay = 1
	}
	return h.events.Exec("INSERT INTO event VALUES(?,?,?,?,?,?)", conn.Int(hash), conn.Int(rec.Serial), conn.Int(h.changes),
		record.TextValue(rec.Table), record.TextValue(string(rec.Op)), conn.Int(replay))
}

// Fate is what became of a key after a serial.
type Fate struct {
	// Deleted and Reused, if set, are the serials that deleted the row and gave its key to another.
	Deleted, Reused uint64
	// Moved means that the next thing to happen to the rowid was a VACUUM or a rebuild, so that it no longer identifies the row.
	Moved bool
	// Rewritten means that each reuse was that of a record file which was emptied and filled again.
	Rewritten bool

	gone uint64    // the serial that deleted it, while it has not come back
	half record.Op // of a copy, whose other half is still to come
}

// Reuse says how the key came to be another row's, or returns "".
func (f Fate) Reuse() string {
	if f.Reused == 0 {
		return ""
	}
	return fmt.Sprintf("this is another row: serial %d deleted the first, and serial %d reused its key", f.Deleted, f.Reused)
}

// Touched reports whether the trail may have something to say of a key's fate. A nil History has not.
func (h *History) Touched(key record.Row) bool {
	return h != nil && h.events != nil && h.touched.has(hashOf(key))
}

// HasSchemaChanges reports whether any table has changed, so that Follow may depend on the serial.
func (h *History) HasSchemaChanges() bool { return h != nil && len(h.schema) > 0 }

// Fate looks up a key of the stream, in a table by its present name. A nil History knows nothing.
func (h *History) Fate(serial uint64, table string, key record.Row) (Fate, error) {
	if !h.Touched(key) {
		return Fate{}, nil
	}
	hash := conn.Int(hashOf(key))
	returned := false
	err := h.events.Each("SELECT tbl, changes FROM returned WHERE hash=?", []record.Value{hash}, func(row []record.Value) error {
		returned = returned || sqltext.Fold(h.follow(string(row[0].Bytes), math.MaxUint64, int(row[1].Int)).Table) == sqltext.Fold(table)
		return nil
	})
	if err != nil {
		return Fate{}, err
	}
	var fate Fate
	first := true
	err = h.events.Each("SELECT serial, tbl, op, replay FROM event WHERE hash=? AND serial>? ORDER BY serial, n",
		[]record.Value{hash, conn.Int(serial)}, func(row []record.Value) (err error) {
			at, op := uint64(row[0].Int), record.Op(row[2].Bytes)
			name := string(row[1].Bytes)
			if !sameName(h.Follow(at, name).Table, table) {
				return nil
			}
			copying := h.isCopying(at, name, op)
			fate.Moved = first && isKeyless(key) && (copying || h.renumbers(at, name))
			if fate.Moved || returned {
				return trail.Stop
			}
			first = false
			if copying && fate.copied(at, op) {
				return nil
			}
			return h.step(&fate, at, op, row[3].Int == 1)
		})
	if err == trail.Stop { //nolint:errorlint // returned bare, just above
		err = nil
	}
	return fate, err
}

// renumbers reports whether a transaction may have given a table's rows other rowids: a VACUUM or a rebuild.
func (h *History) renumbers(serial uint64, table string) bool {
	return h.cookies[serial] || slices.ContainsFunc(h.schema[:h.logged], func(c *schemaChange) bool {
		return c.Rebuilt && c.Serial == serial && sameName(c.Name, table)
	})
}

// copied takes a key's fate past one half of a migration's copy, and reports whether that is all there is to it.
func (f *Fate) copied(at uint64, op record.Op) bool {
	switch {
	case f.half != "" && f.half != op:
		f.half, f.gone = "", 0
	case op == record.Delete:
		f.half, f.gone = op, at
	case f.gone != 0: // the row was deleted before, so this is another
		return false
	default:
		f.half = op
	}
	return true
}

// step takes a key's fate past one event.
func (h *History) step(fate *Fate, at uint64, op record.Op, replay bool) error {
	if op == record.Delete {
		fate.gone = at
	}
	deleted := fate.gone
	if op != record.Insert || deleted == 0 {
		return nil
	}
	fate.gone = 0
	undo, err := h.events.Value("SELECT last>=?2 FROM undoes WHERE serial=?1 AND first<=?2 ORDER BY first DESC LIMIT 1", conn.Int(at), conn.Int(deleted))
	if err != nil {
		return err
	}
	if at == deleted || replay || undo.Int == 1 { // the same row came back
		return nil
	}
	if fate.Deleted, fate.Reused, fate.Rewritten = deleted, at, h.emptied[deleted]; fate.Rewritten {
		return nil
	}
	return trail.Stop
}

// Returned notes that the stream has itself put a row back, so that whoever used its key meanwhile no longer matters.
func (h *History) Returned(table string, key record.Row) error {
	if !h.Touched(key) {
		return nil
	}
	return h.events.Exec("INSERT OR IGNORE INTO returned VALUES(?,?,?)", conn.Int(hashOf(key)), record.TextValue(table), conn.Int(len(h.schema)))
}

// Rewind forgets what Returned and Altered were told, for another attempt.
func (h *History) Rewind() error {
	if h == nil {
		return nil
	}
	h.schema, h.names = h.schema[:h.logged], nil
	for i := range h.schema {
		h.schema[i].cancelled = false
	}
	for _, r := range h.replacements {
		r.reversed = false
	}
	if h.events == nil {
		return nil
	}
	return h.events.Exec("DELETE FROM returned")
}

// hashOf hashes a key's values. It leaves names out, because they change, and takes 1.0 for 1, as SQLite and jq do.
func hashOf(key record.Row) uint64 {
	var hash uint64
	for _, c := range key {
		var number [9]byte
		v := c.Value
		if v.Class == record.Real && v.Real == math.Trunc(v.Real) && math.Abs(v.Real) < math.MaxInt64 {
			v = record.IntValue(int64(v.Real))
		}
		number[0] = byte(v.Class)
		binary.LittleEndian.PutUint64(number[1:], uint64(v.Int)^math.Float64bits(v.Real))
		hash = xxh3.HashSeed(v.Bytes, xxh3.HashSeed(number[:], hash))
	}
	return hash
}

// keySet is a Bloom filter: it may hold keys that were never added, which only costs a look-up.
type keySet struct{ bits []uint64 }

func newKeySet(keys int64) *keySet {
	const keysPerWord, maxWords = 4, 4 << 20 / 8
	return &keySet{make([]uint64, min(keys/keysPerWord+1, maxWords))}
}

func (s *keySet) place(hash uint64) (word *uint64, mask uint64) {
	return &s.bits[hash>>32%uint64(len(s.bits))], 1<<(hash&63) | 1<<(hash>>6&63) | 1<<(hash>>12&63) | 1<<(hash>>18&63)
}

func (s *keySet) add(hash uint64) {
	word, mask := s.place(hash)
	*word |= mask
}

func (s *keySet) has(hash uint64) bool {
	word, mask := s.place(hash)
	return *word&mask == mask
}
