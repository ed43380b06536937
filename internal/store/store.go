// Package store finds a database's control directory and reads what is in it.
// Only package writer writes the control file and the trail.
package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/say"
)

// Source is a history to read: a database's own store, or an archive. Each call takes a fresh look.
type Source interface {
	// Control returns the control file as of the source's head.
	Control() (*control.Control, error)
	// Trail returns the trail, with its Head set.
	Trail() (*trail.Trail, error)
	// Dumps lists the finished dumps, in order of name.
	Dumps() ([]File, error)
}

// File is a stored dump.
type File struct {
	Name string // its base name, the same in the store and in every archive
	Path string // for messages
	Size int64
	Open func() (io.ReadCloser, error)
}

// DumpSuffix ends the name of every dump in a store.
const DumpSuffix = ".dump"

// DB is a database: a root with a control directory.
type DB struct {
	Root  string // absolute, with symbolic links resolved
	Store string // the directory that holds trail/ and dumps/
	// Say takes the words of all that works on this database.
	Say *say.Reporter
	// ShipLater leaves shipping to a follower, so that work on this database never waits for an archive.
	ShipLater bool

	links links
}

// Offline returns the same database for steps that must not wait for an archive. A follower ships what they log.
func (db *DB) Offline() *DB {
	return &DB{Root: db.Root, Store: db.Store, Say: db.Say, ShipLater: true, links: links{pending: db.AcceptedLinks()}}
}

// ErrNoDatabase is matched when there is no control directory to be found.
var ErrNoDatabase = errors.New("no database")

// Open opens the database at root, or, if root is empty, the nearest one upward from the working directory.
func Open(report *say.Reporter, root string) (*DB, error) {
	start, err := Resolve(root)
	if err != nil {
		return nil, fmt.Errorf("%w at %s: %w", ErrNoDatabase, root, err)
	}
	dir := Above(start)
	if typed, err := os.Getwd(); dir == "" && root == "" && err == nil && Above(typed) != "" { // the shell came here through a link
		dir, _ = Resolve(Above(typed))
	}
	if dir == "" {
		return nil, fmt.Errorf("%w at %s; name its root with -C ROOT, make one with ctlfile init FILE, or bring a lost one back with ctlfile recover", ErrNoDatabase, start)
	} else if root != "" && dir != start {
		return nil, fmt.Errorf("%w at %s; the root above it is %s", ErrNoDatabase, start, dir)
	}
	return open(report, dir)
}

// Above returns the nearest root at or above a resolved path, or "".
func Above(dir string) string {
	for ; ; dir = filepath.Dir(dir) {
		if info, err := os.Stat(filepath.Join(dir, control.Dir)); err == nil && info.IsDir() {
			return dir
		}
		if dir == filepath.Dir(dir) {
			return ""
		}
	}
}

// Resolve returns an existing path as an absolute one without symbolic links.
func Resolve(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

func open(report *say.Reporter, root string) (*DB, error) {
	db := &DB{Root: root, Say: report}
	db.Store = db.Path()
	if info, err := os.Stat(db.Path()); err == nil {
		disk.WorkFor(info)
	}
	if c, err := db.ReadControl(); err == nil && c.Store != "" {
		db.Store = c.Store
	} else if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w; run this as the user who owns %s", err, db.Path())
	} else if elsewhere, readErr := os.ReadFile(db.StoreLink()); err != nil && readErr == nil {
		db.Store = string(elsewhere)
	}
	return db, nil
}

// Path returns a path inside the control directory.
func (db *DB) Path(parts ...string) string {
	return filepath.Join(append([]string{db.Root, control.Dir}, parts...)...)
}

// StoreLink is the file that says where a store on another disk is, should the control file be lost.
func (db *DB) StoreLink() string { return db.Path("store") }

// TrailDir is the directory of segments.
func (db *DB) TrailDir() string { return filepath.Join(db.Store, "trail") }

// DumpDir is the directory of dumps.
func (db *DB) DumpDir() string { return filepath.Join(db.Store, "dumps") }

