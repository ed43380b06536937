// Package adopt is dumpr --adopt: it finds the serial at which files from any other backup
// stood, and records that as dumpr would have, so that applylog can roll them forward.
package adopt

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/store"
	"afterlook/internal/store/match"
	"afterlook/internal/store/point"
	"afterlook/internal/store/position"
)

// Options say which files to adopt.
type Options struct {
	// From has the trail to match them against.
	From store.Source
	// Areas, as they were typed, are the only ones to look at, if there are any.
	Areas []string
	// Until, unless it is "", is the latest point that a file may match.
	Until string
	Say   *say.Reporter
}

// file is a file that may be some state of an area.
type file struct {
	area  control.Area
	path  string
	info  fs.FileInfo
	state record.State
	match *match.Match
	// original is set if SQLite's .backup made the file.
	original *match.Original
}

// logged returns the state that the trail would know the file by.
func (f *file) logged() record.State {
	if f.original != nil {
		return f.original.State
	}
	return f.state
}

// To adopts the files in dir as a copy. Each must match.
func To(dir string, o Options) error {
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return fault.Usagef("%s is not a directory; --to names the directory that holds the backup's files, under their areas' names", dir)
	}
	if _, err := os.Stat(filepath.Join(dir, control.Dir)); err == nil {
		return fault.Usagef("%s has a control directory, so it is a database's root; to adopt its own files, use -C %s instead of --to; "+
			"if the backup only brought that along, move %s out of it", dir, say.Word(dir), control.Dir)
	}
	lock, err := position.Lock(dir)
	if err != nil {
		return err
	}
	defer lock.Release()
	c, err := o.From.Control()
	if err != nil {
		return err
	}
	files, err := o.identify(c, dir, func(name string) (string, error) { return store.AreaPath(dir, name) })
	if err != nil {
		return err
	}
	if err := errors.Join(refuseUnmatched(files), checkUnused(files)); err != nil {
		return err
	}
	if err := o.record(dir, c, files); err != nil {
		return err
	}
	o.Say.Info("to roll forward, run: auditcat --for %s | applylog --to %[1]s", say.Word(dir))
	return nil
}

// InPlace adopts a database's own files: those that were named, or else those that are old. They are then recovering.
// It logs nothing first, as that would record the return to an old copy as somebody's change.
func InPlace(db *store.DB, o Options) error {
	lock, err := position.Lock(db.Root)
	if err != nil {
		return err
	}
	defer lock.Release()
	c, err := db.Control()
	if err != nil {
		return err
	}
	all, err := o.identify(c, db.Root, db.AreaPath)
	if err != nil {
		return err
	}
	files := slices.DeleteFunc(slices.Clone(all), func(f *file) bool { return f.match == nil || o.isCurrent(f) })
	if err := refuseUnmatched(all); err != nil && (len(files) == 0 || len(o.Areas) > 0) {
		return err
	}
	for _, f := range all {
		if f.match == nil {
			o.Say.Warn("%s matches no logged state, so it is left as it is", f.area.Name)
		}
	}
	if len(files) == 0 {
		return nil
	}
	var names []string
	for _, f := range files {
		names = append(names, f.area.Name)
	}
	return writer.With(db, func(s *writer.Session) error {
		if err := s.Pause(names...); err != nil { // a follower lets go of the files
			return err
		}
		if err := checkUnused(files); err != nil {
			return err
		}
		if err := s.SetStatus(control.Recovering, nil, names...); err != nil {
			return err
		}
		if err := o.record(db.Root, c, files); err != nil {
			return err
		}
		o.Say.Info("recovering, and not captured, until you run auditcat | applylog, or accept it as it is with ctlfile up AREA")
		return s.LogEvent("adopt", say.Some(names))
	})
}

// isCurrent reports, and says, that a live area is as the trail's head has it, so that there is nothing to roll forward.
func (o Options) isCurrent(f *file) bool {
	switch {
	case f.area.Status == control.Recovering || f.logged() != f.area.State:
		return false
	case f.match.Before != nil:
		o.Say.Warn("%s is up to date, but only because serial %d took it back to the bytes that it had at serial %d\n"+
			"if that was an old copy put in its place, run: auditcat | auditfilter --serial %[2]d | applylog --undo", f.area.Name, f.match.Serial, f.match.Before.Serial)
	default:
		o.Say.Info("%s is up to date", f.area.Name)
	}
	return true
}

// identify reads the areas' files that are in dir, and looks for each in the trail.
func (o Options) identify(c *control.Control, dir string, pathOf func(name string) (string, error)) ([]*file, error) {
	names, err := o.names(dir, c)
	if err != nil {
		return nil, err
	}
	var files []*file
	for _, name := range names {
		f := &file{area: *c.Area(name)}
		if f.path, err = pathOf(name); err != nil {
			return nil, err
		}
		if f.info, err = os.Stat(f.path); errors.Is(err, fs.ErrNotExist) && len(o.Areas) == 0 {
			continue
		} else if err != nil {
			return nil, err
		}
		if f.state, err = match.StateOf(f.path, f.area.Kind); err != nil {
			return nil, err
		}
		files = append(files, f)
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("%s holds no area; put each file there under its area's name: %s", dir, say.Some(names))
	}
	return files, o.find(c, files)
}

