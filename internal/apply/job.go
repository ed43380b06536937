package apply

import (
	"errors"
	"fmt"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/progress"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

// job is one apply that reads its stream to the end first, and checks it against what the files hold.
type job struct {
	Options
	target
	*files
	script *script.Script
	pages  pageLog
	way    string // wayRows or wayPages
	json   bool
	// own means that the stream's serials are those of the target's history.
	own bool
	// resumed means that the script is an intent's, whose changes have been checked once already.
	resumed bool
	// onTrial means that live databases are changed only in a private view, which needs none of their locks.
	onTrial  bool
	lockedAt time.Time // when it took its first write lock; zero if it has none

	areas   []*areaJob
	label   record.Label
	serials position.Spans // of the transactions to make, if they are its own
	tally   tally.Tally
	skipped tally.Counts // because the target holds them already
	late    tally.Counts // conflicts in slices, which had none on trial

	transactions, held int64
	oldestRun          uint64   // among the transactions to make
	before             uint64   // the trail's head before the job's own commits
	recovered          []string // recovering areas that the stream covers
	logged             bool     // it wrote to a live area
}

// The ways in which a job changes a file, as its report names them.
const (
	wayRows  = "rows"
	wayPages = "pages"
)

func newJob(t target, o Options) *job {
	return &job{Options: o, target: t, files: t.common(), way: wayRows}
}

func (j *job) run() error {
	defer j.discard()
	if err := j.plan(); err != nil {
		return err
	}
	if err := j.checkNetFits(); err != nil {
		return err
	}
	j.warnOfRestoredWork()
	if err := j.review(j); err != nil {
		return err
	}
	if err := j.tryBestWay(); err != nil {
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

// tryBestWay goes by rows, unless an undo can go by pages and that is quicker, or is the only way.
func (j *job) tryBestWay() error {
	large := j.pages.counts.Total() >= rewindRows
	if large && !j.DryRun && j.MaxLock == 0 {
		if err := j.tryRewind(); !errors.Is(err, errNeedsRows) {
			return err
		}
	}
	for _, a := range j.areas {
		if err := a.planRecords(); err != nil {
			return err
		}
	}
	j.onTrial = j.MaxLock > 0 || j.DryRun && !j.dumping()
	j.adviseOnSize()
	byRows := j.try()
	if errors.Is(byRows, sqlrows.ErrOnlyTheApplication) && (j.MaxLock == 0 || !large) {
		j.onTrial, j.MaxLock = false, 0 // it is one short commit
		if err := j.tryRewind(); !errors.Is(err, errNeedsRows) {
			return err
		}
	}
	return byRows
}

// try makes every change tentatively. All that can be done without the application's write locks comes first.
func (j *job) try() error {
	var snapshots map[string]string
	var err error
	if j.onTrial {
		snapshots, err = j.snapshot(j.live())
	} else {
		err = j.sync(j.live()) // so that little history is left to read under the write locks
	}
	if err != nil {
		return fmt.Errorf("%w\nnothing changed", err)
	}
	for _, a := range j.areas {
		a.snapshot = snapshots[a.Name]
		if err := a.prepareWithProgress(); err != nil {
			return err
		}
	}
	return j.withLocks(j.changeAll)
}

func (j *job) changeAll() error {
	j.before = j.head()
	j.tally.Reset()
	j.tally.Skipped = j.skipped
	for _, a := range j.areas {
		began := time.Now()
		if err := a.showProgress("changing", a.change); err != nil {
			return err
		}
		a.took = time.Since(began)
		if err := j.tally.Merge(a.tally()); err != nil {
			return err
		}
	}
	return nil
}

func (a *areaJob) prepareWithProgress() error {
	err := a.showProgress("reading", a.prepare)
	if a.hasLock() && fault.StatusOf(err) == fault.Busy { // even to connect takes a read lock
		return a.lockedOut()
	}
	return err
}

// showProgress does some work, and shows on a terminal how much of the area's part of the stream that has read.
func (a *areaJob) showProgress(verb string, work func() error) error {
	if bar := progress.Start(a.job.say, verb+" "+a.Name, a.part.Size); bar != nil {
		a.part.OnRead = bar.Add
		defer bar.Done()
		defer func() { a.part.OnRead = nil }()
	}
	return work()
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

// release lets the application, and then capture, go on. What was committed is logged.
func (j *job) release() error {
	j.unlockAreas()
	return j.settle()
}

func (j *job) unlockAreas() {
	for _, a := range j.areas {
		a.unlock()
	}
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
