package dump

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"afterlook/formats/record"
	"afterlook/formats/trail"
)

var small = [][]byte{noise(600), bytes.Repeat([]byte("abc"), 400)}

func wantDamage(t *testing.T, stored []byte, format string, args ...any) {
	t.Helper()
	if _, _, err := read(stored, nil); !errors.Is(err, record.ErrDamaged) {
		t.Fatalf(format+": got %v", append(args, err)...)
	}
}

func TestEveryFlippedOrCutByteIsFound(t *testing.T) {
	h := headerOf(small...)
	stored := write(t, h, small...)
	if err := CheckSeal(h, bytes.NewReader(stored), int64(len(stored))); err != nil {
		t.Fatal(err)
	}
	for at := range stored {
		flipped := slices.Clone(stored)
		flipped[at] ^= 1 << (at % 8)
		wantDamage(t, flipped, "byte %d flipped", at)
		wantDamage(t, slices.Delete(slices.Clone(stored), at, at+1), "byte %d removed", at)
		wantDamage(t, stored[:at], "cut at %d", at)
		if CheckSeal(h, bytes.NewReader(stored[:at]), int64(at)) == nil {
			t.Fatalf("cut at %d, it still has a seal", at)
		}
	}
	wantDamage(t, append(stored, 0), "a byte added")
}

func frames(stored []byte) (list [][]byte) {
	for len(stored) > 0 {
		n := labelSize + int(binary.LittleEndian.Uint32(stored[44:]))
		list, stored = append(list, stored[:n]), stored[n:]
	}
	return list
}

func TestFramesOutOfPlaceAreFound(t *testing.T) {
	h := headerOf(small...)
	ours := frames(write(t, h, small...))
	h.ID[0]++
	others := frames(write(t, h, small...))
	for i := range ours {
		wantDamage(t, slices.Concat(slices.Delete(slices.Clone(ours), i, i+1)...), "frame %d removed", i)
		wantDamage(t, slices.Concat(slices.Insert(slices.Clone(ours), i, ours[i])...), "frame %d repeated", i)
		wantDamage(t, slices.Concat(slices.Replace(slices.Clone(ours), i, i+1, others[i])...), "frame %d from another dump", i)
	}
}

func TestDamageSpoilsOnlyItsArea(t *testing.T) {
	stored := write(t, headerOf(small...), small...)
	list := frames(stored)
	list[1][labelSize+9]++
	_, _, err := read(stored, nil)
	if damage, ok := errors.AsType[*Damage](err); !ok || damage.Area != "a" || damage.Offset != int64(len(list[0])) {
		t.Errorf("got %v", err)
	}
	_, files, err := read(stored, func(a *Area) bool { return a.Name == "b" })
	if err != nil || len(files) != 1 || !bytes.Equal(files["b"], small[1]) {
		t.Errorf("got %d areas, %v", len(files), err)
	}
}

func TestWrongBytesInSoundFramesAreFound(t *testing.T) {
	wantDamage(t, write(t, headerOf(small[0]), small[1][:600]), "other bytes")
	wantDamage(t, write(t, headerOf(small[0]), small[0][:512]), "bytes left out")
}

