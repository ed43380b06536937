package rowindex

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/store"
)

// history is a random trail on disk, and a list of its rows.
type history struct {
	*testing.T
	db      *store.DB
	random  *rand.Rand
	segment bytes.Buffer
	first   uint64 // block of the open segment
	blocks  *trail.Writer
	rows    []row
}

type row struct {
	serial      uint64
	area, table string
	id          int64
}

func newHistory(t *testing.T, seed uint64) *history {
	root := t.TempDir()
	h := &history{T: t, db: &store.DB{Root: root, Store: root}, random: rand.New(rand.NewPCG(seed, 15)), first: 1}
	h.blocks = trail.NewWriter(&h.segment, trail.ID{}, trail.Position{})
	h.must(errors.Join(os.Mkdir(h.db.Path(), 0o700), os.Mkdir(h.db.TrailDir(), 0o700)))
	return h
}

func (h *history) must(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

// grow adds transactions, some of which span blocks, to the open segment.
func (h *history) grow() {
	filler := make([]byte, 8<<10)
	for range 30 {
		serial, area := h.blocks.Position().Serial+1, []string{"a.db", "b.db"}[h.random.IntN(2)]
		h.must(h.blocks.Write(&record.Record{Type: record.TypeBegin, Serial: serial, Label: record.Label{User: fmt.Sprint(serial)}}))
		for range []int{1, 3, 80}[h.random.IntN(3)] {
			r := row{serial, area, []string{"Item", "line"}[h.random.IntN(2)], h.random.Int64N(300)}
			for i := range len(filler) / 8 { // enough that will not compress to be worth indexing
				filler[i] = byte(h.random.Uint32())
			}
			h.must(h.blocks.Write(&record.Record{Type: record.TypeRow, Serial: serial, Area: area, Table: r.table, Op: record.Insert,
				Key: record.Row{{Name: "id", Value: record.IntValue(r.id)}}, After: record.Row{{Name: "v", Value: record.BlobValue(filler)}}}))
			h.rows = append(h.rows, r)
		}
		h.must(errors.Join(h.blocks.Write(&record.Record{Type: record.TypeCommit, Serial: serial}), h.blocks.Flush()))
	}
	h.must(os.WriteFile(filepath.Join(h.db.TrailDir(), trail.SegmentName(h.first, 0)), h.segment.Bytes(), 0o600))
}

func (h *history) nextSegment() {
	h.segment.Reset()
	h.first = h.blocks.Position().Block + 1
}

func (h *history) trail() *trail.Trail {
	segments, err := trail.ListDir(h.db.TrailDir())
	h.must(err)
	return &trail.Trail{Segments: segments, Head: new(h.blocks.Position())}
}

// check holds a search for one row to the list, and returns how many other rows it had to read.
func (h *history) check(t *trail.Trail, wanted row, since uint64) (others int) {
	h.Helper()
	var got, want []uint64
	for _, r := range h.rows {
		if r.serial > since && r.serial <= t.Head.Serial && r.area == wanted.area && r.table == wanted.table && r.id == wanted.id {
			want = append(want, r.serial)
		}
	}
	q := Query{Since: since, Until: t.Head.Serial, Areas: []string{wanted.area}, Tables: []string{strings.ToUpper(wanted.table)},
		Keys: [][]record.Value{{record.RealValue(float64(wanted.id))}}}
	h.must(Search(h.db, t, q, func(c Change) error {
		key, err := c.Raw.Row("key", nil)
		if c.Begin.User != fmt.Sprint(c.Raw.Serial()) {
			h.Errorf("a row of serial %d has the begin of %s", c.Raw.Serial(), c.Begin.User)
		}
		if key[0].Value.Int == wanted.id {
			got = append(got, c.Raw.Serial())
		} else {
			others++
		}
		return err
	}))
	if !slices.Equal(got, want) {
		h.Errorf("%v after %d is found in %v, want %v", wanted, since, got, want)
	}
	return others
}

func (h *history) checkSome(t *trail.Trail) {
	h.Helper()
	for i := range 6 {
		h.check(t, h.rows[h.random.IntN(len(h.rows))], uint64(i%2)*h.random.Uint64N(t.Head.Serial))
	}
}

func (h *history) indexes() []string {
	names, err := filepath.Glob(filepath.Join(dir(h.db), "*"))
	h.must(err)
	return names
}

func TestSearchFindsEveryChangeAsTheTrailGrows(t *testing.T) {
	h := newHistory(t, 1)
	h.grow()
	early := h.trail()
	h.checkSome(early)
	h.grow()
	h.checkSome(h.trail())
	h.checkSome(early) // the index now goes past this head
	h.nextSegment()
	h.grow()
	h.checkSome(h.trail())
	if others := h.check(h.trail(), row{area: "a.db", table: "Item", id: -1}, 0); others > 0 || len(h.indexes()) != 2 {
		t.Errorf("a search for a key that never was read %d rows, with the indexes %v", others, h.indexes())
	}

	h.must(errors.Join(os.Remove(h.trail().Segments[0].Name), Prune(h.db)))
	if left := h.indexes(); !slices.Equal(left, []string{pathOf(h.db, h.trail().Segments[0])}) {
		t.Errorf("after a prune, the indexes are %v", left)
	}
}

func TestAnIndexThatIsNotSoundChangesNoAnswer(t *testing.T) {
	h, other := newHistory(t, 2), newHistory(t, 3)
	for _, h := range []*history{h, other} {
		h.grow()
		h.checkSome(h.trail())
	}
	path := h.indexes()[0]
	sound, err := os.ReadFile(path)
	h.must(err)
	foreign, err := os.ReadFile(other.indexes()[0])
	h.must(err)
	flipped := slices.Clone(sound)
	flipped[len(flipped)/2]++
	for _, index := range [][]byte{nil, sound[:len(sound)/2], flipped, foreign} {
		h.must(os.WriteFile(path, index, 0o600))
		h.checkSome(h.trail())
	}

	h.must(errors.Join(os.RemoveAll(dir(h.db)), os.WriteFile(dir(h.db), nil, 0o600))) // so none can be written
	h.checkSome(h.trail())
}

func TestValuesThatSQLTakesForEqualHashAlike(t *testing.T) {
	asJSON := func(text string) record.Value { return record.Value{Class: record.JSON, Bytes: []byte(text)} }
	for _, same := range [][]record.Value{
		{record.IntValue(1), record.RealValue(1), asJSON("true"), asJSON("1.0")},
		{record.IntValue(0), record.RealValue(math.Copysign(0, -1)), asJSON("false")},
		{record.IntValue(1<<53 + 1), record.RealValue(1 << 53)},
	} {
		for _, v := range same[1:] {
			if hashKey(7, v) != hashKey(7, same[0]) {
				t.Errorf("%v and %v hash apart", v, same[0])
			}
		}
	}
}

// FuzzChunks gives each input a valid frame too, since the checksum would otherwise keep it from the decoder.
func FuzzChunks(f *testing.F) {
	var framed bytes.Buffer
	if err := writeChunk(&framed, &chunk{End: place{Block: 1, Begin: []byte{1}}, Tables: []table{{Name: "t"}}, Keys: newBloom([]uint64{1})}); err != nil {
		f.Fatal(err)
	}
	f.Add(framed.Bytes())
	f.Add(framed.Bytes()[8:])
	q := Query{Keys: [][]record.Value{{record.IntValue(1)}}}
	f.Fuzz(func(t *testing.T, data []byte) {
		frame := le.AppendUint32(le.AppendUint32(nil, uint32(len(data))), crc32.ChecksumIEEE(data))
		for _, file := range [][]byte{slices.Concat([]byte(magic), data), slices.Concat([]byte(magic), frame, data)} {
			length := readChunks(bytes.NewReader(file), func(c *chunk) bool {
				q.mayBeIn(c)
				return true
			})
			if length > int64(len(file)) {
				t.Fatalf("%d of its %d bytes are sound", length, len(file))
			}
		}
	})
}
