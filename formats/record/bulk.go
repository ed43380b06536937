package record

import "time"

// rowHead is the fields that the last row record started with. The rows of a bulk change all share them.
type rowHead struct {
	serial            uint64
	time              time.Time
	user, area, table string
	op                Op

	encoded []byte
	fields  int
}

func (e *Encoder) rowHead(r *Record) {
	h := &e.head
	if h.fields > 0 && h.serial == r.Serial && h.op == r.Op && h.table == r.Table && h.area == r.Area && h.user == r.User && h.time.Equal(r.Time) {
		e.out.b, e.fields = append(e.out.b, h.encoded...), h.fields
		return
	}
	start := len(e.out.b)
	e.key("type").string(string(r.Type))
	if r.Serial != 0 {
		e.key("serial").int(int64(r.Serial))
	}
	e.moment("time", r.Time)
	e.key("user").string(r.User)
	e.key("area").string(r.Area)
	e.key("table").string(r.Table)
	e.key("op").string(string(r.Op))
	*h = rowHead{r.Serial, r.Time, r.User, r.Area, r.Table, r.Op, append(h.encoded[:0], e.out.b[start:]...), e.fields}
	if e.parts.size > 0 { // some of it is not in the buffer
		h.fields = 0
	}
}

// largeValue is the size from which EncodeParts does not copy a value.
const largeValue = 16 << 10

// parts is the values that were left out of an Encoder's buffer.
type parts struct {
	wanted  bool
	offsets []int // in the buffer, of where each belongs
	values  [][]byte
	size    int
	list    [][]byte
}

// take reports whether a value is to be left where it is.
func (p *parts) take(offset int, value []byte) bool {
	if !p.wanted || len(value) < largeValue {
		return false
	}
	p.offsets, p.values, p.size = append(p.offsets, offset), append(p.values, value), p.size+len(value)
	return true
}

// EncodeParts is Encode for a record that may be too large to copy. The parts, joined, are the record.
// Most records have one. Each large value is a part by itself, and shares its memory with r.
func (e *Encoder) EncodeParts(r *Record) ([][]byte, error) {
	p := &e.parts
	p.wanted = true
	raw, err := e.Encode(r)
	list, done := p.list[:0], len(e.out.b)-len(raw)
	for i, offset := range p.offsets {
		list, done = append(list, e.out.b[min(done, offset):offset], p.values[i]), offset
	}
	clear(p.values)
	*p = parts{offsets: p.offsets[:0], values: p.values[:0], list: append(list, e.out.b[done:])}
	if err != nil {
		clear(p.list)
		return nil, err
	}
	return p.list, nil
}
