// Package inuse tells who else is using a file.
//
// It finds the other processes that have the file open. It sees what the system
// shows this user, so an empty answer is not proof.
//
// It also takes and tests the byte-range locks by which SQLite connections keep
// out of each other's way. Ours belong to the open file, not to the process, so
// closing another descriptor does not drop them.
package inuse

import (
	"fmt"
	"os"
	"slices"
)

// Process is another process.
type Process struct {
	PID  int
	Name string
}

func (p Process) String() string { return fmt.Sprintf("%s (process %d)", p.Name, p.PID) }

// By returns the other processes that have the file at path open.
func By(path string) []Process { return Scan(path)[path] }

// Writers returns the other processes that have the file at path open for writing.
func Writers(path string) []Process {
	return slices.DeleteFunc(By(path), func(p Process) bool { return !p.writes(path) })
}

// Under reports whether the process is ancestor, or was started by it, however indirectly.
// One that has gone since it was seen counts as under it.
func (p Process) Under(ancestor int) bool {
	for pid := p.PID; pid != ancestor; {
		parent, alive := parentOf(pid)
		if !alive {
			return true
		}
		if pid = parent; pid == 0 {
			return false
		}
	}
	return true
}

// OpenForWriting reports whether anyone has a file open for writing, whatever locks they hold or have lost.
// f must be open for reading only.
func OpenForWriting(f *os.File) bool {
	if open, known := askKernel(f); known {
		return open
	}
	return len(Writers(f.Name())) > 0
}

// First returns the index of the first path that another process has open, and one such process. The index is -1 if there is none.
func First(paths []string) (int, Process) {
	users := Scan(paths...)
	for i, path := range paths {
		if list := users[path]; len(list) > 0 {
			return i, list[0]
		}
	}
	return -1, Process{}
}
