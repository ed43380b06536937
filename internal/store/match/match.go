// Package match finds where in a trail an area had the size and checksum of a given file.
package match

import (
	"errors"
	"io"
	"math"
	"os"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/formats/wal"
	"afterlook/internal/sqlite/walfile"
)

// Read passes use a file's contents. Those of a database include the commits in its WAL. It takes no lock.
func Read(path string, kind record.Kind, use func(io.Reader) error) error {
	if info, err := os.Stat(path + "-wal"); err == nil && kind == record.SQLite && info.Size() > wal.HeaderSize {
		log, err := walfile.Open(path + "-wal")
		if err != nil {
			return err
		}
		defer log.Close()
		return errors.Join(use(log.Latest()), log.Still())
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return use(f)
}

// StateOf returns the state of a file's contents, as Read has them.
func StateOf(path string, kind record.Kind) (state record.State, err error) {
	err = Read(path, kind, func(r io.Reader) (err error) {
		state, err = record.StateOf(r)
		return err
	})
	return state, err
}

// Match is the last time that an area had a state.
type Match struct {
	// Serial is the transaction that gave it that state, or the start of the trail.
	Serial uint64
	// Before is the time before that, if there was one: the area left the state and then came back to it.
	Before *Match
}

// Head stands for the newest serial, as Find's limit.
const Head = math.MaxUint64

// firstWhole returns the serial after which a trail has every transaction whole.
func firstWhole(t *trail.Trail) (uint64, error) {
	start, err := t.Start()
	if err != nil {
		return 0, err
	}
	if start.Flags&trail.StartsInside != 0 {
		return start.PrevSerial + 1, nil
	}
	return start.PrevSerial, nil
}

// Find looks for each area's state in the trail, up to a serial. Areas that never had it are not in the result.
// If it meets damage, it returns that error with what it found before.
func Find(t *trail.Trail, c *control.Control, wanted map[string]record.State, until uint64) (map[string]Match, error) {
	since, err := firstWhole(t)
	if err != nil {
		return nil, err
	}
	found, seen := map[string]Match{}, map[string]bool{}
	note := func(area string, state *record.State, serial uint64) {
		if want, ok := wanted[area]; ok && state != nil && *state == want && serial <= until {
			m := Match{Serial: serial}
			if before, again := found[area]; again {
				m.Before = &Match{Serial: before.Serial}
			}
			found[area] = m
		}
	}
	var begin, commit record.Record
	err = t.Read(since, t.Head.Serial, func(raw record.Raw) (err error) {
		switch raw.Type() {
		case record.TypeBegin:
			if err = raw.Decode(&begin); err == nil && !seen[begin.Area] && begin.Op != record.Add {
				note(begin.Area, begin.Old, since)
			}
			seen[begin.Area] = true
		case record.TypeCommit:
			if err = raw.Decode(&commit); err == nil {
				note(begin.Area, commit.New, commit.Serial)
			}
		default:
		}
		return err
	})
	for _, a := range c.Areas {
		if !seen[a.Name] && err == nil { // it has not changed in all the trail
			note(a.Name, &a.State, since)
		}
	}
	return found, err
}
