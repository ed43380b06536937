package archive

import (
	"bufio"
	"io"

	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
)

// blockSource is a trail.Cursor or a trail.Scanner.
type blockSource interface {
	Next() (*trail.Header, error)
	Bytes() ([]byte, error)
}

// blockReader reads the blocks from next to last as they are stored, each once its hash is proved.
type blockReader struct {
	source     blockSource
	next, last uint64
	unread     []byte
	size       int64 // bytes so far
}

func (r *blockReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		if r.next > r.last {
			return 0, io.EOF
		}
		h, err := r.source.Next()
		if err == io.EOF || err == nil && h.Block > r.next { //nolint:errorlint // a wrapped one is a failed transfer
			return 0, fault.Damagedf("block %d of the trail is missing", r.next)
		} else if err != nil {
			return 0, err
		}
		if h.Block == r.next {
			if r.unread, err = r.source.Bytes(); err != nil {
				return 0, err
			}
			r.next, r.size = r.next+1, r.size+int64(len(r.unread))
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

type readCloser struct {
	io.Reader
	io.Closer
}

// buffered makes each segment read ahead. A quiet database has thousands of
// tiny blocks in one, and skipping them singly costs three system calls each.
func buffered(t *trail.Trail) *trail.Trail {
	for i, s := range t.Segments {
		t.Segments[i].Open = func() (io.ReadCloser, error) {
			f, err := s.Open()
			if err != nil {
				return nil, err
			}
			return readCloser{bufio.NewReaderSize(f, 64<<10), f}, nil
		}
	}
	return t
}

// positionAt returns where the local trail stood after a block that ends between transactions.
// The block just before the first that is left can still be asked for, though its time is unknown.
func positionAt(t *trail.Trail, block uint64) (trail.Position, error) {
	if block == t.Head.Block {
		return *t.Head, nil
	}
	cursor := t.At(block)
	defer cursor.Close()
	h, err := cursor.Next()
	switch {
	case err != nil:
		return trail.Position{}, err
	case h.Block == block:
		return h.Position, nil
	case h.Block == block+1:
		return trail.Position{Block: block, Serial: h.PrevSerial, Hash: h.PrevHash}, nil
	}
	return trail.Position{}, fault.Damagedf("block %d of the trail is missing", block)
}
