package config

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/discover"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

var wildcardEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

func splitPattern(typed string) []string {
	return strings.Split(path.Clean(strings.ReplaceAll(typed, "[!", "[^")), "/")
}

// CheckPattern refuses a typed pattern that is ill-formed.
func CheckPattern(typed string) error {
	if typed == "" {
		return fault.Usagef("--watch is empty")
	}
	for _, part := range splitPattern(typed) {
		if _, err := path.Match(part, ""); err != nil {
			return fault.Usagef("%s is not a pattern: a [ or \\ in it is not finished", typed)
		}
	}
	if strings.Contains(typed, "**") || strings.Contains(typed, "{") && strings.Contains(typed, ",") {
		return fault.Usagef("%s: a pattern has only *, ? and [...], each within one name; give --watch once for each depth or ending, as in --watch '*.db' --watch '*/*.db'", typed)
	}
	return nil
}

// patternOf turns a typed pattern into one from the root. It also returns the name of its start, which has no wildcard.
// A directory stands for the files in it.
func patternOf(db *store.DB, typed string) (pattern, start string, err error) {
	if err := CheckPattern(typed); err != nil {
		return "", "", err
	}
	parts := splitPattern(typed)
	plain := len(parts)
	if i := slices.IndexFunc(parts, discover.HasWildcard); i >= 0 {
		plain = i
	}
	if start, err = db.NameOf(strings.Join(append(parts[:plain:plain], "."), "/")); err != nil {
		return "", "", err
	}
	rest := parts[plain:]
	if len(rest) == 0 && isDir(db, start) {
		rest = []string{"*"}
	}
	pattern = path.Join(append([]string{wildcardEscaper.Replace(start)}, rest...)...)
	return pattern, start, fault.With(fault.Usage, control.CheckName(pattern))
}

func isDir(db *store.DB, name string) bool {
	info, err := os.Stat(filepath.Join(db.Root, name))
	return err == nil && info.IsDir()
}

// watch plans to store a pattern.
func (p *plan) watch(typed string, spec control.Spec) (err error) {
	var start string
	if spec.Name, start, err = patternOf(p.db, typed); err != nil {
		return err
	}
	p.db.AcceptLink(start)
	if !discover.HasWildcard(typed) && isDir(p.db, start) {
		p.addDir(start) // so that status points out the files in its subdirectories
	}
	watches := &p.control.Watches
	switch i := slices.IndexFunc(*watches, func(w control.Spec) bool { return w.Name == spec.Name }); {
	case i < 0:
		*watches = append(*watches, spec)
	case reflect.DeepEqual((*watches)[i], spec) || reflect.DeepEqual(spec, control.Spec{Name: spec.Name}):
		p.db.Say.Info("%s is watched already", spec.Name)
		return nil
	default:
		(*watches)[i] = spec
	}
	p.patterns = append(p.patterns, spec.Name)
	return nil
}

// addMatches plans to add the files that match now. One that cannot be added is left to later looks.
func (p *plan) addMatches() error {
	found := discover.Search(p.db, p.control)
	if found.Unreadable != nil {
		p.db.Say.Warn("%v", found.Unreadable)
	}
	for _, file := range found.New {
		if p.planned[file.Name] {
			continue
		}
		if err := discover.Examine(p.db, &file.Spec); fault.StatusOf(err) == fault.Usage {
			return err // the flags do not suit the files
		} else if err != nil {
			p.db.Say.Warn("%s matches, but has no backup: %v", file.Name, err)
			continue
		}
		p.added = append(p.added, file.Spec)
	}
	return nil
}

// Unwatch forgets patterns, and directories whose new files status points out. Their areas stay.
func Unwatch(db *store.DB, typed []string) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	for _, text := range typed {
		pattern, start, _ := patternOf(db, text) // it may be typed as status shows it, from any directory
		before := len(c.Watches) + len(c.Directories)
		c.Watches = slices.DeleteFunc(c.Watches, func(w control.Spec) bool { return w.Name == pattern || w.Name == text })
		c.Directories = slices.DeleteFunc(c.Directories, func(dir string) bool { return dir == start && !discover.HasWildcard(text) })
		if len(c.Watches)+len(c.Directories) == before {
			return fmt.Errorf("%s is not watched; ctlfile status shows what is", text)
		}
	}
	return writer.With(db, func(s *writer.Session) error {
		if err := s.Edit(writer.Edit{Watches: &c.Watches, Directories: &c.Directories}); err != nil {
			return err
		}
		db.Say.Info("no longer watching %s; its areas stay, and one that is deleted is now an error", say.Some(typed))
		return s.LogEvent("remove", "--watch "+say.Some(typed))
	})
}
