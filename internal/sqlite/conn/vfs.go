package conn

import (
	"errors"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"

	"afterlook/internal/base/disk"
	"afterlook/internal/base/inuse"
)

const vfsName = "afterlook"

func init() { vfs.Register(vfsName, sidecarVFS{vfs.Find("").(vfs.VFSFilename)}) }

func uri(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	return (&url.URL{Scheme: "file", Path: path, RawQuery: "vfs=" + vfsName}).String()
}

// sidecarVFS gives new -wal, -shm and -journal files the database's owner and
// mode, as C SQLite does and this driver does not. Without that, a tool run by
// root would lock the application out of its own database. It also keeps SQLite
// from recovering the journal or WAL of a writer that is alive, but whose locks cannot be seen.
type sidecarVFS struct{ vfs.VFSFilename }

func (v sidecarVFS) OpenFilename(name *vfs.Filename, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	if usedWithoutLocks(name.String(), flags) {
		return nil, flags, sqlite3.BUSY
	}
	var database string
	var suffixes []string
	switch {
	case flags&vfs.OPEN_CREATE == 0:
	case flags&vfs.OPEN_WAL != 0:
		// SQLite holds its shared lock by now, so no other connection can delete these.
		database, suffixes = strings.TrimSuffix(name.String(), "-wal"), []string{"-wal", "-shm"}
	case flags&vfs.OPEN_MAIN_JOURNAL != 0:
		database, suffixes = strings.TrimSuffix(name.String(), "-journal"), []string{"-journal"}
	}
	for _, suffix := range suffixes {
		if err := CreateSidecar(database, suffix); err != nil {
			return nil, flags, err
		}
	}
	file, flags, err := v.VFSFilename.OpenFilename(name, flags)
	// The driver takes every main database with 8 reserved bytes for a checksummed
	// one: it would refuse to read it, and overwrite those bytes in a checkpoint.
	if err == nil && flags&vfs.OPEN_MAIN_DB != 0 && !Checksummed(file) {
		flags &^= vfs.OPEN_MAIN_DB
	}
	return file, flags, err
}

// usedWithoutLocks reports whether SQLite is about to write to a journal or WAL that it takes to be nobody's, and is wrong.
func usedWithoutLocks(path string, flags vfs.OpenFlag) bool {
	if flags&vfs.OPEN_READWRITE == 0 || flags&(vfs.OPEN_MAIN_JOURNAL|vfs.OPEN_WAL) == 0 {
		return false
	}
	indexed := func() bool { return flags&vfs.OPEN_WAL != 0 && IndexInUse(strings.TrimSuffix(path, "-wal")) }
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	return !indexed() && inuse.OpenForWriting(f) && !indexed()
}

// CreateSidecar makes an empty file beside a database, unless it is there. It is linked into place, so that the application never meets one with the wrong owner.
func CreateSidecar(database, suffix string) error {
	if _, err := os.Lstat(database + suffix); !errors.Is(err, fs.ErrNotExist) {
		return nil //nolint:nilerr // it is there, or SQLite will report why not
	}
	info, err := os.Stat(database)
	if err != nil {
		return err
	}
	staged, err := disk.Stage(database + suffix)
	if err != nil {
		return nil //nolint:nilerr // SQLite has its own words for a directory that it cannot write
	}
	defer staged.Discard()
	if err := disk.SetAccess(staged.OS(), disk.AccessOf(info)); err != nil && !usableBy(staged, info) {
		return errors.New("its owner could not open a " + suffix + " file made by this user; run this as that owner, or as root")
	}
	if err := os.Link(staged.Name(), staged.Target); err != nil && !errors.Is(err, fs.ErrExist) {
		return createInPlace(staged.Target, info)
	}
	return nil
}

// usableBy reports whether a file that could not be given to the database's owner is still open to whoever can write the database.
func usableBy(staged *disk.Staged, database fs.FileInfo) bool {
	info, err := staged.Stat()
	if err != nil {
		return false
	}
	got, want := disk.AccessOf(info), disk.AccessOf(database)
	return got.UID == want.UID || got.GID == want.GID && got.Mode&0o060 == 0o060 || got.Mode&0o006 == 0o006
}

// createInPlace serves file systems without links.
func createInPlace(path string, database fs.FileInfo) error {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, database.Mode().Perm())
	if err != nil {
		return err
	}
	_ = disk.SetAccess(f, disk.AccessOf(database)) // such file systems have no owners either
	return f.Close()
}
