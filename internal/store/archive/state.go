package archive

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
)

// lane is one kind of shipping to one archive, with a lock and a state file of its own.
// The trail, the dumps and merging go apart, so that a long upload holds up no commit.
type lane struct {
	path string
	wait time.Duration // for another process's turn to end
}

const stateDir = "archives"

func trailLane(db *store.DB, conf control.Archive) lane {
	return lane{db.Path(stateDir, key(conf)+"-trail"), 2 * time.Minute}
}

func dumpLane(db *store.DB, conf control.Archive) lane {
	return lane{db.Path(stateDir, key(conf)+"-dumps"), time.Hour}
}

// mergeLane has only a lock: an archive is up to date whether or not it is merged.
func mergeLane(db *store.DB, conf control.Archive) lane {
	return lane{db.Path(stateDir, key(conf)+"-merge"), time.Hour}
}

// state is what the last turn in a lane saw.
type state struct {
	End       trail.Position `json:"end,omitzero"`    // the archive has the trail up to here
	Dumps     []string       `json:"dumps,omitempty"` // the local dumps that it has, or was pruned of
	Error     string         `json:"error,omitempty"`
	Failing   time.Time      `json:"failing,omitzero"` // since when
	TakenOver bool           `json:"taken_over,omitempty"`
}

const (
	stateFormat  = "afterlook-shipped"
	stateVersion = 1
)

// load returns the lane's state. One that is missing or damaged says that nothing is known to be shipped.
func (l lane) load() (s state) {
	f, err := os.Open(l.path)
	if err != nil {
		return state{}
	}
	defer f.Close()
	if body, err := control.Unseal(f, stateFormat, stateVersion); err != nil || json.Unmarshal(body, &s) != nil {
		return state{}
	}
	return s
}

func (l lane) lock(ctx context.Context) (*disk.Lock, error) {
	for deadline := time.Now().Add(l.wait); ctx.Err() == nil; {
		lock, err := disk.TakeLock(l.path+".lock", disk.Exclusive, min(l.wait, 100*time.Millisecond))
		if !errors.Is(err, disk.ErrLocked) {
			return lock, err
		} else if time.Now().After(deadline) {
			return nil, fault.Busyf("another process has been shipping to it for over %v; see ctlfile archive list", l.wait)
		}
	}
	return nil, ctx.Err()
}

// turn runs work alone in the lane, and records how it went. It writes nothing if nothing changed.
func (l lane) turn(ctx context.Context, work func(*state) error) error {
	lock, err := l.lock(ctx)
	if err != nil {
		return err
	}
	defer lock.Release()
	before := l.load()
	after := before
	switch err = work(&after); {
	case err == nil:
		after.Error, after.Failing, after.TakenOver = "", time.Time{}, false
	case ctx.Err() == nil:
		after.Error, after.TakenOver = err.Error(), before.TakenOver || isLost(err)
		if before.Error == "" {
			after.Failing = time.Now().UTC()
		}
	}
	if reflect.DeepEqual(before, after) {
		return err
	}
	body, failed := json.Marshal(after)
	if failed == nil {
		failed = disk.WriteFile(l.path, control.Seal(stateFormat, stateVersion, body))
	}
	return errors.Join(err, failed)
}

// Forget drops what is known about an archive that the database no longer has.
func Forget(db *store.DB, conf control.Archive) error {
	return errors.Join(disk.Remove(trailLane(db, conf).path), disk.Remove(dumpLane(db, conf).path))
}

// Lag is how far an archive was behind when it was last looked at.
type Lag struct {
	Location string    `json:"location"`
	Block    uint64    `json:"block"`         // it has the trail up to this block,
	Serial   uint64    `json:"serial"`        // which ends at this serial
	Time     time.Time `json:"time,omitzero"` // and time
	Blocks   uint64    `json:"blocks_behind"`
	Serials  uint64    `json:"serials_behind"`
	Dumps    []string  `json:"dumps_behind"`           // the local dumps that it lacks
	Error    string    `json:"error,omitempty"`        // why the last try failed, if it did
	Failing  time.Time `json:"failing_since,omitzero"` // when tries began to fail
	// TakenOver is set once another machine has been seen to own the archive, or to have written to it.
	TakenOver bool `json:"taken_over,omitempty"`
}

// Behind reports whether anything is still to be shipped.
func (l Lag) Behind() bool { return l.Blocks > 0 || len(l.Dumps) > 0 }

// Lags returns the lag of each archive, from local state alone.
func Lags(db *store.DB, c *control.Control) []Lag {
	dumps, err := db.Dumps()
	lags := make([]Lag, len(c.Archives))
	for i, conf := range c.Archives {
		if lags[i] = lagOf(db, c, conf, dumps); err != nil && lags[i].Error == "" {
			lags[i].Error = err.Error()
		}
	}
	return lags
}

func lagOf(db *store.DB, c *control.Control, conf control.Archive, dumps []store.File) Lag {
	t, d := trailLane(db, conf).load(), dumpLane(db, conf).load()
	lag := Lag{
		Location: conf.Location, Block: t.End.Block, Serial: t.End.Serial, Time: t.End.Time,
		Blocks: c.Head.Block - min(t.End.Block, c.Head.Block), Serials: c.Head.Serial - min(t.End.Serial, c.Head.Serial),
		Dumps: []string{}, Error: t.Error, Failing: t.Failing, TakenOver: t.TakenOver || d.TakenOver,
	}
	if t.Error == "" {
		lag.Error, lag.Failing = d.Error, d.Failing
	}
	for _, f := range dumps {
		// With no trail known to be there, the archive may have been emptied of dumps too.
		if t.End.Block == 0 || !slices.Contains(d.Dumps, f.Name) {
			lag.Dumps = append(lag.Dumps, f.Name)
		}
	}
	return lag
}
