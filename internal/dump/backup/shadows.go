package backup

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/progress"
	"afterlook/internal/store"
)

// holeSize is the least stretch of zeros that a whole area leaves out: a file system's usual block.
const holeSize = 4096

// shadows reads what a dump must hold.
type shadows struct {
	db      *store.DB
	header  *dump.Header
	changed map[string]*changes // of the areas that have a base

	buf []byte
	bar *progress.Bar
}

func (s *shadows) writeTo(out io.Writer) error {
	w, err := dump.NewWriter(out, s.header)
	if err != nil {
		return err
	}
	if err := s.read("dumping", w); err != nil {
		return err
	}
	return w.Close()
}

// read proves each area's bytes, and passes them to w unless that is nil.
func (s *shadows) read(label string, w *dump.Writer) error {
	var total int64
	for _, a := range s.header.Areas {
		if c := s.changed[a.Name]; c != nil {
			total += c.size
		} else {
			total += a.Size
		}
	}
	s.buf, s.bar = make([]byte, 256<<10), progress.Start(s.db.Say, label, total)
	defer s.bar.Done()
	for i := range s.header.Areas {
		err := s.readArea(&s.header.Areas[i], func(offset int64, data []byte) error {
			if w == nil {
				return nil
			}
			return w.Write(i, offset, data)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *shadows) readArea(a *dump.Area, emit func(int64, []byte) error) error {
	c := s.changed[a.Name]
	if c != nil && c.size == 0 {
		return nil
	}
	f, err := openShadow(s.db, a)
	if err != nil {
		return err
	}
	defer f.Close()
	var sum record.Sum
	summing := func(offset int64, data []byte) error {
		sum += record.SumOf(offset, data)
		return emit(offset, data)
	}
	want := a.Sum
	if c == nil {
		err = s.readWhole(f, summing)
	} else {
		want, err = c.sum, s.readUnits(f, c.units, summing)
	}
	if err == nil && sum != want {
		return badShadow(a.Name)
	}
	return err
}

func (s *shadows) readUnits(f shadowFile, units dump.Units, emit func(int64, []byte) error) error {
	for start, end := range units.Below(f.size) {
		data := s.buf[:end-start]
		if err := f.read(data, start); err != nil {
			return err
		}
		if err := emit(start, data); err != nil {
			return err
		}
		s.bar.Add(end - start)
	}
	return nil
}

func (s *shadows) readWhole(f shadowFile, emit func(int64, []byte) error) error {
	for offset := int64(0); offset < f.size; {
		data := s.buf[:min(int64(len(s.buf)), f.size-offset)]
		if err := f.read(data, offset); err != nil {
			return err
		}
		if err := withoutHoles(offset, data, emit); err != nil {
			return err
		}
		next := offset + int64(len(data))
		if overlay.IsZero(data) {
			next = f.nextData(next)
		}
		s.bar.Add(next - offset)
		offset = next
	}
	return nil
}

func withoutHoles(offset int64, data []byte, emit func(int64, []byte) error) error {
	for at := 0; at < len(data); at += holeSize {
		from := at
		for at < len(data) && !overlay.IsZero(data[at:min(at+holeSize, len(data))]) {
			at += holeSize
		}
		if at > from {
			if err := emit(offset+int64(from), data[from:min(at, len(data))]); err != nil {
				return err
			}
		}
	}
	return nil
}

// shadowFile is an open shadow of the right size. Whatever rebuilding it would mend is a badShadow.
type shadowFile struct {
	*os.File
	area string
	size int64
}

func openShadow(db *store.DB, a *dump.Area) (shadowFile, error) {
	f, err := os.Open(db.ShadowPath(a.Name))
	if errors.Is(err, fs.ErrNotExist) {
		return shadowFile{}, badShadow(a.Name)
	} else if err != nil {
		return shadowFile{}, err
	}
	if info, err := f.Stat(); err != nil || info.Size() != a.Size {
		_ = f.Close()
		return shadowFile{}, badShadow(a.Name)
	}
	return shadowFile{f, a.Name, a.Size}, nil
}

// read fills p, with zeros past the area's end.
func (f shadowFile) read(p []byte, offset int64) error {
	n := max(min(int64(len(p)), f.size-offset), 0)
	clear(p[n:])
	_, err := f.ReadAt(p[:n], offset)
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.EIO) {
		return badShadow(f.area)
	}
	return err
}

// nextData skips a hole at offset, where the file system can tell of one.
func (f shadowFile) nextData(offset int64) int64 {
	next, err := f.Seek(offset, unix.SEEK_DATA)
	if errors.Is(err, syscall.ENXIO) {
		return f.size
	} else if err != nil {
		return offset
	}
	return max(next-next%holeSize, offset)
}
