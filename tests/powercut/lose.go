package powercut

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"afterlook/internal/base/disk"
)

const sector = 512

// Lose does to the files what a power cut might. With a nil rng it drops all
// that was not synced. Otherwise each such write is dropped, kept or torn by
// sectors, and each directory keeps some of its first unsynced changes.
func (p Plan) Lose(rng *rand.Rand) error {
	notes, err := p.unsynced()
	if err != nil {
		return err
	}
	kept := map[string]int{} // by directory, how many more changes are yet to survive
	lost := make([]bool, len(notes))
	for i, n := range notes {
		if dir := n.directory(); dir != "" {
			if _, seen := kept[dir]; !seen && rng != nil {
				kept[dir] = rng.IntN(4)
			}
			kept[dir]--
			lost[i] = kept[dir] < 0
		}
	}
	for i, n := range slices.Backward(notes) {
		if n.directory() == "" {
			err = errors.Join(err, n.edit(n.undoWrite))
		} else if lost[i] {
			err = errors.Join(err, n.undoName())
		}
	}
	for _, n := range notes {
		if n.directory() == "" && rng != nil && rng.IntN(3) > 0 {
			err = errors.Join(err, n.edit(func(f *os.File) error { return n.redo(f, rng) }))
		}
	}
	return err
}

// directory is the one whose sync makes the change durable, or "" for a change to a file's contents.
func (n note) directory() string {
	switch n.Verb {
	case disk.OpWrite, disk.OpTruncate:
		return ""
	case disk.OpRename, disk.OpLink:
		return filepath.Dir(n.To)
	}
	return filepath.Dir(n.Path)
}

func (p Plan) unsynced() ([]note, error) {
	data, err := os.ReadFile(filepath.Join(p.Dir, "notes"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var notes []note
	for line := range bytes.Lines(data) {
		var n note
		if err := json.Unmarshal(line, &n); err != nil {
			return nil, err
		}
		switch n.Verb {
		case disk.OpSync:
			notes = slices.DeleteFunc(notes, func(m note) bool { return m.directory() == "" && m.Kept == n.Kept })
		case disk.OpSyncDir:
			notes = slices.DeleteFunc(notes, func(m note) bool { return m.directory() == n.Path })
		default:
			notes = append(notes, n)
		}
	}
	return notes, nil
}

func (n note) edit(change func(*os.File) error) error {
	f, err := os.OpenFile(n.Kept, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(change(f), f.Close())
}

func (n note) undoWrite(f *os.File) error {
	_, err := f.WriteAt(n.Old, n.Offset)
	return errors.Join(err, f.Truncate(n.Size))
}

func (n note) redo(f *os.File, rng *rand.Rand) error {
	if n.Verb == disk.OpTruncate {
		return f.Truncate(n.Offset)
	}
	torn := rng.IntN(2) == 0
	for off, data := n.Offset, n.New; len(data) > 0; {
		size := min(len(data), sector-int(off%sector))
		if !torn || rng.IntN(2) == 0 {
			if _, err := f.WriteAt(data[:size], off); err != nil {
				return err
			}
		}
		off, data = off+int64(size), data[size:]
	}
	return nil
}

func (n note) undoName() (err error) {
	restore := n.Path
	switch n.Verb {
	case disk.OpCreate, disk.OpMkdir:
		return os.RemoveAll(n.Path)
	case disk.OpLink:
		return os.RemoveAll(n.To)
	case disk.OpRename:
		err, restore = os.Rename(n.To, n.Path), n.To
	}
	if err == nil && n.Kept != "" {
		err = os.Link(n.Kept, restore)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) { // the change itself failed, or its directory was lost
		return nil
	}
	return err
}
