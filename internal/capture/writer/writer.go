package writer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/capture"
	"afterlook/internal/store"
)

// writer is the one process that may add to the trail and replace the control file.
type writer struct {
	db      *store.DB
	control *control.Control // its Areas are stale; areas has them
	areas   []*capture.Area
	byName  map[string]*capture.Area
	tail    *tail
	lock    *disk.Lock

	// broken is set once a write has failed. What is on disk is then unknown, so the writer can only be dropped.
	broken error
	// lasting is damage that the writer has worked around, to be reported when its session ends.
	lasting error

	log      areaLog
	mail     mailbox
	warnings warnings
	holds    map[string]*hold // by area
	claims   map[string]claim // by area, for its next transaction
	standby  standby
	watches  watches
	monitor  *monitor // nil unless it is following
	backlog
	labels
}

func newWriter(db *store.DB, lock *disk.Lock) *writer {
	w := &writer{db: db, lock: lock, mail: mailbox{db}, warnings: newWarnings(db.Say), holds: map[string]*hold{}, claims: map[string]claim{}}
	w.byName = map[string]*capture.Area{}
	w.log, w.settled, w.watches.root = areaLog{w}, time.Now(), db.Root
	return w
}

func (w *writer) area(name string) *capture.Area { return w.byName[name] }

func (w *writer) keep(areas ...*capture.Area) {
	w.areas = append(w.areas, areas...)
	for _, a := range areas {
		w.byName[a.Name] = a
	}
}

// controlNow returns the control file as it would be now.
func (w *writer) controlNow() *control.Control {
	c := *w.control
	c.Areas, c.OpenRuns = make([]control.Area, len(w.areas)), slices.Clone(c.OpenRuns)
	for i, a := range w.areas {
		c.Areas[i] = a.Area
	}
	return &c
}

// fail breaks the writer if err is an error.
func (w *writer) fail(err error) error {
	w.broken = cmp.Or(w.broken, err)
	return w.broken
}

// checkHome breaks a writer whose control directory is gone: what is at that path now may be another database's.
func (w *writer) checkHome() error {
	if w.broken == nil && w.lock.Orphaned() {
		return w.fail(errMoved(w.db))
	}
	return w.broken
}

func errMoved(db *store.DB) error {
	return fmt.Errorf("%s was moved, removed or replaced while in use; start auditw again where the database is now", db.Path())
}

// now returns a time for a record: times never decrease, whatever the clock does.
func (w *writer) now(seen time.Time) time.Time {
	if seen = seen.Truncate(time.Millisecond).UTC(); seen.Before(w.tail.time) {
		return w.tail.time
	}
	return seen
}

// prepare starts a new segment, if one is due, before a record that stands between transactions.
func (w *writer) prepare() error {
	if w.broken == nil && w.tail.size >= w.control.Settings.SegmentSize {
		_ = w.rotate()
	}
	w.wrote = time.Now()
	if w.waiting.IsZero() {
		w.waiting = w.wrote
	}
	return w.broken
}

func (w *writer) rotate() error {
	if err := w.fail(w.tail.rotate()); err != nil {
		return err
	}
	return w.writeState()
}

func (w *writer) writeState() error {
	rec, err := w.controlNow().StateRecord()
	if err == nil {
		rec.Serial, rec.Time = w.tail.serial, w.now(time.Now())
		err = w.tail.write(rec)
	}
	w.unsaved = true
	return w.fail(err)
}

// changed records, in the trail, a change to the control file that no other record tells.
func (w *writer) changed() error {
	if err := w.prepare(); err != nil {
		return err
	}
	return w.writeState()
}

// event writes a mark, run or note.
func (w *writer) event(rec *record.Record) error {
	if err := w.prepare(); err != nil {
		return err
	}
	rec.Serial, rec.Time = w.tail.serial, w.now(time.Now())
	return w.fail(w.tail.write(rec))
}

// errorsShown is how many areas' failures are spelt out.
const errorsShown = 5

// catch logs the pending changes of each area that is up. One that fails does not stop the others.
func (w *writer) catch(areas []*capture.Area, follow bool) error {
	var errs []error
	for _, a := range areas {
		if !w.capturing(a) || w.broken != nil {
			continue
		}
		err := a.Catch(capture.Mode{Follow: follow && !w.exclusive()})
		if w.exclusive() {
			err = errors.Join(err, a.Finish())
		}
		if err != nil {
			errs = append(errs, err)
		}
		w.unsaved = true
	}
	if more := len(errs) - errorsShown; more > 1 {
		errs = append(errs[:errorsShown], fmt.Errorf("%d more areas failed too", more))
	}
	return errors.Join(errs...)
}

// noteFailure tells of an area that could not be captured, unless the writer itself has failed.
func (w *writer) noteFailure(a *capture.Area, err error) {
	if err != nil && w.broken == nil {
		w.warnings.failed(a.Name, err)
	}
}

// close logs what the taps still hold, and gives up the role.
func (w *writer) close() error {
	defer w.drop()
	w.stopMonitor()
	var errs []error
	for _, a := range w.areas {
		if a.Tapped() && w.capturing(a) && w.broken == nil {
			errs = append(errs, a.Finish())
			w.unsaved = true
		}
	}
	return cmp.Or(w.save(true, false), errors.Join(errs...))
}

func (w *writer) stopMonitor() {
	if w.monitor != nil {
		w.monitor.stop()
		w.monitor = nil
	}
}

// drop gives up the role without writing anything more.
func (w *writer) drop() {
	w.stopMonitor()
	for _, a := range w.areas {
		a.Close()
	}
	if w.tail != nil {
		w.tail.close()
	}
	w.labels.close()
	w.lock.Release()
}
