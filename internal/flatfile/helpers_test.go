package flatfile

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"unicode/utf16"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

var (
	csvByID   = control.Spec{Name: "p.csv", Kind: record.CSV, Key: []string{"id"}}
	csvNoKey  = control.Spec{Name: "p.csv", Kind: record.CSV}
	jsonlByID = control.Spec{Name: "u.jsonl", Kind: record.JSONL, Key: []string{"id"}}
	numbered  = control.Spec{Name: "m.dat", Kind: record.Fixed, Length: 4}
	keyBytes  = control.Spec{Name: "m.dat", Kind: record.Fixed, Length: 4, Key: []string{"1-2"}}
	plain     = control.Spec{Name: "notes.txt", Kind: record.File}
)

func fileOf(s string) *io.SectionReader {
	return io.NewSectionReader(strings.NewReader(s), 0, int64(len(s)))
}

func inUTF16(s string) string {
	b := []byte("\xff\xfe")
	for _, u := range utf16.Encode([]rune(s)) {
		b = append(b, byte(u), byte(u>>8))
	}
	return string(b)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// logged is a transaction's records, as they are after a trip through a stream.
type logged []*record.Record

func (l *logged) add(rec *record.Record) error {
	raw, err := new(record.Encoder).Encode(rec)
	if err != nil {
		return err
	}
	*l = append(*l, new(record.Record))
	return raw.Decode((*l)[len(*l)-1])
}

func rowsOf(t testing.TB, spec control.Spec, before, after string) (rows logged) {
	t.Helper()
	must(t, Compare(spec, fileOf(before), fileOf(after), Sink{Emit: rows.add}))
	return rows
}

// wholeOf logs a change as capture does: splices, then rows.
func wholeOf(t testing.TB, spec control.Spec, before, after string) (tx logged) {
	t.Helper()
	was, _ := record.StateOf(strings.NewReader(before))
	is, _ := record.StateOf(strings.NewReader(after))
	must(t, tx.add(&record.Record{Type: record.TypeBegin, Splice: true, Old: &was}))
	must(t, Splices(fileOf(before), fileOf(after), func(run record.Run) error {
		return tx.add(&record.Record{Type: record.TypePage, Runs: []record.Run{run}})
	}))
	return append(append(tx, rowsOf(t, spec, before, after)...), &record.Record{Type: record.TypeCommit, New: &is})
}

// byHand reads rows written as JSON, without their "type".
func byHand(t testing.TB, rows ...string) (tx logged) {
	t.Helper()
	var text strings.Builder
	for _, row := range rows {
		text.WriteString(`{"type":"row","area":"a",` + row + "}\n")
	}
	in, err := record.NewReader(strings.NewReader(`{"type":"begin"}` + "\n" + text.String() + `{"type":"commit"}`))
	must(t, err)
	for raw, err := in.Next(); err != io.EOF; raw, err = in.Next() { //nolint:errorlint // Next returns it bare
		must(t, err)
		tx = append(tx, new(record.Record))
		must(t, raw.Clone().Decode(tx[len(tx)-1]))
	}
	return tx
}

func (l logged) String() string {
	var lines []string
	for _, rec := range l {
		if rec.Type == record.TypeGap {
			lines = append(lines, "gap: "+rec.Reason)
		} else {
			lines = append(lines, strings.TrimSpace(string(rec.Op)+" "+keyText(rec.Before))+" -> "+keyText(rec.After))
		}
	}
	return strings.Join(lines, "\n")
}

type patched struct {
	Result
	file      string
	conflicts string
}

func tryPatch(spec control.Spec, file string, options Options, limit int, txs ...logged) (out patched, err error) {
	options.Conflict = func(c *Conflict) { out.conflicts += c.String() + "\n" }
	p := NewPatcher(say.Discard(), spec, fileOf(file), options)
	defer p.Close()
	p.batch.limit = limit
	for _, tx := range txs {
		for _, rec := range append(tx[:len(tx):len(tx)], &record.Record{Type: record.TypeCommit}) {
			if err := p.Add(rec); err != nil {
				return out, err
			}
		}
	}
	if out.Result, err = p.Finish(); err != nil {
		return out, err
	}
	var b bytes.Buffer
	_, err = b.ReadFrom(p.Reader())
	out.file = b.String()
	return out, err
}

func patch(t testing.TB, spec control.Spec, file string, options Options, txs ...logged) patched {
	t.Helper()
	out, err := tryPatch(spec, file, options, batchSize, txs...)
	must(t, err)
	return out
}

// expect wants the file, or, after a "!", a stop with those words in a conflict.
func (p patched) expect(t testing.TB, want string) {
	t.Helper()
	if words, stop := strings.CutPrefix(want, "!"); stop && (!p.Stopped || !strings.Contains(p.conflicts, words)) {
		t.Errorf("got %q with conflicts %q, want a stop for %q", p.file, p.conflicts, words)
	} else if !stop && (p.Stopped || p.file != want) {
		t.Errorf("got  %q %s\nwant %q", p.file, p.conflicts, want)
	}
}
