package run

import (
	"cmp"
	"context"
	"errors"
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

// quiescePatience is how long a run waits to start while writers are held off.
const quiescePatience = 10 * time.Minute

func runCommand(db *store.DB, o Options) (int, error) {
	cmd, status := child.Find(db.Say, o.Command)
	if cmd == nil {
		return status, nil
	}
	defer cmd.Close()
	var run control.Run
	started := false
	err := writer.With(db, func(s *writer.Session) (err error) {
		label := record.Label{User: o.User, Program: cmp.Or(o.Program, filepath.Base(o.Command[0])), Note: o.Note}
		if run, err = start(db, s, label, o.Exclusive); err != nil {
			return err
		}
		started = true
		ctx, ended := context.WithCancel(context.Background())
		go func() {
			defer ended()
			status = cmd.Run(db.Say)
		}()
		s.Attend(ctx)
		return finish(db, s, run, status, o.RollbackOnError && status != 0)
	})
	if !started || status == 0 {
		return 0, err
	}
	if err != nil { // the command's own failure is the one to exit with
		db.Say.Warn("%v", err)
	}
	return status, nil
}

func start(db *store.DB, s *writer.Session, label record.Label, exclusive bool) (control.Run, error) {
	lock, err := disk.TakeLock(db.Path(store.QuiesceLock), disk.Shared, quiescePatience)
	if err != nil {
		return control.Run{}, fault.IfLocked(err, "ctlfile quiesce is holding writers off; the command was not started")
	}
	defer lock.Release()
	return s.StartRun(label, exclusive)
}

func finish(db *store.DB, s *writer.Session, run control.Run, status int, undo bool) error {
	var unfinished error
	if undo { // an apply that was killed with the command is bound to happen, and must be undone as part of the run
		unfinished = apply.Complete(db, s)
	}
	end, err := s.FinishRun(run, status)
	if err != nil && undo && unfinished == nil {
		end, err = bringBack(db, s, run, err)
	}
	if err == nil {
		sayUncaptured(db.Say, end, undo)
		summarize(db.Say, run, end)
	}
	if !undo {
		return err
	}
	if err = errors.Join(unfinished, err); err != nil {
		return notRolledBack(run, err, "")
	}
	return rollBack(db, s, run, end)
}

func summarize(report *say.Reporter, run control.Run, end *control.Control) {
	if n := end.Head.Serial - run.Serial; n == 0 {
		report.Info("run %d (%s) changed nothing", run.ID, run.User)
	} else {
		report.Info("run %d (%s): logged %s, up to serial %d", run.ID, run.User, say.Count(n, "transaction"), end.Head.Serial)
	}
}
