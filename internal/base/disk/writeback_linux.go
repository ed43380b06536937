package disk

import "golang.org/x/sys/unix"

// startWriteback is only a hint, so its errors are left for Sync to report. The file may be closed meanwhile.
func (f *File) startWriteback() {
	if raw, err := f.f.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SyncFileRange(int(fd), 0, 0, unix.SYNC_FILE_RANGE_WRITE) })
	}
}
