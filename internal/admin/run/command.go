package run

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/apply"
	"afterlook/internal/base/child"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

const (
	// quiescePatience is how long a run waits to start while writers are held off.
	quiescePatience = 10 * time.Minute
	// countInterval is the time between counts of the rows of a run that has a limit.
	countInterval = 50 * time.Millisecond
)

// job is a run in progress.
type job struct {
	Options
	db       *store.DB
	session  *writer.Session
	command  *child.Command
	evidence *evidence
	run      control.Run
	count    count
	started  bool
}

func runCommand(db *store.DB, o Options) (int, error) {
	cmd, status := child.Find(db.Say, o.Command)
	if cmd == nil {
		return status, nil
	}
	defer cmd.Close()
	j := &job{Options: o, db: db, command: cmd}
	err := writer.With(db, func(s *writer.Session) (err error) {
		j.session = s
		if j.evidence, err = gatherEvidence(db, s.ReportsPath(), o); err != nil {
			return err
		}
		defer j.evidence.close()
		if err := j.start(); err != nil {
			return err
		}
		j.started = true
		status, err = j.finish(j.attend())
		return err
	})
	return Outcome(db.Say, !j.started, status, err)
}

func (j *job) start() error {
	lock, err := disk.TakeLock(j.db.Path(store.QuiesceLock), disk.Shared, quiescePatience)
	if err != nil {
		return fault.IfLocked(err, "ctlfile quiesce is holding writers off")
	}
	defer lock.Release()
	label := record.Label{User: j.User, Program: cmp.Or(j.Program, filepath.Base(j.Command[0])), Note: j.Note}
	if j.run, err = j.session.StartRun(label, j.Exclusive); err != nil {
		return err
	}
	j.count = count{run: j.run.ID, serial: j.run.Serial, countsRows: j.MaxRows != nil}
	return j.evidence.start(j.run.ID, j.command)
}

// attend runs the command while its commits are logged, and returns its status.
func (j *job) attend() (status int) {
	running, ended := context.WithCancel(context.Background())
	limit, watched := context.Background(), make(chan struct{})
	if j.MaxRows == nil {
		close(watched)
	} else {
		var passed context.CancelFunc
		limit, passed = context.WithCancel(limit)
		go func() {
			defer close(watched)
			if j.passesLimit(running) {
				passed()
			}
		}()
		defer passed()
	}
	go func() {
		defer ended()
		status = j.command.RunUntil(limit, j.db.Say)
	}()
	j.session.Attend(running)
	<-watched
	return status
}

// passesLimit waits until the run has changed too many rows, or has ended.
func (j *job) passesLimit(running context.Context) bool {
	for !j.overLimit() {
		select {
		case <-running.Done():
			return false
		case <-time.After(countInterval):
		}
		if c, err := j.db.Control(); err == nil {
			_ = j.recount(c) // the last count reports a failure
		}
	}
	return true
}

func (j *job) overLimit() bool { return j.MaxRows != nil && j.count.rows > *j.MaxRows }

func (j *job) recount(c *control.Control) error {
	return j.count.advance(j.db, c, j.evidence.reports.Nested)
}

// finish ends the run, undoes it if that is called for, and returns the status to exit with.
func (j *job) finish(status int) (int, error) {
	if j.MaxRows != nil {
		if c, _ := j.session.Sync(); c != nil { // FinishRun reports what cannot be logged
			_ = j.recount(c)
		}
	}
	if j.overLimit() {
		j.command.Stop() // what it left in the background
		status = int(fault.Conflict)
	}
	undo := j.overLimit() || j.RollbackOnError && status != 0
	var unfinished error
	if undo { // an apply that was killed with the command is bound to happen, and must be undone as part of the run
		unfinished = apply.Complete(j.db, j.session)
	}
	end, err := j.session.FinishRun(j.run, status)
	if err != nil && undo && unfinished == nil {
		end, err = bringBack(j.db, j.session, j.run, err)
	}
	if err == nil {
		sayUncaptured(j.db.Say, end, undo)
		err = j.summarize(end, undo)
	}
	if !undo && !j.overLimit() {
		return status, err
	}
	if err = errors.Join(unfinished, err); err != nil {
		err = j.notRolledBack(err, "")
	} else {
		err = j.rollBack(end)
	}
	switch {
	case !j.overLimit():
		return status, err
	case err != nil: // 3 would say that nothing has changed
		return int(fault.Failed), err
	}
	return int(fault.Conflict), nil
}

func (j *job) summarize(end *control.Control, undo bool) error {
	if err := j.recount(end); err != nil && (undo || j.MaxRows != nil) {
		return err
	} else if err != nil {
		j.db.Say.Warn("%v\nrun %d is logged, but could not be read back; see ctlfile verify", err, j.run.ID)
		return nil
	}
	n, report, others := j.count, j.db.Say, ""
	if n.others > 0 {
		others = fmt.Sprintf("; others made %d meanwhile", n.others)
	}
	if n.own+n.shared == 0 {
		report.Info("run %d (%s) changed nothing%s", j.run.ID, j.run.User, others)
	} else {
		report.Info("run %d (%s): logged %s, up to serial %d%s", j.run.ID, j.run.User, say.Count(n.own+n.shared, "transaction"), end.Head.Serial, others)
	}
	if n.shared == 0 {
		return nil
	}
	report.Warn("run %d has %s marked shared, which may be another process's work\n%s",
		j.run.ID, say.Count(n.shared, "transaction"), j.evidence.advice())
	if j.MaxRows != nil && !undo && n.rows+n.sharedRows > *j.MaxRows {
		report.Warn("--max-rows does not count shared transactions; with their %s, run %d would be over its limit", say.Count(n.sharedRows, "row"), j.run.ID)
	}
	return nil
}
