// Package position keeps the file that says where a restored copy stands in its database's history.
//
// docs/formats/position.md specifies the format.
package position

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// Name is the position file's name in the directory of a copy.
const Name = control.Dir + "-position"

const (
	format  = "afterlook-position"
	version = 1
)

// File is the contents of a position file.
type File struct {
	Database trail.ID `json:"database"`
	// Partial marks a copy of chosen areas, which does not take in the areas that a stream adds.
	Partial bool   `json:"partial,omitempty"`
	Areas   []Area `json:"areas"`
}

// Area is a file of the copy.
type Area struct {
	control.Spec
	control.Access
	// State is what the file held when it was last restored or replayed by pages,
	// and Serial the point of the history that this was.
	record.State
	Serial uint64 `json:"serial"`
	// Stamp, if it is set, is the stamp.Ripe of the file when it held State. It saves reading a large file again.
	Stamp string `json:"stamp,omitempty"`
	// Pending is set while the file is still on its way to State. replay.Finish takes it there.
	Pending Step `json:"pending,omitempty"`

	// Applied is the serials after Serial that were applied by rows, and Undone those up to it that were undone by rows.
	Applied Spans `json:"applied,omitempty"`
	Undone  Spans `json:"undone,omitempty"`
	// Partly is the serials of which only some rows were applied, by the filters that chose those rows.
	Partly map[string]Spans `json:"partly,omitempty"`
	// Intent names the apply by rows that is changing the file, if one is.
	Intent string `json:"intent,omitempty"`
}

// Step is work that a replay has promised to do to a file.
type Step string

// The steps.
const (
	Write  Step = "write"
	Remove Step = "remove"
)

// Holds reports whether the file has a transaction's changes, by pages or by rows.
func (a *Area) Holds(serial uint64) bool {
	return a.Applied.Contains(serial) || serial <= a.Serial && !a.Undone.Contains(serial)
}

// Note records that a span of transactions was applied, or undone, by rows.
func (a *Area) Note(span record.Span, undone bool) {
	early := record.Span{First: span.First, Last: min(span.Last, a.Serial)}
	late := record.Span{First: max(span.First, a.Serial+1), Last: span.Last}
	if undone {
		a.Undone, a.Applied = a.Undone.With(early), a.Applied.Without(late)
	} else {
		a.Undone, a.Applied = a.Undone.Without(early), a.Applied.With(late)
	}
}

// Load reads the position file of the copy in dir. If there is none, the error matches fs.ErrNotExist.
func Load(dir string) (*File, error) {
	in, err := os.Open(filepath.Join(dir, Name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, notCopy(dir, err)
	} else if err != nil {
		return nil, err
	}
	defer in.Close()
	f, err := Decode(in)
	if errors.Is(err, record.ErrDamaged) {
		return nil, fmt.Errorf("%s: %w; restore the copy again with dumpr --force --to %s", in.Name(), err, say.Word(dir))
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", in.Name(), err)
	}
	return f, nil
}

// IsIn reports whether dir has a position file.
func IsIn(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, Name))
	return err == nil
}

func notCopy(dir string, cause error) error {
	return fmt.Errorf("%s is not a restored copy (%w); make one with dumpr --to %s", dir, cause, say.Word(dir))
}

// Decode reads the bytes of a position file.
func Decode(in io.Reader) (*File, error) {
	body, err := control.Unseal(in, format, version)
	if err != nil {
		return nil, err
	}
	f := &File{}
	if err := json.Unmarshal(body, f); err != nil {
		return nil, fault.Damagedf("it is not a position file: %w", err)
	}
	for i := range f.Areas {
		if err := control.CheckName(f.Areas[i].Name); err != nil {
			return nil, err
		}
	}
	return f, nil
}

// Save replaces the position file in dir, atomically and durably.
func (f *File) Save(dir string) error {
	body, err := json.MarshalIndent(f, "", " ")
	if err != nil {
		return err
	}
	return disk.WriteFile(filepath.Join(dir, Name), control.Seal(format, version, body))
}

// Area returns the area of that name, or nil. The pointer is valid until Put or Drop.
func (f *File) Area(name string) *Area {
	if i := slices.IndexFunc(f.Areas, func(a Area) bool { return a.Name == name }); i >= 0 {
		return &f.Areas[i]
	}
	return nil
}

// Put adds an area, or replaces the one of the same name.
func (f *File) Put(a Area) {
	if old := f.Area(a.Name); old != nil {
		*old = a
	} else {
		f.Areas = append(f.Areas, a)
	}
}

// Drop takes areas out.
func (f *File) Drop(names ...string) {
	f.Areas = slices.DeleteFunc(f.Areas, func(a Area) bool { return slices.Contains(names, a.Name) })
}

// Since returns the serial after which a stream must start to bring every area forward.
func (f *File) Since() uint64 {
	var since uint64
	for i := range f.Areas {
		if i == 0 || f.Areas[i].Serial < since {
			since = f.Areas[i].Serial
		}
	}
	return since
}

// Forget takes areas out of the position file in dir, if there is one, and removes the file once it is empty.
// It is for areas that were restored in place and are live again.
func Forget(dir string, names ...string) error {
	f, err := Load(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	f.Drop(names...)
	if len(f.Areas) > 0 {
		return f.Save(dir)
	}
	if err := disk.Remove(filepath.Join(dir, Name)); err != nil {
		return err
	}
	return disk.SyncDir(dir)
}

// Lock keeps other tools from changing the copy in dir. It locks the directory itself, and so leaves no file.
func Lock(dir string) (*disk.Lock, error) {
	if _, err := os.Stat(dir); err != nil {
		return nil, notCopy(dir, err)
	}
	lock, err := disk.TakeLock(dir, disk.Exclusive, 0)
	return lock, fault.IfLocked(err, "another applylog or dumpr is at work in %s; wait for it to end, or stop it", dir)
}
