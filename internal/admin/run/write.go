// Package run is auditw's work: logging once, and running a command under a user's name.
package run

import (
	"fmt"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/point"
)

// Options are auditw's flags and operands.
type Options struct {
	Command                           []string
	User, Program, Mark, Note         string
	RollbackOnError, Exclusive, Exact bool
	MaxRows                           *int64 // nil for no limit
}

// Check refuses options that do not go together.
func (o Options) Check() error {
	command := len(o.Command) > 0
	switch {
	case command && o.User == "":
		return fault.Usagef("a command needs a user: auditw --user NAME -- %s", say.Word(o.Command[0]))
	case command && o.Mark != "":
		return fault.Usagef("a run needs no mark: run:N:start and run:N are the points around it")
	case !command && (o.RollbackOnError || o.Exclusive || o.Exact || o.MaxRows != nil || o.Program != "" || o.User != "" && o.Mark == "" && o.Note == ""):
		return fault.Usagef("name the command to run: auditw --user NAME -- COMMAND")
	case o.Exact && o.Exclusive:
		return fault.Usagef("--exclusive logs a run's commits as one, so it cannot be --exact")
	case o.Mark != "":
		return point.CheckMark(o.Mark)
	}
	return nil
}

// Write does what the options ask, and returns the exit status of the command, if there is one.
func Write(db *store.DB, o Options) (int, error) {
	if len(o.Command) > 0 {
		return runCommand(db, o)
	}
	before, err := db.Control()
	if err != nil {
		return 0, err
	}
	return 0, writer.With(db, func(s *writer.Session) error {
		return logOnce(db.Say, s, o, before)
	})
}

func logOnce(report *say.Reporter, s *writer.Session, o Options, before *control.Control) (err error) {
	var after *control.Control
	label := record.Label{User: o.User, Note: o.Note}
	if o.Mark != "" {
		after, err = s.Mark(o.Mark, label)
	} else if after, err = s.Sync(); err == nil && o.Note != "" {
		err = s.Note(label)
	}
	if err != nil {
		return err
	}
	ReportLogged(report, before, after)
	if o.Mark != "" {
		report.Info("serial %d is marked %s", after.Head.Serial, o.Mark)
	}
	return nil
}

// Outcome is what auditw exits with, given its command's status and its own failure.
func Outcome(report *say.Reporter, unstarted bool, status int, err error) (int, error) {
	switch {
	case err != nil && unstarted:
		return 0, fmt.Errorf("%w\nthe command was not started", err)
	case err != nil && status != 0: // the command's own failure is the one to exit with
		report.Warn("%v", err)
		return status, nil
	}
	return status, err
}

// sayUncaptured names the areas whose changes were not logged. That one is down is no news, except to a rollback.
func sayUncaptured(report *say.Reporter, c *control.Control, rollback bool) {
	for _, a := range c.Areas {
		switch {
		case a.Status != control.Up && rollback:
			report.Warn("%s is %s, so any change that the run made to it is neither logged nor rolled back", a.Name, a.Status)
		case a.Status == control.Recovering:
			report.Warn("%s is recovering, and is not captured; finish with auditcat | applylog, or accept it with ctlfile up %s", a.Name, say.Path(a.Name))
		case a.Status == control.Down:
			report.Info("%s is down, and is not captured until ctlfile up %s", a.Name, say.Path(a.Name))
		}
	}
}

// ReportLogged says what was logged between two states of the control file.
func ReportLogged(report *say.Reporter, before, after *control.Control) {
	sayUncaptured(report, after, false)
	if n := after.Head.Serial - before.Head.Serial; n > 0 {
		report.Info("logged %s, up to serial %d", say.Count(n, "transaction"), after.Head.Serial)
	} else {
		report.Info("nothing new; the trail is at serial %d", after.Head.Serial)
	}
}
