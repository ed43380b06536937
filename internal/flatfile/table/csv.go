package table

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
)

// csvFormat is a dialect and a header.
type csvFormat struct {
	separator byte
	padded    bool // a space follows each separator
	noQuotes  bool // a quote is an ordinary character
	noHeader  bool

	names    []string // a column with no heading has an unnamed name
	keys     []string
	keyAt    []int
	quoted   []bool // columns that the file quotes even when it need not
	headerAt int64
	above    []sampleRow // the lines above the header
	rival    byte        // another separator that fits the file as well, or 0

	fields []field
}

// field is one field of a record.
type field struct {
	spelling []byte // all that lies between the separators
	value    []byte
	quoted   bool
}

// unnamedPrefix and a number name a column with no heading. Rows have it only where it is not empty.
const unnamedPrefix = "(column "

func isUnnamed(name string) bool { return strings.HasPrefix(name, unnamedPrefix) }

func (f *csvFormat) speltLike(g *csvFormat) bool {
	return f.separator == g.separator && f.padded == g.padded && slices.Equal(f.names, g.names)
}

// blank also takes rows of bare separators, the end mark of DOS, and the fence of a table pasted from Markdown.
func (f *csvFormat) blank(text []byte) bool {
	for i, c := range text {
		if c != f.separator && c != ' ' && c != '\t' && (c != '"' || f.noQuotes) && c != '\r' && c != 0x1a {
			return i == 0 && string(text) == "```"
		}
	}
	return !bytes.Contains(text, []byte(`"""`))
}

// tabbed reports whether a line with this many separators is a whole record, whatever quotes it has.
// Most writers of tab-separated files know no quotes, and those that do seldom have a tab in a value.
func (f *csvFormat) tabbed(separators int) bool {
	return f.separator == '\t' && separators > 0 && separators == len(f.names)-1
}

func (f *csvFormat) split(dst []field, text []byte) ([]field, error) {
	atEachTab := f.separator == '\t' && f.tabbed(bytes.Count(text, []byte{'\t'}))
	for dst = dst[:0]; ; {
		within := text
		if atEachTab {
			within, _, _ = bytes.Cut(text, []byte{'\t'})
		}
		next, err := f.first(within)
		if atEachTab && errors.Is(err, errUnclosed) && !bytes.ContainsAny(within, "\r\n") {
			next = field{spelling: within, value: within}
		} else if err != nil {
			return dst, err
		}
		dst = append(dst, next)
		if len(next.spelling) == len(text) {
			return dst, nil
		} else if len(dst) >= maxColumns {
			return dst, fmt.Errorf("the record has more than the limit of %d fields", maxColumns)
		}
		text = text[len(next.spelling)+1:]
	}
}

// first reads the field that text starts with. A quote that does not enclose the whole field is part of its value.
func (f *csvFormat) first(text []byte) (field, error) {
	start := 0
	for f.padded && start < len(text) && text[start] == ' ' {
		start++
	}
	closed := start
	for !f.noQuotes && closed < len(text) && text[closed] == '"' {
		n := bytes.IndexByte(text[closed+1:], '"')
		if n < 0 {
			return field{}, errUnclosed
		}
		closed += n + 2
	}
	end := len(text)
	if n := bytes.IndexByte(text[closed:], f.separator); n >= 0 {
		end = closed + n
	}
	switch {
	case closed == start:
	case len(bytes.TrimLeft(text[closed:end], " ")) == 0:
		value := text[start+1 : closed-1]
		if bytes.IndexByte(value, '"') >= 0 {
			value = bytes.ReplaceAll(value, []byte(`""`), []byte(`"`))
		}
		return field{text[:end], value, true}, nil
	case bytes.ContainsAny(text[:closed], "\r\n"):
		return field{}, errors.New("a quote opens here and is not closed at the end of a field")
	}
	return field{text[:end], text[start:end], false}, nil
}

// parse fills f.fields, to at least the header's width.
func (f *csvFormat) parse(text []byte) (err error) {
	if f.fields, err = f.split(f.fields, text); err != nil {
		return err
	}
	for i := len(f.names); i < len(f.fields); i++ {
		if len(bytes.TrimSpace(f.fields[i].value)) > 0 {
			others := "the header has"
			if f.noHeader {
				others = "most have"
			}
			return fmt.Errorf("the record has %d fields, but %s %d; quote any value that holds %q", len(f.fields), others, len(f.names), f.separator)
		}
	}
	for len(f.fields) < len(f.names) {
		f.fields = append(f.fields, field{})
	}
	return nil
}

