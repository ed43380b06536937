package record

import (
	"bytes"
	"encoding/binary"
	"math"
	"time"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// Encoder turns records into MessagePack. Its zero value is ready to use.
type Encoder struct {
	out    sink
	pack   *msgpack.Encoder
	fields int
	parts  parts
	head   rowHead

	time     time.Time // neighbouring records share a time, which is slow to spell
	timeText string
}

// sink is a buffer that cannot fail, which is why the library's errors are dropped in this file.
type sink struct{ b []byte }

func (s *sink) Write(p []byte) (int, error) { s.b = append(s.b, p...); return len(p), nil }
func (s *sink) WriteByte(c byte) error      { s.b = append(s.b, c); return nil }

func (e *Encoder) reset() {
	if e.pack == nil {
		e.pack = msgpack.NewEncoder(&e.out)
	}
	if cap(e.out.b) > 4<<20 {
		e.out.b = nil
	}
	e.out.b, e.fields = e.out.b[:0], 0
}

// Encode returns the record as MessagePack, valid until the next call.
func (e *Encoder) Encode(r *Record) (Raw, error) {
	if max(len(r.Key), len(r.Before), len(r.After), len(r.Runs), len(r.Omitted), len(r.Generated)) > MaxEntries {
		return nil, errTooMany
	}
	e.reset()
	e.out.b = append(e.out.b, 0, 0, 0) // room for the widest count of fields
	if r.Type == TypeRow {
		e.rowHead(r)
	} else {
		e.key("type").string(string(r.Type))
	}
	extra, nExtra := r.extra, r.nExtra
	switch {
	case r.Type == TypeHeader && r.Header != nil:
		e.header(r.Header)
		extra, nExtra = r.Header.extra, r.Header.nExtra
	case r.Type == TypeRow:
		e.change(r)
	default:
		e.record(r)
	}
	b, n := append(e.out.b, extra...), e.fields+nExtra
	e.out.b = b
	switch {
	case len(b)+e.parts.size > MaxSize || n > 0xffff:
		return nil, errTooLarge
	case n <= int(msgpcode.FixedMapMask):
		b[2] = msgpcode.FixedMapLow | byte(n)
		return b[2:], nil
	}
	b[0], b[1], b[2] = msgpcode.Map16, byte(n>>8), byte(n)
	return b, nil
}

func (e *Encoder) header(h *Header) {
	e.key("version").int(Version)
	e.optional("database", h.Database)
	e.optional("source", string(h.Source))
	e.key("pages").bool(h.Pages)
	e.key("rows").bool(h.Rows)
	e.flag("reverse", h.Reverse)
	e.flag("follow", h.Follow)
	e.key("since").int(int64(h.Since))
	if h.Until != nil {
		e.key("until").int(int64(*h.Until))
	}
	e.flag("bounded", h.Bounded)
	e.list("areas", h.Areas)
	e.flag("selective", h.Selective)
	e.list("filters", append([]string{}, h.Filters...))
	e.list("cuts", h.Cuts)
	e.flag("inverted", h.Inverted)
	if h.Net != 0 {
		e.key("net").int(int64(h.Net))
	}
	if h.Probe != 0 {
		e.key("probe").int(h.Probe)
		return
	}
	e.key("exact").array(2)
	e.int(ExactProbe)
	e.float(1)
}

func (e *Encoder) record(r *Record) {
	if r.Serial != 0 || !r.Type.IsChange() && r.Type != TypeBegin && r.Type != TypeCommit {
		e.key("serial").int(int64(r.Serial))
	}
	e.moment("time", r.Time)
	switch r.Type {
	case TypePage:
		e.page(r)
	case TypeSchema:
		e.schema(r)
	case TypeBegin:
		e.begin(r)
	case TypeCommit:
		e.state("new", r.New)
		e.optional("cursor", r.Cursor)
	default:
		e.event(r)
	}
}

func (e *Encoder) begin(r *Record) {
	e.key("user").string(r.User)
	e.key("program").string(r.Program)
	e.label(&r.Label)
	e.key("merged").bool(r.Merged)
	e.moment("since", r.Since)
	e.optional("area", r.Area)
	e.optional("kind", string(r.Kind))
	e.optional("op", string(r.Op))
	e.flag("splice", r.Splice)
	e.state("old", r.Old)
}

func (e *Encoder) label(l *Label) {
	if l.Run != 0 {
		e.key("run").int(int64(l.Run))
	}
	e.optional("attribution", string(l.Attribution))
	e.process(l.Process)
	e.optional("note", l.Note)
	e.optional("restart", l.Restart)
	e.spans("undoes", l.Undoes)
	e.optional("action", string(l.Action))
	e.spans("replays", l.Replays)
	e.optional("part", l.Part)
}

func (e *Encoder) spans(name string, list []Span) {
	if len(list) == 0 {
		return
	}
	e.key(name).array(len(list))
	for _, s := range list {
		e.array(2)
		e.int(int64(s.First))
		e.int(int64(s.Last))
	}
}

func (e *Encoder) event(r *Record) {
	e.optional("area", r.Area)
	e.optional("table", r.Table)
	e.optional("op", string(r.Op))
	e.optional("name", r.Name)
	e.optional("user", r.User)
	e.optional("program", r.Program)
	e.label(&r.Label)
	e.optional("reason", r.Reason)
	if r.Status != nil {
		e.key("status").int(int64(*r.Status))
	}
	e.optional("data", r.Data)
}

func (e *Encoder) page(r *Record) {
	e.key("area").string(r.Area)
	if r.Page != 0 {
		e.key("page").int(r.Page)
		e.key("size").int(int64(r.PageSize))
	}
	e.key("runs").array(len(r.Runs))
	for _, run := range r.Runs {
		e.array(3)
		e.int(run.Offset)
		e.binary(run.Old)
		e.binary(run.New)
	}
}

func (e *Encoder) change(r *Record) {
	e.key("key").row(r.Key)
	e.key("before").row(r.Before)
	e.key("after").row(r.After)
	if r.Rowid != nil {
		e.key("rowid").int(*r.Rowid)
	}
	if r.OldRowid != nil {
		e.key("old_rowid").int(*r.OldRowid)
	}
	e.list("omitted", r.Omitted)
	e.list("generated", r.Generated)
	if p := r.Place; p != nil {
		e.key("place").object(5)
		e.string("index")
		e.int(p.Index)
		e.string("prev")
		e.row(p.Prev)
		e.string("blank")
		e.int(p.Blank)
		e.string("before")
		e.binary(p.Before)
		e.string("after")
		e.binary(p.After)
	}
}

func (e *Encoder) schema(r *Record) {
	e.key("area").string(r.Area)
	e.key("op").string(string(r.Op))
	e.key("name").string(r.Name)
	e.key("before").stringOrNull(r.BeforeSQL)
	e.key("after").stringOrNull(r.AfterSQL)
	e.optional("object", r.Object)
	e.optional("table", r.Table)
	e.optional("old_name", r.OldName)
	e.list("old_columns", r.OldColumns)
	e.list("new_columns", r.NewColumns)
	e.flag("rebuilt", r.Rebuilt)
	e.list("renamed_from", r.RenamedFrom)
	e.list("renamed_to", r.RenamedTo)
	e.list("attached", r.Attached)
}

func (e *Encoder) row(r Row) {
	if r == nil {
		e.null()
		return
	}
	e.object(len(r))
	for i := range r {
		e.string(r[i].Name)
		e.value(&r[i].Value)
	}
}

func (e *Encoder) value(v *Value) {
	switch v.Class {
	case Integer:
		e.int(v.Int)
	case Real:
		e.float(v.Real)
	case Text:
		e.text(v.Bytes)
	case Blob:
		e.binary(v.Bytes)
	case JSON:
		e.nested(v.Bytes)
	default:
		e.null()
	}
}

// nested spells JSON as plain MessagePack when that reads back as the same
// value, so that jq sees arrays and objects, and wraps its text otherwise.
func (e *Encoder) nested(text []byte) {
	const enclosing = 4 // levels of a record around a value
	var inner Encoder
	if packed, err := inner.fromJSON(text, MaxDepth-enclosing); err == nil {
		d := decoder{cursor: cursor{b: packed}}
		if v := d.value(); v.Class == JSON && bytes.Equal(v.Bytes, text) {
			e.out.b = append(e.out.b, packed...)
			return
		}
	}
	e.object(1)
	e.string(wrapJSON)
	e.utf8(text)
}

func (e *Encoder) state(name string, s *State) {
	if s == nil {
		return
	}
	e.key(name).object(2)
	e.string("size")
	e.int(s.Size)
	e.string("sum")
	var digits [16]byte
	e.utf8(s.Sum.append(digits[:0]))
}

func (e *Encoder) moment(name string, t time.Time) {
	if t.IsZero() {
		return
	}
	if !t.Equal(e.time) {
		e.time, e.timeText = t, FormatTime(t)
	}
	e.key(name).string(e.timeText)
}

func (e *Encoder) optional(name, s string) {
	if s != "" {
		e.key(name).string(s)
	}
}

func (e *Encoder) flag(name string, set bool) {
	if set {
		e.key(name).bool(true)
	}
}

func (e *Encoder) list(name string, list []string) {
	if list == nil {
		return
	}
	e.key(name).array(len(list))
	for _, s := range list {
		e.string(s)
	}
}

// key starts one of the record's own fields. Their names are all short.
func (e *Encoder) key(name string) *Encoder {
	e.fields++
	e.out.b = append(append(e.out.b, msgpcode.FixedStrLow|byte(len(name))), name...)
	return e
}

func (e *Encoder) stringOrNull(s string) {
	if s == "" {
		e.null()
	} else {
		e.string(s)
	}
}

func (e *Encoder) string(s string) {
	switch {
	case !utf8.ValidString(s):
		e.text([]byte(s))
	case len(s) <= int(msgpcode.FixedStrMask):
		e.out.b = append(append(e.out.b, msgpcode.FixedStrLow|byte(len(s))), s...)
	default:
		_ = e.pack.EncodeString(s)
	}
}

// text wraps what is not valid UTF-8, which other libraries refuse in a string.
func (e *Encoder) text(b []byte) {
	if utf8.Valid(b) {
		e.utf8(b)
		return
	}
	e.object(1)
	e.string(wrapText)
	e.binary(b)
}

// utf8 is EncodeString without the copy that a conversion would make.
func (e *Encoder) utf8(b []byte) {
	if len(b) <= int(msgpcode.FixedStrMask) {
		e.out.b = append(append(e.out.b, msgpcode.FixedStrLow|byte(len(b))), b...)
		return
	}
	code := len(e.out.b)
	e.binary(b)
	e.out.b[code] += msgpcode.Str8 - msgpcode.Bin8 // the two families have the same widths, in the same order
}

func (e *Encoder) binary(b []byte) {
	if len(b) <= math.MaxUint8 {
		e.out.b = append(append(e.out.b, msgpcode.Bin8, byte(len(b))), b...)
		return
	}
	_ = e.pack.EncodeBytesLen(len(b))
	if !e.parts.take(len(e.out.b), b) {
		e.out.b = append(e.out.b, b...)
	}
}

// The commonest spellings are appended directly, as the library would spell them. A call through it costs more than the rest of a value.

func (e *Encoder) int(n int64) {
	switch {
	case n < 0 || n > math.MaxUint32:
		_ = e.pack.EncodeInt(n)
	case n <= int64(msgpcode.PosFixedNumHigh):
		e.out.b = append(e.out.b, byte(n))
	case n <= math.MaxUint8:
		e.out.b = append(e.out.b, msgpcode.Uint8, byte(n))
	case n <= math.MaxUint16:
		e.out.b = binary.BigEndian.AppendUint16(append(e.out.b, msgpcode.Uint16), uint16(n))
	default:
		e.out.b = binary.BigEndian.AppendUint32(append(e.out.b, msgpcode.Uint32), uint32(n))
	}
}

func (e *Encoder) float(f float64) {
	e.out.b = binary.BigEndian.AppendUint64(append(e.out.b, msgpcode.Double), math.Float64bits(f))
}

func (e *Encoder) array(n int) {
	if n > int(msgpcode.FixedArrayMask) {
		_ = e.pack.EncodeArrayLen(n)
		return
	}
	e.out.b = append(e.out.b, msgpcode.FixedArrayLow|byte(n))
}

func (e *Encoder) object(n int) {
	if n > int(msgpcode.FixedMapMask) {
		_ = e.pack.EncodeMapLen(n)
		return
	}
	e.out.b = append(e.out.b, msgpcode.FixedMapLow|byte(n))
}

func (e *Encoder) null()       { e.out.b = append(e.out.b, msgpcode.Nil) }
func (e *Encoder) bool(b bool) { _ = e.pack.EncodeBool(b) }
