package apply

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/capture/writer"
	"afterlook/internal/sqlite/conn"
)

// The application comes first, so a job never holds one of its locks through a wait of any length:
//
//  1. With no lock held, capture logs its backlog and stands by.
//  2. The job waits for one write lock, and takes the others only if they are free.
//  3. Capture logs what came meanwhile, and pauses. If that is slow, the locks go first.
//  4. The changes are made. With a rollback journal, readers get a moment to leave, so that no commit waits for them.
//
// If any step is refused, the job lets go of everything, and starts again from the first.
const (
	// moment is the longest wait in any of those steps.
	moment = 200 * time.Millisecond
	// captureTries is how often capture may be too slow. It gets half a moment more each time, within --max-lock.
	captureTries = 20
)

// errCaptureSlow means that capture had more to log than it could while the application waits.
var errCaptureSlow = fault.Busyf("capture does not keep up with the application, or the running auditw is stopped; try again when ctlfile status shows no lag")

// refusal is a lock that the application would not give up.
type refusal struct {
	error
	area *areaJob
}

// withLocks runs change holding every area's lock, and returns with them held. It may run change more than once.
func (j *job) withLocks(change func() error) error {
	order, giveUp := slices.Clone(j.areas), time.Now().Add(conn.BusyTimeout)
	for slow := 0; ; {
		err := j.lockAndChange(order, slow, change)
		refused, isRefusal := errors.AsType[*refusal](err)
		switch {
		case isRefusal && time.Now().After(giveUp):
			j.unlockAreas() // or it would find itself
			return refused.area.lockedOut()
		case isRefusal: // wait for that one first
			order = slices.Insert(slices.DeleteFunc(order, func(a *areaJob) bool { return a == refused.area }), 0, refused.area)
		case errors.Is(err, errCaptureSlow) && slow < captureTries:
			slow++
		default:
			return err
		}
		if err := cmp.Or(j.letApplicationIn(), j.readHistory()); err != nil {
			return err
		}
	}
}

// readHistory takes in what was committed during a wait, so that it need not be read under the locks.
func (j *job) readHistory() error {
	if j.onTrial || !slices.ContainsFunc(j.areas, func(a *areaJob) bool { return a.history != nil }) {
		return nil
	}
	err := j.sync(j.live())
	for _, a := range j.areas {
		if err == nil && a.hasLock() && j.way == wayRows {
			err = a.scan()
		}
	}
	return err
}

func (j *job) lockAndChange(order []*areaJob, slow int, change func() error) error {
	j.lockedAt = time.Time{}
	var logged []string
	if !j.DryRun && !j.onTrial {
		logged = j.live()
	}
	if err := j.standBy(logged); err != nil {
		return fmt.Errorf("%w\nnothing changed", err)
	}
	if err := j.lockAll(order); err != nil {
		return err
	}
	patience := moment + moment*time.Duration(slow)/2
	if j.MaxLock > 0 {
		patience = min(patience, max(j.MaxLock/2, moment/4))
	}
	if err := j.pauseCapture(logged, patience); err != nil {
		return err
	}
	if err := change(); err != nil || j.DryRun || j.onTrial {
		return err
	}
	for _, a := range order {
		if err := a.flush(patience); err != nil {
			return a.refused(err)
		}
	}
	return nil
}

func (j *job) lockAll(order []*areaJob) error {
	for _, a := range order {
		if a.hasLock() {
			continue
		}
		if err := a.lock(); err != nil { // it only looks for writers, which is slow
			return fmt.Errorf("%s: %w; nothing changed", a.Name, err)
		}
	}
	for _, a := range order {
		if !a.hasLock() {
			continue
		}
		var patience time.Duration
		if j.lockedAt.IsZero() {
			patience = moment
		}
		if err := errors.Join(a.wait(patience), a.lock(), a.wait(0)); err != nil {
			return a.refused(err)
		}
		if j.lockedAt.IsZero() {
			j.lockedAt = time.Now()
		}
	}
	return nil
}

func (a *areaJob) lockedOut() error {
	return fault.Busyf("%s is locked by %s; nothing changed; try again when that lets go of it", a.Name, cmp.Or(inuse.Blocker(a.path), "another process"))
}

func (a *areaJob) refused(err error) error {
	if fault.StatusOf(err) == fault.Busy {
		return &refusal{err, a}
	}
	return fmt.Errorf("%s: %w; nothing changed", a.Name, err)
}

// pauseCapture makes sure that the next commit in each area is known to be the job's.
func (j *job) pauseCapture(areas []string, patience time.Duration) (err error) {
	done := make(chan error, 1)
	go func() { done <- j.expect(j.label, areas) }()
	var late <-chan time.Time
	if !j.lockedAt.IsZero() && len(areas) > 0 { // else nobody is waiting
		late = time.After(patience)
	}
	select {
	case err = <-done:
	case <-late:
		j.unlockAreas()
		err = cmp.Or(<-done, errCaptureSlow)
	}
	if errors.Is(err, writer.ErrBusy) {
		return errCaptureSlow
	}
	return err
}

// letApplicationIn releases the locks, and leaves them free for long enough that a writer which is waiting gets its turn.
// SQLite's own waits grow with the time waited, to a tenth of a second between tries.
func (j *job) letApplicationIn() error {
	rest := 10 * time.Millisecond
	if !j.lockedAt.IsZero() {
		rest += min(time.Since(j.lockedAt), 100*time.Millisecond)
	}
	until := time.Now().Add(rest)
	err := j.release()
	time.Sleep(time.Until(until))
	return err
}

// connect opens the row engine on an area's file or, for a trial, on a private view of it.
func (a *areaJob) connect() (*sqlrows.Engine, error) {
	if a.snapshot == "" {
		return sqlrows.Open(a.path)
	}
	db, err := conn.NewDB(conn.OpenTrial(a.snapshot))
	if err != nil {
		return nil, conn.Classify(err)
	}
	return sqlrows.New(db)
}

func (e *sqliteEditor) wait(patience time.Duration) error { return e.engine.SetPatience(patience) }

func (e *sqliteEditor) flush(patience time.Duration) error {
	if err := e.wait(patience); err != nil || conn.Mode(e.area.path) == conn.WAL {
		return err
	}
	return e.engine.Flush()
}
