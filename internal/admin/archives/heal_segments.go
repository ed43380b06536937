package archives

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

// stretch is the blocks that one segment must hold.
type stretch struct {
	first uint64
	end   trail.Position // its Block and Hash are known
}

// segments works back from the head. The hash that a segment must end in then
// comes from one that is already proved, so no other history can be let in.
// It returns the serial after which the trail starts.
func (h *healer) segments() (uint64, error) {
	if err := disk.MkdirAll(h.db.TrailDir()); err != nil {
		return 0, err
	}
	local, err := trail.ListDir(h.db.TrailDir())
	if err != nil {
		return 0, err
	}
	end := h.c.Head
	for end.Block >= max(h.c.FirstBlock, 1) {
		for len(local) > 0 && local[len(local)-1].First > end.Block {
			local = local[:len(local)-1]
		}
		s := stretch{max(h.c.FirstBlock, 1), end}
		if len(local) > 0 {
			s.first = local[len(local)-1].First
		}
		before, cause := h.check(h.pathOf(s), s)
		if errors.Is(cause, fs.ErrPermission) || errors.Is(cause, record.ErrUnsupported) {
			return 0, cause
		} else if cause != nil {
			// If the file stops well short, whole segments after it may be missing.
			if start := h.segmentStart(end.Block); start > s.first && !reaches(h.pathOf(s), start) {
				s.first, before, cause = start, trail.Position{}, fs.ErrNotExist
			}
			if mended, ok := h.mendSegment(s, cause); ok {
				before = mended
			}
		}
		if before.Block+1 != s.first {
			h.failures = append(h.failures, fmt.Errorf("the trail before block %d was not checked, for lack of a link to it", s.first))
			break
		}
		end = before
	}
	return end.Serial, nil
}

func (h *healer) pathOf(s stretch) string {
	return filepath.Join(h.db.TrailDir(), trail.SegmentName(s.first, 0))
}

// check proves that a file holds a stretch. It returns the position before the stretch, if it got that far.
func (h *healer) check(path string, s stretch) (before trail.Position, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return before, err
	}
	segment := trail.Segment{Name: path, First: s.first, Open: func() (io.ReadCloser, error) { return os.Open(path) }}
	t := trail.Trail{Segments: []trail.Segment{segment}, Database: h.c.Database, Head: &s.end}
	var size int64
	err = t.Segment(0).Each(func(c *trail.Cursor, header *trail.Header) error {
		if header.Block == s.first {
			before = trail.Position{Block: s.first - 1, Serial: header.PrevSerial, Hash: header.PrevHash}
		}
		block, err := c.Bytes()
		size += int64(len(block))
		return err
	})
	if err == nil && size < info.Size() && !h.isLast(s) {
		err = fault.Damagedf("%s: at byte %d: something follows its last block", path, size)
	}
	return before, err
}

func (h *healer) isLast(s stretch) bool { return s.end.Block == h.c.Head.Block }

// segmentStart asks the archives where the segment that holds a block began.
func (h *healer) segmentStart(block uint64) uint64 {
	for _, r := range h.archives {
		if t, err := r.Objects(); err == nil {
			if start, err := archive.SegmentStart(t, block); err == nil && start <= block {
				return start
			}
		}
	}
	return 0
}

func (h *healer) mendSegment(s stretch, cause error) (before trail.Position, ok bool) {
	ok = h.mend(h.pathOf(s), cause, func(r *archive.Reader, staged *disk.Staged) (err error) {
		// Without a writer there is nothing to race. With one, the file must stay the one that it has open.
		var writer *disk.Lock
		if h.isLast(s) {
			if writer, err = disk.TakeLock(h.db.Path(store.WriterLock), disk.Exclusive, 0); err != nil && !errors.Is(err, disk.ErrLocked) {
				return err
			}
			defer writer.Release()
		}
		if err := h.assemble(r, s, staged); err != nil {
			return err
		}
		if before, err = h.check(staged.Name(), s); err != nil {
			return fault.Damagedf("its blocks do not lead to block %d of the local trail: it is behind, or holds another history", s.end.Block)
		}
		if h.dryRun {
			return nil
		}
		if err := h.keep(staged.Target); err != nil {
			return err
		}
		if h.isLast(s) && writer == nil {
			return overwrite(staged)
		}
		return staged.Commit()
	})
	return before, ok
}

// assemble writes the archive's blocks of a stretch, then the good local ones that it has yet to be sent.
func (h *healer) assemble(r *archive.Reader, s stretch, out *disk.Staged) error {
	t, err := r.Objects()
	if err != nil {
		return err
	}
	last := s.first - 1
	err = t.At(s.first).Each(func(c *trail.Cursor, header *trail.Header) error {
		if header.Block != last+1 {
			return fmt.Errorf("its trail starts later, at block %d", header.Block)
		}
		block, err := c.Bytes()
		if err == nil {
			_, err = out.Write(block)
		}
		if last = header.Block; err == nil && last == s.end.Block {
			return trail.Stop
		}
		return err
	})
	if err != nil || last == s.end.Block && !h.isLast(s) {
		return err
	}
	// The last segment may also hold blocks that the control file has yet to hear of.
	return salvage(out.Target, func(number uint64, block []byte) error {
		if number != last+1 || number > s.end.Block && !h.isLast(s) {
			return nil
		}
		last++
		_, err := out.Write(block)
		return err
	})
}