// forge wraps any header and any records of area 0 in frames that check.
func forge(t testing.TB, header, pages []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w := &Writer{out: &out, header: headerOf(), frame: &outFrame{plain: slices.Clone(header)}}
	var err error
	if w.zstd, err = compressor(); err == nil {
		err = w.closeFrame(roleHeader)
	}
	w.frame.plain = slices.Clone(pages)
	if err := errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func encoded(t testing.TB, h *Header, pages ...record.Record) (header, records []byte) {
	t.Helper()
	header, err := h.encode()
	for i := 0; err == nil && i < len(pages); i++ {
		var raw []byte
		raw, err = new(record.Encoder).Encode(&pages[i])
		records = append(records, raw...)
	}
	if err != nil {
		t.Fatal(err)
	}
	return header, records
}

func page(area string, number int64, runs ...record.Run) record.Record {
	return record.Record{Type: record.TypePage, Area: area, Page: number, PageSize: PageSize, Runs: runs}
}

func TestImpossibleHeadersAreRefused(t *testing.T) {
	changes := map[string]func(*Area){
		"same name twice":   func(a *Area) { a.Name = "b" },
		"negative size":     func(a *Area) { a.Size = -1 },
		"past the serial":   func(a *Area) { a.Serial = 10 },
		"base in full dump": func(a *Area) { a.Base = &Base{} },
		"no record length":  func(a *Area) { a.Kind = record.Fixed },
	}
	for _, name := range []string{"", "/etc/x", "../x", "a/../../x", "a//b", ".afterlook/control", "sub/.AFTERLOOK-position", "a\x00"} {
		changes["name "+name] = func(a *Area) { a.Name = name }
	}
	for name, change := range changes {
		h := headerOf(nil, nil)
		change(&h.Areas[0])
		header, _ := encoded(t, h)
		wantDamage(t, forge(t, header, nil), "%s", name)
		if _, err := NewWriter(io.Discard, h); err == nil {
			t.Errorf("%s: written", name)
		}
	}
}

func TestImpossiblePagesAreRefused(t *testing.T) {
	unit := record.Run{New: noise(512)}
	h := headerOf(make([]byte, 2*PageSize))
	h.Kind, h.Areas[0].Base = Incremental, &Base{} // so that no checksum gives them away
	header, records := encoded(t, h, page("a", 1, unit), page("a", 2, unit))
	if _, _, err := read(forge(t, header, records), nil); err != nil {
		t.Fatal(err)
	}
	for name, pages := range map[string][]record.Record{
		"another area": {page("b", 1, unit)},
		"past the end": {page("a", 3, unit)},
		"backward":     {page("a", 2, unit), page("a", 1, unit)},
		"twice":        {page("a", 1, unit, unit)},
		"unaligned":    {page("a", 1, record.Run{Offset: 1, New: unit.New})},
		"crumb":        {page("a", 1, record.Run{New: []byte{1}})},
		"old bytes":    {page("a", 1, record.Run{Old: unit.New, New: unit.New})},
	} {
		header, records := encoded(t, h, pages...)
		wantDamage(t, forge(t, header, records), "%s", name)
	}
}

func TestLimitsAreCheckedFromTheLabelAlone(t *testing.T) {
	first := frames(write(t, headerOf(nil)))[0]
	for _, l := range []label{
		{role: roleHeader, records: maxHeaderSize + 1},
		{role: roleHeader, payload: 1 << 30},
		{role: rolePages, dump: trail.ID{1}, index: 1, records: maxRecords + 1},
		{role: rolePages, dump: trail.ID{1}, index: 1, payload: 1 << 30},
	} {
		stored := make([]byte, labelSize)
		l.put(stored)
		if l.index > 0 {
			stored = slices.Concat(first, stored)
		}
		if _, _, err := read(stored, nil); !errors.Is(err, record.ErrDamaged) || !strings.Contains(err.Error(), "limit") {
			t.Errorf("%+v: got %v", l, err)
		}
	}
}

func TestALaterVersionIsNotDamage(t *testing.T) {
	stored := write(t, headerOf(nil))
	stored[12]++
	binary.LittleEndian.PutUint32(stored[56:], checksum(stored[:56]))
	if _, _, err := read(stored, nil); !errors.Is(err, record.ErrUnsupported) || errors.Is(err, record.ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func checkExtents(t *testing.T, stored []byte) {
	r, err := NewReader(bytes.NewReader(stored))
	if err != nil {
		return
	}
	ends := map[*Area]int64{}
	_ = r.Read(nil, func(e Extent) error {
		end := e.Offset + int64(len(e.Data))
		if e.Offset < ends[e.Area] || end > e.Area.Size || e.Offset/PageSize != (end-1)/PageSize {
			t.Errorf("bytes %d to %d of %+v", e.Offset, end, e.Area)
		}
		ends[e.Area] = end
		return nil
	})
}

func FuzzFile(f *testing.F) {
	f.Add(write(f, headerOf(small...), small...))
	f.Add([]byte(Magic))
	f.Fuzz(checkExtents)
}

// FuzzRecords gets past the checksums, which stop nearly all of FuzzFile's inputs.
func FuzzRecords(f *testing.F) {
	header, pages := encoded(f, headerOf(small[0]), page("a", 1, record.Run{New: small[0]}))
	f.Add(header, pages)
	f.Fuzz(func(t *testing.T, header, pages []byte) { checkExtents(t, forge(t, header, pages)) })
}
