package apply

import (
	"fmt"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

// job is one apply by rows.
type job struct {
	Options
	*target
	script *script.Script
	json   bool
	// own means that the stream's serials are those of the target's history.
	own bool
	// resumed means that the script is an intent's, whose changes have been checked once already.
	resumed bool

	lanes   []*lane
	label   record.Label
	serials position.Spans // of the transactions to make, if they are its own
	tally   tally.Tally
	preview scratch.Tape // the changes to flat files, in a dry run

	transactions, held int64
	oldestRun          uint64   // among the transactions to make
	before             uint64   // the trail's head before the job's own commits
	caughtUp           []string // recovering areas that the stream covers
	logged             bool     // it wrote to a live area
	expecting          bool     // capture is paused for it
}

func (j *job) run() error {
	defer j.discard()
	if err := j.plan(); err != nil {
		return err
	}
	if err := j.caveats(); err != nil {
		return err
	}
	if err := j.try(); err != nil {
		return err
	}
	if j.DryRun || j.tally.Blocked(j.OnConflict) {
		if err := j.release(); err != nil {
			return err
		}
		return j.report()
	}
	if err := j.commit(); err != nil {
		return err
	}
	return j.report()
}

// try makes every change tentatively. All that can be done without the application's write locks comes first.
func (j *job) try() error {
	if err := j.sync(); err != nil {
		return err
	}
	for _, l := range j.lanes {
		if err := l.prepare(); err != nil {
			return err
		}
	}
	if err := j.hold(); err != nil {
		return err
	}
	if j.db != nil {
		j.before = j.control.Head.Serial
	}
	for _, l := range j.lanes {
		if err := l.change(); err != nil {
			return err
		}
		if err := j.tally.Merge(l.tally()); err != nil {
			return err
		}
	}
	return nil
}

// live names the areas of the job that are captured.
func (j *job) live() (names []string) {
	for _, l := range j.lanes {
		if l.live {
			names = append(names, l.Name)
		}
	}
	return names
}

// sync logs what is pending, so that little is left to log under the write locks.
func (j *job) sync() error {
	names := j.live()
	if len(names) == 0 {
		return nil
	}
	c, err := j.session.Sync(names...)
	if err != nil {
		return fmt.Errorf("%w\nnothing changed", err)
	}
	j.control = c
	return nil
}

// hold takes the write locks, and pauses capture so that the next commit in each area is known to be the job's.
func (j *job) hold() (err error) {
	for _, l := range j.lanes {
		if err := l.lock(); err != nil {
			return fmt.Errorf("%s: %w; nothing changed", l.Name, err)
		}
	}
	if j.DryRun || len(j.live()) == 0 {
		return nil
	}
	j.expecting = true
	if err := j.session.Expect(j.label, j.live()...); err != nil {
		return err
	}
	j.control, err = j.db.Control()
	return err
}

// release lets the application, and then capture, go on. What was committed is logged.
func (j *job) release() error {
	for _, l := range j.lanes {
		l.unlock()
	}
	if !j.expecting {
		return nil
	}
	j.expecting = false
	c, err := j.session.Settle()
	if c != nil {
		j.control = c
	}
	return err
}

// closeLanes closes the files. Their histories stay, for the report.
func (j *job) closeLanes() {
	for _, l := range j.lanes {
		l.close()
	}
}

func (j *job) discard() {
	if err := j.release(); err != nil {
		j.say.Warn("%v", err)
	}
	j.closeLanes()
	for _, l := range j.lanes {
		l.history.Close()
	}
	j.lanes = nil
	j.tally.Reset()
	j.preview.Reset()
}

// changing returns the lanes that have something to commit: databases first, since only their commit can find the file busy.
func (j *job) changing() []*lane {
	var databases, files []*lane
	for _, l := range j.lanes {
		if l.changed() && l.Kind == record.SQLite {
			databases = append(databases, l)
		} else if l.changed() {
			files = append(files, l)
		}
	}
	return append(databases, files...)
}
