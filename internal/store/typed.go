package store

import (
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// PickArea returns the one of names that the user means by typed. Every tool follows this rule:
//
//  1. An area's name, spelt as we print it, is that area from any directory.
//  2. Anything else is a path: absolute, or from the working directory.
//  3. From a working directory outside the root, a relative path may also be from the root.
//
// root is where the areas stand. If it is "", as for an archive, the nearest
// root above the path stands in for it, or else the working directory.
func PickArea(report *say.Reporter, root, typed string, names []string) (string, error) {
	file, err := locate(typed)
	if err == nil && root == "" {
		root = Above(file)
	}
	root, rootErr := resolveExisting(root)
	byPath := ""
	if err == nil && rootErr == nil {
		byPath = areaAt(root, file, names)
	}
	byName := path.Clean(typed)
	switch known := slices.Contains(names, byName); {
	case known && !isPath(typed) && byPath != "" && byPath != byName:
		report.WarnOnce("%s is taken for the area of that name, in %s; for the file in this directory, write %s", typed, root, say.Word("./"+byName))
		return byName, nil
	case byPath != "":
		return byPath, nil
	// say.Path puts ./ before a name that starts with a dash.
	case known && (!isPath(typed) || strings.HasPrefix(byName, "-") || !workingIn(root)):
		return byName, nil
	case known:
		return "", fmt.Errorf("%s is %s, which is not an area; for the area in %s, write %s", typed, file, root, say.Path(byName))
	}
	return "", fmt.Errorf("there is no area %q; the areas are: %s", typed, say.Some(names))
}

// StreamArea is PickArea for a tool that reads a stream, and so does not know its areas beforehand.
// The nearest database, if there is one, says what a path means.
func StreamArea(report *say.Reporter, typed string) (string, error) {
	file, _ := locate(typed) // what cannot be a path may still be a name
	for _, near := range []string{".", file} {
		dir, err := resolveExisting(near)
		if err != nil || Above(dir) == "" {
			continue
		}
		db := &DB{Root: Above(dir)}
		if c, err := db.ReadControl(); err == nil {
			if name, err := PickArea(report, db.Root, typed, c.AllNames()); err == nil {
				return name, nil
			}
		}
		if name, inside := nameIn(db.Root, file); inside && isPath(typed) && !strings.HasPrefix(typed, "./-") {
			return name, nil
		}
	}
	if filepath.IsAbs(typed) {
		return "", fault.Usagef("no database holds %s; name the area by its path from the root, as the stream does", typed)
	}
	return path.Clean(typed), nil
}

// FindArea returns the area that the user means, by the rule of [PickArea].
func (db *DB) FindArea(c *control.Control, typed string) (*control.Area, error) {
	name, err := PickArea(db.Say, db.Root, typed, c.AreaNames())
	if err != nil {
		return nil, err
	}
	return c.Area(name), nil
}

// RefuseDoubt fails where [PickArea] would only warn: for a name that is one area's, and
// from the working directory another's path. It is for a command that replaces the file.
func RefuseDoubt(root string, typed []string) error {
	var c *control.Control
	db, err := Open(say.Discard(), root)
	if err == nil {
		c, err = db.ReadControl()
	}
	if err != nil {
		return nil //nolint:nilerr // the command reports it
	}
	for _, name := range typed {
		byName, _ := PickArea(say.Discard(), db.Root, name, c.AllNames())
		if file, err := locate(name); err == nil {
			if byPath := areaAt(db.Root, file, c.AllNames()); byPath != "" && byPath != byName {
				return fault.Usagef("%s could be the area of that name or the file in this directory, which is the area %s; write %s or %s",
					name, byPath, say.Word(filepath.Join(db.Root, byName)), say.Word("./"+byName))
			}
		}
	}
	return nil
}

// NameOf returns the area name that a path would have. The path is from the working
// directory if that leads under the root, or is under it, and from the root otherwise.
func (db *DB) NameOf(typed string) (string, error) {
	file, err := locate(typed)
	if _, inside := nameIn(db.Root, file); !inside && err == nil {
		if name, linked := nameThroughLink(db.Root, typed); linked {
			if at, _ := resolveExisting(filepath.Join(db.Root, name)); at == file {
				return name, nil
			}
		}
		if !filepath.IsAbs(typed) && !workingIn(db.Root) {
			return db.NameOf(filepath.Join(db.Root, typed))
		}
	}
	if err != nil {
		return "", err
	}
	name, inside := nameIn(db.Root, file)
	if !inside {
		return "", fault.Usagef("%s is outside the root %s; run ctlfile init in a directory that holds every area", file, db.Root)
	}
	return name, nil
}

// isPath reports whether typed can only be a path, as no area's name starts that way.
func isPath(typed string) bool {
	return filepath.IsAbs(typed) || strings.HasPrefix(typed, "./") || strings.HasPrefix(typed, "../")
}

// locate resolves a path as the kernel would, whatever link the shell followed into the working directory.
func locate(typed string) (string, error) {
	if filepath.IsAbs(typed) {
		return resolveExisting(typed)
	}
	here, err := Resolve(".")
	if err != nil {
		return "", err
	}
	return resolveExisting(filepath.Join(here, typed))
}

// areaAt returns the one of names whose file is at a resolved path, or "".
func areaAt(root, file string, names []string) string {
	if name, inside := nameIn(root, file); inside && slices.Contains(names, name) {
		return name
	}
	for _, name := range names { // one may stand behind a link
		if path.Base(name) != filepath.Base(file) {
			continue
		}
		if at, err := resolveExisting(filepath.Join(root, name)); err == nil && at == file {
			return name
		}
	}
	return ""
}

// nameIn returns a resolved path's name under root, if it is root or below it.
func nameIn(root, file string) (name string, inside bool) {
	name, err := filepath.Rel(root, file)
	return filepath.ToSlash(name), err == nil && (file == root || within(root, file))
}

func workingIn(root string) bool {
	here, _ := Resolve(".") // a directory that is gone is in no root
	_, inside := nameIn(root, here)
	return inside
}
