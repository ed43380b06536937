package flatfile

import (
	"io"
	"sort"

	"afterlook/internal/base/scratch"
)

// maxPieces is how many pieces a rope gathers before it copies them into one.
const maxPieces = 8 << 10

// rope is a file made of pieces of others, so that a splice costs what it changes and not what it moves.
type rope struct {
	pieces []piece
	added  *scratch.Spool // new bytes, shared with the ropes that this one was made from
	joined int            // how many of the first pieces came from copying
}

type piece struct {
	source io.ReaderAt
	offset int64 // in source
	span         // in the rope
}

type zeros struct{}

func (zeros) ReadAt(p []byte, _ int64) (int, error) { clear(p); return len(p), nil }

func ropeOf(file *io.SectionReader, added *scratch.Spool) *rope {
	r := &rope{added: added}
	_ = r.link(file, 0, file.Size()) // one piece needs no copying
	return r
}

func (r *rope) size() int64 {
	if len(r.pieces) == 0 {
		return 0
	}
	return r.pieces[len(r.pieces)-1].end
}

func (r *rope) reader() *io.SectionReader { return io.NewSectionReader(r, 0, r.size()) }

// each visits the parts of the sources that make up s.
func (r *rope) each(s span, visit func(source io.ReaderAt, offset, n int64) error) error {
	i := sort.Search(len(r.pieces), func(i int) bool { return r.pieces[i].end > s.start })
	for ; i < len(r.pieces) && s.len() > 0; i++ {
		p := r.pieces[i]
		n := min(p.end, s.end) - s.start
		if err := visit(p.source, p.offset+s.start-p.start, n); err != nil {
			return err
		}
		s.start += n
	}
	return nil
}

// ReadAt implements io.ReaderAt.
func (r *rope) ReadAt(p []byte, offset int64) (done int, err error) {
	err = r.each(span{offset, offset + int64(len(p))}, func(source io.ReaderAt, offset, n int64) error {
		err := readAt(source, p[done:][:n], offset)
		if err == nil {
			done += int(n)
		}
		return err
	})
	if err == nil && done < len(p) {
		err = io.EOF
	}
	return done, err
}

// link appends n bytes of source.
func (r *rope) link(source io.ReaderAt, offset, n int64) error {
	if n <= 0 {
		return nil
	}
	if len(r.pieces)-r.joined >= maxPieces {
		loose, at := span{r.pieces[r.joined].start, r.size()}, r.added.Size()
		if _, err := io.Copy(r.added, io.NewSectionReader(r, loose.start, loose.len())); err != nil {
			return err
		}
		r.pieces = append(r.pieces[:r.joined], piece{r.added, at, loose})
		r.joined++
	}
	r.pieces = append(r.pieces, piece{source, offset, span{r.size(), r.size() + n}})
	return nil
}

// keep appends a span of another rope, with zeros for what lies past its end.
func (r *rope) keep(from *rope, s span) error {
	if err := from.each(s, r.link); err != nil {
		return err
	}
	return r.link(zeros{}, 0, s.end-max(s.start, from.size()))
}

func (r *rope) write(b []byte) error {
	at := r.added.Size()
	if _, err := r.added.Write(b); err != nil {
		return err
	}
	return r.link(r.added, at, int64(len(b)))
}
