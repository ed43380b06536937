package cat

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
)

const serials = 12

// newTrail returns a trail, and its segments' bytes. Blocks and segments end at random, also inside transactions.
func newTrail(t *testing.T, seed uint64) (*trail.Trail, [][]byte) {
	t.Helper()
	var out bytes.Buffer
	var files [][]byte
	random, tr := rand.New(rand.NewPCG(seed, 0)), &trail.Trail{Database: trail.ID{1}, First: 1}
	w, first := trail.NewWriter(&out, tr.Database, trail.Position{}), uint64(1)
	flush := func(rotate bool) {
		if err := w.Flush(); err != nil {
			t.Fatal(err)
		}
		if !rotate || out.Len() == 0 {
			return
		}
		data := bytes.Clone(out.Bytes())
		files = append(files, data)
		tr.Segments = append(tr.Segments, trail.Segment{Name: trail.SegmentName(first, 0), First: first,
			Size: reverseStep / 2, // so that reversing takes several steps
			Open: func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(data)), nil }})
		out.Reset()
		first = w.Position().Block + 1
	}
	for n := uint64(1); n <= serials; n++ {
		for _, kind := range []record.Type{record.TypeBegin, record.TypeRow, record.TypeRow, record.TypeCommit, record.TypeMark} {
			if err := w.Write(&record.Record{Type: kind, Serial: n, Time: time.Unix(int64(1e9+n), 0)}); err != nil {
				t.Fatal(err)
			}
			if random.IntN(3) == 0 {
				flush(random.IntN(2) == 0)
			}
		}
	}
	flush(true)
	tr.Head = new(w.Position())
	return tr, files
}

// units is a sink that spells each transaction, and each record between two, as a word.
type units []string

func (u *units) Flush() error                { return nil }
func (u *units) Break() error                { return nil }
func (u *units) End(uint64, time.Time) error { return nil }

func (u *units) WriteRaw(raw record.Raw) error {
	if t := raw.Type(); t == record.TypeBegin || t == record.TypeMark || len(*u) == 0 {
		*u = append(*u, "")
	}
	(*u)[len(*u)-1] += fmt.Sprint(raw.Type()[:1], raw.Serial())
	return nil
}

func TestBackwardIsForwardTurnedRound(t *testing.T) {
	for seed := range uint64(4) {
		tr, _ := newTrail(t, seed)
		for since := uint64(0); since <= serials; since++ {
			for until := since; until <= serials; until++ {
				var want, got units
				err := errors.Join(forward(&want, tr, since, until), backward(&got, tr, since, until))
				slices.Reverse(want)
				if err != nil || !slices.Equal(got, want) || len(want) < 2*int(until-since) {
					t.Fatalf("seed %d, after %d up to %d: %v, %v; want %v", seed, since, until, got, err, want)
				}
			}
		}
	}
}

func TestSalvageEmitsOrReportsEverySerial(t *testing.T) {
	var said strings.Builder
	tr, files := newTrail(t, 1)
	for _, file := range files {
		for at := 0; at < len(file); at += 37 {
			said.Reset()
			file[at] ^= 0x10
			var got units
			_, err := salvage(say.To(&said), &got, tr, 0, serials)
			file[at] ^= 0x10
			lost := lostSerials(said.String())
			if !errors.Is(err, record.ErrDamaged) || len(lost) > 3 {
				t.Fatalf("byte %d: %v\n%s", at, err, &said)
			}
			got = slices.DeleteFunc(got, func(unit string) bool { return unit[0] == 'm' })
			var want units
			for n := 1; n <= serials; n++ {
				if !slices.Contains(lost, n) {
					want = append(want, fmt.Sprintf("b%dr%[1]dr%[1]dc%[1]d", n))
				}
			}
			if !slices.Equal(got, want) {
				t.Fatalf("byte %d: %v\n%s", at, got, &said)
			}
		}
	}
}

func lostSerials(said string) (lost []int) {
	for _, report := range strings.Split(said, "lost: ")[1:] {
		var first, last int
		_, _ = fmt.Sscanf(strings.Fields(report)[1], "%d-%d", &first, &last) // one serial has no last
		for n := first; n <= max(first, last); n++ {
			lost = append(lost, n)
		}
	}
	return lost
}

func TestAValueThatLooksLikeACommitGetsNoCursor(t *testing.T) {
	var enc record.Encoder
	encode := func(rec *record.Record) []byte {
		raw, err := enc.Encode(rec)
		if err != nil {
			t.Fatal(err)
		}
		return raw.Clone()
	}
	commit := record.Record{Type: record.TypeCommit, Serial: 1, New: &record.State{}}
	stored, h := encode(&commit), trail.Header{Position: trail.Position{Serial: 1, Hash: trail.Hash{0xab}}}
	commit.Cursor = "1@ab00000000000000"
	for _, value := range [][]byte{nil, stored} {
		row := encode(&record.Record{Type: record.TypeRow, After: record.Row{{Name: "v", Value: record.BlobValue(value)}}})
		h.Records = len(row) + len(stored)
		var got []byte
		err := new(cursors).add(&h, slices.Concat(row, stored), func(part []byte) error { got = append(got, part...); return nil })
		if want := slices.Concat(row, encode(&commit)); err != nil || !bytes.Equal(got, want) || !bytes.HasPrefix(stored, commitStart) {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}
