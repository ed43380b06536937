package inuse

import (
	"os"
	"slices"
	"strings"

	"afterlook/formats/wal"
)

// Blocker names who keeps a writer out of the SQLite database at path, such as "sqlite3 (process 12)".
// It is "" if no such lock is held. Where the system does not say whose a lock is, it lists those that have the file open.
func Blocker(path string) string {
	for _, place := range []struct {
		suffix string
		bytes  Range
	}{{"-shm", Byte(wal.WriteLock)}, {"", Reserved}, {"", Pending}, {"", Connection}} {
		pid, held := holder(path+place.suffix, place.bytes)
		if !held {
			continue
		}
		users := By(path)
		if at := slices.IndexFunc(users, func(p Process) bool { return p.PID == pid }); at >= 0 {
			users = users[at : at+1]
		}
		return OneOf(users)
	}
	return ""
}

// OneOf names a culprit that is among the given processes.
func OneOf(processes []Process) string {
	const shown = 5
	var names []string
	for _, p := range processes[:min(shown, len(processes))] {
		names = append(names, p.String())
	}
	if len(names) == 0 || len(processes) > shown {
		names = append(names, "another process")
	}
	return strings.Join(names, " or ")
}

// holder returns the process that has a lock on some bytes of a file. The number is not positive if the system does not say.
func holder(path string, r Range) (pid int, held bool) {
	f, err := os.Open(path)
	if err != nil {
		return 0, false
	}
	defer f.Close()
	lock, err := fcntlLock(f, testLock, Exclusive, r)
	return int(lock.Pid), err == nil && LockMode(lock.Type) != Unlocked
}
