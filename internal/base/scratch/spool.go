// Package scratch holds data that must be read again: in memory while it is
// small, and in a nameless file after that. A Spool holds bytes, a Tape holds
// records to be read in either direction, and a Sorter sorts byte strings.
package scratch

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"os"
)

// memoryLimit is how much a Spool keeps in memory.
const memoryLimit = 4 << 20

// Spool is an append-only buffer of any size. Its zero value spills into the system's scratch directory.
type Spool struct {
	// Dir is where it spills.
	Dir string
	// Limit is how much it keeps in memory, if not the usual 4 MiB.
	Limit int

	file    *os.File
	spilled int64
	tail    []byte
}

// File returns a new file in dir that has no name, so that it vanishes however the process ends.
func File(dir string) (*os.File, error) {
	f, err := os.CreateTemp(dir, "afterlook-scratch-")
	if err != nil {
		return nil, fmt.Errorf("no scratch space: %w; make room there, or set TMPDIR", err)
	}
	if err := os.Remove(f.Name()); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

// Write implements io.Writer.
func (s *Spool) Write(p []byte) (int, error) {
	if limit := cmp.Or(s.Limit, memoryLimit); len(s.tail)+len(p) > limit {
		if err := s.spill(s.tail); err != nil {
			return 0, err
		}
		s.tail = s.tail[:0]
		if len(p) > limit {
			if err := s.spill(p); err != nil {
				return 0, err
			}
			return len(p), nil
		}
	}
	s.tail = append(s.tail, p...)
	return len(p), nil
}

func (s *Spool) spill(p []byte) (err error) {
	if s.file == nil {
		if s.file, err = File(s.Dir); err != nil {
			return err
		}
	}
	if _, err := s.file.WriteAt(p, s.spilled); err != nil {
		return fmt.Errorf("scratch space: %w", err)
	}
	s.spilled += int64(len(p))
	return nil
}

// Size is the number of bytes written.
func (s *Spool) Size() int64 { return s.spilled + int64(len(s.tail)) }

// Bytes returns the contents, if they are all in memory.
func (s *Spool) Bytes() ([]byte, bool) { return s.tail, s.spilled == 0 }

// ReadAt implements io.ReaderAt.
func (s *Spool) ReadAt(p []byte, off int64) (n int, err error) {
	if off < s.spilled {
		if n, err = s.file.ReadAt(p[:min(int64(len(p)), s.spilled-off)], off); err != nil || n == len(p) {
			return n, err
		}
	}
	m, err := bytes.NewReader(s.tail).ReadAt(p[n:], off+int64(n)-s.spilled)
	return n + m, err
}

// Reader reads what has been written so far, from the start.
func (s *Spool) Reader() *io.SectionReader { return io.NewSectionReader(s, 0, s.Size()) }

// Reset empties the spool and frees its file. A spool needs no other closing.
func (s *Spool) Reset() {
	if s.file != nil {
		_ = s.file.Close()
	}
	s.file, s.spilled, s.tail = nil, 0, s.tail[:0]
}
