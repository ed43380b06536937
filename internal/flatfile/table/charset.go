package table

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
)

// defaultPage is assumed of a file that is not Unicode, if the user named no code page.
const defaultPage = "windows-1252"

// charset converts between a file's bytes and UTF-8.
type charset struct {
	name  string
	order binary.ByteOrder  // set for UTF-16
	page  encoding.Encoding // set for a code page
	buf   []byte
}

var (
	utf8Set = charset{name: "UTF-8"}
	utf16LE = charset{name: "UTF-16", order: binary.LittleEndian}
	utf16BE = charset{name: "UTF-16", order: binary.BigEndian}

	// windowsNames are the numbered pages that neither index knows by number.
	windowsNames = map[string]string{"cp932": "shift_jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5", "cp874": "windows-874"}
)

// lookUpCharset returns the charset of a file that does not show itself to be Unicode.
func lookUpCharset(name string) (charset, error) {
	name = strings.ToLower(cmp.Or(name, defaultPage))
	if name == "utf8" || strings.HasPrefix(name, "utf-8") || strings.HasPrefix(name, "utf-16") {
		return utf8Set, nil // UTF-16 always shows itself
	}
	page, err := htmlindex.Get(cmp.Or(windowsNames[name], name))
	if err != nil {
		page, _ = ianaindex.IANA.Encoding(name)
	}
	if page != nil {
		// Records are split before they are decoded, so the punctuation must be ASCII's, with no shifts.
		const probe = "\x1b$B\t\r\n\",;|{}az"
		if text, err := page.NewDecoder().String(probe); err == nil && text == probe {
			return charset{name: name, page: page}, nil
		}
	}
	return charset{}, fmt.Errorf("cannot read the encoding %q; name a code page such as cp1250, cp1251, cp932 or gbk", name)
}

// markedCharset recognises a byte-order mark, or UTF-16 by the zero in its first character.
func markedCharset(head []byte) (set charset, markLen int, err error) {
	switch text := string(head); {
	case strings.HasPrefix(text, "\xff\xfe\x00\x00"), strings.HasPrefix(text, "\x00\x00\xfe\xff"):
		return set, 0, errors.New("the file is UTF-32; save it as UTF-8 or UTF-16")
	case strings.HasPrefix(text, "PK\x03\x04"), strings.HasPrefix(text, "\xd0\xcf\x11\xe0"), strings.HasPrefix(text, "\x1f\x8b"):
		return set, 0, errors.New("the file is a workbook or is compressed; save it as text")
	case strings.HasPrefix(text, "\xef\xbb\xbf"):
		return utf8Set, 3, nil
	case strings.HasPrefix(text, "\xff\xfe"):
		return utf16LE, 2, nil
	case strings.HasPrefix(text, "\xfe\xff"):
		return utf16BE, 2, nil
	case len(head) >= 4 && head[0] != 0 && head[1] == 0 && head[3] == 0:
		return utf16LE, 0, nil
	case len(head) >= 4 && head[0] == 0 && head[1] != 0 && head[2] == 0:
		return utf16BE, 0, nil
	}
	return set, 0, nil
}

// asciiLen is the length of the ASCII that b starts with.
func asciiLen(b []byte) (n int) {
	for n+8 <= len(b) && binary.LittleEndian.Uint64(b[n:])&0x8080808080808080 == 0 {
		n += 8
	}
	for n < len(b) && b[n] < utf8.RuneSelf {
		n++
	}
	return n
}

// width is the number of bytes that an ASCII character takes.
func (c *charset) width() int {
	if c.order != nil {
		return 2
	}
	return 1
}

// unit returns the code unit at i, or 0 past the end.
func (c *charset) unit(raw []byte, i int) rune {
	switch {
	case i < 0 || i+c.width() > len(raw):
		return 0
	case c.order != nil:
		return rune(c.order.Uint16(raw[i:]))
	}
	return rune(raw[i])
}

// decode returns raw as UTF-8, valid until the next call. Stray bytes in a UTF-8 file stay as they are.
func (c *charset) decode(raw []byte) ([]byte, error) {
	if c.order != nil {
		return c.decodeUTF16(raw)
	}
	if c.page == nil || asciiLen(raw) == len(raw) {
		return raw, nil
	}
	if single, ok := c.page.(*charmap.Charmap); ok {
		c.buf = c.buf[:0]
		for _, b := range raw {
			c.buf = utf8.AppendRune(c.buf, decodeByte(single, b))
		}
		return c.buf, nil
	}
	text, err := c.page.NewDecoder().Bytes(raw)
	if err != nil || bytes.Contains(text, []byte("\uFFFD")) {
		return nil, fmt.Errorf("the text is not valid %s", c.name)
	}
	return text, nil
}

// decodeByte reads a byte that the page leaves undefined as Windows does, so that no two bytes read alike.
func decodeByte(page *charmap.Charmap, b byte) rune {
	if r := page.DecodeByte(b); r != utf8.RuneError {
		return r
	}
	return rune(b)
}

func (c *charset) decodeUTF16(raw []byte) ([]byte, error) {
	c.buf = c.buf[:0]
	if len(raw)%2 != 0 {
		return nil, errors.New("the UTF-16 text ends in half a character")
	}
	for i := 0; i < len(raw); i += 2 {
		r := c.unit(raw, i)
		if utf16.IsSurrogate(r) {
			i += 2
			if r = utf16.DecodeRune(r, c.unit(raw, i)); r == utf8.RuneError {
				return nil, errors.New("the text is not valid UTF-16")
			}
		}
		c.buf = utf8.AppendRune(c.buf, r)
	}
	return c.buf, nil
}

// encode is the inverse of decode. It names the first character that the charset cannot hold.
func (c *charset) encode(text []byte) ([]byte, error) {
	if c.order == nil && (c.page == nil || asciiLen(text) == len(text)) {
		return text, nil
	}
	if !utf8.Valid(text) {
		return nil, fmt.Errorf("the value is not valid text, so it cannot be written in %s", c.name)
	}
	raw := make([]byte, 0, c.width()*len(text))
	for _, r := range string(text) {
		var ok bool
		if raw, ok = c.appendRune(raw, r); !ok {
			return nil, fmt.Errorf("the file is in %s, which cannot hold %q (%U); save the file as UTF-8 first", c.name, r, r)
		}
	}
	return raw, nil
}

func (c *charset) appendRune(raw []byte, r rune) ([]byte, bool) {
	if c.order != nil {
		var units [2]uint16
		for _, u := range utf16.AppendRune(units[:0], r) {
			raw = append(raw, 0, 0)
			c.order.PutUint16(raw[len(raw)-2:], u)
		}
		return raw, true
	}
	if single, ok := c.page.(*charmap.Charmap); ok {
		if b, ok := single.EncodeRune(r); ok {
			return append(raw, b), true
		}
		return append(raw, byte(r)), decodeByte(single, byte(r)) == r
	}
	encoded, err := c.page.NewEncoder().String(string(r))
	return append(raw, encoded...), err == nil
}

// hasByte reports whether this is a code page that spells r as one byte.
func (c *charset) hasByte(r rune) bool {
	single, ok := c.page.(*charmap.Charmap)
	if ok {
		_, ok = single.EncodeRune(r)
	}
	return ok
}
