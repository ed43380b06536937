package run

import (
	"errors"
	"fmt"
	"os"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/child"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
	"afterlook/internal/capture/witness"
	"afterlook/internal/capture/witness/trap"
	"afterlook/internal/capture/writer"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/store"
)

// evidence is what a run gives the witness, to tell its commits from others'.
type evidence struct {
	path      string
	reports   *witness.Reports
	enclosing []*witness.Reports // of the runs that started this one
	trap      *trap.Trap         // nil if its commits are not reported
	// uncovered says which areas no report can cover.
	uncovered error
	reported  bool // by its own trap, or that of an enclosing run
}

// gatherEvidence makes the run exact if that changes nothing for its command, or if the options insist.
func gatherEvidence(db *store.DB, path string, o Options) (*evidence, error) {
	c, err := db.Control()
	if err != nil {
		return nil, err
	}
	e := &evidence{path: path}
	if e.reports, err = witness.CreateReports(path); err != nil {
		return nil, err
	}
	for _, run := range c.OpenRuns {
		if outer := witness.Enclosing(writer.ReportsPath(db, run.Client)); outer != nil {
			e.enclosing, e.reported = append(e.enclosing, outer), e.reported || outer.Exact()
		}
	}
	anyWAL := e.checkAreas(db, c)
	switch {
	case o.Exact && e.uncovered != nil:
		err = e.uncovered
	case !e.reported && !o.Exclusive && (anyWAL || o.Exact):
		e.trap, err = trap.Set(path, o.Exact)
		e.reported = err == nil
	}
	if err != nil && o.Exact {
		e.close()
		return nil, fmt.Errorf("the run cannot be exact: %w\nwithout --exact, commits that cannot be told from others' are marked shared", err)
	}
	return e, nil
}

// checkAreas reports whether any area has a WAL, and notes those that have none, or whose WAL is read without locks.
func (e *evidence) checkAreas(db *store.DB, c *control.Control) (anyWAL bool) {
	var databases, files, unlocked []string
	for _, a := range c.Areas {
		path, _ := db.AreaPath(a.Name) // starting the run reports one that is not there
		switch {
		case a.Status != control.Up:
		case a.Kind != record.SQLite:
			files = append(files, a.Name)
		case conn.Mode(path) == conn.WAL:
			anyWAL = true
			if capture.Unlocked(&a, &c.Settings) {
				unlocked = append(unlocked, a.Name)
			}
		default:
			databases = append(databases, a.Name)
		}
	}
	const why = "only commits to a WAL can be told apart for certain"
	if len(databases) > 0 {
		e.uncovered = fmt.Errorf("%s, and there is none for %s\nto switch, run: sqlite3 %s 'PRAGMA journal_mode=WAL'", why, say.Some(databases), say.Path(databases[0]))
	} else if len(files) > 0 {
		e.uncovered = fmt.Errorf("%s, and there is none for %s", why, say.Some(files))
	} else if len(unlocked) > 0 {
		e.uncovered = fmt.Errorf("commits to %s can be merged, as its application is known or set to use locking_mode=EXCLUSIVE\n"+
			"if that is no longer so, take it out of the setting exclusive, and run: ctlfile up %s", say.Some(unlocked), say.Path(unlocked[0]))
	}
	return anyWAL
}

// start says that the command is about to start, and has it started under the trap.
func (e *evidence) start(run uint64, cmd *child.Command) error {
	var errs []error
	for _, outer := range e.enclosing {
		errs = append(errs, outer.Nest(run))
	}
	if e.trap != nil {
		cmd.Start = e.trap.Start
	}
	return errors.Join(append(errs, e.reports.Start(e.trap != nil))...)
}

// exact reports whether no commit of the run can have gone unreported.
func (e *evidence) exact() bool { return e.uncovered == nil && e.reports.Exact() }

// advice says how to avoid shared transactions.
func (e *evidence) advice() string {
	switch {
	case e.uncovered != nil:
		return fmt.Sprintf("--exact would avoid that, but %v", e.uncovered)
	case e.reported:
		return "even with --exact that happens if capture is interrupted, or if one of the run's processes hides its memory"
	}
	return "to avoid that, add --exact"
}

func (e *evidence) close() {
	if e.trap != nil {
		e.trap.Close()
	}
	for _, r := range append(e.enclosing, e.reports) {
		_ = r.Close() // nothing in it is needed any more
	}
	_ = os.Remove(e.path) // or the next writer sweeps it
}
