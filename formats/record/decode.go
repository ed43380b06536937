package record

import (
	"math"
	"slices"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// maxPageSize bounds what a page record can make a reader allocate.
const maxPageSize = 65536

// Decode fills rec from the record, reusing the memory of rec's rows and runs.
// Of a type that it does not know, it fills in only the Type, unless the
// record is marked as required, which is an [ErrUnsupported].
func (r Raw) Decode(rec *Record) error {
	d := decoder{cursor: cursor{b: r}, rec: rec}
	d.was = previous{rec.Area, rec.Table, rec.User, rec.Program, rec.Op, rec.Attribution, rec.Key, rec.Before, rec.After, rec.Runs}
	*rec = Record{Type: r.Type()}
	if rec.Type != TypeRow && !slices.Contains(knownTypes[:], rec.Type) {
		return r.checkSkippable(rec.Type)
	}
	if rec.Type == TypeHeader {
		rec.Header = &Header{}
	}
	for n := d.limited(d.fields()); n > 0 && d.err == nil; n-- {
		start := d.b
		d.field = d.text()
		if rec.Header != nil && d.headerField() || rec.Header == nil && d.recordField() {
			continue
		}
		d.skip()
		rec.extra = append(rec.extra, start[:len(start)-len(d.b)]...)
		rec.nExtra++
		if d.unknown == nil {
			d.unknown = map[string]bool{}
		}
		d.unknown[string(d.field)] = true
	}
	if d.err != nil {
		return d.err
	}
	if rec.Header != nil {
		rec.Header.extra, rec.Header.nExtra = rec.extra, rec.nExtra
	}
	if len(d.unknown) > 0 {
		if err := r.checkRequired(d.unknown); err != nil {
			return err
		}
	}
	return rec.validate()
}

func (r Raw) checkSkippable(t Type) error {
	if c, found := r.seek("required"); found && !c.null() && (c.peek() != famBool || c.bool()) {
		return Unsupportedf("a record of the unknown type %q is marked as required", t)
	}
	return nil
}

func (r Raw) checkRequired(unknown map[string]bool) error {
	c, found := r.seek("required")
	if !found || c.peek() != famArray {
		return nil
	}
	for n := c.array(); n > 0 && c.err == nil; n-- {
		if name := c.text(); unknown[string(name)] {
			return Unsupportedf("the unknown field %q is marked as required", name)
		}
	}
	return nil
}

func (r *Record) validate() error {
	if len(r.RenamedFrom) != len(r.RenamedTo) {
		return Damagedf(`"renamed_from" and "renamed_to" must name as many columns as each other`)
	}
	if r.Type != TypePage || r.Page == 0 {
		return nil
	}
	if r.PageSize <= 0 || r.PageSize > maxPageSize || r.PageSize%SumUnit != 0 || r.Page > math.MaxInt64/maxPageSize {
		return Damagedf("page %d of %d bytes cannot exist", r.Page, r.PageSize)
	}
	for _, run := range r.Runs {
		uneven := len(run.Old) != len(run.New) && len(run.Old) > 0 && len(run.New) > 0
		if uneven || run.Offset > int64(r.PageSize-run.Len()) {
			return Damagedf("a change to page %d does not fit the page", r.Page)
		}
	}
	return nil
}

type decoder struct {
	cursor
	rec     *Record
	was     previous
	unknown map[string]bool
}

// previous is what the record held before. Most strings repeat, and the slices can be filled again.
type previous struct {
	Area, Table, User, Program string
	Op                         Op
	Attribution                Attribution
	Key, Before, After         Row
	Runs                       []Run
}

func (d *decoder) headerField() bool {
	h := d.rec.Header
	switch string(d.field) {
	case "type":
		d.skip()
	case "version":
		if v := d.int(); v > Version {
			d.fail(Unsupportedf("the stream has format version %d", v))
		}
	case "database":
		h.Database = string(d.text())
	case "source":
		h.Source = Source(d.text())
	case "pages":
		h.Pages = d.bool()
	case "rows":
		h.Rows = d.bool()
	case "reverse":
		h.Reverse = d.bool()
	case "follow":
		h.Follow = d.bool()
	case "since":
		h.Since = d.uint()
	case "until":
		if !d.null() {
			h.Until = new(d.uint())
		}
	case "bounded":
		h.Bounded = d.bool()
	case "areas":
		h.Areas = d.strings()
	case "selective":
		h.Selective = d.bool()
	case "filters":
		h.Filters = d.strings()
	case "cuts":
		h.Cuts = d.strings()
	case "inverted":
		h.Inverted = d.bool()
	case "net":
		h.Net = d.uint()
	case "probe":
		d.probe(d.value())
	case "exact":
		// Only a stream whose numbers were changed on the way is as doubtful as one that has been JSON.
		if d.pair(2) {
			if large, whole := d.value(), d.value(); large.Int != ExactProbe || whole.Class != Real {
				d.probe(large)
			}
		}
	default:
		return false
	}
	return true
}

// probe notes what became of ExactProbe. Once it was rounded, a later probe that is intact proves nothing.
func (d *decoder) probe(v Value) {
	switch h := d.rec.Header; {
	case h.Rounded():
	case v.Class == Real:
		h.Probe = ExactProbe - 1
	default:
		h.Probe = v.Int
	}
}

func (d *decoder) recordField() bool {
	r, was := d.rec, &d.was
	switch string(d.field) {
	case "type":
		d.skip()
	case "serial":
		r.Serial = d.uint()
	case "time":
		r.Time = d.time()
	case "area":
		r.Area = d.string(was.Area)
	case "op":
		r.Op = Op(d.string(string(was.Op)))
	case "table":
		r.Table = d.string(was.Table)
	case "key":
		r.Key = d.row(was.Key)
	case "before":
		if r.Type == TypeSchema {
			r.BeforeSQL = d.string("")
		} else {
			r.Before = d.row(was.Before)
		}
	case "after":
		if r.Type == TypeSchema {
			r.AfterSQL = d.string("")
		} else {
			r.After = d.row(was.After)
		}
	case "page":
		r.Page = int64(d.uint())
	case "size":
		r.PageSize = int(d.uint())
	case "runs":
		r.Runs = d.runs(was.Runs[:0])
	default:
		return d.frameField() || d.rareField()
	}
	return true
}

func (d *decoder) frameField() bool {
	r, was := d.rec, &d.was
	switch string(d.field) {
	case "user":
		r.User = d.string(was.User)
	case "program":
		r.Program = d.string(was.Program)
	case "note":
		r.Note = d.string("")
	case "restart":
		r.Restart = d.scalar()
	case "run":
		r.Run = d.uint()
	case "attribution":
		r.Attribution = Attribution(d.string(string(was.Attribution)))
	case "process":
		r.Process = d.process()
	case "undoes":
		r.Undoes = d.spans()
	case "action":
		r.Action = Action(d.string(""))
	case "replays":
		r.Replays = d.spans()
	case "part":
		r.Part = d.string("")
	case "cursor":
		r.Cursor = d.string("")
	case "kind":
		r.Kind = Kind(d.string(string(SQLite)))
	case "merged":
		r.Merged = d.bool()
	case "since":
		r.Since = d.time()
	case "splice":
		r.Splice = d.bool()
	case "old":
		r.Old = d.state()
	case "new":
		r.New = d.state()
	default:
		return false
	}
	return true
}

func (d *decoder) rareField() bool {
	r := d.rec
	switch string(d.field) {
	case "rowid":
		r.Rowid = d.optionalInt()
	case "old_rowid":
		r.OldRowid = d.optionalInt()
	case "place":
		r.Place = d.place()
	case "generated":
		r.Generated = d.strings()
	case "omitted":
		r.Omitted = d.strings()
	case "name":
		r.Name = d.string("")
	case "object":
		r.Object = d.string("")
	case "old_name":
		r.OldName = d.string("")
	case "old_columns":
		r.OldColumns = d.strings()
	case "new_columns":
		r.NewColumns = d.strings()
	case "rebuilt":
		r.Rebuilt = d.bool()
	case "renamed_from":
		r.RenamedFrom = d.strings()
	case "renamed_to":
		r.RenamedTo = d.strings()
	case "attached":
		r.Attached = d.strings()
	case "reason":
		r.Reason = d.string("")
	case "status":
		if !d.null() {
			r.Status = new(int(d.int()))
		}
	case "data":
		r.Data = d.string("")
	default:
		return false
	}
	return true
}

// string returns likely, without allocating, if that is what comes next.
func (d *decoder) string(likely string) string {
	if len(d.b) > 0 && !msgpcode.IsFixedString(d.b[0]) && d.peek() == famMap {
		if v := d.value(); v.Class == Text {
			return string(v.Bytes)
		}
		d.fail(Damagedf("field %q holds an object where a string belongs", d.field))
	}
	if b := d.text(); string(b) != likely {
		return string(b)
	}
	return likely
}

// scalar reads any value as text, because scripts write "restart":42 as readily as "restart":"42".
func (d *decoder) scalar() string {
	switch v := d.value(); v.Class {
	case Null:
		return ""
	case Text:
		return string(v.Bytes)
	default:
		return string(v.AppendJSON(nil))
	}
}

func (d *decoder) strings() []string {
	if d.null() {
		return nil
	}
	list := []string{}
	for n := d.limited(d.array()); n > 0 && d.err == nil; n-- {
		list = append(list, d.string(""))
	}
	return list
}

func (d *decoder) time() (t time.Time) {
	if b := d.text(); len(b) > 0 && t.UnmarshalText(b) != nil {
		d.fail(Damagedf("field %q holds %q, not a time such as 2026-12-21T10:42:07Z", d.field, b))
	}
	return t
}

// pair consumes the head of an array that must have n entries.
func (d *decoder) pair(n int) bool {
	if d.array() != n {
		d.fail(Damagedf("field %q must hold arrays of %d", d.field, n))
	}
	return d.err == nil
}

func (d *decoder) optionalInt() *int64 {
	if d.null() {
		return nil
	}
	return new(d.int())
}

func (d *decoder) spans() (list []Span) {
	for n := d.array(); n > 0 && d.pair(2); n-- {
		list = append(list, Span{d.uint(), d.uint()})
	}
	return list
}

func (d *decoder) runs(runs []Run) []Run {
	for n := d.limited(d.array()); n > 0 && d.pair(3); n-- {
		runs = append(runs, Run{int64(d.uint()), d.binary(), d.binary()})
	}
	return runs
}

func (d *decoder) state() *State {
	if d.null() {
		return nil
	}
	var s State
	for n := d.fields(); n > 0 && d.err == nil; n-- {
		switch string(d.text()) {
		case "size":
			s.Size = int64(d.uint())
		case "sum":
			if err := s.Sum.UnmarshalText(d.text()); err != nil {
				d.fail(Damagedf("%w", err))
			}
		default:
			d.skip()
		}
	}
	return &s
}

func (d *decoder) place() *Place {
	if d.null() {
		return nil
	}
	var p Place
	for n := d.fields(); n > 0 && d.err == nil; n-- {
		switch string(d.text()) {
		case "index":
			p.Index = d.int()
		case "prev":
			p.Prev = d.row(nil)
		case "blank":
			p.Blank = d.int()
		case "before":
			p.Before = d.binary()
		case "after":
			p.After = d.binary()
		default:
			d.skip()
		}
	}
	return &p
}

func (d *decoder) row(was Row) Row {
	if d.null() {
		return nil
	}
	row := was[:0]
	if row == nil {
		row = Row{}
	}
	for i, n := 0, d.limited(d.fields()); i < n && d.err == nil; i++ {
		likely := ""
		if i < len(was) {
			likely = was[i].Name
		}
		row = append(row, Column{Name: d.string(likely)})
		d.valueInto(&row[i].Value)
	}
	return row
}

func (d *decoder) value() (v Value) {
	d.valueInto(&v)
	return v
}

// valueInto fills a zero Value in place, since copying one costs as much as reading it.
func (d *decoder) valueInto(v *Value) {
	start := d.b
	switch f, n, data := d.next(); f {
	case famInt:
		v.Class, v.Int = Integer, int64(n)
	case famFloat:
		v.Class, v.Real = Real, math.Float64frombits(n)
	case famString:
		v.Class, v.Bytes = Text, data
	case famBinary:
		v.Class, v.Bytes = Blob, data
	case famMap, famArray, famBool, famUint, famExt:
		d.b = start
		*v = d.compound(d.skip())
	}
}

// Wrappers are one-field maps for the values that have no plain spelling.
const (
	wrapBlob = "base64" // only in JSON
	wrapText = "text"   // a blob holding text that is not valid UTF-8
	wrapJSON = "json"   // a string holding JSON that MessagePack would respell
)

// unwrap returns the value that a wrapper at the start of b stands for.
func unwrap(b []byte) (Value, bool) {
	c := cursor{b: b}
	if c.peek() != famMap || c.fields() != 1 {
		return Value{}, false
	}
	switch name := c.text(); {
	case string(name) == wrapText && c.peek() == famBinary:
		return Value{Class: Text, Bytes: c.binary()}, true
	case string(name) == wrapJSON && c.peek() == famString:
		return Value{Class: JSON, Bytes: c.text()}, true
	}
	return Value{}, false
}

func (d *decoder) compound(encoded []byte) Value {
	if v, ok := unwrap(encoded); ok {
		return v
	}
	text, err := Raw(encoded).AppendJSON(nil)
	if err != nil {
		d.fail(err)
	}
	return Value{Class: JSON, Bytes: text}
}
