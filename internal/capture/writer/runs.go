package writer

import (
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/store"
)

// runRequest is the part of a request that starts or finishes a run.
type runRequest struct {
	Exit      int
	Exclusive bool
}

// ReportsPath is where a client's run keeps its [witness.Reports].
func ReportsPath(db *store.DB, client string) string { return db.Path("requests", client+".run") }

// ReportsPath is where to make the reports for a run of this session, before StartRun.
func (s *Session) ReportsPath() string { return ReportsPath(s.db, s.client) }

// StartRun logs pending changes, and labels what commits from now on. With
// exclusive, no area is kept open meanwhile, so its commits cannot be told apart.
func (s *Session) StartRun(label record.Label, exclusive bool) (control.Run, error) {
	c, err := s.do(request{Verb: "start-run", Label: label, runRequest: runRequest{Exclusive: exclusive}})
	if err != nil {
		return control.Run{}, err
	}
	return c.OpenRuns[len(c.OpenRuns)-1], nil
}

// FinishRun logs the run's last changes and its exit status.
func (s *Session) FinishRun(run control.Run, status int) (*control.Control, error) {
	return s.do(request{Verb: "finish-run", Label: record.Label{Run: run.ID, User: run.User, Program: run.Program}, runRequest: runRequest{Exit: status}})
}

// deadRunsKept is how many runs that a crash left open stay in the control file. The trail has them all.
const deadRunsKept = 20

func (h handler) startRun() error {
	h.startWitness().BeforeRun()
	if err := h.catch(h.areas, !h.q.Exclusive); err != nil {
		return err
	}
	for _, a := range h.areas {
		if !h.capturing(a) {
			continue
		}
		if h.q.Exclusive {
			if err := a.Finish(); err != nil {
				return err
			}
		}
		h.watch(a)
	}
	c := h.control
	rec := &record.Record{Type: record.TypeRun, Op: record.Start, Label: h.q.Label}
	rec.Run = c.LastRun + 1
	if err := h.event(rec); err != nil {
		return err
	}
	surplus := len(c.OpenRuns) - deadRunsKept
	c.OpenRuns = slices.DeleteFunc(c.OpenRuns, func(r control.Run) bool {
		surplus--
		return r.Client == "" && (surplus >= 0 || r.User == rec.User && r.Program == rec.Program)
	})
	c.ObserveRun(rec)
	run := &c.OpenRuns[len(c.OpenRuns)-1]
	run.PID, run.Client, run.Exclusive = h.q.PID, h.q.Client, h.q.Exclusive
	h.reviewClients()
	return nil
}

func (h handler) finishRun() error {
	if !slices.ContainsFunc(h.control.OpenRuns, func(r control.Run) bool { return r.ID == h.q.Label.Run }) {
		return nil // the last writer did it, and died before it could say so
	}
	caught := h.catch(h.areas, false)
	rec := &record.Record{Type: record.TypeRun, Op: record.Finish, Label: h.q.Label, Status: &h.q.Exit}
	if err := h.event(rec); err != nil {
		return err
	}
	h.control.ObserveRun(rec)
	h.reviewClients()
	return caught
}
