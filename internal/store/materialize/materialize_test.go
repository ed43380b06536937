package materialize

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

// history is one area's random past, as a source in memory.
type history struct {
	*testing.T
	*rand.Rand
	states  [][]byte // by serial
	segment bytes.Buffer
	blocks  *trail.Writer
	dumps   [][]byte
	headers []*dump.Header
}

const area = "a.db"

func (h *history) must(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

func stateOf(b []byte) *record.State {
	return &record.State{Size: int64(len(b)), Sum: record.SumOf(0, b)}
}

func padded(b []byte, size int) []byte { return append(slices.Clone(b), make([]byte, size-len(b))...) }

func (h *history) head() uint64 { return uint64(len(h.states) - 1) }

// commit scribbles on the area, and may shrink or grow it.
func (h *history) commit() {
	const pageSize = 16384
	was := h.states[h.head()]
	now := padded(was, len(was)+64*pageSize)[:max(len(was)+(h.IntN(100)-40)*pageSize, 3<<20)]
	for range 40 {
		at := h.IntN(len(now))
		copy(now[at:], bytes.Repeat([]byte{byte(h.IntN(3))}, h.IntN(20000)))
	}
	h.states = append(h.states, now)
	h.must(h.blocks.Write(&record.Record{Type: record.TypeBegin, Serial: h.head(), Area: area, Old: stateOf(was)}))
	size := max(len(was), len(now))
	before, after := padded(was, size), padded(now, size)
	for at := 0; at < size; at += pageSize {
		run := record.Run{Offset: 0, Old: before[at : at+pageSize], New: after[at : at+pageSize]}
		for len(run.Old) > 0 && run.Old[0] == run.New[0] {
			run = record.Run{Offset: run.Offset + 1, Old: run.Old[1:], New: run.New[1:]}
		}
		if len(run.Old) == 0 {
			continue
		} else if at >= len(now) {
			run.New = nil
		}
		h.must(h.blocks.Write(&record.Record{Type: record.TypePage, Serial: h.head(), Area: area, Page: int64(at/pageSize + 1), PageSize: pageSize, Runs: []record.Run{run}}))
	}
	h.must(errors.Join(h.blocks.Write(&record.Record{Type: record.TypeCommit, Serial: h.head(), New: stateOf(now)}), h.blocks.Flush()))
}

// dump writes what differs from the last dump, or from nothing.
func (h *history) dump(incremental bool) {
	now := h.states[h.head()]
	header := &dump.Header{ID: trail.ID{byte(len(h.dumps) + 1)}, Kind: dump.Full, Serial: h.head(), Created: time.Now(),
		Areas: []dump.Area{{Spec: control.Spec{Name: area, Kind: record.SQLite}, State: *stateOf(now), Serial: h.head()}}}
	var base []byte
	if incremental {
		last := h.headers[len(h.headers)-1]
		header.Kind, header.Areas[0].Base, base = dump.Incremental, &dump.Base{ID: last.ID, Serial: last.Serial, State: last.Areas[0].State}, h.states[last.Serial]
	}
	base = padded(base, max(len(base), len(now)))
	var out bytes.Buffer
	w, err := dump.NewWriter(&out, header)
	h.must(err)
	for at := 0; at < len(now); at += record.SumUnit {
		if unit := now[at : at+record.SumUnit]; !bytes.Equal(unit, base[at:at+record.SumUnit]) {
			h.must(w.Write(0, int64(at), unit))
		}
	}
	h.must(w.Close())
	h.dumps, h.headers = append(h.dumps, out.Bytes()), append(h.headers, header)
}

func opener(b []byte) func() (io.ReadCloser, error) {
	return func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(b)), nil }
}

func (h *history) Control() (*control.Control, error) {
	return &control.Control{Head: h.blocks.Position(), Areas: []control.Area{{Spec: control.Spec{Name: area}, Serial: h.head()}}}, nil
}

func (h *history) Trail() (*trail.Trail, error) {
	return &trail.Trail{Segments: []trail.Segment{{Name: "segment", First: 1, Open: opener(h.segment.Bytes())}}, Head: new(h.blocks.Position())}, nil
}

func (h *history) Dumps() (files []store.File, _ error) {
	for _, b := range h.dumps {
		files = append(files, store.File{Path: "dump", Size: int64(len(b)), Open: opener(b)})
	}
	return files, nil
}

func (h *history) rebuild(serial uint64) error {
	file, err := os.Create(filepath.Join(h.TempDir(), "rebuilt"))
	h.must(err)
	defer file.Close()
	if _, err := Area(say.Discard(), h, area, serial, file); err != nil {
		return err
	}
	if got, _ := os.ReadFile(file.Name()); !bytes.Equal(got, h.states[serial]) {
		h.Fatalf("serial %d is not rebuilt as it was", serial)
	}
	return nil
}

func TestEditsAreLaidOverEveryKindOfChain(t *testing.T) {
	h := &history{T: t, Rand: rand.New(rand.NewPCG(1, 2)), states: [][]byte{bytes.Repeat([]byte{9, 8, 7, 6}, 1<<20)}}
	clear(h.states[0][1<<20+8192 : 2<<20]) // a hole
	h.blocks = trail.NewWriter(&h.segment, trail.ID{}, trail.Position{})
	h.dump(false)
	for serial := 1; serial <= 10; serial++ {
		h.commit()
		if serial%3 == 0 {
			h.dump(serial < 9)
		}
	}
	for serial := range h.head() + 1 {
		h.must(h.rebuild(serial))
	}

	newest := h.dumps[len(h.dumps)-1]
	newest[len(newest)/2] ^= 1
	h.must(h.rebuild(10)) // from the chain before it

	h.segment.Bytes()[h.segment.Len()-9] ^= 1
	h.must(h.rebuild(9))
	if cut, ok := errors.AsType[*TrailError](h.rebuild(10)); !ok || cut.Reached != 9 {
		t.Errorf("damage in serial 10 gives %+v", cut)
	}
}
