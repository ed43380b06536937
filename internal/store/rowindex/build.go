package rowindex

import (
	"bufio"
	"encoding/binary"
	"io"
	"os"
	"strings"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/store"
)

var le = binary.LittleEndian

// extend writes a segment's index anew: the part of the old one that was sound, then the rest of the segment.
func extend(db *store.DB, t *trail.Trail, s *segment) error {
	staged, err := disk.Stage(pathOf(db, t.Segments[s.number]))
	if err != nil {
		return err
	}
	defer staged.Discard()
	var kept io.Reader = strings.NewReader(magic)
	if s.indexed.Block != 0 {
		old, err := os.Open(staged.Target)
		if err != nil {
			return err
		}
		defer old.Close()
		// Another search may have replaced the file since it was read, so find the same place in it again.
		found := false
		length := readChunks(old, func(c *chunk) bool {
			if found {
				return false
			}
			found = c.End.Hash == s.indexed.Hash
			return true
		})
		if !found {
			return nil
		}
		kept = io.NewSectionReader(old, 0, length)
	}
	out := bufio.NewWriter(staged)
	if _, err := io.Copy(out, kept); err != nil {
		return err
	}
	begin := s.indexed.Begin
	err = trail.Parallel(s.indexed.cursor(t, s.number), s.isLast, describe, func(b *trail.Batch, d *description) error {
		if d.begin != nil {
			begin = append(begin[:0:0], d.begin...)
		}
		h := &b.Last
		d.End = place{Offset: b.LastStart + int64(trail.HeaderSize+h.Payload), LastStart: b.LastStart, Block: h.Block, Serial: h.Serial, Hash: h.Hash}
		if h.Flags&trail.EndsInside != 0 {
			d.End.Begin = begin
		}
		return writeChunk(out, &d.chunk)
	})
	if err != nil {
		return err
	}
	if err := out.Flush(); err != nil {
		return err
	}
	return staged.Commit()
}

// description is a batch's chunk, less its place.
type description struct {
	chunk
	begin  record.Raw // the last in the batch
	hashes []uint64
	key    record.Row
}

func describe(b *trail.Batch, d *description) error {
	d.Tables, d.begin, d.hashes = d.Tables[:0], nil, d.hashes[:0]
	seeds := map[table]uint64{}
	err := record.Each(b.Records, func(raw record.Raw) (err error) {
		kind := raw.Type()
		if kind == record.TypeBegin {
			d.begin = raw
		}
		if kind != record.TypeRow && kind != record.TypeGap {
			return nil
		}
		t := table{Area: string(raw.Text("area")), Name: string(raw.Text("table")), Gap: kind == record.TypeGap}
		seed, seen := seeds[t]
		if !seen {
			seed = t.seed()
			seeds[t], d.Tables = seed, append(d.Tables, t)
		}
		d.key, err = raw.Row("key", d.key)
		for _, column := range d.key {
			d.hashes = append(d.hashes, hashKey(seed, column.Value))
		}
		return err
	})
	d.Keys = newBloom(d.hashes)
	return err
}
