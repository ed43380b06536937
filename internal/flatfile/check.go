package flatfile

import (
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/flatfile/table"
)

// Check validates what the user said about an area against its file, and
// spells the key as the file does. A file whose rows cannot all be read may
// still be added, with a warning, because its bytes can be logged.
func Check(report *say.Reporter, spec *control.Spec, file *io.SectionReader) error {
	if err := checkFlags(spec); err != nil || spec.Kind == record.SQLite {
		return err
	}
	if spec.Kind == record.File {
		if slices.Contains([]string{".csv", ".tsv", ".jsonl", ".ndjson"}, strings.ToLower(path.Ext(spec.Name))) {
			report.Info("%s is logged as plain bytes; to search and undo it by row, run: ctlfile remove %s && ctlfile add --key COLUMN %[2]s", spec.Name, say.Path(spec.Name))
		}
		return nil
	}
	err := checkKey(spec, file)
	if _, ok := errors.AsType[*table.Problem](err); ok {
		return fault.Usagef("%s: %w; correct the file or the flags, or add it with --kind file", spec.Name, err)
	} else if err != nil {
		return fault.Usagef("%s: %w", spec.Name, err)
	}
	d := &differ{}
	err = d.compare(*spec, file, file, Sink{Emit: func(gap *record.Record) error {
		report.Warn("%s: %s; until that is corrected, changes are logged as bytes, without rows", spec.Name, gap.Reason)
		return nil
	}})
	if err != nil {
		return err
	}
	t := d.new.table
	for _, guess := range t.Guesses(nil) {
		report.Warn("%s: %s", spec.Name, guess)
	}
	if t.Keyless() {
		report.Info("%s has no --key, so a changed row is logged as a delete and an insert", spec.Name)
		if header := t.Header(); header != "" {
			report.Info("%s: with no key to look for, the header is taken to be %s", spec.Name, header)
		}
	}
	return nil
}

var separatorNames = map[string]string{"tab": "\t", `\t`: "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}

func checkFlags(spec *control.Spec) error {
	if named, known := separatorNames[strings.ToLower(spec.Separator)]; known {
		spec.Separator = named
	}
	text := spec.Kind == record.CSV || spec.Kind == record.JSONL
	switch {
	case spec.Length != 0 && spec.Kind != record.Fixed:
		return fault.Usagef("%s: --length goes with --kind fixed, not %s", spec.Name, spec.Kind)
	case spec.Encoding != "" && !text:
		return fault.Usagef("%s: --encoding goes with --kind csv or jsonl, not %s", spec.Name, spec.Kind)
	case len(spec.Key) > 0 && !text && spec.Kind != record.Fixed:
		return fault.Usagef("%s: --key goes with --kind csv, jsonl or fixed, not %s", spec.Name, spec.Kind)
	case (spec.Separator != "" || spec.NoHeader || spec.NoQuotes) && spec.Kind != record.CSV:
		return fault.Usagef("%s: --separator, --no-header and --no-quotes go with --kind csv or tsv, not %s", spec.Name, spec.Kind)
	case len(spec.Separator) > 1 || strings.ContainsAny(spec.Separator, "\"\r\n\x00") || spec.Separator >= "\x80":
		return fault.Usagef("%s: --separator must be one ASCII character other than a quote, such as ';', or the word tab", spec.Name)
	}
	return nil
}

// checkKey spells the key as the first record does, which must have it unless it cannot be read at all.
func checkKey(spec *control.Spec, file *io.SectionReader) error {
	columns := columnsWithoutKey(*spec, file)
	typed := joinParts(spec.Key, columns)
	spec.Key = nil
	for _, name := range typed {
		name = strings.TrimSuffix(strings.TrimPrefix(name, `"`), `"`)
		if name == "" || slices.Contains(spec.Key, name) {
			return errors.New("--key must name each column once, as in --key region,id")
		}
		if spec.NoHeader && strings.Trim(name, "0123456789") != "" {
			return errors.New("with --no-header, --key takes the numbers of columns, as in --key 1 or --key 2,3")
		}
		spec.Key = append(spec.Key, name)
	}
	if err := checkNumbers(spec, typed, columns); err != nil {
		return err
	}
	t, err := table.Open(*spec, file)
	if err != nil {
		return err
	}
	lines, row := firstRow(t)
	if row == nil {
		return nil
	}
	for i, name := range spec.Key {
		at := slices.IndexFunc(row, func(c record.Column) bool { return strings.EqualFold(c.Name, name) })
		if _, exact := row.Get(name); !exact && at >= 0 {
			spec.Key[i] = row[at].Name
		}
	}
	if t, err = table.Open(*spec, file); err != nil {
		return err
	}
	if _, err := t.Key(nil, lines.Raw, 0); err != nil {
		return t.Problemf(lines.Offset, "%v", err)
	}
	return nil
}

// firstRow returns nil if the first record cannot be read, or there is none.
func firstRow(t *table.Table) (*table.Scanner, record.Row) {
	lines := t.Scan()
	for lines.Next() && lines.Blank {
	}
	if lines.Blank {
		return lines, nil
	}
	row, _ := t.Row(nil, lines.Raw, 0) // Check warns of it
	return lines, row
}

// columnsWithoutKey names the columns that the file seems to have before its key is known.
func columnsWithoutKey(spec control.Spec, file *io.SectionReader) []string {
	spec.Key = nil
	t, err := table.Open(spec, file)
	if err != nil {
		return nil
	}
	if spec.Kind == record.CSV {
		return t.Columns()
	}
	_, row := firstRow(t)
	return table.Headings(row)
}

// joinParts puts together the parts of a key that was cut at the commas inside a column's name.
func joinParts(parts, columns []string) (key []string) {
	find := func(parts []string) int {
		return slices.IndexFunc(columns, func(name string) bool {
			return slices.EqualFunc(strings.Split(name, ","), parts, func(a, b string) bool {
				return strings.EqualFold(strings.TrimSpace(a), strings.Trim(b, `" `))
			})
		})
	}
	for len(parts) > 0 {
		name, n := strings.TrimSpace(parts[0]), 1
		whole := func(part string) bool { return find([]string{part}) >= 0 }
		for end := 2; end <= len(parts); end++ {
			at := find(parts[:end])
			if at >= 0 && slices.ContainsFunc(parts[:end], func(part string) bool { return !whole(part) || strings.Contains(part, `"`) }) {
				name, n = columns[at], end
			}
		}
		key, parts = append(key, name), parts[n:]
	}
	return key
}

// checkNumbers refuses a key such as 1. A row of data would match it, and be taken for the header.
func checkNumbers(spec *control.Spec, typed, columns []string) error {
	if spec.Kind != record.CSV || spec.NoHeader {
		return nil
	}
	for _, name := range typed {
		if n, err := strconv.Atoi(name); err == nil && 0 < n && n <= len(columns) {
			advice := fmt.Sprintf(`for a heading that is the number %d, use --key '"%[1]d"'`, n)
			if _, err := strconv.Atoi(columns[n-1]); err != nil {
				advice = fmt.Sprintf("if its first line is the header, use --key %s\n%s", say.Word(columns[n-1]), advice)
			}
			return fmt.Errorf("--key takes headings, and not the numbers of columns; if the file has no header, add --no-header\n%s", advice)
		}
	}
	return nil
}
