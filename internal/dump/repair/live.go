package repair

import (
	"bufio"
	"errors"
	"io"
	"io/fs"
	"os"

	"afterlook/formats/record"
	"afterlook/formats/wal"
	"afterlook/internal/base/overlay"
	"afterlook/internal/dump/drift"
	"afterlook/internal/dump/restore"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/sqlite/journal"
	"afterlook/internal/sqlite/rowdiff"
)

// live is an area's file with the commits in its WAL laid over it. SQLite
// cannot be asked for that: it may refuse the file, or checkpoint into it.
type live struct {
	image *overlay.Image
	info  fs.FileInfo
	// inWAL says that a WAL holds commits, and hotJournal that a journal holds half a transaction.
	inWAL, hotJournal bool
	// headless says that the file's own header is lost, although the WAL may have a newer one.
	headless bool
}

func (j *job) readLive(file *os.File) (*live, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	l := &live{image: overlay.New(file, info.Size(), j.db.Path()), info: info}
	if !restore.HasSidecars(j.area.Kind, j.path) {
		return l, nil
	}
	if err := l.layWAL(j.path+"-wal", conn.Checksummed(file)); err != nil {
		l.close()
		return nil, err
	}
	l.hotJournal = journal.Hot(j.path)
	l.headless = l.inWAL && j.area.Kind == record.SQLite && conn.PageSize(file) == 0
	return l, nil
}

func (l *live) reader() *io.SectionReader { return l.image.Reader() }

func (l *live) close() { l.image.Reset(0) }

func (l *live) layWAL(path string, checksummed bool) error {
	log, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer log.Close()
	committed := 0
	err = eachFrame(log, func(n int, f wal.Frame) error {
		if f.Commit() != 0 {
			committed = n
		}
		return nil
	})
	if l.inWAL = committed > 0; err != nil || !l.inWAL {
		return err
	}
	return eachFrame(log, func(n int, f wal.Frame) error {
		if n > committed {
			return nil
		}
		size := int64(len(f.Data()))
		if checksummed { // the extension sets a page's checksum only as it goes into the file
			conn.SetChecksum(f.Data())
		}
		if _, err := l.image.WriteAt(f.Data(), int64(f.Page()-1)*size); err != nil || f.Commit() == 0 {
			return err
		}
		return l.image.Truncate(int64(f.Commit()) * size)
	})
}

// eachFrame visits, counted from 1, the frames that SQLite's recovery would accept.
func eachFrame(log *os.File, visit func(int, wal.Frame) error) error {
	in := bufio.NewReaderSize(whole(log, 1<<62), 256<<10)
	start, err := in.Peek(wal.HeaderSize)
	h, invalid := wal.ParseHeader(start)
	if invalid != nil {
		return unlessEOF(err)
	}
	_, _ = in.Discard(wal.HeaderSize) // Peek has them
	f := make(wal.Frame, wal.FrameHeaderSize+h.PageSize)
	for n, sum := 1, h.Checksum; ; n, sum = n+1, f.Checksum() {
		if _, err := io.ReadFull(in, f); err != nil || f.Salt() != h.Salt || f.Page() == 0 || !f.Follows(sum, h.Order) {
			return unlessEOF(err)
		}
		if err := visit(n, f); err != nil {
			return err
		}
	}
}

func unlessEOF(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil
	}
	return err
}

// untouched reports whether nothing has written to the area since it was logged, so that any difference is damage.
func (j *job) untouched(l *live) bool {
	return !l.inWAL && !l.hotJournal && drift.Untouched(l.info, j.area)
}

// firstDamage returns a fault in a database's structure, or nil. Other files have no structure to go by.
func (j *job) firstDamage(db *io.SectionReader) error {
	if j.area.Kind != record.SQLite {
		return nil
	}
	owners, err := rowdiff.Owners(db)
	if err == nil && len(owners.Damage) > 0 {
		return owners.Damage[0]
	}
	return err
}
