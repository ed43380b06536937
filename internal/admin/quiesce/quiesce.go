// Package quiesce holds every area still while a snapshot is taken.
package quiesce

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/child"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/capture/writer"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/store"
	"afterlook/internal/store/point"
)

const (
	pause = 10 * time.Millisecond
	// freeWait is how long the first area is waited for, with no other held.
	freeWait = 250 * time.Millisecond
	// heldWait is how long all the others together are waited for, since that holds the writers of the first ones off.
	heldWait = 50 * time.Millisecond
)

// hold is the locks on every area that is up.
type hold struct {
	conns  map[string]*sqlite3.Conn
	files  []*disk.Lock
	stamps map[string]string // by path, of files that have no lock which every writer obeys
	busy   string            // the area that could not be had
}

// Run waits for writers, holds them off, logs a mark, runs a command, and returns its status.
func Run(db *store.DB, command []string, mark string, timeout time.Duration) (status int, err error) {
	if err := point.CheckMark(mark); err != nil {
		return 0, err
	}
	cmd, status := child.Find(db.Say, command)
	if cmd == nil {
		return status, nil
	}
	defer cmd.Close()
	deadline := time.Now().Add(timeout)
	runs, err := disk.TakeLock(db.Path(store.QuiesceLock), disk.Exclusive, timeout)
	if err != nil {
		return 0, fault.IfLocked(err, "another ctlfile quiesce is at work; try again when it has finished")
	}
	defer runs.Release()
	err = writer.With(db, func(s *writer.Session) error {
		// The slow part of capture comes before anyone is held up.
		if _, err := s.Sync(); err != nil {
			return err
		}
		h, err := await(db, deadline)
		if err != nil {
			return err
		}
		defer runs.Release()
		defer h.release()
		c, err := s.Mark(mark, record.Label{Program: "ctlfile"})
		if err != nil {
			return err
		}
		h.checkpoint(db)
		db.Say.Info("writers are held off at serial %d, marked %s", c.Head.Serial, mark)
		status = cmd.Run(db.Say, "AFTERLOOK_SERIAL="+strconv.FormatUint(c.Head.Serial, 10), "AFTERLOOK_MARK="+mark)
		err = h.check()
		h.release()
		return errors.Join(err, s.LogEvent("quiesce", fmt.Sprintf("marked %s at serial %d", mark, c.Head.Serial)))
	})
	return status, err
}

// await takes every lock or none, so that a writer who needs two areas can finish.
func await(db *store.DB, deadline time.Time) (*hold, error) {
	for busy := ""; ; {
		h := &hold{conns: map[string]*sqlite3.Conn{}, stamps: map[string]string{}}
		err := h.take(db, busy)
		if err == nil {
			return h, nil
		}
		h.release()
		if fault.StatusOf(err) != fault.Busy {
			return nil, err
		}
		busy = h.busy
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("%w%s\nthe command was not run; try again, or raise --timeout", err, blame(db, busy))
		}
		time.Sleep(10 * pause)
	}
}

// blame names the process that keeps an area busy, if there is one.
func blame(db *store.DB, area string) string {
	path, err := db.AreaPath(area)
	if err != nil {
		return ""
	}
	if who := inuse.Blocker(path); who != "" {
		return "; it is held by " + who
	} else if users := inuse.By(path); len(users) > 0 {
		return "; it is open in " + inuse.OneOf(users)
	}
	return ""
}

