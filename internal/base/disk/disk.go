// Package disk is the one way in which Afterlook changes files that matter,
// so that tests can fail, or cut the power at, every write, sync and rename.
// New files and directories are private to their owner.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Verb names a change to the file system.
type Verb string

// The changes that a [Hook] sees.
const (
	OpCreate   Verb = "create"
	OpWrite    Verb = "write"
	OpTruncate Verb = "truncate"
	OpSync     Verb = "sync"
	OpRename   Verb = "rename"
	OpLink     Verb = "link"
	OpRemove   Verb = "remove"
	OpMkdir    Verb = "mkdir"
	OpSyncDir  Verb = "syncdir"
)

// Op is a change that is about to be made.
type Op struct {
	Verb   Verb
	Path   string
	To     string   // rename, link
	File   *os.File // write, truncate, sync
	Offset int64    // write; truncate: the new size
	Data   []byte   // write
}

// Hook runs before each change and can fail it. Only tests set it.
var Hook func(Op) error

func do(op Op, change func() error) error {
	if Hook != nil {
		if err := Hook(op); err != nil {
			return &fs.PathError{Op: string(op.Verb), Path: op.Path, Err: err}
		}
	}
	return change()
}

// Rename moves a file. The move is durable after SyncDir.
func Rename(from, to string) error {
	return do(Op{Verb: OpRename, Path: from, To: to}, func() error { return os.Rename(from, to) })
}

// Remove deletes a file or an empty directory. One that is not there is no error.
func Remove(path string) error {
	err := do(Op{Verb: OpRemove, Path: path}, func() error { return os.Remove(path) })
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// MkdirAll durably makes a directory and its missing parents.
func MkdirAll(path string) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(path)
	if parent != path {
		if err := MkdirAll(parent); err != nil {
			return err
		}
	}
	err := do(Op{Verb: OpMkdir, Path: path}, func() error { return MkdirScratch(path) })
	if info, statErr := os.Stat(path); err != nil && (statErr != nil || !info.IsDir()) {
		return err
	}
	return SyncDir(parent)
}

// SyncDir makes the names in a directory durable.
func SyncDir(path string) error {
	return do(Op{Verb: OpSyncDir, Path: path}, func() error {
		dir, err := os.Open(path)
		if err != nil {
			return err
		}
		return errors.Join(dir.Sync(), dir.Close())
	})
}

// WriteFile replaces a small file atomically and durably.
func WriteFile(path string, data []byte) error {
	f, err := Stage(path)
	if err != nil {
		return err
	}
	defer f.Discard()
	if _, err := f.Write(data); err != nil {
		return err
	}
	return f.Commit()
}
