package overlay

import (
	"errors"
	"io"
)

// ReadPadded fills p from r, with zeros past r's end.
func ReadPadded(r io.ReaderAt, p []byte, off int64) error {
	n, err := r.ReadAt(p, off)
	clear(p[n:])
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
