package journal

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// onWrites calls notice whenever the file at path may have been made or written, until stop is called.
func onWrites(path string, notice func()) (stop func()) {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return poll(notice)
	}
	events := os.NewFile(uintptr(fd), "inotify")
	if _, err := unix.InotifyAddWatch(fd, filepath.Dir(path), unix.IN_CREATE|unix.IN_MODIFY); err != nil {
		_ = events.Close()
		return poll(notice)
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		buf := make([]byte, 4096)
		for err := error(nil); err == nil; _, err = events.Read(buf) {
			notice()
		}
	}()
	return func() {
		_ = events.Close()
		<-done
	}
}
