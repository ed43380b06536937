// Package health carries a follower's account of each area to other processes,
// in a form that stays true when the follower is stopped or stuck.
//
// The account is a file, rewritten only when it changes. Beside it the follower
// gives a heartbeat: the last time at which it vouched for the account. An area whose
// files no longer match their [Probe] has changed since then, and has waited that long at most.
package health

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"afterlook/internal/base/disk"
	"afterlook/internal/base/inuse"
	"afterlook/internal/store"
)

const (
	reportFile = "health"
	// The heartbeat is a lock on the byte of this file whose offset is the time in milliseconds.
	// An idle follower thus writes nothing, and a dead one leaves no heartbeat.
	heartbeatFile = "heartbeat.lock"
)

// Report is a follower's account of its work.
type Report struct {
	// Evidence names what tells who made each commit, and Improve what would tell more.
	Evidence string `json:"evidence,omitempty"`
	Improve  string `json:"improve,omitempty"`
	// Areas has each area that is up, by name.
	Areas map[string]Area `json:"areas"`
	// Refused says, by name, why a file that matches a watched pattern could not be made an area.
	Refused map[string]string `json:"refused,omitempty"`

	// Heartbeat is zero if no process is capturing now.
	Heartbeat time.Time `json:"-"`
	// Written is when the account last changed.
	Written time.Time `json:"-"`
}

// Area is how one area is being captured.
type Area struct {
	Probe   string    `json:"probe"`             // of the last state that is known to be logged
	Merged  string    `json:"merged,omitempty"`  // why commits are not logged singly
	Advice  string    `json:"advice,omitempty"`  // a cost that is worth knowing
	Failure string    `json:"failure,omitempty"` // why they are not logged at all
	Behind  time.Time `json:"behind,omitzero"`   // since when a change has waited
	Queued  int64     `json:"queued,omitempty"`  // bytes of commits that wait
}

// Probe returns a text that changes whenever a file or its WAL is written. It opens nothing.
func Probe(path string) string {
	probe := disk.StampAt(path)
	if wal, err := os.Stat(path + "-wal"); err == nil && wal.Size() > 0 {
		probe += " " + disk.Stamp(wal)
	}
	return probe
}

// Publisher is the follower's end.
type Publisher struct {
	db        *store.DB
	heartbeat *os.File
	beat      int64
}

// NewPublisher is for the holder of the writer's role alone. Close it before giving that up.
func NewPublisher(db *store.DB) (*Publisher, error) {
	f, err := disk.CreateScratch(db.Path(heartbeatFile))
	if errors.Is(err, fs.ErrExist) {
		f, err = os.Open(db.Path(heartbeatFile))
	}
	if err != nil {
		return nil, err
	}
	return &Publisher{db: db, heartbeat: f}, nil
}

// Write replaces the account. It need not survive a power cut, as the follower does not.
func (p *Publisher) Write(r *Report) error {
	part := p.db.Path(reportFile + ".part")
	_ = os.Remove(part) // left by a failure, or not there
	f, err := disk.CreateScratch(part)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(f).Encode(r), f.Close()); err != nil {
		return err
	}
	return os.Rename(part, p.db.Path(reportFile))
}

// Beat vouches that the account was true at a time.
func (p *Publisher) Beat(at time.Time) {
	if beat := at.UnixMilli(); beat != p.beat && inuse.TryLock(p.heartbeat, inuse.Shared, inuse.Range{Start: beat, Len: 1}) {
		inuse.Unlock(p.heartbeat, inuse.Range{Start: p.beat, Len: 1})
		p.beat = beat
	}
}

// Close ends the heartbeat.
func (p *Publisher) Close() {
	inuse.Unlock(p.heartbeat, inuse.All) // a child between fork and exec shares the descriptor
	_ = p.heartbeat.Close()              // it was never written
}

// EverPublished reports whether any follower has had a heartbeat here. Those of release 0.1.0 have none.
func EverPublished(db *store.DB) bool { return disk.StampAt(db.Path(heartbeatFile)) != "" }

// Read returns the latest account, which is empty if there is none.
func Read(db *store.DB) Report {
	r := Report{Heartbeat: readHeartbeat(db)} // first, so that it vouches for nothing older than it should
	if f, err := os.Open(db.Path(reportFile)); err == nil {
		defer f.Close()
		if info, err := f.Stat(); err == nil && json.NewDecoder(f).Decode(&r) == nil {
			r.Written = info.ModTime()
		}
	}
	return r
}

func readHeartbeat(db *store.DB) time.Time {
	f, err := os.Open(db.Path(heartbeatFile))
	if err != nil {
		return time.Time{}
	}
	defer f.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK {
		return time.Time{}
	}
	return time.UnixMilli(lock.Start)
}
