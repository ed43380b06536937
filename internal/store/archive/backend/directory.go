package backend

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"afterlook/internal/base/disk"
)

// directory keeps objects as files. It never makes the directory itself, whose absence may mean an unmounted disk.
type directory string

func (d directory) path(name string) string { return filepath.Join(string(d), name) }

func (d directory) check() error {
	info, err := os.Stat(string(d))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return errors.New("there is no such directory; is its disk mounted?")
	case err == nil && !info.IsDir():
		return errors.New("it is not a directory")
	}
	return err
}

func (d directory) List(_ context.Context, folder, after string) ([]Object, error) {
	entries, err := os.ReadDir(d.path(folder))
	if err != nil {
		if gone := d.check(); gone != nil || errors.Is(err, fs.ErrNotExist) {
			return nil, gone
		}
		return nil, err
	}
	var objects []Object
	for _, entry := range entries {
		if entry.Name() <= after || disk.IsStaged(entry.Name()) {
			continue
		}
		info, err := os.Stat(filepath.Join(d.path(folder), entry.Name()))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if err == nil && info.Mode().IsRegular() {
			objects = append(objects, Object{Name: entry.Name(), Size: info.Size(), Modified: info.ModTime()})
		}
	}
	return objects, nil
}

func (d directory) Open(_ context.Context, name string) (io.ReadCloser, error) {
	return os.Open(d.path(name))
}

func (d directory) Create(ctx context.Context, name string, data io.Reader, _ int64) error {
	if err := d.check(); err != nil {
		return err
	}
	folder := filepath.Dir(d.path(name))
	if err := disk.MkdirAll(folder); err != nil {
		return err
	}
	disk.Sweep(folder)
	f, err := disk.Stage(d.path(name))
	if err != nil {
		return err
	}
	defer f.Discard()
	if _, err := io.Copy(f, cancellable{ctx, data}); err != nil {
		return err
	}
	return f.CommitNew()
}

func (d directory) Remove(_ context.Context, names ...string) error {
	if len(names) == 0 {
		return nil
	}
	// What replaces these may come from a process that was killed before it synced the name.
	folder := filepath.Dir(d.path(names[0]))
	if err := disk.SyncDir(folder); err != nil {
		return err
	}
	for _, name := range names {
		if err := disk.Remove(d.path(name)); err != nil {
			return err
		}
	}
	return disk.SyncDir(folder)
}

type cancellable struct {
	ctx context.Context
	in  io.Reader
}

func (c cancellable) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, fmt.Errorf("the copy was stopped: %w", err)
	}
	return c.in.Read(p)
}
