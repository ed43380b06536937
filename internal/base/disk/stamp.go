package disk

import (
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"
)

// Stamp returns what the file system says about a file's identity and last change.
func Stamp(info fs.FileInfo) string {
	st := info.Sys().(*syscall.Stat_t)
	return fmt.Sprintf("%d:%d:%d:%d", st.Ino, info.Size(), info.ModTime().UnixNano(), changed(st).UnixNano())
}

// StampAt returns the stamp of the file at path, or "" if there is none.
func StampAt(path string) string {
	info, err := os.Stat(path)
	if err != nil {
		return ""
	}
	return Stamp(info)
}

// SinceChange returns how long ago a file was last written, renamed or unlinked.
func SinceChange(info fs.FileInfo) time.Duration {
	return time.Since(changed(info.Sys().(*syscall.Stat_t)))
}

// untilSettled returns how long it is until any further write must alter the stamp.
// File times advance in ticks, and two writes in one tick look like one.
func untilSettled(info fs.FileInfo) time.Duration {
	at, tick := changed(info.Sys().(*syscall.Stat_t)), 12*time.Millisecond
	if at.Nanosecond() == 0 {
		tick = 2 * time.Second
	}
	if age := time.Since(at); age > -tick { // a time from the future will not be given again soon
		return max(tick-age, 0)
	}
	return 0
}

// Settled reports whether any further write must alter the stamp.
func Settled(info fs.FileInfo) bool { return untilSettled(info) == 0 }

// SettledStamp returns the stamp once any further write must alter it. It vouches for what is read after it returns.
func SettledStamp(info fs.FileInfo) string {
	time.Sleep(untilSettled(info))
	return Stamp(info)
}

// SameWrite reports whether two stamps are of one file with the same size and time of
// its last write. Unlike equality, it outlasts a change of mode or owner, or a reset of that time.
func SameWrite(a, b string) bool {
	end := strings.LastIndexByte(a, ':') + 1
	return end > 0 && strings.HasPrefix(b, a[:end]) && !strings.ContainsAny(b[end:], ": ")
}
