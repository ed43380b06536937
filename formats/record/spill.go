package record

import (
	"fmt"
	"os"
)

// spillSize is how much of a record is held in memory before its end has been seen.
const spillSize = 8 << 20

// spill keeps the start of a long record in a scratch file, so that one which
// turns out to pass MaxSize is refused without having filled the memory.
type spill struct {
	file *os.File
	size int
}

// open reports whether there is a scratch file. Without one, memory will do.
func (a *spill) open() bool {
	if a.file == nil {
		if a.file, _ = os.CreateTemp("", "afterlook-record-"); a.file != nil {
			_ = os.Remove(a.file.Name()) // it lives on until it is closed
		}
	}
	return a.file != nil
}

func (a *spill) add(b []byte) error {
	a.size += len(b)
	if _, err := a.file.Write(b); err != nil {
		return fmt.Errorf("setting a long record aside: %w; make room, or set TMPDIR", err)
	}
	return nil
}

// join returns the whole record, given its end.
func (a *spill) join(end []byte) ([]byte, error) {
	if a.size == 0 {
		return end, nil
	}
	whole := make([]byte, a.size, a.size+len(end))
	_, err := a.file.ReadAt(whole, 0)
	return append(whole, end...), err
}

func (a *spill) close() {
	if a.file != nil {
		_ = a.file.Close() // it holds nothing that lasts
		*a = spill{}
	}
}
