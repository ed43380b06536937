package materialize

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
)

// tail reads what a writer has added to a local trail since a control file was read, durable or not.
type tail struct {
	path   string // of the segment
	offset int64  // of the next block in it
	at     trail.Position
}

func tailOf(c *control.Control, t *trail.Trail) *tail {
	l := &tail{offset: c.Tail, at: c.Head}
	for _, s := range t.Segments {
		if s.First <= c.Head.Block {
			l.path = s.Name
		}
	}
	return l
}

// read visits the records of the whole blocks that have come since the last call.
func (l *tail) read(visit func(record.Raw) error) error {
	for {
		info, err := os.Stat(l.path)
		if err == nil && info.Size() < l.offset {
			err = errTrailRewritten
		} else if err == nil && info.Size() > l.offset {
			err = l.readSegment(visit)
		}
		if err != nil {
			return err
		}
		next := filepath.Join(filepath.Dir(l.path), trail.SegmentName(l.at.Block+1, 0))
		if _, err := os.Stat(next); next == l.path || errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		l.path, l.offset = next, 0
	}
}

// errTrailRewritten is what a writer leaves when it cuts off the end that a crashed one had not made durable.
var errTrailRewritten = fault.Busyf("the end of the trail was rewritten while it was being read; run the command again")

func (l *tail) readSegment(visit func(record.Raw) error) error {
	f, err := os.Open(l.path)
	if err != nil {
		return err
	}
	defer f.Close()
	blocks := trail.NewScanner(l.path, io.NewSectionReader(f, l.offset, 1<<62))
	for {
		var records []byte
		h, err := blocks.Next()
		if err == nil {
			records, err = blocks.Records()
		}
		damage, damaged := errors.AsType[*trail.Damage](err)
		switch {
		case err == io.EOF || damaged && damage.Torn: //nolint:errorlint // Next returns it bare
			return nil
		case damaged || err == nil && h.PrevHash != l.at.Hash:
			return errTrailRewritten
		case err != nil:
			return err
		}
		if err := record.Each(records, visit); err != nil {
			return err
		}
		l.at, l.offset = h.Position, l.offset+int64(trail.HeaderSize+h.Payload)
	}
}
