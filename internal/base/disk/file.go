package disk

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// File is a file open for reading and writing.
type File struct {
	f   *os.File
	end int64 // where Write continues
}

// Open opens an existing file.
func Open(path string) (*File, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return &File{f: f}, nil
}

// Create makes a new file, and fails if the name exists. The name is durable after SyncDir.
func Create(path string) (*File, error) {
	var f *os.File
	err := do(Op{Verb: OpCreate, Path: path}, func() (err error) {
		f, err = CreateScratch(path)
		return err
	})
	if err != nil {
		return nil, err
	}
	return &File{f: f}, nil
}

// Name returns the path that the file was opened by.
func (f *File) Name() string { return f.f.Name() }

// OS returns the underlying file, for locks and metadata. Writes through it are invisible to tests.
func (f *File) OS() *os.File { return f.f }

// Stat describes the file.
func (f *File) Stat() (fs.FileInfo, error) { return f.f.Stat() }

// Close closes the file without syncing it.
func (f *File) Close() error { return f.f.Close() }

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(p []byte, off int64) (int, error) { return f.f.ReadAt(p, off) }

// WriteAt implements io.WriterAt.
func (f *File) WriteAt(p []byte, off int64) (n int, err error) {
	err = do(Op{Verb: OpWrite, Path: f.Name(), File: f.f, Offset: off, Data: p}, func() (err error) {
		n, err = f.f.WriteAt(p, off)
		return err
	})
	return n, err
}

// Write writes on from the file's start, whatever WriteAt has done.
func (f *File) Write(p []byte) (int, error) {
	n, err := f.WriteAt(p, f.end)
	f.end += int64(n)
	return n, err
}

// Truncate sets the file's size.
func (f *File) Truncate(size int64) error {
	return do(Op{Verb: OpTruncate, Path: f.Name(), File: f.f, Offset: size}, func() error { return f.f.Truncate(size) })
}

// Sync makes the file's contents durable.
func (f *File) Sync() error { return do(Op{Verb: OpSync, Path: f.Name(), File: f.f}, f.f.Sync) }

// stagedMark is in the name of every file that is still being written.
const stagedMark = ".afterlook-part-"

// IsStaged reports whether a name is that of an unfinished file.
func IsStaged(name string) bool { return strings.HasPrefix(filepath.Base(name), stagedMark) }

// Staged is a file written beside its target, which appears whole or not at all.
type Staged struct {
	*File
	// Target is the name that Commit gives it. It may be changed, within the directory.
	Target string
	done   bool
}

// Stage starts a file that will become target. Defer Discard.
func Stage(target string) (*Staged, error) {
	f, err := Create(filepath.Join(filepath.Dir(target), stagedMark+rand.Text()))
	if err != nil {
		return nil, err
	}
	// The lock tells Sweep that the writer is alive. Where locks fail, Sweep's own fails too.
	_ = syscall.Flock(int(f.f.Fd()), syscall.LOCK_SH)
	return &Staged{File: f, Target: target}, nil
}

// Commit syncs the file, moves it over its target durably, and closes it.
func (s *Staged) Commit() error {
	return s.commit(func() error { return Rename(s.Name(), s.Target) })
}

// CommitNew is Commit, but fails with fs.ErrExist rather than replace a file.
func (s *Staged) CommitNew() error {
	return s.commit(func() error {
		err := do(Op{Verb: OpLink, Path: s.Name(), To: s.Target}, func() error { return os.Link(s.Name(), s.Target) })
		if err == nil {
			return Remove(s.Name())
		}
		if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, syscall.EPERM) {
			return err
		}
		if _, err := os.Lstat(s.Target); err == nil { // a file system without links
			return &fs.PathError{Op: "create", Path: s.Target, Err: fs.ErrExist}
		}
		return Rename(s.Name(), s.Target)
	})
}

func (s *Staged) commit(move func() error) error {
	if err := s.Sync(); err != nil {
		return err
	}
	if err := move(); err != nil {
		return err
	}
	s.done = true
	return errors.Join(SyncDir(filepath.Dir(s.Target)), s.Close())
}

// Discard removes the file, unless it was committed.
func (s *Staged) Discard() {
	if !s.done {
		s.done = true
		_ = Remove(s.Name()) // what stays is left to Sweep
		_ = s.Close()
	}
}
