package scratch

import (
	"errors"
	"io"

	"afterlook/formats/record"
)

// Records visits each record of a spool that holds nothing else.
func (s *Spool) Records(visit func(record.Raw) error) error {
	if all, inMemory := s.Bytes(); inMemory {
		return record.Each(all, visit)
	}
	return s.Scan(0, s.Size(), visit)
}

// Chunks is Records, in runs of whole records: all at once if they are in memory.
func (s *Spool) Chunks(visit func(records []byte) error) error {
	if all, inMemory := s.Bytes(); inMemory {
		return visit(all)
	}
	return s.Scan(0, s.Size(), func(raw record.Raw) error { return visit(raw) })
}

// Scan visits the records between two offsets.
func (s *Spool) Scan(from, to int64, visit func(record.Raw) error) error {
	for scanner := record.NewScanner(io.NewSectionReader(s, from, to-from)); ; {
		raw, err := scanner.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = visit(raw)
		}
		if err != nil {
			return err
		}
	}
}
