package record

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
)

func TestEveryCutOfAStreamIsDamage(t *testing.T) {
	packed := sampleStream(t)
	for _, stream := range [][]byte{packed, bytes.TrimSpace(streamAsJSON(packed))} {
		if records, err := readAll(iotest.OneByteReader(bytes.NewReader(stream))); err != nil || len(records) != len(samples()) {
			t.Fatalf("the whole stream gives %d records, %v", len(records), err)
		}
		for n := range stream {
			if _, err := readAll(bytes.NewReader(stream[:n])); !errors.Is(err, ErrDamaged) {
				t.Fatalf("cut at %d of %d: %v", n, len(stream), err)
			}
		}
	}
}

func TestReaderSaysWhatIsWrong(t *testing.T) {
	const header, begin, commit, end = `{"type":"header"}`, `{"type":"begin"}`, `{"type":"commit"}`, `{"type":"end"}`
	for text, want := range map[string]string{
		"":                          "empty",
		" \n":                       "empty",
		"SQLite format 3":           "not a record stream",
		"[" + begin + "]":           "jq -c",
		`{"type":"row"}`:            "outside any transaction",
		begin + begin:               "no {\"type\":\"commit\"}",
		begin + commit + end:        "no header",
		header + end + header + end: "second stream",
		header + begin + end:        "cut short",
		`{"op":"insert"}`:           `no "type"`,
		begin + "\n\n{\"type\":\"row,\n" + commit:                  "line 3: not valid JSON",
		begin + "\n{\"type\":\"row\",\"user\":\"\xe9\"}":           "not UTF-8",
		`{"type":"begin","serial":1} {"type":"commit","serial":2}`: "records between them are missing",
		"\x81\xa4type\xa4note\x01":                                 "record 2",
	} {
		if _, err := readAll(strings.NewReader(text)); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestAFailedReadIsNotAnEmptyStream(t *testing.T) {
	if _, err := NewReader(iotest.ErrReader(io.ErrClosedPipe)); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v", err)
	}
}

func TestJSONAsPeopleSaveIt(t *testing.T) {
	const clean = "{\"type\":\"begin\",\"user\":\"zoë\"}\n{\"type\":\"commit\"}\n"
	want := must(readAll(strings.NewReader(clean)))
	texts := []string{"\ufeff" + clean, strings.ReplaceAll(clean, "\n", "\r\n\r\n") + "\x1a", strings.TrimSpace(clean),
		"\n" + strings.NewReplacer("{", "{\n  ", ",", " ,\n  ", ":", " : ", "ë", `\u00eb`).Replace(clean)}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, bom := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			texts = append(texts, must(unicode.UTF16(order, bom).NewEncoder().String(clean)))
		}
	}
	for _, text := range texts {
		if got, err := readAll(strings.NewReader(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func TestKeywordsAndTimesAsPeopleTypeThem(t *testing.T) {
	const form = `{"type":"begin","time":%q} {"type":%q,"op":%q,"after":{"op":"UP "}} {"type":"commit"}`
	want := must(readAll(strings.NewReader(fmt.Sprintf(form, "2026-12-21T10:42:07Z", "row", "insert"))))
	for _, at := range []string{"2026-12-21 10:42:07Z", "2026-12-21T11:42:07+0100", "2026-12-21 11:42:07.000+01", "2026-12-21 05:42:07 -0500"} {
		if got, err := readAll(strings.NewReader(fmt.Sprintf(form, at, "Row", " INSERT"))); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", at, got, err)
		}
	}
}

// pausedPipe gives its bytes in pieces, and fails the test where a pipe would block.
type pausedPipe struct {
	t     *testing.T
	data  []byte
	piece int
}

func (p *pausedPipe) Read(b []byte) (int, error) {
	if len(p.data) == 0 {
		p.t.Fatalf("with pieces of %d bytes, the reader waits while it holds a whole record", p.piece)
	}
	n := copy(b, p.data[:min(p.piece, len(p.data))])
	p.data = p.data[n:]
	return n, nil
}

func TestAWholeRecordIsNeverHeldBack(t *testing.T) {
	wide := make(Row, 60000)
	for i := range wide {
		wide[i] = Column{fmt.Sprint("c", i), IntValue(int64(i))}
	}
	raws := []Raw{encode(&Record{Type: TypeMark}), encode(&Record{Type: TypeRow, After: wide})}
	for _, size := range []int{bufferSize - 100, bufferSize, 3 * bufferSize} {
		raws = append(raws, encode(&Record{Type: TypeRow, After: Row{{"a", BlobValue(make([]byte, size))}, {"b", IntValue(1)}}}))
	}
	for _, piece := range []int{7, 4096, 65536, 1 << 30} {
		for _, spell := range []func(Raw) []byte{func(raw Raw) []byte { return raw }, asJSON} {
			pipe := &pausedPipe{t: t, piece: piece}
			s := NewScanner(pipe)
			for _, raw := range slices.Concat(raws, raws[:2]) {
				pipe.data = append(pipe.data, bytes.TrimSuffix(spell(raw), []byte("\n"))...)
				if got, err := s.Next(); err != nil || got.Type() != raw.Type() || len(pipe.data) > 0 {
					t.Fatalf("got a %q, %v", got.Type(), err)
				}
			}
		}
	}
}

func TestIdleComesBeforeEachWait(t *testing.T) {
	r := must(NewReader(iotest.OneByteReader(bytes.NewReader(sampleStream(t)))))
	r.OnIdle(func() error { return io.ErrClosedPipe })
	if _, err := r.Next(); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v", err)
	}
}

func TestChangedNumbersShowInMessagePack(t *testing.T) {
	header := string(asJSON(encode(&Record{Type: TypeHeader, Header: &Header{}})))
	for exact, want := range map[string]int64{
		"[9007199254740993,1.0]": 0, "[9007199254740993,1]": ExactProbe, "[9007199254740992,1]": ExactProbe - 1, "[9007199254740992.0,1]": ExactProbe - 1,
	} {
		reencoded := must(new(Encoder).fromJSON([]byte(strings.Replace(header, "[9007199254740993,1.0]", exact, 1)), MaxDepth))
		if got := must(NewReader(bytes.NewReader(reencoded))).Header.Probe; got != want {
			t.Errorf("%s gives the probe %d, want %d", exact, got, want)
		}
	}
}

func TestAColumnsNumberIsNeverRounded(t *testing.T) {
	for text, class := range map[string]Class{
		"1.123456789012345678": JSON, "0.10000000000000001": JSON, "1e-400": JSON, "[1.123456789012345678,{\"a\":123456789012345678901234567890}]": JSON,
		"0.1000000000000000000": Real, "1.2345678901234567": Real, "-25E-1": Real, "0e0": Real, "9e999": Real,
	} {
		var rec Record
		err := must(NewScanner(strings.NewReader(`{"type":"row","after":{"n": ` + text + ` }}`)).Next()).Decode(&rec)
		if got := rec.After[0].Value; err != nil || got.Class != class || class == JSON && string(got.Bytes) != text {
			t.Errorf("%s became %+v, %v", text, got, err)
		}
	}
}

func TestTextForPeopleIsNamedAsTheCause(t *testing.T) {
	for input, named := range map[string]bool{"serial 1  bob\n": true, "\x1b[1mserial 1": true, "serial,time,user": true, "\x01\x00\x02\x00\x00\x00": false} {
		if _, err := readAll(strings.NewReader(input)); !errors.Is(err, ErrDamaged) || strings.Contains(err.Error(), "--format text") != named {
			t.Errorf("%q: %v", input, err)
		}
	}
}
