package restore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

// site is a directory that areas are restored into. Nothing in it changes until every one of them is whole, proved and on the disk.
type site struct {
	dir     string
	force   bool
	lock    *disk.Lock
	places  []*place
	created []string                    // directories, to be removed again if they stay empty
	roots   map[string]*control.Control // of the directories above the places
	say     *say.Reporter
}

// place is where one area goes.
type place struct {
	*part
	path   string
	staged *disk.Staged
}

// plan finds each part's place, and refuses what is in the way.
func (t *site) plan(parts []*part, pathOf func(name string) (string, error)) error {
	for _, p := range parts {
		path, err := pathOf(p.Name)
		if err != nil {
			return err
		}
		t.places = append(t.places, &place{part: p, path: path})
	}
	return t.checkFree()
}

// files lists the area's file and the sidecars that it may have, the file first.
func (p *place) files() []string {
	files := []string{p.path}
	if HasSidecars(p.entry.Kind, p.path) {
		for _, suffix := range store.Sidecars {
			files = append(files, p.path+suffix)
		}
	}
	return files
}

// HasSidecars reports whether the -wal, -shm and -journal beside an area's file are SQLite's. An encrypted
// database is a plain file to us, but SQLite would lay its old WAL or journal over a new file all the same.
func HasSidecars(kind record.Kind, path string) bool {
	if kind != record.File {
		return kind == record.SQLite
	}
	const journalMagic = "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"
	var start [len(journalMagic)]byte
	if journal, err := os.OpenFile(path+"-journal", os.O_RDONLY|syscall.O_NONBLOCK, 0); err == nil {
		defer journal.Close()
		_, _ = journal.Read(start[:]) // a file that is too short is not one
	}
	return string(start[:]) == journalMagic || conn.HasWAL(path)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func (t *site) checkFree() error {
	for _, p := range t.places {
		for _, file := range p.files() {
			switch info, err := os.Lstat(file); {
			case err != nil:
			case info.IsDir():
				return fault.Conflictf("%s is a directory; move it away, or restore elsewhere", file)
			case t.force || file == p.path+"-shm": // it holds nothing that SQLite cannot make again
			case file == p.path:
				return fault.Conflictf("%s exists; use --force to move it aside, or restore elsewhere with --to DIR", file)
			default:
				return fault.Conflictf("%s is left over, and may hold commits; use --force to move it aside, or restore elsewhere with --to DIR", file)
			}
		}
	}
	return nil
}

// checkUnused refuses files that another process has open, unless it is the writer of a database, which will be told to let go.
func (t *site) checkUnused(but *store.DB) error {
	var files []string
	for _, p := range t.places {
		files = append(files, slices.DeleteFunc(p.files(), func(file string) bool { return !exists(file) })...)
	}
	if len(files) == 0 {
		return nil
	}
	users := inuse.Scan(files...)
	for _, file := range files {
		for _, user := range users[file] {
			if but == nil || !but.IsWriter(user.PID) {
				return fault.Busyf("%s is in use by %s; stop that, and try again", file, user)
			}
		}
		if but == nil && locked(file) {
			return fault.Busyf("%s is in use: another process has a lock on it; stop that, and try again", file)
		}
	}
	return nil
}

// locked finds the SQLite connections of other users, whose processes we cannot look into.
func locked(path string) bool {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer f.Close()
	return inuse.LockHeld(f, inuse.All) != inuse.Unlocked
}

// stage writes each area beside its place.
func (t *site) stage(s *Selection) error {
	parts, swept := make([]*part, len(t.places)), map[string]bool{}
	for i, p := range t.places {
		dir := filepath.Dir(p.path)
		err := t.mkdir(dir)
		if !swept[dir] {
			disk.Sweep(dir)
			swept[dir] = true
		}
		if err == nil {
			p.staged, err = disk.Stage(p.path)
		}
		if err != nil {
			return err
		}
		parts[i], p.File = p.part, &disk.Eager{File: p.staged.File}
	}
	if _, err := s.fill(parts, "restoring"); err != nil {
		return err
	}
	t.places = slices.DeleteFunc(t.places, func(p *place) bool {
		if !p.Made {
			p.staged.Discard()
		}
		return !p.Made
	})
	return nil
}

func (t *site) mkdir(dir string) error {
	var missing []string
	for d := dir; !exists(d) && d != filepath.Dir(d); d = filepath.Dir(d) {
		missing = append(missing, d)
	}
	t.created = append(missing, t.created...)
	return disk.MkdirAll(dir)
}

// seal gives the staged files their owners and modes, and makes them durable.
func (t *site) seal() error {
	for _, p := range t.places {
		if err := disk.SetAccess(p.staged.OS(), p.entry.Access); err != nil {
			t.say.Warn("%s could not be given its owner %d:%d and mode %04o: %v", p.path, p.entry.UID, p.entry.GID, p.entry.Mode, errors.Unwrap(err))
		}
		if err := p.staged.Sync(); err != nil {
			return err
		}
	}
	return nil
}

// openUp lets whoever may use an area reach it through the directories that were made for it below the site's own.
func (t *site) openUp(p *place) {
	for dir := filepath.Dir(p.path); slices.Contains(t.created, dir) && dir != t.dir; dir = filepath.Dir(dir) {
		f, err := os.Open(dir)
		if err != nil {
			return
		}
		if info, err := f.Stat(); err == nil {
			mode := info.Mode().Perm() | p.entry.Mode | p.entry.Mode&0o044>>2
			_ = disk.SetAccess(f, control.Access{Mode: mode, UID: p.entry.UID, GID: p.entry.GID}) // seal has said the same of the file
		}
		_ = f.Close()
	}
}

// loadPosition returns the site's position file, or a new one if it has none that is of use.
func (t *site) loadPosition(s *Selection) (*position.File, error) {
	f, err := position.Load(t.dir)
	switch {
	case err == nil && f.Database == s.database:
		f.Partial = f.Partial && len(s.request.Areas) > 0
		return f, nil
	case err == nil && !t.force:
		return nil, fault.Conflictf("%s holds a copy of another database; restore elsewhere, or use --force", t.dir)
	case err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, record.ErrDamaged):
		return nil, err
	}
	return &position.File{Database: s.database, Partial: len(s.request.Areas) > 0}, nil
}

