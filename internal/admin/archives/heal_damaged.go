package archives

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
)

// salvage visits the blocks that are still good in a damaged segment, which may be missing altogether.
func salvage(path string, visit func(number uint64, block []byte) error) error {
	in, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer in.Close()
	for blocks := trail.NewScanner(path, in); ; {
		var block []byte
		header, err := blocks.Next()
		if err == nil {
			block, err = blocks.Bytes()
		}
		if errors.Is(err, record.ErrDamaged) {
			err = blocks.Resync()
		} else if err == nil {
			err = visit(header.Block, block)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// reaches reports whether a damaged segment still has a block, or a later one.
func reaches(path string, block uint64) (found bool) {
	_ = salvage(path, func(number uint64, _ []byte) error { // what cannot be read is not there
		found = found || number >= block
		return nil
	})
	return found
}

// overwrite puts the good bytes back in their places, in a file that a follower is appending to.
func overwrite(staged *disk.Staged) error {
	f, err := disk.Open(staged.Target)
	if errors.Is(err, fs.ErrNotExist) {
		return fault.Busyf("auditw is still writing to the segment that was deleted; stop it, and run ctlfile heal again")
	} else if err != nil {
		return err
	}
	defer f.Close()
	if _, err := io.Copy(f, io.NewSectionReader(staged, 0, 1<<62)); err != nil {
		return err
	}
	return f.Sync()
}

// keep copies a damaged segment aside: an audit trail that was altered is evidence.
func (h *healer) keep(path string) error {
	in, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer in.Close()
	dir := h.db.Path("damaged")
	if err := disk.MkdirAll(dir); err != nil {
		return err
	}
	out, err := disk.Stage(filepath.Join(dir, filepath.Base(path)+time.Now().UTC().Format(".20060102T150405.000Z")))
	if err != nil {
		return err
	}
	defer out.Discard()
	if _, err := io.Copy(out, in); err != nil {
		h.db.Say.Warn("only part of the damaged file could be kept: %v", err)
	}
	h.db.Say.Info("the damaged file is kept as %s", out.Target)
	return out.Commit()
}
