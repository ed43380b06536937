package capture

import (
	"bytes"
	"errors"
	"io"
	"os"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/overlay"
)

const (
	chunkSize = 256 << 10 // read at once
	blockSize = 4096      // written if any of it differs
)

var errShadow = record.Damagedf("the shadow does not match its checksum; run ctlfile verify --deep")

// target is an image over a shadow, or the file of a new shadow.
type target interface {
	io.ReaderAt
	overlay.Target
}

// mirror is a target that is being made equal to a live file.
type mirror struct {
	target
	area *Area
	size int64
	// verify asks the next copy, which will read all of the shadow anyway, to prove it.
	verify bool
}

func (m *mirror) Truncate(size int64) error {
	m.size = size
	return m.target.Truncate(size)
}

// copyFile copies an open file, and reports whether its stamp proves that nothing wrote to it meanwhile.
func (m *mirror) copyFile(f *os.File) (stamp string, size int64, ok bool, err error) {
	info, err := f.Stat()
	if err != nil {
		return "", 0, false, err
	}
	stamp = disk.SettledStamp(info)
	began := time.Now()
	if _, err := m.copyFrom(io.NewSectionReader(f, 0, info.Size())); err != nil {
		return "", 0, false, err
	}
	m.area.pace.read = time.Since(began)
	if info, err = f.Stat(); err != nil {
		return "", 0, false, err
	}
	return stamp, info.Size(), disk.Stamp(info) == stamp, nil
}

// copyFrom makes the mirror equal to live, writing only where they differ, and reports whether they did.
// Should live shrink meanwhile, the rest reads as zeros: the caller has to notice.
func (m *mirror) copyFrom(live *io.SectionReader) (differed bool, err error) {
	have, want := make([]byte, chunkSize), make([]byte, chunkSize)
	var sum record.Sum
	for off := int64(0); off < live.Size() || m.verify && off < m.size; off += chunkSize {
		if err := errors.Join(overlay.ReadPadded(m, have, off), overlay.ReadPadded(live, want, off)); err != nil {
			return false, err
		}
		if m.verify {
			sum += record.SumOf(off, have)
		}
		n := int(max(min(chunkSize, live.Size()-off), 0))
		if !bytes.Equal(have[:n], want[:n]) {
			differed = true
			if err := m.writeDifferences(have[:n], want[:n], off); err != nil {
				return false, err
			}
		}
		if err := m.area.log.Yield(m.area); err != nil {
			return false, err
		}
	}
	if m.verify && (record.State{Size: m.size, Sum: sum}) != m.area.State {
		return false, errShadow
	}
	m.verify, differed = false, differed || m.size != live.Size()
	return differed, m.Truncate(live.Size())
}

// writeDifferences writes each stretch of want that is not as have.
func (m *mirror) writeDifferences(have, want []byte, off int64) error {
	same := func(at int) bool {
		end := min(at+blockSize, len(want))
		return bytes.Equal(have[at:end], want[at:end])
	}
	for from := 0; from < len(want); from += blockSize {
		to := from
		for to < len(want) && !same(to) {
			to += blockSize
		}
		if to > from {
			if _, err := m.WriteAt(want[from:min(to, len(want))], off+int64(from)); err != nil {
				return err
			}
		}
		from = to
	}
	return nil
}