// install puts the staged files in their places. The position file goes first:
// applylog refuses a file that does not match it, but would not know of one that it lacks.
func (t *site) install(f *position.File) error {
	for _, p := range t.places {
		f.Put(p.entry)
	}
	if err := f.Save(t.dir); err != nil {
		return err
	}
	stamped := false
	for _, p := range t.places {
		if err := p.moveAside(t.say, t.force); err != nil {
			return err
		}
		t.openUp(p)
		if err := p.staged.CommitNew(); err != nil {
			return fmt.Errorf("%w; run the same command again, with --force", err)
		}
		t.say.Info("restored %s at %s", p.Name, p.origin())
		const slowToRead = 8 << 20 // a stamp saves applylog from proving the file again
		if info, err := os.Stat(p.path); err == nil && info.Size() > slowToRead {
			f.Area(p.Name).Stamp, stamped = disk.SettledStamp(info), true
		}
	}
	t.created = nil
	if stamped {
		return f.Save(t.dir)
	}
	return nil
}

// moveAside renames the old file and its sidecars alike, so that SQLite can still open
// them. The file goes first: without its WAL it would pass for whole, and lack commits.
func (p *place) moveAside(report *say.Reporter, force bool) error {
	files := slices.DeleteFunc(p.files(), func(file string) bool { return !exists(file) })
	if len(files) == 1 && files[0] == p.path+"-shm" {
		return disk.Remove(files[0])
	} else if len(files) == 0 {
		return nil
	} else if !force {
		return fault.Conflictf("%s appeared during the restore; use --force to move it aside", files[0])
	}
	aside := AsideName(p.path, "replaced")
	for _, file := range files {
		if err := disk.Rename(file, aside+file[len(p.path):]); err != nil {
			return err
		}
	}
	report.Info("moved %s aside, to %s", files[0], filepath.Base(aside+files[0][len(p.path):]))
	// Or a power cut could leave the old WAL beside the new file.
	return disk.SyncDir(filepath.Dir(p.path))
}

// AsideName returns a free name beside path, with a word and the time in it.
func AsideName(path, word string) string {
	const longest = 200 // leaves room for the suffixes in a name of 255 bytes
	dir, name := filepath.Split(path)
	first := dir + name[:min(len(name), longest)] + "." + word + "-" + time.Now().UTC().Format("20060102T150405Z")
	for aside, n := first, 2; ; aside, n = fmt.Sprintf("%s-%d", first, n), n+1 {
		if !exists(aside) && !slices.ContainsFunc(store.Sidecars, func(suffix string) bool { return exists(aside + suffix) }) {
			return aside
		}
	}
}

// close removes whatever was not installed.
func (t *site) close() {
	for _, p := range t.places {
		if p.staged != nil {
			p.staged.Discard()
		}
	}
	t.lock.Release()
	for _, dir := range t.created {
		_ = disk.Remove(dir) // it fails, as it should, unless the directory is empty
	}
}
