package capture

import (
	"bytes"
	"errors"
	"io"

	"afterlook/formats/record"
	"afterlook/internal/base/overlay"
)

var errShadow = record.Damagedf("the shadow does not match its checksum; run ctlfile verify --deep")

// surface is an image, or the file of a new shadow.
type surface interface {
	io.ReaderAt
	overlay.Target
}

// canvas is what a live file is read onto.
type canvas struct {
	surface
	size int64
	// verify asks the next paint, which will read all of the shadow anyway, to prove it.
	verify bool
}

func (c *canvas) Truncate(size int64) error {
	c.size = size
	return c.surface.Truncate(size)
}

const (
	paintSize = 256 << 10
	brushSize = 4096
)

// paint makes dst equal to live, writing only where they differ, and reports whether they did.
// Should live shrink meanwhile, the rest reads as zeros: the caller has to notice.
func (a *Area) paint(dst *canvas, live *io.SectionReader) (differed bool, err error) {
	have, want := make([]byte, paintSize), make([]byte, paintSize)
	var sum record.Sum
	for off := int64(0); off < live.Size() || dst.verify && off < dst.size; off += paintSize {
		if err := errors.Join(overlay.ReadPadded(dst, have, off), overlay.ReadPadded(live, want, off)); err != nil {
			return false, err
		}
		if dst.verify {
			sum += record.SumOf(off, have)
		}
		n := int(max(min(paintSize, live.Size()-off), 0))
		if !bytes.Equal(have[:n], want[:n]) {
			if differed, err = true, touchUp(dst, have[:n], want[:n], off); err != nil {
				return false, err
			}
		}
		if err := a.log.Breathe(a); err != nil {
			return false, err
		}
	}
	if dst.verify && (record.State{Size: dst.size, Sum: sum}) != a.State {
		return false, errShadow
	}
	dst.verify, differed = false, differed || dst.size != live.Size()
	return differed, dst.Truncate(live.Size())
}

// touchUp writes each stretch of want that is not as have.
func touchUp(dst io.WriterAt, have, want []byte, off int64) error {
	same := func(at int) bool {
		end := min(at+brushSize, len(want))
		return bytes.Equal(have[at:end], want[at:end])
	}
	for from := 0; from < len(want); from += brushSize {
		to := from
		for to < len(want) && !same(to) {
			to += brushSize
		}
		if to > from {
			if _, err := dst.WriteAt(want[from:min(to, len(want))], off+int64(from)); err != nil {
				return err
			}
		}
		from = to
	}
	return nil
}
