package point

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
)

// WarnInsideRun warns if a point comes after some of a run's transactions and before the rest,
// and names the points on either side. What cannot be read is for the caller to meet and report.
func WarnInsideRun(report *say.Reporter, t *trail.Trail, at At) {
	start, _ := t.Start()
	for _, run := range runsOpenAt(t, at.Serial) {
		if made, _ := madeBy(t, run.ID, max(run.Serial, start.PrevSerial), at.Serial); !made {
			continue
		}
		if more, finished := madeBy(t, run.ID, at.Serial, t.Head.Serial); more || !finished {
			WarnOfPartOfRun(report, at.Serial, run, more)
		}
	}
}

// WarnOfPartOfRun says that a serial is inside a run, which made later transactions too or else has not ended.
func WarnOfPartOfRun(report *say.Reporter, serial uint64, run control.Run, more bool) {
	rest := "; the run has no end in the trail"
	if more {
		rest = fmt.Sprintf(", or run:%d for the state after it", run.ID)
	}
	report.WarnOnce("serial %d is inside run %d (%s, %s), so it has only a part of that job; name run:%[2]d:start for the state before it%[5]s",
		serial, run.ID, run.User, run.Program, rest)
}

// runsOpenAt returns the runs that had started, and not finished, by the state at serial.
// Each of the store's segments opens with those that were open then, so it seldom reads more than one.
func runsOpenAt(t *trail.Trail, serial uint64) []control.Run {
	for i := len(t.Segments) - 1; i >= 0; i-- {
		first, err := (&trail.Trail{Segments: t.Segments[i : i+1]}).Start()
		if i > 0 && (err != nil || first.PrevSerial >= serial || first.Flags&trail.HasState == 0) {
			continue
		}
		var open openRuns
		_ = t.Segment(i).Each(func(c *trail.Cursor, h *trail.Header) error { // those found before any damage will do
			if h.PrevSerial >= serial {
				return trail.Stop
			}
			if h.Flags&(trail.HasEvents|trail.HasState) == 0 {
				return nil
			}
			records, err := c.Records()
			return errors.Join(err, record.Each(records, func(raw record.Raw) error { return open.observe(raw, serial) }))
		})
		return open
	}
	return nil
}

type openRuns []control.Run

func (open *openRuns) observe(raw record.Raw, before uint64) error {
	if t := raw.Type(); t != record.TypeRun && t != record.TypeState || raw.Serial() >= before {
		return nil
	}
	var rec record.Record
	err := raw.Decode(&rec)
	switch {
	case err != nil:
	case rec.Type == record.TypeState:
		var c control.Control
		err = json.Unmarshal([]byte(rec.Data), &c)
		*open = c.OpenRuns
	case rec.Op == record.Start:
		*open = append(open.without(rec.Run), control.Run{ID: rec.Run, User: rec.User, Program: rec.Program, Serial: rec.Serial})
	default:
		*open = open.without(rec.Run)
	}
	return err
}

func (open openRuns) without(id uint64) openRuns {
	return slices.DeleteFunc(open, func(run control.Run) bool { return run.ID == id })
}

// madeBy reads on from since until it meets a transaction of the run, or its finish.
func madeBy(t *trail.Trail, run, since, until uint64) (made, finished bool) {
	_ = t.Read(since, until, func(raw record.Raw) error { // past damage, neither is known
		if t := raw.Type(); (t == record.TypeBegin || t == record.TypeRun) && raw.Number("run") == run {
			made, finished = t == record.TypeBegin, string(raw.Text("op")) == string(record.Finish)
		}
		if made || finished {
			return trail.Stop
		}
		return nil
	})
	return made, finished
}
