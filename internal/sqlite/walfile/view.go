package walfile

import (
	"errors"
	"io"

	"afterlook/formats/sqlitefile"
	"afterlook/formats/wal"
)

// view is the database as of one commit.
type view struct {
	*WAL
	latest map[uint32]uint32 // each page's frame
	under  *view             // for the other pages; without one, they are in the database file
	lost   map[uint32]bool   // pages of that file which are from a later time
	frame  wal.Frame
}

// reader gives the view the size that it had after this many frames.
func (v *view) reader(frames int) *io.SectionReader {
	if frames == 0 {
		return io.NewSectionReader(v, 0, v.opened.Size())
	}
	// A size that the two files come nowhere near filling is not believed, lest it cost memory.
	const unwritten = 1 << 20
	size := int64(v.header.PageSize)
	pages := min(int64(v.frames[frames-1].commit), v.opened.Size()/size+int64(frames)+unwritten)
	return io.NewSectionReader(v, 0, pages*size)
}

// ReadAt implements io.ReaderAt.
func (v *view) ReadAt(p []byte, off int64) (n int, err error) {
	if len(v.frames) == 0 {
		return v.db.ReadAt(p, off)
	}
	for size := int64(v.header.PageSize); n < len(p); {
		at := off + int64(n)
		part := p[n:min(int64(len(p)), int64(n)+size-at%size)]
		if err := v.readPage(part, uint32(at/size+1), at%size); err != nil {
			return n, err
		}
		n += len(part)
	}
	return n, nil
}

func (v *view) readPage(p []byte, page uint32, within int64) error {
	size := v.header.PageSize
	switch number := v.latest[page]; {
	case number != 0:
		if v.frame == nil {
			v.frame = make(wal.Frame, wal.FrameHeaderSize+size)
		}
		if _, err := v.log.ReadAt(v.frame, wal.FrameOffset(number, size)); err != nil {
			return v.cut(err)
		} else if v.frame.Salt() != v.header.Salt {
			return v.moved()
		}
		copy(p, v.frame.Data()[within:])
		return nil
	case v.under != nil:
		return v.under.readPage(p, page, within)
	case v.lost[page]:
		return &sqlitefile.Damage{Page: page, Reason: "what it held at the time is not known, because a checkpoint seems to have overwritten it"}
	}
	_, err := v.db.ReadAt(p, int64(page-1)*int64(size)+within)
	if errors.Is(err, io.EOF) {
		return &sqlitefile.Damage{Page: page, Reason: "it is in neither the WAL nor the database file"}
	}
	return err
}
