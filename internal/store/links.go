package store

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
)

// escape reports an area that a symbolic link takes out of the root.
type escape struct{ name, path string }

func (e *escape) Error() string {
	return fmt.Sprintf("%q cannot be an area: a symbolic link takes it to %s", e.name, e.path)
}

func (e *escape) Unwrap() error { return record.ErrDamaged }

// links are those that may lead out of the root. An operator accepts one for where
// it leads then, so neither a stream nor a later change of the link can steer a write elsewhere.
type links struct {
	mu      sync.Mutex
	stored  []control.Link
	stamp   string         // of the control file that they were read from
	pending []control.Link // accepted by this process
}

func (e *escape) coveredBy(link control.Link) bool {
	below, inside := nameIn(link.Target, e.path)
	return inside && strings.HasPrefix(e.name+"/", link.Name+"/") && (below == "." || control.CheckName(below) == nil)
}

func (db *DB) allows(e *escape) bool {
	l := &db.links
	l.mu.Lock()
	defer l.mu.Unlock()
	if slices.ContainsFunc(l.pending, e.coveredBy) || slices.ContainsFunc(l.stored, e.coveredBy) {
		return true
	}
	if stamp := disk.StampAt(db.Path("control")); stamp != l.stamp {
		if c, err := db.Control(); err == nil {
			l.stored, l.stamp = c.Links, stamp
		}
	}
	return slices.ContainsFunc(l.stored, e.coveredBy)
}

// AcceptLink lets an area stand outside the root, where a link takes it now, and says so.
// It does nothing for any other area. That lasts beyond this process once AcceptedLinks are in the control file.
func (db *DB) AcceptLink(name string) {
	path, err := resolveExisting(filepath.Join(db.Root, name))
	e := &escape{name, path}
	if _, inside := nameIn(db.Root, path); err != nil || inside || IsOwn(path) || db.allows(e) {
		return
	}
	parts := strings.Split(name, "/")
	for i := range parts {
		link := control.Link{Name: strings.Join(parts[:i+1], "/")}
		link.Target, err = resolveExisting(filepath.Join(db.Root, link.Name))
		if _, inside := nameIn(db.Root, link.Target); err == nil && !inside && e.coveredBy(link) {
			db.links.mu.Lock()
			db.links.pending = append(db.links.pending, link)
			db.links.mu.Unlock()
			db.Say.Warn("%s is a link out of the root, to %s; what is there is now captured, and restored, through it", link.Name, link.Target)
			return
		}
	}
}

// AcceptedLinks returns the links that AcceptLink has accepted.
func (db *DB) AcceptedLinks() []control.Link {
	db.links.mu.Lock()
	defer db.links.mu.Unlock()
	return slices.Clone(db.links.pending)
}

// nameThroughLink returns the name of a path that goes into the root, and out again through a link.
func nameThroughLink(root, path string) (name string, found bool) {
	path, err := filepath.Abs(path)
	for dir := filepath.Dir(path); err == nil; dir = filepath.Dir(dir) {
		resolved, _ := resolveExisting(dir) // "" is inside no root
		if name, inside := nameIn(root, resolved); inside {
			return filepath.ToSlash(filepath.Join(name, strings.TrimPrefix(path, dir))), true
		}
		if dir == filepath.Dir(dir) {
			break
		}
	}
	return "", false
}
