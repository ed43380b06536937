package trail

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"afterlook/formats/record"
)

func TestAPackedBlockIsWhatTheWriterWouldHaveMade(t *testing.T) {
	raw, _ := new(record.Encoder).Encode(&record.Record{Type: record.TypeGap, Serial: 1, Reason: "none"})
	payload, err := Pack(nil, raw)
	if err != nil {
		t.Fatal(err)
	}
	write := func(changes func(*Writer) error) []byte {
		var out bytes.Buffer
		w := NewWriter(&out, ID{1}, Position{})
		err := errors.Join(w.Write(&record.Record{Type: record.TypeBegin, Serial: 1}), changes(w),
			w.Write(&record.Record{Type: record.TypeCommit, Serial: 1}), w.Flush())
		if err != nil {
			t.Fatal(err)
		}
		return out.Bytes()
	}
	want := write(func(w *Writer) error { return errors.Join(w.Flush(), w.WriteChanges(raw), w.Flush()) })
	got := write(func(w *Writer) error {
		return w.WritePacked(io.NewSectionReader(bytes.NewReader(payload), 0, int64(len(payload))), len(raw))
	})
	if !bytes.Equal(got, want) {
		t.Errorf("got  %x\nwant %x", got, want)
	}
}
