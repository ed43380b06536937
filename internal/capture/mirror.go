package capture

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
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

// Target is a file, or an image of one, that a live file can be read onto.
type Target interface {
	io.ReaderAt
	overlay.Target
}

// mirror is a Target that is being made equal to a live file.
type mirror struct {
	Target
	area *Area
	size int64
	// untouched says that it is still the area's shadow, which a copy of the whole file then proves on its way.
	untouched bool
	// deadline is set while one of the application's locks is held. A copy then waits for nothing, and gives up at that time.
	deadline time.Time
}

func (m *mirror) WriteAt(p []byte, off int64) (int, error) {
	m.untouched = false
	return m.Target.WriteAt(p, off)
}

func (m *mirror) Truncate(size int64) error {
	m.size, m.untouched = size, false
	return m.Target.Truncate(size)
}

// extent is the bytes of a file from one offset up to another.
type extent struct{ from, to int64 }

// extents lists where a copy wrote. It stops growing when it is too long to be of use.
type extents []extent

const maxExtents = 1 << 16

func (e extents) listed() bool { return len(e) < maxExtents }

var chunks = sync.Pool{New: func() any { return new([2][chunkSize]byte) }}

// copyFile copies an open file, and returns the stamp that it had before, which any write since will have altered.
func (m *mirror) copyFile(f *os.File) (stamp string, err error) {
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	stamp = disk.SettledStamp(info)
	_, err = m.copyFrom(io.NewSectionReader(f, 0, info.Size()))
	return stamp, err
}

// copyFrom makes the mirror equal to live, writing only where they differ.
// Should live shrink meanwhile, the rest reads as zeros: the caller has to notice.
func (m *mirror) copyFrom(live *io.SectionReader) (written extents, err error) {
	buf := chunks.Get().(*[2][chunkSize]byte)
	defer chunks.Put(buf)
	prove, end := m.untouched, live.Size()
	if prove {
		end = max(end, m.size)
	}
	state := record.State{Size: m.size}
	for off := int64(0); off < end; off += chunkSize {
		n := min(chunkSize, (end-off+blockSize-1)/blockSize*blockSize)
		if written, err = m.copyChunk(live, buf[0][:n], buf[1][:n], off, written); err != nil {
			return nil, err
		}
		if prove {
			state.Sum += record.SumOf(off, buf[0][:n])
		}
		if m.deadline.IsZero() {
			err = m.area.log.Yield(m.area)
		} else if time.Now().After(m.deadline) {
			err = errNeverRests
		}
		if err != nil {
			return nil, err
		}
	}
	if prove && state != m.area.State {
		return nil, errShadow
	}
	return written, m.Truncate(live.Size())
}

// copyExtents is copyFrom for a mirror that can differ only in some places, which may overlap.
func (m *mirror) copyExtents(live *io.SectionReader, wanted extents) (written extents, err error) {
	buf := chunks.Get().(*[2][chunkSize]byte)
	defer chunks.Put(buf)
	slices.SortFunc(wanted, func(a, b extent) int { return cmp.Compare(a.from, b.from) })
	var off int64
	for _, e := range wanted {
		for off = max(off, e.from); off < min(e.to, live.Size()); {
			n := min(chunkSize, e.to-off)
			if written, err = m.copyChunk(live, buf[0][:n], buf[1][:n], off, written); err != nil {
				return nil, err
			}
			off += n
		}
	}
	return written, m.Truncate(live.Size())
}

// copyChunk writes each stretch of a chunk that differs, and adds it to written. It leaves the old bytes in have.
func (m *mirror) copyChunk(live *io.SectionReader, have, want []byte, off int64, written extents) (extents, error) {
	if err := errors.Join(overlay.ReadPadded(m, have, off), overlay.ReadPadded(live, want, off)); err != nil {
		return nil, err
	}
	n := int(max(min(int64(len(want)), live.Size()-off), 0))
	same := func(at int) bool { return bytes.Equal(have[at:min(at+blockSize, n)], want[at:min(at+blockSize, n)]) }
	for from := 0; from < n; from += blockSize {
		to := from
		for to < n && !same(to) {
			to += blockSize
		}
		if to > from {
			if _, err := m.WriteAt(want[from:min(to, n)], off+int64(from)); err != nil {
				return nil, err
			}
			if written.listed() {
				written = append(written, extent{off + int64(from), off + int64(to)})
			}
		}
		from = to
	}
	return written, nil
}
