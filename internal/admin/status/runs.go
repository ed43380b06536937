package status

import (
	"fmt"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/point"
	"afterlook/internal/store/position"
)

// RunState says whether a run has ended, and how.
type RunState string

// The states of a run. One that is open was left so by a crash.
const (
	Running  RunState = "running"
	Open     RunState = "open"
	Finished RunState = "finished"
)

// Run is a command that auditw ran. Its transactions are among those after Since, up to Until.
type Run struct {
	Run      uint64    `json:"run"`
	User     string    `json:"user"`
	Program  string    `json:"program"`
	Note     string    `json:"note,omitempty"`
	State    RunState  `json:"state"`
	Started  time.Time `json:"started,omitzero"`
	Finished time.Time `json:"finished,omitzero"`
	Since    uint64    `json:"since"`
	Until    *uint64   `json:"until"`
	Status   *int      `json:"status"`

	// Undo is the command that would take back what an open run logged, unless there is nothing to take back.
	Undo   string `json:"undo,omitempty"`
	Undone bool   `json:"undone,omitempty"`
	// Unlabelled is the merged transactions that may hold an open run's last commits.
	Unlabelled []uint64 `json:"unlabelled,omitempty"`
}

// openRun describes a run that has no finish. From an archive, where db is nil, none can be seen to be running.
func openRun(db *store.DB, open control.Run) Run {
	run := Run{Run: open.ID, User: open.User, Program: open.Program, Note: open.Note, State: Running, Started: open.Started, Since: open.Serial}
	if db == nil || open.Client == "" || !db.RunAlive(open) {
		run.State = Open
	}
	return run
}

func runs(report *say.Reporter, src store.Source) ([]Run, error) {
	c, err := src.Control()
	if err != nil {
		return nil, err
	}
	t, err := src.Trail()
	if err != nil {
		return nil, err
	}
	t.Head = &c.Head // or a run that starts meanwhile would be taken for dead
	db, _ := src.(*store.DB)
	var list []Run
	finishes := map[uint64]*record.Record{}
	var undone position.Spans
	err = t.Events(func(rec *record.Record) error {
		if !undone.Contains(rec.Serial) || rec.Type != record.TypeBegin { // an undo that was itself undone counts for nothing
			for _, span := range rec.Undoes {
				undone = undone.With(span)
			}
		}
		if rec.Type == record.TypeRun && rec.Op == record.Finish {
			finishes[rec.Run] = rec
		} else if rec.Type == record.TypeRun {
			list = append(list, describe(db, c, rec, finishes[rec.Run]))
			delete(finishes, rec.Run)
		}
		return nil
	})
	slices.Reverse(list)
	for i := range list {
		if list[i].State == Open && err == nil {
			err = list[i].trace(report, t, undone)
			list[i].warn(report, c, db != nil)
		}
	}
	return list, err
}

// trace reads on from an open run's start, to learn what it logged and where its label was lost.
func (r *Run) trace(report *say.Reporter, t *trail.Trail, undone position.Spans) error {
	var begin record.Record
	var standing, shared bool
	merged := map[string]bool{} // by area
	r.Until = new(r.Since)
	err := t.Read(r.Since, t.Head.Serial, func(raw record.Raw) error {
		if raw.Type() != record.TypeBegin {
			return nil
		} else if err := raw.Decode(&begin); err != nil {
			return err
		}
		switch nobodys := begin.Attribution == record.Unknown; { // so no run was alive
		case nobodys && begin.Merged && !merged[begin.Area]:
			merged[begin.Area], r.Unlabelled = true, append(r.Unlabelled, begin.Serial)
		case nobodys || len(merged) > 0:
			return trail.Stop
		case begin.Run == r.Run:
			*r.Until, standing = begin.Serial, standing || !undone.Contains(begin.Serial)
			shared = shared || begin.Attribution == record.Shared
		}
		return nil
	})
	r.Undone = *r.Until > r.Since && !standing && err == nil
	if standing || err != nil {
		// With its start named, the command fails, and does not undo a part, once some of the run is pruned.
		r.Undo = fmt.Sprintf("auditcat --since run:%d:start | auditfilter --run %[1]d | applylog --undo", r.Run)
	}
	if shared && standing {
		report.Warn("run %d shared a file with another process, whose work may bear its label; read it first, then add --allow-shared to applylog", r.Run)
	}
	return err
}

// warn says what the undo of an open run would miss.
func (r *Run) warn(report *say.Reporter, c *control.Control, local bool) {
	// The next writer clears the client of a run that it finds dead.
	if local && slices.ContainsFunc(c.OpenRuns, func(open control.Run) bool { return open.ID == r.Run && open.Client != "" }) {
		report.Warn("the last commits of run %d may not be logged yet; run auditw, then look again", r.Run)
	}
	if n := len(r.Unlabelled); n > 0 {
		report.Warn("the last commits of run %d may be in serial %v, which bears no run's label; to see it, run: auditcat --since %d --until %d",
			r.Run, record.Span{First: r.Unlabelled[0], Last: r.Unlabelled[n-1]}, r.Unlabelled[0]-1, r.Unlabelled[n-1])
	}
}

func describe(db *store.DB, c *control.Control, start, finish *record.Record) Run {
	open := control.Run{ID: start.Run, User: start.User, Program: start.Program, Note: start.Note, Serial: start.Serial, Started: start.Time}
	if i := slices.IndexFunc(c.OpenRuns, func(r control.Run) bool { return r.ID == start.Run }); i >= 0 {
		open = c.OpenRuns[i]
	}
	run := openRun(db, open)
	if finish != nil {
		run.State, run.Finished, run.Until, run.Status = Finished, finish.Time, new(finish.Serial), finish.Status
	}
	return run
}

func (r Run) stateText() string {
	switch {
	case r.Status != nil:
		return fmt.Sprint("exit ", *r.Status)
	case r.State == Open:
		return "left open by a crash"
	}
	return string(r.State)
}

func (r Run) cells() []string {
	span, state := fmt.Sprintf("after %d", r.Since), r.stateText()
	if r.Until != nil {
		span = serials(r.Since, *r.Until)
	}
	if r.Undone {
		state += ", and undone"
	} else if r.Undo != "" {
		state += "; to undo it: " + r.Undo
	}
	return []string{fmt.Sprint(r.Run), r.User, r.Program, point.Spell(r.Started), span, state}
}
