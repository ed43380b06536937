package record

import (
	"encoding/binary"
	"math"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// MessagePack is read by hand because the library's decoder copies every string
// and trusts every length. Finding where records end is the hot path of each
// filter and the first thing that bad input meets, so it is done in place and
// within the limits.

// family is a MessagePack type, whatever its width.
type family uint8

const (
	famInvalid family = iota
	famNil
	famBool
	famInt
	famUint // above the largest int64
	famFloat
	famString
	famBinary
	famExt
	famArray
	famMap
)

var familyNames = [...]string{"invalid MessagePack", "null", "a boolean", "an integer", "an oversized integer",
	"a real number", "a string", "a blob", "an extension", "an array", "an object"}

// head reads the start of a value. It returns the family; the number, the
// count of bytes or the count of entries; and the bytes read, 0 if b is too short.
func head(b []byte) (f family, n uint64, size int) {
	if len(b) == 0 {
		return famInvalid, 0, 0
	}
	switch c := b[0]; {
	case c >= msgpcode.FixedStrLow && c <= msgpcode.FixedStrHigh:
		return famString, uint64(c & msgpcode.FixedStrMask), 1
	case msgpcode.IsFixedNum(c):
		return famInt, uint64(int64(int8(c))), 1
	case c <= msgpcode.FixedMapHigh:
		return famMap, uint64(c & msgpcode.FixedMapMask), 1
	case c <= msgpcode.FixedArrayHigh:
		return famArray, uint64(c & msgpcode.FixedArrayMask), 1
	}
	return wideHead(b)
}

// wide describes the codes from 0xc0 to 0xdf: the family, and the width of the number that follows.
var wide = [32]struct {
	f     family
	width uint8
}{
	{famNil, 0}, {famInvalid, 0}, {famBool, 0}, {famBool, 0}, {famBinary, 1}, {famBinary, 2}, {famBinary, 4}, {famExt, 1},
	{famExt, 2}, {famExt, 4}, {famFloat, 4}, {famFloat, 8}, {famInt, 1}, {famInt, 2}, {famInt, 4}, {famInt, 8},
	{famInt, 1}, {famInt, 2}, {famInt, 4}, {famInt, 8}, {famExt, 0}, {famExt, 0}, {famExt, 0}, {famExt, 0},
	{famExt, 0}, {famString, 1}, {famString, 2}, {famString, 4}, {famArray, 2}, {famArray, 4}, {famMap, 2}, {famMap, 4},
}

func wideHead(b []byte) (f family, n uint64, size int) {
	c := b[0]
	w := wide[c-msgpcode.Nil]
	f, size = w.f, 1+int(w.width)
	if len(b) < size {
		return famInvalid, 0, 0
	}
	switch w.width {
	case 1:
		n = uint64(b[1])
	case 2:
		n = uint64(binary.BigEndian.Uint16(b[1:]))
	case 4:
		n = uint64(binary.BigEndian.Uint32(b[1:]))
	case 8:
		n = binary.BigEndian.Uint64(b[1:])
	}
	switch {
	case f == famBinary || f == famString:
	case c == msgpcode.True:
		n = 1
	case c == msgpcode.Float:
		n = math.Float64bits(float64(math.Float32frombits(uint32(n))))
	case c == msgpcode.Uint64 && n > math.MaxInt64:
		f = famUint
	case c >= msgpcode.Int8 && c <= msgpcode.Int64:
		shift := 64 - 8*w.width
		n = uint64(int64(n<<shift) >> shift)
	case msgpcode.IsFixedExt(c):
		n = 1<<(c-msgpcode.FixExt1) + 1
	case f == famExt:
		n++ // the type byte
	}
	return f, n, size
}

// fixedSizes holds the length of each scalar whose first byte tells it, and 0 for the other codes.
var fixedSizes = func() (sizes [256]uint8) {
	for code := range sizes {
		switch f, n, size := head([]byte{byte(code), 0, 0, 0, 0, 0, 0, 0, 0}); {
		case f == famString && size == 1:
			sizes[code] = uint8(1 + n)
		case f != famInvalid && f < famString:
			sizes[code] = uint8(size)
		}
	}
	return sizes
}()

// shortScalar returns the length of the value at b[pos], which may run past b,
// if it is one of the small kinds that make up most of a stream; and otherwise 0.
func shortScalar(b []byte, pos int) int {
	c := b[pos]
	if (c == msgpcode.Bin8 || c == msgpcode.Str8) && pos+1 < len(b) {
		return 2 + int(b[pos+1])
	}
	return int(fixedSizes[c])
}

// sizer finds where a value ends. It keeps its place, so that a value that
// arrives in pieces is still read only once. Its zero value is at a value's start.
type sizer struct {
	pos, depth int
	left       uint64           // values still to come at this depth
	outer      [MaxDepth]uint32 // and at each depth around it
	quoted     bool             // JSON: inside a string
}

// measure returns the length of the value at the start of b. When b holds
// only part of it, the length is more than len(b) and is a lower bound.
func (r *sizer) measure(b []byte) (int, error) {
	pos, depth, left := r.pos, r.depth, r.left
	if pos == 0 {
		left = 1
	}
	for {
		for ; left == 0 && depth > 0; left = uint64(r.outer[depth]) {
			depth--
		}
		if left == 0 || pos >= len(b) {
			r.pos, r.depth, r.left = pos, depth, left
			return pos + int(left), nil
		}
		if size := shortScalar(b, pos); size > 0 {
			pos, left = pos+size, left-1
			continue
		}
		f, n, size := head(b[pos:])
		if size == 0 {
			r.pos, r.depth, r.left = pos, depth, left
			return len(b) + 1, nil
		}
		switch pos, left = pos+size, left-1; {
		case f == famInvalid:
			return 0, Damagedf("a record is not valid MessagePack")
		case f < famString:
		case n > MaxSize || pos+int(n) > MaxSize:
			return 0, errTooLarge
		case f < famArray:
			pos += int(n)
		case depth == MaxDepth:
			return 0, errTooDeep
		default:
			r.outer[depth], left = uint32(left), n
			depth++
			if f == famMap {
				left *= 2
			}
		}
	}
}

// cursor walks a value. After its first error it yields zeros.
type cursor struct {
	b     []byte
	err   error
	field []byte // for messages
}

func (c *cursor) fail(err error) {
	if c.err == nil {
		c.err = err
	}
	c.b = nil
}

// next consumes a scalar, or the head of an array or map.
func (c *cursor) next() (f family, n uint64, data []byte) {
	f, n, size := head(c.b)
	// Each byte of a string and each entry of a container needs a byte of input.
	if size == 0 || f >= famString && n > uint64(len(c.b)-size) {
		c.fail(errShort)
		return famNil, 0, nil
	}
	if f >= famString && f < famArray {
		data = c.b[size : size+int(n) : size+int(n)]
	}
	c.b = c.b[size+len(data):]
	return f, n, data
}

// want is next for a value that must be of one family, or null.
func (c *cursor) want(want family) (n uint64, data []byte) {
	f, n, data := c.next()
	if f != want && f != famNil {
		c.fail(Damagedf("field %q holds %s where %s belongs", c.field, familyNames[f], familyNames[want]))
		return 0, nil
	}
	return n, data
}

func (c *cursor) peek() family {
	f, _, _ := head(c.b)
	return f
}

// skip consumes a whole value and returns its encoding.
func (c *cursor) skip() []byte {
	if before, f := c.b, c.peek(); f != famInvalid && f < famArray {
		c.next()
		if c.err != nil {
			return nil
		}
		return before[:len(before)-len(c.b)]
	}
	var r sizer
	n, err := r.measure(c.b)
	if err == nil && n > len(c.b) {
		err = errShort
	}
	if err != nil {
		c.fail(err)
		return nil
	}
	value := c.b[:n]
	c.b = c.b[n:]
	return value
}

// text is quick for the short strings that nearly all names are.
func (c *cursor) text() []byte {
	if b := c.b; len(b) > 0 && b[0]&^msgpcode.FixedStrMask == msgpcode.FixedStrLow {
		if end := 1 + int(b[0]&msgpcode.FixedStrMask); end <= len(b) {
			c.b = b[end:]
			return b[1:end:end]
		}
	}
	_, b := c.want(famString)
	return b
}

func (c *cursor) binary() []byte { _, b := c.want(famBinary); return b }
func (c *cursor) bool() bool     { n, _ := c.want(famBool); return n != 0 }
func (c *cursor) int() int64     { n, _ := c.want(famInt); return int64(n) }
func (c *cursor) array() int     { n, _ := c.want(famArray); return int(n) }
func (c *cursor) fields() int    { n, _ := c.want(famMap); return int(n) }

// limited refuses a count of entries that would take far more memory decoded than encoded.
func (c *cursor) limited(n int) int {
	if n > MaxEntries {
		c.fail(errTooMany)
		return 0
	}
	return n
}

func (c *cursor) uint() uint64 {
	n := c.int()
	if n < 0 {
		c.fail(Damagedf("field %q is negative", c.field))
		return 0
	}
	return uint64(n)
}

// null consumes the next value if it is null.
func (c *cursor) null() bool {
	if c.peek() != famNil {
		return false
	}
	c.next()
	return true
}
