package discover

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

// Match returns the spec that the first pattern to match a name gives it.
func Match(patterns []control.Spec, name string) (control.Spec, bool) {
	for _, spec := range patterns {
		if slices.EqualFunc(strings.Split(spec.Name, "/"), strings.Split(name, "/"), matchPart) {
			spec.Name, spec.Key = name, slices.Clone(spec.Key)
			return spec, true
		}
	}
	return control.Spec{}, false
}

// matchPart lets no wildcard match a leading dot, as in a shell: such files are most often another program's unfinished copies.
func matchPart(pattern, name string) bool {
	matched, _ := path.Match(pattern, name) // patterns are checked when they are stored
	return matched && (!strings.HasPrefix(name, ".") || strings.HasPrefix(pattern, "."))
}

// HasWildcard reports whether text is more than a plain name.
func HasWildcard(text string) bool { return strings.ContainsAny(text, `*?[\`) }

// NoAreasAdvice says what to do about a database that has no areas.
func NoAreasAdvice(c *control.Control) string {
	if len(c.Watches) == 0 {
		return "add one with ctlfile add FILE"
	}
	var patterns []string
	for _, w := range c.Watches {
		patterns = append(patterns, w.Name)
	}
	return "no file matches " + say.Some(patterns) + " yet; if the application's files have other names, give their pattern to ctlfile add --watch"
}

// File matches a pattern, and is not an area.
type File struct {
	control.Spec
	Written time.Time
}

// Found is how the files that match the watched patterns differ from the areas.
type Found struct {
	New []File
	// Gone names the areas, in order, whose files were deleted.
	Gone []string
	// Lost names the areas, in order, that went with all the others in their directory, and are not in Gone. Vanished tells of them.
	Lost     []string
	Vanished error
	// Unreadable tells of the directories that could not be searched.
	Unreadable error
	// Dirs are the directories in which a change can make a difference.
	Dirs []string
}

// searcher is one search.
type searcher struct {
	Found
	db      *store.DB
	control *control.Control
	areas   map[string]bool
	former  map[string]bool
	listed  map[string]bool // every name that matches
}

// Search looks for the files that match the watched patterns. It changes nothing.
func Search(db *store.DB, c *control.Control) Found {
	s := searcher{db: db, control: c, areas: setOf(c.AreaNames()), former: setOf(c.AllNames()), listed: map[string]bool{}}
	for _, pattern := range c.Watches {
		s.descend(".", strings.Split(pattern.Name, "/"))
	}
	s.findGone()
	return s.Found
}

func setOf(names []string) map[string]bool {
	set := make(map[string]bool, len(names))
	for _, name := range names {
		set[name] = true
	}
	return set
}

// descend searches a directory, named from the root, for the remaining parts of a pattern.
func (s *searcher) descend(dir string, parts []string) {
	full := filepath.Join(s.db.Root, dir)
	if resolved, err := store.Resolve(full); err == nil {
		s.Dirs = append(s.Dirs, resolved)
	}
	if len(parts) > 1 && !HasWildcard(parts[0]) {
		s.descend(path.Join(dir, parts[0]), parts[1:])
		return
	}
	entries, err := os.ReadDir(full)
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR) && s.Unreadable == nil {
		s.Unreadable = fmt.Errorf("%w, so new files there have no backup", err)
	}
	for _, entry := range entries {
		if !matchPart(parts[0], entry.Name()) {
			continue
		}
		name := path.Join(dir, entry.Name())
		if len(parts) == 1 {
			s.consider(name, entry)
		} else if file := filepath.Join(full, entry.Name()); isDir(file, entry) && !isOurs(s.db, file) && leftOut(file, entry, s.control.Archives) == "" {
			s.descend(name, parts[1:])
		}
	}
}

func isDir(file string, entry fs.DirEntry) bool {
	if entry.Type() != fs.ModeSymlink {
		return entry.IsDir()
	}
	info, err := os.Stat(file)
	return err == nil && info.IsDir()
}

func (s *searcher) consider(name string, entry fs.DirEntry) {
	if s.listed[name] {
		return
	}
	s.listed[name] = true
	if s.areas[name] || !entry.Type().IsRegular() {
		return
	}
	for _, suffix := range store.Sidecars { // which may outlast their database
		if database, cut := strings.CutSuffix(name, suffix); cut && s.former[database] {
			return
		}
	}
	file := filepath.Join(s.db.Root, name)
	info, err := entry.Info()
	if _, sidecar := SidecarOf(file); err != nil || sidecar || isOurs(s.db, file) || leftOut(file, entry, nil) != "" {
		return
	}
	spec, _ := Match(s.control.Watches, name)
	// An empty file may be about to become a database, and holds nothing to lose.
	if info.Size() > 0 || spec.Kind == record.SQLite || spec.Kind == "" && guess(&spec, false, 0) == record.SQLite {
		s.New = append(s.New, File{spec, info.ModTime()})
	}
}

// findGone tells a deleted file from a directory that is unmounted, moved or wiped, by whether any other area is left in it.
// What was found lost stays so: an application may well make new files on the bare mount point.
func (s *searcher) findGone() {
	var missing []string
	wasLost := map[string]bool{}
	for i := range s.control.Areas {
		a := &s.control.Areas[i]
		if a.Status != control.Up || s.listed[a.Name] {
			continue
		}
		if _, watched := Match(s.control.Watches, a.Name); watched && s.isMissing(a.Name) {
			missing, wasLost[a.Name] = append(missing, a.Name), a.Vanished
		}
	}
	slices.Sort(missing)
	emptied := map[string]bool{} // for each directory that was asked about
	isEmptied := func(dir string) bool {
		if _, asked := emptied[dir]; !asked {
			err := s.checkEmptied(dir)
			emptied[dir], s.Vanished = err != nil, cmp.Or(s.Vanished, err)
		}
		return emptied[dir]
	}
	for _, name := range missing {
		if slices.ContainsFunc(dirsAbove(name), isEmptied) || wasLost[name] {
			s.Lost = append(s.Lost, name)
		} else {
			s.Gone = append(s.Gone, name)
		}
	}
	if s.Lost != nil && s.Vanished == nil {
		s.Vanished = fmt.Errorf("these areas went when their whole directory did, so none is retired: %s\n%s", say.Some(s.Lost), lostAdvice)
	}
}

const lostAdvice = "if a disk is not mounted, mount it; to rebuild them, run: dumpr --at now\n" +
	"if they were deleted on purpose, name them to ctlfile remove"

func (s *searcher) isMissing(name string) bool {
	_, err := os.Lstat(filepath.Join(s.db.Root, name))
	return errors.Is(err, fs.ErrNotExist)
}

// dirsAbove lists the directories that hold a name, the innermost first, each with its final slash. The root is "".
func dirsAbove(name string) (dirs []string) {
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		dirs = append(dirs, dir+"/")
	}
	return append(dirs, "")
}

// checkEmptied fails if a directory held several areas that are up, and all are missing.
func (s *searcher) checkEmptied(dir string) error {
	var names []string
	for i := range s.control.Areas {
		if a := &s.control.Areas[i]; strings.HasPrefix(a.Name, dir) {
			if s.listed[a.Name] || !s.isMissing(a.Name) {
				return nil
			}
			if a.Status == control.Up {
				names = append(names, a.Name)
			}
		}
	}
	if len(names) < 2 {
		return nil
	}
	return fmt.Errorf("all %d areas in %s have gone at once, so none is retired: %s\n%s", len(names), filepath.Join(s.db.Root, dir), say.Some(names), lostAdvice)
}
