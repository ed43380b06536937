package match

import (
	"errors"
	"io"
	"os"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
)

// SQLite's .backup copies each page as it is, but writes its own change counter, schema cookie and versions in the header.
var stampedBytes = []int64{24, 25, 26, 27, 40, 41, 42, 43, 92, 93, 94, 95, 96, 97, 98, 99}

// Original is a logged state that a copy differs from only in those bytes.
type Original struct {
	record.State
	// Start is the first bytes of the file in that state.
	Start []byte
}

// FindOriginal returns the last state, up to a serial, of which a database may be a .backup, or nil.
// The shadow gives the bytes that the trail never changes. Without it, the result is only less likely to be found.
func FindOriginal(t *trail.Trail, area *control.Area, shadow, path string, state record.State, until uint64) (*Original, error) {
	unit := make([]byte, record.SumUnit)
	if area.Kind != record.SQLite || state.Size < record.SumUnit {
		return nil, nil
	}
	if err := Read(path, area.Kind, func(r io.Reader) error { _, err := io.ReadFull(r, unit); return err }); err != nil {
		return nil, err
	}
	rest := state.Sum - record.SumOf(0, unit)
	if f, err := os.Open(shadow); err == nil {
		for _, at := range stampedBytes {
			_, _ = f.ReadAt(unit[at:at+1], at) // the checksum will tell
		}
		_ = f.Close()
	}
	var found *Original
	try := func(logged *record.State) {
		if logged != nil && logged.Size == state.Size && logged.Sum == rest+record.SumOf(0, unit) {
			found = &Original{*logged, slices.Clone(unit)}
		}
	}
	try(&area.State)
	rewound, changed := map[int64]bool{}, false
	err := eachStamp(t, area.Name, Head, func(*record.State) { changed = true }, func(at int64, before, _ byte) {
		if !rewound[at] {
			unit[at], rewound[at] = before, true
		}
	})
	if err != nil || !changed {
		return found, err
	}
	found = nil
	err = eachStamp(t, area.Name, until, try, func(at int64, _, after byte) { unit[at] = after })
	return found, err
}

// eachStamp visits, in order, an area's states and the changes to its stamped bytes between them.
func eachStamp(t *trail.Trail, area string, until uint64, state func(*record.State), stamp func(at int64, before, after byte)) error {
	since, err := firstWhole(t)
	if err != nil {
		return err
	}
	var rec record.Record
	inArea, pastFirstPage := false, false
	err = t.Read(since, min(until, t.Head.Serial), func(raw record.Raw) error {
		kind := raw.Type()
		if kind == record.TypeBegin {
			inArea, pastFirstPage = string(raw.Text("area")) == area, false
		}
		if !inArea || kind != record.TypeBegin && kind != record.TypeCommit && (kind != record.TypePage || pastFirstPage) {
			return nil
		}
		if err := raw.Decode(&rec); err != nil {
			return err
		}
		switch kind {
		case record.TypeBegin:
			state(rec.Old)
		case record.TypeCommit:
			state(rec.New)
		default:
			pastFirstPage = true
		}
		for i := 0; i < len(rec.Runs) && rec.Page == 1; i++ {
			run := &rec.Runs[i]
			for _, at := range stampedBytes {
				if n := at - run.Offset; n >= 0 && n < int64(run.Len()) {
					stamp(at, byteAt(run.Old, n), byteAt(run.New, n))
				}
			}
		}
		return nil
	})
	if errors.Is(err, record.ErrDamaged) { // Find reports that
		return nil
	}
	return err
}

// byteAt reads one side of a run, which leaves out what is all zeros.
func byteAt(side []byte, n int64) byte {
	if n < int64(len(side)) {
		return side[n]
	}
	return 0
}
