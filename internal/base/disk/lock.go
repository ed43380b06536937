package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// Lock is an advisory lock on a file. It ends with its process, however that ends.
type Lock struct{ f *os.File }

// LockMode says whether others may hold a lock too.
type LockMode int

// The modes of a lock.
const (
	Shared    LockMode = syscall.LOCK_SH
	Exclusive LockMode = syscall.LOCK_EX
)

// ErrLocked means that another holder kept a lock for the whole wait.
var ErrLocked = errors.New("locked by another process")

// TakeLock locks a directory or a file, creating the file if need be, and waits at most wait for other holders.
func TakeLock(path string, mode LockMode, wait time.Duration) (*Lock, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		if f, err = CreateScratch(path); errors.Is(err, fs.ErrExist) {
			f, err = os.Open(path)
		}
	}
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(wait); ; time.Sleep(10 * time.Millisecond) {
		err := syscall.Flock(int(f.Fd()), int(mode)|syscall.LOCK_NB)
		if err == nil {
			return &Lock{f}, nil
		}
		if errors.Is(err, syscall.EWOULDBLOCK) {
			if time.Now().Before(deadline) {
				continue
			}
			err = ErrLocked
		}
		_ = f.Close()
		return nil, &os.PathError{Op: "lock", Path: path, Err: err}
	}
}

// Release ends the lock. It may be called twice, and on nil.
func (l *Lock) Release() {
	if l != nil {
		// Unlock first: a child between fork and exec shares the descriptor.
		_ = syscall.Flock(int(l.f.Fd()), syscall.LOCK_UN)
		_ = l.f.Close()
	}
}

// Orphaned reports whether the locked file was moved or removed, so that the lock no longer keeps anyone from its path.
func (l *Lock) Orphaned() bool {
	named, err := os.Stat(l.f.Name())
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	held, err := l.f.Stat()
	return err == nil && !os.SameFile(held, named)
}

// Held reports whether a process holds an exclusive lock on path.
func Held(path string) bool { return errors.Is(probe(path, Shared), syscall.EWOULDBLOCK) }

func probe(path string, mode LockMode) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer (&Lock{f}).Release()
	return syscall.Flock(int(f.Fd()), int(mode)|syscall.LOCK_NB)
}

// Sweep removes the unfinished files that dead processes left in a directory.
func Sweep(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if !IsStaged(entry.Name()) {
			continue
		}
		// A file that is still empty may be one whose writer has yet to lock it.
		info, err := entry.Info()
		if err != nil || info.Size() == 0 && time.Since(info.ModTime()) < time.Minute {
			continue
		}
		if path := filepath.Join(dir, entry.Name()); probe(path, Exclusive) == nil {
			_ = Remove(path)
		}
	}
}
