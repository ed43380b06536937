package disk

import (
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
)

// principal is the user whom root is working for, if it is.
var principal atomic.Pointer[syscall.Stat_t]

// WorkFor makes root give what it creates in one user's directories to that user, the owner of the file described.
// New files are private, so otherwise one command under sudo would shut that user's own follower and cron jobs out.
func WorkFor(owned fs.FileInfo) {
	if st, ok := owned.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 && st.Uid != 0 {
		principal.Store(st)
	}
}

// Foreign reports whether root is working for a user who does not own path.
func Foreign(path string) (uid uint32, foreign bool) {
	user := principal.Load()
	if user == nil {
		return 0, false
	}
	return user.Uid, !owns(user, path)
}

func owns(user *syscall.Stat_t, path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Sys().(*syscall.Stat_t).Uid == user.Uid
}

// handOver gives away a file that this process has just made. Only the user's own
// directories count, in which they could have made the same file themselves.
func handOver(f *os.File) {
	if user := principal.Load(); user != nil && owns(user, filepath.Dir(f.Name())) {
		_ = f.Chown(int(user.Uid), int(user.Gid)) // some file systems have no owners to change
	}
}

// CreateScratch makes a private file that need not outlive a crash, and fails if the name exists.
func CreateScratch(path string) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		handOver(f)
	}
	return f, err
}

// MkdirScratch makes a private directory that need not outlive a crash, and fails if the name exists.
func MkdirScratch(path string) error {
	if err := os.Mkdir(path, 0o700); err != nil || principal.Load() == nil {
		return err
	}
	dir, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	handOver(dir)
	return dir.Close()
}
