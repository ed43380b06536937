// Package powercut injects faults at the tools' one seam to the disk.
//
// Inside a tool, [Arm] notes how to take back each change, and strikes at a
// chosen one. In the test, [Lose] then drops or tears whatever was not synced.
// All the tools of a pipeline share one [Plan], as they would one disk.
package powercut

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"afterlook/internal/base/disk"
)

// Fault is what happens at the chosen change.
type Fault string

// The faults.
const (
	Cut  Fault = "cut"  // the machine stops
	Full Fault = "full" // from then on, nothing more fits on the disk
	EIO  Fault = "eio"  // that one change fails
)

// Plan is a fault, and a directory for notes on the same file system as the files under test.
type Plan struct {
	Dir   string
	Fault Fault
	At    int // counted from 1
}

const variable = "AFTERLOOK_FAULT"

// Env returns the environment entry that arms the tools.
func (p Plan) Env() string {
	text, _ := json.Marshal(p) // it holds only strings and a number
	return variable + "=" + string(text)
}

// Changes is the number of changes that the tools have set out to make.
func (p Plan) Changes() int {
	info, err := os.Stat(filepath.Join(p.Dir, "count"))
	if err != nil {
		return 0
	}
	return int(info.Size())
}

// note is a change, with what it overwrote.
type note struct {
	Verb     disk.Verb
	Path, To string
	Kept     string // a link to the file that was written, removed or replaced
	Offset   int64
	Size     int64 // of the file before
	Old, New []byte
}

// Arm carries out the plan in the environment, if there is one.
func Arm() {
	var p Plan
	if json.Unmarshal([]byte(os.Getenv(variable)), &p) == nil {
		disk.Hook = p.strike
	}
}

func (p Plan) strike(op disk.Op) error {
	lock, err := disk.TakeLock(filepath.Join(p.Dir, "lock"), disk.Exclusive, time.Minute)
	if err != nil {
		return err
	}
	defer lock.Release()
	if err := p.append("count", []byte{'.'}); err != nil {
		return err
	}
	switch n := p.Changes(); {
	case p.Fault == Cut && n >= p.At:
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	case p.Fault == Cut:
		return p.take(op)
	case p.Fault == EIO && n == p.At:
		return syscall.EIO
	case p.Fault == Full && n >= p.At && !p.roomy() && op.Verb != disk.OpRemove && op.Verb != disk.OpTruncate:
		if op.Verb == disk.OpWrite && n == p.At {
			_, _ = op.File.WriteAt(op.Data[:len(op.Data)/2], op.Offset)
		}
		return syscall.ENOSPC
	}
	return nil
}

// MakeRoom ends a Full fault for tools that are still running.
func (p Plan) MakeRoom() error { return p.append("room", nil) }

func (p Plan) roomy() bool {
	_, err := os.Stat(filepath.Join(p.Dir, "room"))
	return err == nil
}

func (p Plan) append(name string, data []byte) error {
	f, err := os.OpenFile(filepath.Join(p.Dir, name), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Close())
}

// take notes a change that is about to be made.
func (p Plan) take(op disk.Op) (err error) {
	n := note{Verb: op.Verb, Offset: op.Offset, New: op.Data}
	n.Path, _ = filepath.Abs(op.Path)
	switch op.Verb {
	case disk.OpCreate, disk.OpMkdir:
		if _, err := os.Lstat(op.Path); err == nil {
			return nil // it is going to fail
		}
	case disk.OpRemove:
		n.Kept = p.keep(op.Path)
	case disk.OpRename, disk.OpLink:
		n.To, _ = filepath.Abs(op.To)
		if n.Kept = p.keep(op.To); n.Kept != "" && op.Verb == disk.OpLink {
			return nil
		}
	case disk.OpWrite, disk.OpTruncate, disk.OpSync:
		if err := p.takeContents(op, &n); err != nil {
			return err
		}
	}
	line, err := json.Marshal(n)
	if err != nil {
		return err
	}
	return p.append("notes", append(line, '\n'))
}

func (p Plan) takeContents(op disk.Op, n *note) error {
	info, err := op.File.Stat()
	if err != nil {
		return err
	}
	n.Size, n.Kept = info.Size(), p.keptName(info)
	if _, err := os.Stat(n.Kept); err != nil && p.keep(op.Path) != n.Kept {
		return fmt.Errorf("powercut: %s is no longer the file that was opened", op.Path)
	}
	length := int64(len(op.Data))
	if op.Verb == disk.OpTruncate {
		length = n.Size
	}
	n.Old, err = io.ReadAll(io.NewSectionReader(op.File, op.Offset, length))
	return err
}

func (p Plan) keptName(info os.FileInfo) string {
	return filepath.Join(p.Dir, strconv.FormatUint(info.Sys().(*syscall.Stat_t).Ino, 10))
}

// keep gives a file a name that stays, and returns that, or "" if there is no such file.
func (p Plan) keep(path string) string {
	info, err := os.Lstat(path)
	if err != nil || info.IsDir() {
		return ""
	}
	_ = os.Link(path, p.keptName(info)) // it may have that name already
	return p.keptName(info)
}
