// Package config changes what is audited and how: it turns the files and
// directories that a user names into areas, and shows and changes the settings.
package config

import (
	"cmp"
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
	"afterlook/internal/flatfile"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
	"afterlook/internal/store/position"
)

// Choice is what the user said about the new areas. All of it is optional.
type Choice struct {
	Kind     string
	Keys     []string // each may be a list with commas
	Length   int
	Encoding string

	Separator          string
	NoHeader, NoQuotes *bool
}

// spelling reports whether the choice says how a record file is spelt, which can be corrected later.
func (c Choice) spelling() bool {
	return c.Encoding != "" || c.Separator != "" || c.NoHeader != nil || c.NoQuotes != nil
}

// respell puts what the choice says about spelling into spec.
func (c Choice) respell(spec *control.Spec) {
	spec.Encoding, spec.Separator = cmp.Or(c.Encoding, spec.Encoding), cmp.Or(c.Separator, spec.Separator)
	spec.NoHeader, spec.NoQuotes = *cmp.Or(c.NoHeader, &spec.NoHeader), *cmp.Or(c.NoQuotes, &spec.NoQuotes)
}

func (c Choice) spec() (control.Spec, error) {
	spec := control.Spec{Kind: record.Kind(strings.ToLower(c.Kind)), Length: c.Length}
	for _, list := range c.Keys {
		for key := range strings.SplitSeq(list, ",") {
			spec.Key = append(spec.Key, strings.TrimSpace(key))
		}
	}
	switch spec.Kind {
	case "tsv":
		spec.Kind, spec.Separator = record.CSV, "\t"
	case "ndjson":
		spec.Kind = record.JSONL
	case "", record.SQLite, record.File, record.CSV, record.JSONL, record.Fixed:
	default:
		return spec, fault.Usagef("there is no kind %q; use sqlite, file, csv, tsv, jsonl or fixed", c.Kind)
	}
	c.respell(&spec)
	return spec, nil
}

// specsOf returns an area for each file named, and for each file under a directory named that is not an area yet.
// An area that is named keeps its kind and key, and takes the spelling chosen.
func specsOf(db *store.DB, existing []control.Area, operands []string, choice Choice) ([]control.Spec, error) {
	template, err := choice.spec()
	if err != nil {
		return nil, err
	}
	var specs []control.Spec
	seen, areas := map[string]bool{}, map[string]control.Spec{}
	for _, a := range existing {
		areas[a.Name] = a.Spec
	}
	for _, operand := range operands {
		names, walked, err := expand(db, operand)
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			spec, exists := areas[name]
			switch {
			case seen[name] || exists && walked:
				continue
			case !exists:
				spec = template
			case choice.spelling() && keeps(template, spec):
				choice.respell(&spec)
			default:
				return nil, fmt.Errorf("%s is an area already; to change its kind or key, run ctlfile remove %s first", name, say.Path(name))
			}
			spec.Name, spec.Key, seen[name] = name, slices.Clone(spec.Key), true
			if err := examine(db, &spec); err != nil {
				return nil, err
			}
			specs = append(specs, spec)
		}
	}
	return specs, nil
}

// keeps reports whether a choice leaves an area's kind, key and length as they are.
func keeps(chosen, area control.Spec) bool {
	return cmp.Or(chosen.Kind, area.Kind) == area.Kind && cmp.Or(chosen.Length, area.Length) == area.Length &&
		(chosen.Key == nil || slices.Equal(chosen.Key, area.Key))
}

// expand returns the names that an operand stands for, and whether it is a directory.
func expand(db *store.DB, operand string) (names []string, walked bool, err error) {
	name, err := db.NameOf(operand)
	if err != nil {
		return nil, false, err
	}
	top := filepath.Join(db.Root, name)
	info, err := os.Stat(top)
	if err != nil {
		return nil, false, fmt.Errorf("%w; a file must exist before it can be an area", err)
	}
	if database, is := sidecarOf(top); is {
		return nil, false, fault.Usagef("%s belongs to the database %s; add that instead", operand, filepath.Base(database))
	} else if !info.IsDir() {
		return []string{name}, false, nil
	}
	var archives []control.Archive
	if c, err := db.ReadControl(); err == nil { // there is none before init
		archives = c.Archives
	}
	err = filepath.WalkDir(top, func(file string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		ours := strings.HasPrefix(entry.Name(), control.Dir) || file == db.TrailDir() || file == db.DumpDir() || file == db.OwnerFile()
		_, sidecar := sidecarOf(file)
		why := leftOut(file, entry, archives)
		switch {
		case entry.IsDir() && (ours || entry.Name() == ".git"):
			return fs.SkipDir
		case ours || sidecar:
		case file != top && why != "":
			db.Say.Info("skipped %s: %s", file, why)
			if entry.IsDir() {
				return fs.SkipDir
			}
		case entry.IsDir():
		case entry.Type().IsRegular():
			names = append(names, path.Join(name, filepath.ToSlash(strings.TrimPrefix(file, top))))
		default:
			db.Say.Info("skipped %s: not a regular file", file)
		}
		return nil
	})
	return names, true, err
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

// sidecarOf reports whether a file is one that SQLite keeps beside a database.
func sidecarOf(file string) (database string, is bool) {
	for _, suffix := range store.Sidecars {
		if database, cut := strings.CutSuffix(file, suffix); cut {
			if f, err := os.Open(database); err == nil {
				defer f.Close()
				info, err := f.Stat()
				return database, conn.IsDatabase(f) || err == nil && info.Size() == 0
			}
		}
	}
	return "", false
}

// examine settles an area's kind, and checks the rest of its spec against the file.
func examine(db *store.DB, spec *control.Spec) error {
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