func (o Options) names(dir string, c *control.Control) (names []string, err error) {
	if len(o.Areas) == 0 {
		return c.AreaNames(), nil
	}
	root := ""
	if db, local := o.From.(*store.DB); local {
		root = db.Root
	}
	for _, typed := range o.Areas {
		name, err := store.PickArea(o.Say, root, typed, c.AreaNames())
		if err != nil && root != dir { // it may be the path of the backup's own file
			name, err = store.PickArea(o.Say, dir, typed, c.AreaNames())
		}
		if err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// find gives each file its match, if it has one.
func (o Options) find(c *control.Control, files []*file) error {
	until := uint64(match.Head)
	if o.Until != "" {
		p, err := point.Parse(o.Until, point.Until, time.Now())
		if err != nil {
			return err
		}
		at, err := p.In(o.Say, o.From)
		if err != nil {
			return err
		}
		until = at.Serial
	}
	t, err := o.From.Trail()
	if err != nil {
		return err
	}
	if t.Database != c.Database {
		return fault.Damagedf("that trail is of database %s, not %s; name the right one with --from", t.Database, c.Database)
	}
	unmatched, err := matchAll(t, c, files, until)
	var backups []*file
	for _, f := range unmatched {
		shadow := ""
		if db, local := o.From.(*store.DB); local {
			shadow = db.ShadowPath(f.area.Name)
		}
		var failed error
		if f.original, failed = match.FindOriginal(t, &f.area, shadow, f.path, f.state, until); failed != nil {
			return failed
		} else if f.original != nil {
			backups = append(backups, f)
		}
	}
	if len(backups) > 0 {
		_, err = matchAll(t, c, backups, until)
	}
	if err != nil && len(backups) == len(unmatched) {
		o.Say.Warn("%v\nthe trail could be searched only up to there", err)
		return nil
	}
	return err
}

func matchAll(t *trail.Trail, c *control.Control, files []*file, until uint64) (unmatched []*file, err error) {
	states := map[string]record.State{}
	for _, f := range files {
		states[f.area.Name] = f.logged()
	}
	found, err := match.Find(t, c, states, until)
	for _, f := range files {
		if m, ok := found[f.area.Name]; ok {
			f.match = &m
		} else {
			unmatched = append(unmatched, f)
		}
	}
	return unmatched, err
}

// refuseUnmatched gives, for each file that matches nothing, the likeliest cause.
func refuseUnmatched(files []*file) error {
	var causes []error
	for _, f := range files {
		cause := "it was copied while it was being written, or has been written to since, or is older than the trail"
		switch {
		case f.match != nil:
			continue
		case f.area.Kind != record.SQLite:
		case conn.HasJournal(f.path):
			cause = "it has the journal of an unfinished transaction; read it once with sqlite3, which rolls that back, and try again"
		case exists(f.path + "-wal"):
			cause += "; if its -wal file is not from the same backup, move that away and try again"
		default:
			cause += ", or was made by VACUUM INTO, which changes its pages"
		}
		causes = append(causes, fmt.Errorf("%s matches no logged state by size and checksum: %s", f.path, cause))
	}
	if len(causes) == 0 {
		return nil
	}
	return fault.Conflictf("%w\nnothing changed; try another backup, an archive that goes back further with --from, or the files that match with --area", errors.Join(causes...))
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func checkUnused(files []*file) error {
	var paths []string
	for _, f := range files {
		paths = append(paths, f.path)
	}
	if i, user := inuse.First(paths); i >= 0 {
		return fault.Busyf("%s is in use by %s; stop that, and try again", paths[i], user)
	}
	return nil
}

// record writes the files' places in history to the position file.
func (o Options) record(dir string, c *control.Control, files []*file) error {
	positions, err := position.Load(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, record.ErrDamaged) {
		return err
	} else if err != nil || positions.Database != c.Database {
		positions = &position.File{Database: c.Database, Partial: len(o.Areas) > 0}
	}
	for _, f := range files {
		if err := f.foldWAL(); err != nil {
			return err
		}
		if err := f.restoreHeader(); err != nil {
			return err
		}
		positions.Put(position.Area{Spec: f.area.Spec, Access: disk.AccessOf(f.info), State: f.logged(), Serial: f.match.Serial})
	}
	if err := positions.Save(dir); err != nil {
		return err
	}
	for _, f := range files {
		o.Say.Info("adopted %s at serial %d", f.area.Name, f.match.Serial)
	}
	return nil
}

// foldWAL leaves a database's contents in its own file, where a replay by pages needs them. It does
// without SQLite, which cannot open every database. If it is interrupted, the WAL only repeats what the file holds.
func (f *file) foldWAL() error {
	if f.area.Kind != record.SQLite || !exists(f.path+"-wal") {
		return nil
	}
	alone, err := match.StateOf(f.path, record.File)
	if err == nil && alone != f.state {
		err = f.rewrite()
	}
	if err != nil {
		return err
	}
	return errors.Join(disk.Remove(f.path+"-wal"), disk.Remove(f.path+"-shm"), disk.SyncDir(filepath.Dir(f.path)))
}

// restoreHeader takes back what .backup wrote. With any mix of the two headers, the file is sound and can be adopted again.
func (f *file) restoreHeader() error {
	if f.original == nil {
		return nil
	}
	out, err := disk.Open(f.path)
	if err != nil {
		return err
	}
	_, err = out.WriteAt(f.original.Start, 0)
	return errors.Join(err, out.Sync(), out.Close())
}

func (f *file) rewrite() error {
	staged, err := disk.Stage(f.path)
	if err != nil {
		return err
	}
	defer staged.Discard()
	err = match.Read(f.path, record.SQLite, func(r io.Reader) error {
		state, err := record.StateOf(io.TeeReader(r, staged))
		if err == nil && state != f.state {
			return fault.Busyf("%s was written to meanwhile; try again when it is at rest", f.path)
		}
		return err
	})
	if err == nil {
		err = disk.SetAccess(staged.OS(), disk.AccessOf(f.info))
	}
	if err != nil {
		return err
	}
	return staged.Commit()
}
