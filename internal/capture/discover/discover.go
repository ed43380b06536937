// Package discover finds the files that could be areas, in a directory or by a pattern, and tells their kinds.
package discover

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
	"afterlook/internal/flatfile"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
	"afterlook/internal/store/position"
)

// Walk returns the names of the files under a directory, named from the root, that could be areas.
// It tells skipped of what it leaves out, unless that goes without saying.
func Walk(db *store.DB, archives []control.Archive, dir string, skipped func(file, why string)) (names []string, err error) {
	top, err := store.Resolve(filepath.Join(db.Root, dir))
	if err != nil {
		return nil, err
	}
	err = filepath.WalkDir(top, func(file string, entry fs.DirEntry, err error) error {
		if err != nil || file == top && !isOurs(db, file) {
			return err
		}
		_, sidecar := SidecarOf(file)
		switch why := leftOut(file, entry, archives); {
		case isOurs(db, file) || sidecar || entry.IsDir() && entry.Name() == ".git":
		case why != "":
			skipped(file, why)
		case entry.IsDir():
			return nil
		case entry.Type().IsRegular():
			names = append(names, path.Join(dir, filepath.ToSlash(strings.TrimPrefix(file, top))))
		default:
			skipped(file, "not a regular file")
		}
		if entry.IsDir() {
			return fs.SkipDir
		}
		return nil
	})
	return names, err
}

func isOurs(db *store.DB, file string) bool {
	return strings.HasPrefix(filepath.Base(file), control.Dir) || file == db.TrailDir() || file == db.DumpDir() || file == db.OwnerFile()
}

// setAside matches the names that dumpr gives to what it moves out of the way.
var setAside = regexp.MustCompile(`\.(replaced|displaced)-\d{8}T\d{6}Z`)

// leftOut says why something that these tools made is not to be added along with its directory, or returns "".
func leftOut(file string, entry fs.DirEntry, archives []control.Archive) string {
	switch {
	case setAside.MatchString(entry.Name()):
		return "dumpr set it aside"
	case !entry.IsDir():
		return ""
	case slices.ContainsFunc(archives, func(a control.Archive) bool { return archive.SameDirectory(a.Location, file) }):
		return "it is an archive"
	case position.IsIn(file):
		return "it is a restored copy"
	}
	if _, err := os.Stat(filepath.Join(file, control.Dir)); err == nil {
		return "it is another database"
	}
	return ""
}

// SidecarOf reports whether a file is one that SQLite keeps beside a database.
func SidecarOf(file string) (database string, is bool) {
	for _, suffix := range store.Sidecars {
		if database, cut := strings.CutSuffix(file, suffix); cut {
			if f, err := os.Open(database); err == nil {
				defer f.Close()
				info, err := f.Stat()
				return database, conn.IsDatabase(f) || conn.HasWAL(database) || conn.LooksEncrypted(database) || err == nil && info.Size() == 0
			}
		}
	}
	return "", false
}

// Examine settles an area's kind, and checks the rest of its spec against the file.
func Examine(db *store.DB, spec *control.Spec) error {
	file, err := db.AreaPath(spec.Name)
	if err != nil {
		return fault.With(fault.Usage, err)
	}
	info, err := os.Stat(file)
	if err == nil && !info.Mode().IsRegular() {
		return fault.Usagef("%s is not a regular file", spec.Name)
	}
	f, err := os.Open(file)
	if err != nil {
		return err
	}
	defer f.Close()
	database := conn.IsDatabase(f)
	if spec.Kind == "" {
		spec.Kind = guess(spec, database, info.Size())
	}
	switch {
	case spec.Kind == record.SQLite && !database && info.Size() > 0:
		return fmt.Errorf("%s is not a SQLite database, or is encrypted; add it with --kind file", spec.Name)
	case spec.Kind != record.SQLite && database:
		return fault.Usagef("%s is a SQLite database, which only --kind sqlite reads safely", spec.Name)
	}
	return flatfile.Check(db.Say, spec, io.NewSectionReader(f, 0, info.Size()))
}

// guess makes a file a record file only when a key, a length or a spelling shows that the user wants one.
func guess(spec *control.Spec, database bool, size int64) record.Kind {
	ext := strings.ToLower(path.Ext(spec.Name))
	records := len(spec.Key) > 0 || spec.Encoding != "" || spec.Separator != "" || spec.NoHeader || spec.NoQuotes
	switch {
	case database || size == 0 && slices.Contains([]string{".db", ".sqlite", ".sqlite3"}, ext):
		return record.SQLite
	case spec.Length != 0:
		return record.Fixed
	case records && (ext == ".csv" || ext == ".tsv"):
		return record.CSV
	case records && (ext == ".jsonl" || ext == ".ndjson"):
		return record.JSONL
	}
	return record.File
}

// JournalAdvice is [capture.JournalAdvice] for many areas: in full for the first that it is for, and by name for the rest.
func JournalAdvice(db *store.DB, areas []control.Spec) string {
	var first string
	var others []string
	for _, a := range areas {
		if a.Kind != record.SQLite {
			continue
		}
		advice := capture.JournalAdvice(a.Name, filepath.Join(db.Root, a.Name))
		if first == "" {
			first = advice
		} else if advice != "" {
			others = append(others, a.Name)
		}
	}
	if others != nil {
		first += "\nthe same goes for " + say.Some(others)
	}
	return first
}