// take locks every area, starting with the one that was busy the last time.
func (h *hold) take(db *store.DB, first string) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	for _, run := range c.OpenRuns {
		if db.RunAlive(run) && !(inuse.Process{PID: os.Getpid()}).Under(run.PID) {
			return fault.Busyf("run %d (%s, process %d) has not finished", run.ID, run.User, run.PID)
		}
	}
	applies, err := disk.TakeLock(db.Path(store.ApplyLock), disk.Shared, 0)
	if err != nil {
		return fault.IfLocked(err, "%s has not finished applying", inuse.OneOf(inuse.By(db.Path(store.ApplyLock))))
	}
	h.files = append(h.files, applies)
	if err := db.CheckApplied(); err != nil {
		return err
	}
	if at := slices.IndexFunc(c.Areas, func(a control.Area) bool { return a.Name == first }); at > 0 {
		c.Areas[0], c.Areas[at] = c.Areas[at], c.Areas[0]
	}
	wait := freeWait
	for _, a := range c.Areas {
		path, err := db.AreaPath(a.Name)
		if err == nil && a.Status != control.Up {
			continue
		}
		began := time.Now()
		if err == nil && a.Kind == record.SQLite {
			err = h.lockDatabase(a.Name, path, wait)
		} else if err == nil {
			err = h.lockFile(path, wait)
		}
		if err != nil {
			h.busy = a.Name
			return fmt.Errorf("%s: %w", a.Name, err)
		}
		if wait == freeWait {
			wait = heldWait
		} else {
			wait = max(wait-time.Since(began), time.Millisecond)
		}
	}
	return nil
}

func (h *hold) lockDatabase(name, path string, wait time.Duration) error {
	db, err := conn.OpenBare(path)
	if err != nil {
		return err
	}
	h.conns[name] = db
	if err = db.BusyTimeout(wait); err == nil {
		err = db.Exec("BEGIN IMMEDIATE")
	}
	if errors.Is(err, sqlite3.BUSY) {
		return fault.Busyf("a write transaction is still open")
	} else if err != nil || conn.Mode(path) == conn.WAL {
		return conn.Classify(err)
	}
	return h.watch(path) // a writer with other locks than SQLite's usual ones is not held off
}

// lockFile holds off the scripts that use flock(1). Others can only be caught afterwards.
func (h *hold) lockFile(path string, wait time.Duration) error {
	if _, err := os.Stat(path); err != nil {
		return err
	}
	lock, err := disk.TakeLock(path, disk.Exclusive, wait)
	if err != nil {
		return fault.IfLocked(err, "another process has locked it")
	}
	h.files = append(h.files, lock)
	if conn.HasWAL(path) { // an encrypted database
		err = h.watch(path + "-wal")
	}
	return errors.Join(err, h.watch(path))
}

// watch notes a file's stamp, for check.
func (h *hold) watch(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	h.stamps[path] = disk.SettledStamp(info)
	if disk.StampAt(path) != h.stamps[path] {
		return fault.Busyf("it keeps changing")
	}
	return nil
}

// checkpoint makes each database file whole without its WAL, since a snapshot may copy the file alone.
func (h *hold) checkpoint(db *store.DB) {
	for path := range h.stamps {
		if conn.HasWAL(path) {
			db.Say.Warn("%s is encrypted, so it cannot be checkpointed; the snapshot must include %[1]s-wal", path)
		}
	}
	for name := range h.conns {
		path, err := db.AreaPath(name)
		if err == nil {
			err = backfill(path)
		}
		if err != nil {
			db.Say.Warn("%s: %v; the snapshot must include %s-wal", name, err, name)
		}
	}
}

func backfill(path string) error {
	conn, err := conn.OpenBare(path)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.Exec("PRAGMA schema_version"); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); time.Sleep(pause) {
		frames, copied, err := conn.WALCheckpoint("main", sqlite3.CHECKPOINT_PASSIVE)
		if err == nil && copied == frames || err != nil && !errors.Is(err, sqlite3.BUSY) {
			return err
		}
	}
	return errors.New("a reader keeps some commits in the WAL")
}

// check reports a file that was written while it should have been still.
func (h *hold) check() error {
	for _, path := range slices.Sorted(maps.Keys(h.stamps)) {
		if disk.StampAt(path) != h.stamps[path] {
			return fault.Busyf("%s was written during the snapshot, so do not trust the snapshot; have its writer use flock(1) or auditw --user, and try again", path)
		}
	}
	return nil
}

func (h *hold) release() {
	for _, conn := range h.conns {
		_ = conn.Close() // which rolls back a transaction that wrote nothing
	}
	for _, lock := range h.files {
		lock.Release()
	}
	h.conns, h.files = nil, nil
}
