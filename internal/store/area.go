package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"afterlook/formats/control"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// Sidecars are the suffixes of the files that SQLite keeps beside a database.
var Sidecars = []string{"-wal", "-shm", "-journal"}

// AreaPath is [DB.AreaPath] for any directory, such as a restored copy's.
func AreaPath(root, name string) (string, error) {
	path, err := pathInside(root, name)
	if e, escapes := errors.AsType[*escape](err); escapes && (&DB{Root: root, Store: filepath.Join(root, control.Dir), Say: say.Discard()}).allows(e) {
		return e.path, nil
	}
	return path, err
}

// pathInside returns where an area stands under root. It refuses a name that
// leads outside root or to Afterlook's own files, by its spelling or through a
// symbolic link. The file, and its directories, need not exist.
func pathInside(root, name string) (string, error) {
	if err := control.CheckName(name); err != nil {
		return "", err
	}
	root, err := resolveExisting(root)
	if err != nil {
		return "", err
	}
	path, err := resolveExisting(filepath.Join(root, filepath.FromSlash(name)))
	if err != nil {
		return "", err
	}
	if inside, err := filepath.Rel(root, path); err != nil || control.CheckName(filepath.ToSlash(inside)) != nil {
		return "", &escape{name, path}
	}
	return path, nil
}

// resolveExisting resolves the symbolic links in as much of a path as exists.
func resolveExisting(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	resolved, err := filepath.EvalSymlinks(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return resolved, err
	}
	if _, err := os.Lstat(path); err == nil {
		return "", fault.Damagedf("%s is a symbolic link to nothing; remove it", path)
	}
	dir, err := resolveExisting(filepath.Dir(path))
	return filepath.Join(dir, filepath.Base(path)), err
}

// AreaPath returns where one of the database's areas stands. That may be outside the root, through a link that an operator has accepted.
func (db *DB) AreaPath(name string) (string, error) {
	path, err := pathInside(db.Root, name)
	if e, escapes := errors.AsType[*escape](err); escapes && db.allows(e) {
		path, err = e.path, nil
	} else if escapes && !IsOwn(e.path) {
		return "", fmt.Errorf("%w\nif it was moved there on purpose, accept that with: ctlfile add %s", err, say.Path(name))
	}
	if err == nil && (within(db.TrailDir(), path) || within(db.DumpDir(), path)) {
		return "", fault.Damagedf("%q cannot be an area: it is in the store", name)
	}
	return path, err
}

// StatArea finds an area's live file, and refuses anything in its place that is not a regular file.
func (db *DB) StatArea(name string) (path string, info fs.FileInfo, err error) {
	if path, err = db.AreaPath(name); err != nil {
		return "", nil, err
	}
	if info, err = os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return path, nil, fmt.Errorf("%s is not a regular file; move it away, then run: dumpr && auditcat | applylog", name)
	}
	return path, info, err
}

// Unlogged lists the areas whose files were written since they were last logged, going by their
// stamps alone. Under a follower it lists none, as the control file's stamps are then out of date.
func (db *DB) Unlogged(c *control.Control) (names []string) {
	if db.Following() {
		return nil
	}
	for i := range c.Areas {
		if a := &c.Areas[i]; a.Status == control.Up && db.Written(a) {
			names = append(names, a.Name)
		}
	}
	return names
}

// Written reports whether an area's file was written since the control file last vouched for it.
func (db *DB) Written(a *control.Area) bool {
	path := filepath.Join(db.Root, a.Name)
	info, err := os.Stat(path)
	if err != nil {
		return false
	}
	if wal, err := os.Stat(path + "-wal"); err == nil && wal.Size() > 0 && wal.ModTime().After(a.Checked) {
		return true
	}
	if logged, _, _ := strings.Cut(a.Stamp, " "); logged != "" { // a place in the WAL may follow the file's stamp
		return !disk.SameWrite(logged, disk.Stamp(info))
	}
	return info.ModTime().After(a.Checked)
}

// IsOwn reports whether a resolved path is a control directory, or is inside one.
func IsOwn(path string) bool {
	return strings.Contains(filepath.ToSlash(path)+"/", "/"+control.Dir+"/")
}

// within reports whether path is below dir.
func within(dir, path string) bool {
	const separator = string(filepath.Separator)
	return path != dir && strings.HasPrefix(path, strings.TrimSuffix(dir, separator)+separator)
}

// ShadowPath returns the file that holds an area as the trail last saw it.
func (db *DB) ShadowPath(name string) string {
	flat := url.PathEscape(name)
	if len(flat) > 200 {
		flat = fmt.Sprintf("%s-%x", flat[:100], sha256.Sum256([]byte(name)))
	}
	return db.Path("shadow", flat)
}
