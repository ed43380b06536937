package table

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/record"
)

var specs = []control.Spec{
	{Kind: record.CSV, Key: []string{"id"}},
	{Kind: record.CSV},
	{Kind: record.CSV, Name: "a.tsv", Encoding: "cp932"},
	{Kind: record.JSONL, Key: []string{"id"}},
	{Kind: record.JSONL},
	{Kind: record.Fixed, Length: 4},
	{Kind: record.Fixed, Length: 4, Key: []string{"2-3"}},
	{Kind: record.CSV, Name: "a.tsv", NoHeader: true},
	{Kind: record.CSV, NoQuotes: true, Separator: ";"},
}

// readAll returns the file as its header and lines make it up again.
func readAll(spec control.Spec, file []byte, visit func(*Table, *Scanner, record.Row)) ([]byte, error) {
	table, err := Open(spec, io.NewSectionReader(bytes.NewReader(file), 0, int64(len(file))))
	if err != nil {
		return nil, err
	}
	again, lines := bytes.Clone(file[:table.Start]), table.Scan()
	for lines.Next() {
		again = append(again, lines.Raw...)
		if lines.Blank {
			continue
		}
		if _, err := lines.ID(); err != nil {
			return nil, err
		}
		row, err := table.Row(nil, lines.Raw, lines.Index)
		if err != nil {
			return nil, fmt.Errorf("a record has a key but no row: %w", err)
		}
		visit(table, lines, row.Clone())
	}
	return again, lines.Err()
}

// Any file is read to its last byte or refused with a place, and any row that was read can be spelt afresh.
func FuzzRead(f *testing.F) {
	for kind, file := range []string{
		"Title\r\n\r\nID;name\r\n1;\"a\r\n\"\"b\"\r\n;\r\n2;\xe8",
		"\xff\xfea\x00,\x00b\x00\n\x001\x00,\x00=\xd8\x00\xde",
		"sep=|\na| b\n\x95\x5c| \"x\" y\n",
		"\xef\xbb\xbf{\"id\":1, \"a\":[NaN,{\"b\":\"\\ud800\"}],\"a\":-1e400}\r\n\n",
		"{}\n{\"\":1.10}",
		"AAAA\x00\x01\x02\x03\n",
		"\xef\xbb\xbfA1A\r\n\r\nB2B",
		"1\t\"a\n2\tb\"\n3\t\"c\nd\"",
		"a;b\n\"1;\xe9\n\xc3\xa9;\"",
	} {
		f.Add([]byte(file), byte(kind))
	}
	f.Fuzz(func(t *testing.T, file []byte, kind byte) {
		again, err := readAll(specs[int(kind)%len(specs)], file, func(table *Table, lines *Scanner, row record.Row) {
			var cells []Cell
			for i := range row {
				cells = append(cells, Cell{row[i].Name, &row[i].Value})
			}
			raw, err := table.Edit(nil, cells, nil)
			if err != nil {
				return // a refusal is safe
			}
			if back, err := table.Row(nil, raw, lines.Index); err != nil || !table.SameRow(row, back) {
				t.Fatalf("%q was spelt as %q, which is another row: %v", lines.Raw, raw, err)
			}
		})
		if _, placed := errors.AsType[*Problem](err); !placed && (err != nil || !bytes.Equal(again, file)) {
			t.Fatalf("read as %q: %v", again, err)
		}
	})
}

func TestLimits(t *testing.T) {
	const csv, jsonl = 0, 3
	for _, c := range []struct {
		spec       int
		file, want string
	}{
		{csv, "id,v\n1,\"" + strings.Repeat("x\n", MaxRecord/2+9), "line 2: the record is longer than the limit of 8 MiB"},
		{csv, "id,v\n1" + strings.Repeat(",", maxColumns), "line 2: the record has more than the limit of 65536 fields"},
		{csv, strings.Repeat("\n", sampleSize) + "id\n", "no header ends within the file's first 256 KiB"},
		{jsonl, `{"id":1` + strings.Repeat(`,"a":1`, maxColumns) + "}", "line 1: the object has more than the limit of 65536 members"},
		{jsonl, `{"id":` + strings.Repeat("[", 1<<20), "exceeded max depth"},
	} {
		if _, err := readAll(specs[c.spec], []byte(c.file), func(*Table, *Scanner, record.Row) {}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.20q: got %.200v, want %s", c.file, err, c.want)
		}
	}
}
