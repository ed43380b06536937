package rowdiff

import (
	"encoding/binary"

	"afterlook/internal/base/scratch"
)

// item is what a sorter orders, word by word.
type item [4]uint64

// sortBytes is the memory that a sorter may fill. Tests lower it.
var sortBytes = 4 << 20

// sorter sorts any number of items.
type sorter struct{ scratch.Sorter }

func (s *sorter) add(it item) error {
	var entry [8 * len(it)]byte
	for i, word := range it {
		binary.BigEndian.PutUint64(entry[8*i:], word)
	}
	s.Limit = sortBytes
	return s.Add(entry[:])
}

// drain gives each item in order, and leaves the sorter empty.
func (s *sorter) drain(each func(item) error) error {
	return s.Drain(func(entry []byte) error {
		var it item
		for i := range it {
			it[i] = binary.BigEndian.Uint64(entry[8*i:])
		}
		return each(it)
	})
}
