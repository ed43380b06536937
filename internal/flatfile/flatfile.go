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
	"io"

	"afterlook/formats/control"
	"afterlook/formats/record"
)

// All emits every row of a record file as an insert, or a gap.
func All(spec control.Spec, file *io.SectionReader, emit func(*record.Record) error) error {
	return Compare(spec, nil, file, Sink{Emit: emit})
}
