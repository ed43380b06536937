package apply

import (
	"fmt"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

// job is one apply by rows.
type job struct {
	Options
	target
	*files
	script *script.Script
	json   bool
	// own means that the stream's serials are those of the target's history.
	own bool
	// resumed means that the script is an intent's, whose changes have been checked once already.
	resumed bool

	areas   []*areaJob
	label   record.Label
	serials position.Spans // of the transactions to make, if they are its own
	tally   tally.Tally

	transactions, held int64
	oldestRun          uint64   // among the transactions to make
	before             uint64   // the trail's head before the job's own commits
	recovered          []string // recovering areas that the stream covers
	logged             bool     // it wrote to a live area
}

func newJob(t target, o Options) *job { return &job{Options: o, target: t, files: t.common()} }

func (j *job) run() error {
	defer j.discard()
	if err := j.plan(); err != nil {
		return err
	}
	j.warnOfRestoredWork()
	if err := j.review(j); err != nil {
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
	if err := j.sync(j.live()); err != nil { // so that little is left to log under the write locks
		return fmt.Errorf("%w\nnothing changed", err)
	}
	for _, a := range j.areas {
		if err := a.prepare(); err != nil {
			return err
		}
	}
	if err := j.hold(); err != nil {
		return err
	}
	j.before = j.head()
	for _, a := range j.areas {
		if err := a.change(); err != nil {
			return err
		}
		if err := j.tally.Merge(a.tally()); err != nil {
			return err
		}
	}
	return nil
}

// live names the areas of the job that are captured.
func (j *job) live() (names []string) {
	for _, a := range j.areas {
		if a.live {
			names = append(names, a.Name)
		}
	}
	return names
}

// hold takes the write locks, and pauses capture so that the next commit in each area is known to be the job's.
func (j *job) hold() error {
	for _, a := range j.areas {
		if err := a.lock(); err != nil {
			return fmt.Errorf("%s: %w; nothing changed", a.Name, err)
		}
	}
	if j.DryRun {
		return nil
	}
	return j.expect(j.label, j.live())
}

// release lets the application, and then capture, go on. What was committed is logged.
func (j *job) release() error {
	for _, a := range j.areas {
		a.unlock()
	}
	return j.settle()
}

// closeAreas closes the files. Their histories stay, for the report.
func (j *job) closeAreas() {
	for _, a := range j.areas {
		a.close()
	}
}

func (j *job) discard() {
	if err := j.release(); err != nil {
		j.say.Warn("%v", err)
	}
	j.closeAreas()
	for _, a := range j.areas {
		a.history.Close()
	}
	j.areas = nil
	j.tally.Reset()
}

// changing returns the areas that have something to commit: databases first, since only their commit can find the file busy.
func (j *job) changing() []*areaJob {
	var databases, files []*areaJob
	for _, a := range j.areas {
		if a.changed() && a.hasLock() {
			databases = append(databases, a)
		} else if a.changed() {
			files = append(files, a)
		}
	}
	return append(databases, files...)
}
