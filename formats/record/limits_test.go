package record

import (
	"bytes"
	"errors"
	"io"
	"runtime"
	"strings"
	"testing"
)

// endless repeats one byte, and counts what was taken.
type endless struct {
	fill byte
	read int
}

func (e *endless) Read(b []byte) (int, error) {
	b[0] = e.fill
	for n := 1; n < len(b); n *= 2 {
		copy(b[n:], b[:n])
	}
	e.read += len(b)
	return len(b), nil
}

// Time is bounded by the bytes read, each of which is looked at once.
func TestInputPastALimitCostsLittle(t *testing.T) {
	const row = "\x82\xa4type\xa4note"
	for _, c := range []struct {
		name, start  string
		fill         byte
		read, memory int
	}{
		{"a string of 4 GB", row + "\xa1a\xdb\xff\xff\xff\xff", 'x', 1 << 20, 1 << 20},
		{"an array of 4 billion", row + "\xa1a\xdd\xff\xff\xff\xff", 0, 1 << 20, 1 << 20},
		{"a map of 200 million", "\xdf\x0c\x00\x00\x00", 0, 1 << 20, 1 << 20},
		{"nested arrays", row + "\xa1a", 0x91, 1 << 20, 1 << 20},
		{"nested JSON", `{"type":"note","a":`, '[', 1 << 20, 1 << 20},
		{"a row of a million columns", row + "\xa5after\xdf\x00\x10\x00\x00", 0xa0, 5 << 20, 16 << 20},
		{"a list of a million names", row + "\xa7omitted\xdd\x00\x10\x00\x00", 0xa0, 5 << 20, 16 << 20},
		{"blank lines", `{"type":"begin"}`, '\n', maxBlank + 1<<20, 1 << 20},
		{"a JSON string with no end", `{"type":"note","a":"`, 'x', MaxSize + spillSize, 3 * spillSize},
	} {
		t.Run(c.name, func(t *testing.T) {
			in := &endless{fill: c.fill}
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			_, err := readAll(io.MultiReader(strings.NewReader(c.start), in))
			runtime.ReadMemStats(&after)
			if memory := int(after.TotalAlloc - before.TotalAlloc); !errors.Is(err, ErrLimit) || in.read > c.read || memory > c.memory {
				t.Errorf("read %d bytes, allocated %d, and got %v", in.read, memory, err)
			}
		})
	}
}

func TestALongRecordComesBackWhole(t *testing.T) {
	line := `{"type":"note","a":"` + strings.Repeat(`ab\"`+strings.Repeat("c", 3001), spillSize/2000) + `","b":[1,2]}` + "\n"
	packed := string(must(NewScanner(strings.NewReader(line)).Next()))
	for _, one := range []string{line, packed} {
		s := NewScanner(strings.NewReader(one + one))
		for range 2 {
			if got := asJSON(must(s.Next())); string(got) != line {
				t.Fatalf("got %d bytes for %d", len(got), len(line))
			}
		}
	}
}

func TestHalfASurrogatePairIsRefused(t *testing.T) {
	for text, refused := range map[string]bool{`\ud83d\ude42`: false, `\\ud800`: false, `\ud800`: true, `\udc80a`: true, `\ud800\n`: true} {
		if _, err := decodeJSON(`{"type":"note","note":"` + text + `"}`); errors.Is(err, ErrDamaged) != refused {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestAFalseLengthCostsNoMemory(t *testing.T) {
	s := NewScanner(strings.NewReader("\x81\xa1a\xc6\x0f\x00\x00\x00" + strings.Repeat("x", 1<<20)))
	if _, err := s.Next(); !errors.Is(err, ErrDamaged) || cap(s.buf) > 4<<20 {
		t.Errorf("got %v with a buffer of %d bytes", err, cap(s.buf))
	}
}

func TestNamesWithinNamesDoNotExplode(t *testing.T) {
	raw := Raw(strings.Repeat("\x81", 60) + "\xa1\"" + strings.Repeat("\x00", 60))
	if _, err := raw.AppendJSON(nil); !errors.Is(err, ErrLimit) {
		t.Errorf("got %v", err)
	}
}

func TestNestingUpToTheLimitIsRead(t *testing.T) {
	nested := func(depth int) string {
		return `{"type":"note","a":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + "}\n"
	}
	raw := must(NewScanner(strings.NewReader(nested(MaxDepth))).Next())
	if got := asJSON(must(NewScanner(bytes.NewReader(raw)).Next())); string(got) != nested(MaxDepth) {
		t.Errorf("got %s", got)
	}
	if _, err := decodeJSON(nested(MaxDepth + 1)); !errors.Is(err, ErrLimit) {
		t.Errorf("got %v", err)
	}
}

func TestTheEncoderWritesNothingThatWouldBeRefused(t *testing.T) {
	if _, err := new(Encoder).Encode(&Record{Type: TypeRow, After: make(Row, MaxEntries+1)}); !errors.Is(err, ErrLimit) {
		t.Errorf("got %v", err)
	}
}
