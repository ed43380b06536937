package scratch

import (
	"bufio"
	"bytes"
	"cmp"
	"container/heap"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

const (
	defaultLimit = 8 << 20
	// mergeBytes is shared among the runs as they are read back.
	mergeBytes = 4 << 20
	refBytes   = 16
)

// Sorter collects short entries and gives them back in ascending order. Its zero value is ready to use.
type Sorter struct {
	// Dir is where it spills; empty means the system's scratch directory.
	Dir string
	// Limit is the memory that it fills before it spills a sorted run; 0 means 8 MiB.
	Limit int

	data  []byte
	refs  []ref
	spill Spool
	ends  []int64 // of each run in spill
}

// ref locates an entry, and holds enough of it to settle most comparisons.
type ref struct {
	prefix     uint64
	start, end uint32
}

// Reset empties the sorter and frees its scratch space. It keeps the memory of a sort that needed none.
func (s *Sorter) Reset() {
	s.data, s.refs = s.data[:0], s.refs[:0]
	if len(s.ends) > 0 {
		s.spill.Reset()
		*s = Sorter{Dir: s.Dir, Limit: s.Limit}
	}
}

func prefixOf(entry []byte) uint64 {
	var first [8]byte
	copy(first[:], entry)
	return binary.BigEndian.Uint64(first[:])
}

// Add copies an entry in.
func (s *Sorter) Add(entry []byte) error {
	s.refs = append(s.refs, ref{prefixOf(entry), uint32(len(s.data)), uint32(len(s.data) + len(entry))})
	if s.data = append(s.data, entry...); len(s.data)+refBytes*len(s.refs) < cmp.Or(s.Limit, defaultLimit) {
		return nil
	}
	return s.spillRun()
}

func (s *Sorter) eachInMemory(visit func([]byte) error) error {
	slices.SortFunc(s.refs, func(a, b ref) int {
		if a.prefix != b.prefix {
			return cmp.Compare(a.prefix, b.prefix)
		}
		return bytes.Compare(s.data[a.start:a.end], s.data[b.start:b.end])
	})
	for _, r := range s.refs {
		if err := visit(s.data[r.start:r.end]); err != nil {
			return err
		}
	}
	return nil
}

func (s *Sorter) spillRun() error {
	var framed []byte
	s.spill.Dir = s.Dir
	err := s.eachInMemory(func(entry []byte) error {
		framed = append(binary.AppendUvarint(framed[:0], uint64(len(entry))), entry...)
		_, err := s.spill.Write(framed)
		return err
	})
	s.data, s.refs, s.ends = s.data[:0], s.refs[:0], append(s.ends, s.spill.Size())
	return err
}

// Drain visits the entries in order, and leaves the sorter empty. An entry is valid until visit returns.
func (s *Sorter) Drain(visit func(entry []byte) error) error {
	defer s.Reset()
	if len(s.ends) == 0 {
		return s.eachInMemory(visit)
	}
	if err := s.spillRun(); err != nil {
		return err
	}
	s.data, s.refs = nil, nil
	var open runs
	start := int64(0)
	for _, end := range s.ends {
		if start == end {
			continue
		}
		r := &run{in: bufio.NewReaderSize(io.NewSectionReader(&s.spill, start, end-start), max(1024, mergeBytes/len(s.ends)))}
		if err := r.advance(); err != nil {
			return err
		}
		open, start = append(open, r), end
	}
	for heap.Init(&open); len(open) > 0; {
		if err := visit(open[0].entry); err != nil {
			return err
		}
		switch err := open[0].advance(); {
		case err == nil:
			heap.Fix(&open, 0)
		case errors.Is(err, io.EOF):
			heap.Pop(&open)
		default:
			return err
		}
	}
	return nil
}

type run struct {
	in     *bufio.Reader
	prefix uint64
	entry  []byte
}

func (r *run) advance() error {
	n, err := binary.ReadUvarint(r.in)
	if err != nil {
		return err
	}
	r.entry = slices.Grow(r.entry[:0], int(n))[:n]
	_, err = io.ReadFull(r.in, r.entry)
	r.prefix = prefixOf(r.entry)
	return err
}

// runs is a heap, with the run whose entry is least on top.
type runs []*run

func (h runs) Len() int      { return len(h) }
func (h runs) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *runs) Push(x any)   { *h = append(*h, x.(*run)) }
func (h *runs) Pop() any     { *h = (*h)[:len(*h)-1]; return nil }

func (h runs) Less(i, j int) bool {
	if h[i].prefix != h[j].prefix {
		return h[i].prefix < h[j].prefix
	}
	return bytes.Compare(h[i].entry, h[j].entry) < 0
}
