package backup

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/term"

	"afterlook/formats/dump"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

// destination is where a dump goes.
type destination struct {
	dir, name string // an empty name stands for the one that the catalogue would give
	catalogue bool
	stream    bool // standard output or, if it has a name, a pipe or a device
	spent     bool // the stream has been written to
}

func destinationOf(db *store.DB, output string) (destination, error) {
	switch {
	case output == "":
		return destination{dir: db.DumpDir(), catalogue: true}, nil
	case output == "-" && term.IsTerminal(int(os.Stdout.Fd())):
		return destination{}, fault.Usagef("a dump is not for a terminal; pipe it, redirect it, or use -o FILE")
	case output == "-":
		return destination{stream: true}, nil
	}
	if err := checkNotOwn(db, output); err != nil {
		return destination{}, err
	}
	info, err := os.Stat(output)
	stdout, _ := os.Stdout.Stat()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if _, err := os.Stat(filepath.Dir(output)); err != nil {
			return destination{}, fmt.Errorf("%w; make the directory first", err)
		}
	case err != nil:
		return destination{}, err
	case info.IsDir():
		return destination{dir: output}, nil
	case os.SameFile(info, stdout) && info.Mode().IsRegular(): // /dev/stdout, whose file a rename would take from the shell
		return destination{stream: true}, nil
	case !info.Mode().IsRegular():
		return destination{name: output, stream: true}, nil
	case info.Size() > 0 && !isDump(output):
		return destination{}, fault.Conflictf("%s exists and is not a dump; remove it, or choose another name", output)
	default:
		if output, err = filepath.EvalSymlinks(output); err != nil {
			return destination{}, err
		}
	}
	return destination{dir: filepath.Dir(output), name: filepath.Base(output)}, nil
}

// checkNotOwn refuses an area, a sidecar of one, and any place among Afterlook's own files.
func checkNotOwn(db *store.DB, output string) error {
	path, err := store.Resolve(output)
	if err != nil {
		dir, _ := store.Resolve(filepath.Dir(output)) // the caller reports one that is missing
		path = filepath.Join(dir, filepath.Base(output))
	}
	if store.IsOwn(path) || filepath.Dir(path) == db.TrailDir() || filepath.Dir(path) == db.DumpDir() {
		return fault.Usagef("%s is among Afterlook's own files; choose another place, or leave out -o to write into the catalogue", output)
	}
	c, err := db.Control()
	if err != nil {
		return err
	}
	for _, a := range c.Areas {
		suffix, ours := strings.CutPrefix(path, filepath.Join(db.Root, filepath.FromSlash(a.Name)))
		if ours && (suffix == "" || slices.Contains(store.Sidecars, suffix)) {
			return fault.Conflictf("%s belongs to the area %s; choose another name", output, a.Name)
		}
	}
	return nil
}

func isDump(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	start := make([]byte, len(dump.Magic))
	_, _ = io.ReadFull(f, start) // a file that is too short is not one
	return string(start) == dump.Magic
}

// write has fill write the dump. A file appears only once it is whole and durable.
func (d *destination) write(h *dump.Header, fill func(io.Writer) error) (where string, size int64, err error) {
	if d.stream {
		return d.writeStream(fill)
	}
	if d.catalogue {
		if err := disk.MkdirAll(d.dir); err != nil {
			return "", 0, err
		}
	}
	disk.Sweep(d.dir)
	where = filepath.Join(d.dir, cmp.Or(d.name, catalogue.FileName(h)))
	staged, err := disk.Stage(where)
	if err != nil {
		return "", 0, err
	}
	defer staged.Discard()
	out := &counter{Writer: &disk.Eager{File: staged.File}}
	if err := fill(out); err != nil {
		return "", 0, err
	}
	return where, out.n, staged.Commit()
}

func (d *destination) writeStream(fill func(io.Writer) error) (where string, size int64, err error) {
	file := os.Stdout
	where, d.spent = "standard output", true
	if d.name != "" {
		if file, err = os.OpenFile(d.name, os.O_WRONLY, 0); err != nil {
			return "", 0, err
		}
		defer file.Close()
		where = d.name
	}
	out := &counter{Writer: file}
	if err := fill(out); errors.Is(err, syscall.EPIPE) {
		return "", 0, errors.New("the command that was reading the dump stopped before its end; see its message")
	} else if err != nil {
		return "", 0, err
	}
	if info, err := file.Stat(); err == nil && (info.Mode().IsRegular() || info.Mode().Type() == fs.ModeDevice) {
		return where, out.n, file.Sync()
	}
	return where, out.n, nil
}

type counter struct {
	io.Writer
	n int64
}

func (c *counter) Write(p []byte) (int, error) {
	n, err := c.Writer.Write(p)
	c.n += int64(n)
	return n, err
}
