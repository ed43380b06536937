// Package flatfile gives plain files and record files (csv, jsonl and fixed)
// a history: it finds what changed, as bytes and as rows, and applies or
// undoes chosen changes. Its memory does not grow with a file.
//
// The CSV reader and the diff are written here, and not taken from a library.
// An undo must leave every other byte alone, but encoding/csv cannot say where
// a field's bytes are, and rewrites the line breaks inside one. The diff
// libraries hold both files in memory.
package flatfile

import (
	"errors"
	"io"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/flatfile/table"
)

// Check validates what the user said about a new area against its file, and
// spells the key as the file does. A file whose rows cannot all be read may
// still be added, with a warning, because its bytes can be logged.
func Check(report *say.Reporter, spec *control.Spec, file *io.SectionReader) error {
	if err := checkFlags(spec); err != nil || spec.Kind == record.File || spec.Kind == record.SQLite {
		return err
	}
	t, err := table.Open(*spec, file)
	if err == nil {
		err = respellKey(spec, t, file)
	}
	if _, ok := errors.AsType[*table.Problem](err); ok {
		return fault.Usagef("%s: %w; correct the file or the flags, or add it with --kind file", spec.Name, err)
	} else if err != nil {
		return fault.Usagef("%s: %w", spec.Name, err)
	}
	if doubt := t.Doubt(); doubt != "" {
		report.Warn("%s: %s", spec.Name, doubt)
	}
	if t.Keyless() {
		report.Info("%s has no --key, so a changed row is logged as a delete and an insert", spec.Name)
		if header := t.Header(); header != "" {
			report.Info("%s: with no key to look for, the header is taken to be %s", spec.Name, header)
		}
	}
	return Diff(*spec, file, file, "", func(gap *record.Record) error {
		report.Warn("%s: %s; until that is corrected, changes are logged as bytes, without rows", spec.Name, gap.Reason)
		return nil
	})
}

func checkFlags(spec *control.Spec) error {
	text := spec.Kind == record.CSV || spec.Kind == record.JSONL
	switch {
	case spec.Length != 0 && spec.Kind != record.Fixed:
		return fault.Usagef("%s: --length goes with --kind fixed, not %s", spec.Name, spec.Kind)
	case spec.Encoding != "" && !text:
		return fault.Usagef("%s: --encoding goes with --kind csv or jsonl, not %s", spec.Name, spec.Kind)
	case len(spec.Key) > 0 && !text && spec.Kind != record.Fixed:
		return fault.Usagef("%s: --key goes with --kind csv, jsonl or fixed, not %s", spec.Name, spec.Kind)
	}
	spec.Key = slices.Clone(spec.Key)
	for i := range spec.Key {
		if spec.Key[i] = strings.TrimSpace(spec.Key[i]); spec.Key[i] == "" || slices.Contains(spec.Key[:i], spec.Key[i]) {
			return fault.Usagef("%s: --key must name each column once, as in --key region,id", spec.Name)
		}
	}
	return nil
}

// respellKey goes by the first record, which must have the key unless it cannot be read at all.
func respellKey(spec *control.Spec, t *table.Table, file *io.SectionReader) error {
	lines := t.Scan()
	for lines.Next() && lines.Blank {
	}
	if lines.Blank {
		return nil
	}
	row, err := t.Row(nil, lines.Raw, 0)
	if err != nil {
		return nil //nolint:nilerr // Check warns of it
	}
	for i, name := range spec.Key {
		if _, exact := row.Get(name); exact {
			continue
		}
		if at := slices.IndexFunc(row, func(c record.Column) bool { return strings.EqualFold(c.Name, name) }); at >= 0 {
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

// All emits every row of a record file as an insert, or a gap.
func All(spec control.Spec, file *io.SectionReader, emit func(*record.Record) error) error {
	return Diff(spec, nil, file, "", emit)
}