func textColumn(name string, value []byte) record.Column {
	return record.Column{Name: name, Value: record.Value{Class: record.Text, Bytes: value}}
}

func (f *csvFormat) key(dst record.Row, text []byte) (record.Row, error) {
	if err := f.parse(text); err != nil {
		return nil, err
	}
	for i, at := range f.keyAt {
		dst = append(dst, textColumn(f.keys[i], f.fields[at].value))
	}
	return dst, nil
}

func (f *csvFormat) row(dst record.Row, text []byte) (record.Row, error) {
	if err := f.parse(text); err != nil {
		return nil, err
	}
	for i, name := range f.names {
		if value := f.fields[i].value; len(value) > 0 || !isUnnamed(name) {
			dst = append(dst, textColumn(name, value))
		}
	}
	return dst, nil
}

func (f *csvFormat) column(name string) int {
	if i := slices.Index(f.names, name); i >= 0 {
		return i
	}
	return slices.IndexFunc(f.names, func(n string) bool { return sameHeading(n, name) })
}

func (f *csvFormat) noColumn(name string) error {
	return fmt.Errorf("the file has no column %q; it has %s", name, shortList(f.names))
}

func (f *csvFormat) edit(text []byte, cells []Cell, model []byte) ([]byte, error) {
	var fields, models []field
	var err error
	if text == nil {
		fields = f.widen(nil, len(f.names))
	} else if fields, err = f.split(nil, text); err != nil {
		return nil, err
	}
	if model != nil {
		models, _ = f.split(nil, model) // it is only advice
	}
	for _, cell := range cells {
		value, at := csvText(cell.Value), f.column(cell.Name)
		switch {
		case cell.Value != nil && cell.Value.Class == record.Blob:
			return nil, fmt.Errorf("%s is a blob, which a csv file cannot hold", cell.Name)
		case f.noQuotes && bytes.ContainsAny(value, string(rune(f.separator))+"\r\n"):
			return nil, fmt.Errorf("%s holds the separator or a line break, which a file with --no-quotes cannot", cell.Name)
		case at < 0 && len(value) > 0:
			return nil, f.noColumn(cell.Name)
		case at < 0 || at >= len(fields) && len(value) == 0:
			continue
		}
		fields = f.widen(fields, at+1)
		old := fields[at]
		always := f.quotes(at) && (old.quoted || len(old.value) == 0)
		if at < len(models) && bytes.Equal(models[at].value, value) && (models[at].quoted || !always || !old.quoted) {
			fields[at] = models[at]
		} else {
			fields[at] = f.spell(at, value, always || old.quoted && !f.needsQuotes(old.value))
		}
	}
	return f.join(fields), nil
}

func (f *csvFormat) quotes(at int) bool { return at < len(f.quoted) && f.quoted[at] }

func (f *csvFormat) widen(fields []field, n int) []field {
	for len(fields) < n {
		fields = append(fields, f.spell(len(fields), nil, f.quotes(len(fields))))
	}
	return fields
}

func (f *csvFormat) needsQuotes(value []byte) bool {
	// Most readers of tab-separated files know no quotes, so they are used only where ours needs them.
	quote := bytes.IndexByte(value, '"')
	return quote == 0 || quote > 0 && f.separator != '\t' || bytes.IndexByte(value, f.separator) >= 0 ||
		bytes.ContainsAny(value, "\r\n") || f.padded && bytes.HasPrefix(value, []byte(" "))
}

func (f *csvFormat) spell(at int, value []byte, quoted bool) field {
	spelling := []byte{}
	if f.padded && at > 0 {
		spelling = append(spelling, ' ')
	}
	if f.noQuotes || !quoted && !f.needsQuotes(value) {
		return field{append(spelling, value...), value, false}
	}
	spelling = append(append(spelling, '"'), bytes.ReplaceAll(value, []byte(`"`), []byte(`""`))...)
	return field{append(spelling, '"'), value, true}
}

func (f *csvFormat) join(fields []field) (text []byte) {
	for i := range fields {
		if i > 0 {
			text = append(text, f.separator)
		}
		text = append(text, fields[i].spelling...)
	}
	return text
}

// csvText is a value as a field holds it. An absent value and a null are empty.
func csvText(v *record.Value) []byte {
	switch {
	case v == nil || v.Class == record.Null:
		return nil
	case v.Class == record.Integer || v.Class == record.Real:
		return v.AppendJSON(nil)
	}
	return v.Bytes
}
