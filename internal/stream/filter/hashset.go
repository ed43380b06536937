package filter

import (
	"bytes"
	"maps"
	"slices"
	"sort"

	"afterlook/internal/base/scratch"
)

const (
	hashSize     = 16
	hashesInMap  = 400_000
	hashesInPage = 256
)

type hash = [hashSize]byte

// hashSet is a set of any size. When its map is full, the hashes go to scratch
// space as a sorted batch, and only the first of each page stays in memory.
type hashSet struct {
	recent  map[hash]struct{}
	spilled scratch.Spool
	batches [][]hashPage
	buf     [hashesInPage * hashSize]byte
}

type hashPage struct {
	first  hash
	offset int64
	count  int
}

func compareHashes(a, b hash) int { return bytes.Compare(a[:], b[:]) }

func (s *hashSet) add(h hash) error {
	if s.recent == nil {
		s.recent = map[hash]struct{}{}
	}
	s.recent[h] = struct{}{}
	if len(s.recent) < hashesInMap {
		return nil
	}
	return s.spill()
}

func (s *hashSet) spill() error {
	var batch []hashPage
	for page := range slices.Chunk(slices.SortedFunc(maps.Keys(s.recent), compareHashes), hashesInPage) {
		batch = append(batch, hashPage{page[0], s.spilled.Size(), len(page)})
		for i := range page {
			if _, err := s.spilled.Write(page[i][:]); err != nil {
				return err
			}
		}
	}
	s.batches = append(s.batches, batch)
	clear(s.recent)
	return nil
}

func (s *hashSet) has(h hash) (bool, error) {
	if _, found := s.recent[h]; found {
		return true, nil
	}
	for _, batch := range s.batches {
		after := sort.Search(len(batch), func(i int) bool { return compareHashes(batch[i].first, h) > 0 })
		if after == 0 {
			continue
		}
		page := batch[after-1]
		if _, err := s.spilled.ReadAt(s.buf[:page.count*hashSize], page.offset); err != nil {
			return false, err
		}
		if _, found := sort.Find(page.count, func(i int) int { return compareHashes(h, hash(s.buf[i*hashSize:])) }); found {
			return true, nil
		}
	}
	return false, nil
}
