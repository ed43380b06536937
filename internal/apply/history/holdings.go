package history

import (
	"cmp"
	"errors"
	"slices"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/store/position"
)

// Reason is why a live area does not hold a transaction of its own trail.
type Reason int

// The reasons.
const (
	LeftOut  Reason = iota + 1 // a restore in place came back without it
	Undone                     // an undo took it back, whole or in part
	Reverted                   // the file went back to the very bytes that it had before, as when an old copy is put in its place
	Doubtful                   // a restore left out more than its label could list
)

// Absence is some serials that one later transaction took away.
type Absence struct {
	Reason  Reason
	By      uint64
	Serials position.Spans
}

// Holdings is what a live area lacks of its own trail. It holds every other serial.
type Holdings struct {
	absences []Absence // newest first
	absent   position.Spans
	partly   map[string]position.Spans
}

// Lacks says why the area does not hold a serial of its own. It returns nil if it does.
func (h *Holdings) Lacks(serial uint64) *Absence {
	if !h.absent.Contains(serial) {
		return nil
	}
	return &h.absences[slices.IndexFunc(h.absences, func(a Absence) bool { return a.Serials.Contains(serial) })]
}

// Absences lists what the area lacks, newest cause first.
func (h *Holdings) Absences() []Absence { return h.absences }

// Partly returns the absent serials of which some rows are there all the same, by the filters that chose those rows.
func (h *Holdings) Partly() map[string]position.Spans { return h.partly }

// Revisions are the records of a trail that take earlier transactions away or bring them back, oldest first.
type Revisions []revision

type revision struct {
	Absence
	area    string // "" for a note, which is about every area
	replays position.Spans
	part    string
}

// Holdings works out what an area holds. The newest word on a serial stands, unless
// the transaction that says it is itself absent, or is among those to ignore.
func (list Revisions) Holdings(area string, ignore position.Spans) *Holdings {
	h := &Holdings{partly: map[string]position.Spans{}}
	var decided position.Spans
	for _, r := range slices.Backward(list) {
		if r.area != "" && r.area != area || h.absent.Contains(r.By) || ignore.Contains(r.By) {
			continue
		}
		replayed := r.replays.Minus(decided)
		if r.part == "" {
			decided = decided.Union(replayed)
		} else {
			h.partly[r.part] = h.partly[r.part].Union(replayed)
		}
		r.Serials = r.Serials.Minus(decided)
		if len(r.Serials) > 0 {
			h.absences, h.absent, decided = append(h.absences, r.Absence), h.absent.Union(r.Serials), decided.Union(r.Serials)
		}
	}
	return h
}

// maxRewrites bounds the transactions that are checked for being a return to earlier bytes. The newest are kept.
const maxRewrites = 1 << 16

type areaState struct {
	area string
	record.State
}

// ReadRevisions reads the trail after a serial.
func ReadRevisions(t *trail.Trail, since uint64) (Revisions, error) {
	var list Revisions
	var rewrites []revision // transactions that were found by comparing files, with
	var results []areaState // the states that they left
	err := eachFrame(t, since, func(begin, rec *record.Record) {
		replays, _ := Replayed(rec)
		r := revision{Absence{Undone, rec.Serial, position.Sorted(rec.Undoes)}, rec.Area, position.Sorted(replays), rec.Part}
		switch {
		case rec.Op == record.Restore:
			r.Reason = LeftOut
			if len(r.Serials) == maxUndoes {
				list = append(list, revision{Absence: Absence{Doubtful, r.By, position.Spans{{First: 1, Last: r.Serials[0].First - 1}}}, area: r.area})
			}
			list = append(list, r)
		case len(r.Serials)+len(replays) > 0:
			list = append(list, r)
		case rec.Type == record.TypeCommit && rec.New != nil && begin.Action == "" && len(begin.Undoes) == 0 && begin.Op == "" && (begin.Merged || begin.Kind != record.SQLite):
			if len(results) == 2*maxRewrites {
				rewrites, results = slices.Delete(rewrites, 0, maxRewrites), slices.Delete(results, 0, maxRewrites)
			}
			rewrites = append(rewrites, revision{Absence: Absence{Reason: Reverted, By: begin.Serial}, area: begin.Area})
			results = append(results, areaState{begin.Area, *rec.New})
		}
	})
	if err != nil || len(rewrites) == 0 {
		return list, err
	}
	left := map[areaState]uint64{} // the last transaction so far that moved on from each of those states
	for _, state := range results {
		left[state] = 0
	}
	err = eachFrame(t, since, func(_, rec *record.Record) {
		if rec.Type != record.TypeBegin || rec.Old == nil || rec.Op == record.Add {
			return
		}
		if len(rewrites) > 0 && rewrites[0].By == rec.Serial {
			if r, first := rewrites[0], left[results[0]]; first != 0 {
				r.Serials = position.Spans{{First: first, Last: r.By - 1}}
				list = append(list, r)
			}
			rewrites, results = rewrites[1:], results[1:]
		}
		if _, wanted := left[areaState{rec.Area, *rec.Old}]; wanted {
			left[areaState{rec.Area, *rec.Old}] = rec.Serial
		}
	})
	slices.SortStableFunc(list, func(a, b revision) int { return cmp.Compare(a.By, b.By) })
	return list, err
}

// eachFrame visits the begins, commits and notes after a serial, or those that are left of them, each with the last begin.
func eachFrame(t *trail.Trail, since uint64, visit func(begin, rec *record.Record)) error {
	var begin, other record.Record
	read := func(raw record.Raw) error {
		rec := &other
		switch raw.Type() {
		case record.TypeBegin:
			rec = &begin
		case record.TypeCommit, record.TypeNote:
		default:
			return nil
		}
		err := raw.Decode(rec)
		if err == nil {
			visit(&begin, rec)
		}
		return err
	}
	if since >= t.Head.Serial {
		return nil
	}
	err := t.Read(since, t.Head.Serial, read)
	if pruned, ok := errors.AsType[*trail.Pruned](err); ok {
		return t.Read(pruned.Start, t.Head.Serial, read)
	}
	return err
}
