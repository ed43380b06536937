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
	"afterlook/internal/base/fault"
)

// Sidecars are the suffixes of the files that SQLite keeps beside a database.
var Sidecars = []string{"-wal", "-shm", "-journal"}

// AreaPath returns where an area stands under root. It refuses a name that
// leads outside root or to Afterlook's own files, by its spelling or through a
// symbolic link. The file, and its directories, need not exist.
func AreaPath(root, name string) (string, error) {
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
		return "", fault.Damagedf("%q cannot be an area: a symbolic link takes it to %s", name, path)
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

// AreaPath returns where one of the database's areas stands.
func (db *DB) AreaPath(name string) (string, error) {
	path, err := AreaPath(db.Root, name)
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

// IsOwn reports whether a resolved path is a control directory, or is inside one.
func IsOwn(path string) bool {
	return strings.Contains(filepath.ToSlash(path)+"/", "/"+control.Dir+"/")
}

func within(dir, path string) bool { return strings.HasPrefix(path, dir+string(filepath.Separator)) }

// NameOf returns the area name that a path would have. The path is from the working
// directory if that is under the root, and from the root otherwise.
func (db *DB) NameOf(path string) (string, error) {
	full := path
	if here, err := Resolve("."); !filepath.IsAbs(path) && (err != nil || here != db.Root && !within(db.Root, here)) {
		if full, err = resolveExisting(path); err != nil || full != db.Root && !within(db.Root, full) {
			full = filepath.Join(db.Root, path)
		}
	}
	full, err := resolveExisting(full)
	if err != nil {
		return "", err
	}
	if full != db.Root && !within(db.Root, full) {
		return "", fault.Usagef("%s is outside the root %s; run ctlfile init in a directory that holds every area", full, db.Root)
	}
	name, err := filepath.Rel(db.Root, full)
	return filepath.ToSlash(name), err
}

// FindArea returns the area that the user means, by its name or by a path to it.
func (db *DB) FindArea(c *control.Control, typed string) (*control.Area, error) {
	if a := c.Area(typed); a != nil {
		return a, nil
	}
	if name, err := db.NameOf(typed); err == nil && c.Area(name) != nil {
		return c.Area(name), nil
	}
	if a := c.Area(filepath.ToSlash(filepath.Clean(typed))); a != nil { // as say.Path spells it, from any directory
		return a, nil
	}
	return nil, fmt.Errorf("there is no area %q; the areas are: %s", typed, strings.Join(c.AreaNames(), ", "))
}

// ShadowPath returns the file that holds an area as the trail last saw it.
func (db *DB) ShadowPath(name string) string {
	flat := url.PathEscape(name)
	if len(flat) > 200 {
		flat = fmt.Sprintf("%s-%x", flat[:100], sha256.Sum256([]byte(name)))
	}
	return db.Path("shadow", flat)
}
