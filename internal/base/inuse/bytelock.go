package inuse

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// LockMode is the strength of a lock.
type LockMode int16

// The modes. None unlocks.
const (
	Unlocked  LockMode = unix.F_UNLCK
	Shared    LockMode = unix.F_RDLCK
	Exclusive LockMode = unix.F_WRLCK
)

// Range is some bytes of a file.
type Range struct{ Start, Len int64 }

// Byte is the range of one byte.
func Byte(at int) Range { return Range{int64(at), 1} }

// The ranges that SQLite locks in a database file, and the whole of any file.
var (
	Pending    = Range{1 << 30, 1}     // exclusive while a writer waits for the readers to leave
	Reserved   = Range{1<<30 + 1, 1}   // exclusive while a rollback-journal transaction is open
	Connection = Range{1<<30 + 2, 510} // shared by readers and WAL connections; exclusive while the file is written without a WAL
	Database   = Range{1 << 30, 512}   // all three
	All        = Range{}
)

func fcntlLock(f syscall.Conn, command int, mode LockMode, r Range) (unix.Flock_t, error) {
	raw, err := f.SyscallConn()
	if err != nil {
		return unix.Flock_t{}, err
	}
	lock := unix.Flock_t{Type: int16(mode), Start: r.Start, Len: r.Len}
	var failed error
	err = raw.Control(func(fd uintptr) {
		for failed = unix.EINTR; errors.Is(failed, unix.EINTR); {
			failed = unix.FcntlFlock(fd, command, &lock)
		}
	})
	return lock, errors.Join(err, failed)
}

// TryLock takes a lock if it is free.
func TryLock(f syscall.Conn, mode LockMode, r Range) bool {
	_, err := fcntlLock(f, setLock, mode, r)
	return err == nil
}

// WaitLock takes a lock, however long that takes.
func WaitLock(f syscall.Conn, mode LockMode, r Range) error {
	_, err := fcntlLock(f, waitLock, mode, r)
	return err
}

// Unlock drops a lock.
func Unlock(f syscall.Conn, r Range) { TryLock(f, Unlocked, r) }

// LockHeld returns how another open file holds a range, without taking it. Doubt counts as Exclusive.
func LockHeld(f syscall.Conn, r Range) LockMode {
	lock, err := fcntlLock(f, testLock, Exclusive, r)
	if err != nil {
		return Exclusive
	}
	return LockMode(lock.Type)
}