// ReadControl reads the control file, and reports it if it is damaged or missing.
func (db *DB) ReadControl() (*control.Control, error) {
	f, err := os.Open(db.Path("control"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Damagedf("%s is missing", db.Path("control"))
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	c, err := control.Decode(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.Name(), err)
	}
	return c, nil
}

// Control reads the control file, or works it out from the trail if it is damaged or missing.
func (db *DB) Control() (*control.Control, error) {
	c, cause := db.ReadControl()
	if !errors.Is(cause, record.ErrDamaged) {
		return c, cause
	}
	segments, err := trail.ListDir(db.TrailDir())
	if err == nil {
		c, err = control.Rebuild(&trail.Trail{Segments: segments})
	}
	if damage, ok := errors.AsType[*trail.Damage](err); c == nil || err != nil && (!ok || !damage.Torn) {
		return nil, fault.Damagedf("%w, and the trail cannot rebuild it: %w\nmove %s away, then run ctlfile recover --from ARCHIVE, or start anew with ctlfile init",
			cause, err, db.Path())
	}
	db.Say.WarnOnce("%v; using the copy in the trail, which the next auditw writes back", cause)
	return c, nil
}

// Trail returns the trail up to its durable head.
func (db *DB) Trail() (*trail.Trail, error) {
	c, err := db.Control()
	if err != nil {
		return nil, err
	}
	return db.TrailAt(c)
}

// TrailAt returns the trail up to the head of a control file that was read earlier.
func (db *DB) TrailAt(c *control.Control) (*trail.Trail, error) {
	segments, err := trail.ListDir(db.TrailDir())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Damagedf("the trail is missing: %w; mount the store, or move %s away and run ctlfile recover --from ARCHIVE", err, db.Path())
	}
	for len(segments) > 1 && segments[1].First <= c.FirstBlock { // left by an interrupted prune
		segments = segments[1:]
	}
	head := c.Head
	return &trail.Trail{Segments: segments, Database: c.Database, First: c.FirstBlock, Head: &head}, err
}

// Dumps lists the catalogue.
func (db *DB) Dumps() ([]File, error) { return DumpsIn(db.DumpDir()) }

// DumpsIn lists the finished dumps in a directory.
func DumpsIn(dir string) ([]File, error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var files []File
	for _, entry := range entries {
		info, err := entry.Info()
		if err != nil || filepath.Ext(entry.Name()) != DumpSuffix || disk.IsStaged(entry.Name()) {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		files = append(files, File{Name: entry.Name(), Path: path, Size: info.Size(),
			Open: func() (io.ReadCloser, error) { return os.Open(path) }})
	}
	return files, nil
}

// Following reports whether commits are being captured now.
func (db *DB) Following() bool { return disk.Held(db.Path(FollowingLock)) }

// IsWriter reports whether a process is the one that writes the trail, whatever it is called.
// It lets go of an area when asked to, so it need not be stopped for a restore.
func (db *DB) IsWriter(pid int) bool {
	return slices.ContainsFunc(inuse.By(db.Path(WriterLock)), func(p inuse.Process) bool { return p.PID == pid })
}

// IntentFile is there from just before an apply by rows changes its first area until all of it is logged.
func (db *DB) IntentFile() string { return db.Path("intent") }

// CheckApplied fails if an apply by rows was interrupted, and has not been completed since.
func (db *DB) CheckApplied() error {
	pending := func() bool { _, err := os.Stat(db.IntentFile()); return err == nil }
	if pending() && !disk.Held(db.Path(ApplyLock)) && pending() { // it may have ended between the looks
		return errors.New("an applylog was interrupted, and may have changed some areas and not others; complete it with: applylog --resume")
	}
	return nil
}

// RunAlive reports whether the auditw that started a run is still there.
func (db *DB) RunAlive(run control.Run) bool { return disk.Held(db.ClientLock(run.Client)) }

// ClientLock is the lock that a process holds while it has business with the trail's writer.
func (db *DB) ClientLock(client string) string { return db.Path("requests", client+".lock") }

// Lock files in the control directory.
const (
	WriterLock    = "writer.lock"    // held by the one process that writes the trail
	FollowingLock = "following.lock" // held by it once it is capturing each commit
	FollowerLock  = "follower.lock"  // held by auditw --follow for its whole life
	QuiesceLock   = "quiesce.lock"   // held by ctlfile quiesce, to keep runs from starting
	ShadowLock    = "shadow.lock"    // held by a reader of the shadows, to keep them still
	ApplyLock     = "apply.lock"     // held by the one applylog that is changing areas by rows
	ArchivesLock  = "archives.lock"  // held by ctlfile archive while it changes the list of archives
	HistoryLock   = "history.lock"   // shared by readers of dumps and segments; prune takes it exclusively
)
