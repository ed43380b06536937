package sqlitefile

import (
	"encoding/binary"
	"math"
	"unicode/utf16"
	"unicode/utf8"

	"afterlook/formats/record"
)

// maxFields is more fields than an index on SQLite's widest table has.
const maxFields = 1 << 16

// AppendValues decodes a record from the given page, and appends its fields as they are stored.
// Text comes as UTF-8. Blobs, and text that was UTF-8 already, point into payload.
func (f *File) AppendValues(dst []record.Value, page uint32, payload []byte) ([]record.Value, error) {
	length, n := varint(payload)
	if n == 0 || length < uint64(n) || length > uint64(len(payload)) {
		return dst, damagef(page, "a record's header is malformed")
	}
	types, body := payload[n:length], payload[length:]
	for fields := 0; len(types) > 0; fields++ {
		serialType, n := uint64(types[0]), 1
		if serialType >= 0x80 {
			serialType, n = varint(types)
		}
		size := fieldSize(serialType)
		if n == 0 || size > uint64(len(body)) || fields == maxFields {
			return dst, damagef(page, "a record's fields do not fit in it")
		}
		dst = append(dst, record.Value{})
		f.fill(&dst[len(dst)-1], serialType, body[:size:size])
		types, body = types[n:], body[size:]
	}
	if len(body) > 0 {
		return dst, damagef(page, "a record is longer than its fields")
	}
	return dst, nil
}

// plausible reports whether a cell's record header, if it is all in the page, agrees with the payload's size.
func plausible(c *Cell) bool {
	length, n := varint(c.Local)
	if n == 0 || length < uint64(n) || length > uint64(c.Size) {
		return false
	} else if length > uint64(len(c.Local)) {
		return true
	}
	left := uint64(c.Size) - length
	for types := c.Local[n:length]; len(types) > 0; {
		serialType, n := varint(types)
		if n == 0 || fieldSize(serialType) > left {
			return false
		}
		types, left = types[n:], left-fieldSize(serialType)
	}
	return left == 0
}

// Serial types that are not a plain integer's width.
const (
	typeNull = 0
	typeReal = 7
	typeZero = 8
	typeOne  = 9
	typeBlob = 12 // and the even numbers above it; the odd ones are text
)

// The two types that no file may hold have a size that no record can.
var fixedSizes = [typeBlob]uint64{0, 1, 2, 3, 4, 6, 8, 8, 0, 0, math.MaxUint64, math.MaxUint64}

func fieldSize(serialType uint64) uint64 {
	if serialType < typeBlob {
		return fixedSizes[serialType]
	}
	return (serialType - typeBlob) / 2
}

// fill sets a NULL value in place, which is several times as fast as copying one in.
func (f *File) fill(v *record.Value, serialType uint64, b []byte) {
	switch {
	case serialType >= typeBlob && serialType%2 == 0:
		v.Class, v.Bytes = record.Blob, b
	case serialType >= typeBlob && f.Encoding == UTF8:
		v.Class, v.Bytes = record.Text, b
	case serialType >= typeBlob:
		v.Class, v.Bytes = record.Text, f.Encoding.ToUTF8(b)
	case serialType == typeNull:
	case serialType == typeZero || serialType == typeOne:
		v.Class, v.Int = record.Integer, int64(serialType-typeZero)
	case serialType == typeReal:
		if x := math.Float64frombits(be.Uint64(b)); !math.IsNaN(x) { // SQLite reads a NaN as NULL
			v.Class, v.Real = record.Real, x
		}
	default:
		n := int64(int8(b[0]))
		for _, c := range b[1:] {
			n = n<<8 | int64(c)
		}
		v.Class, v.Int = record.Integer, n
	}
}

// ToUTF8 respells stored text. It keeps half a surrogate pair as its own three bytes, so that different texts stay different.
func (e Encoding) ToUTF8(b []byte) []byte {
	if e == UTF8 {
		return b
	}
	unit := func(at int) rune {
		if e == UTF16LE {
			return rune(binary.LittleEndian.Uint16(b[at:]))
		}
		return rune(be.Uint16(b[at:]))
	}
	text := make([]byte, 0, len(b)/2)
	for at := 0; at+2 <= len(b); at += 2 {
		r := unit(at)
		if utf16.IsSurrogate(r) && at+4 <= len(b) {
			if pair := utf16.DecodeRune(r, unit(at+2)); pair != utf8.RuneError {
				r, at = pair, at+2
			}
		}
		if utf16.IsSurrogate(r) {
			text = append(text, 0xe0|byte(r>>12), 0x80|byte(r>>6)&0x3f, 0x80|byte(r)&0x3f)
		} else {
			text = utf8.AppendRune(text, r)
		}
	}
	return text
}
