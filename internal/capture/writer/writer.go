package writer

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/overlay"
	"afterlook/internal/capture"
	"afterlook/internal/store"
)

// settleEvery bounds how much trail a crash leaves to be replayed onto the shadows.
const settleEvery = 30 * time.Second

// writer is the one process that may add to the trail and replace the control file.
type writer struct {
	db      *store.DB
	control *control.Control // its Areas are stale; areas has them
	areas   []*capture.Area
	tail    *tail
	lock    *disk.Lock

	// broken is set once a write has failed. What is on disk is then unknown, so the writer can only be dropped.
	broken error

	unsaved   bool      // the control file is behind
	pinned    bool      // a dump was reading the shadows at the last try
	waiting   time.Time // since when something written has not been durable
	wrote     time.Time
	settled   time.Time
	breathing bool
	breathed  time.Time
	flushed   func() // called after the head has moved

	labels
	complaints
}

func (w *writer) setControl(c *control.Control) {
	w.control, w.settled = c, time.Now()
	for _, a := range c.Areas {
		w.areas = append(w.areas, capture.New(w.db, w, a))
	}
}

func (w *writer) area(name string) *capture.Area {
	if i := slices.IndexFunc(w.areas, func(a *capture.Area) bool { return a.Name == name }); i >= 0 {
		return w.areas[i]
	}
	return nil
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

// Settings implements capture.Log.
func (w *writer) Settings() *control.Settings { return &w.control.Settings }

// fail breaks the writer if err is an error.
func (w *writer) fail(err error) error {
	if w.broken == nil {
		w.broken = err
	}
	return w.broken
}

// checkHome breaks a writer whose control directory is gone: what is at that path now may be another database's.
func (w *writer) checkHome() error {
	if w.broken == nil && w.lock.Orphaned() {
		return w.fail(homeless(w.db))
	}
	return w.broken
}

func homeless(db *store.DB) error {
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

// Note implements capture.Log.
func (w *writer) Note(label record.Label) error {
	return w.event(&record.Record{Type: record.TypeNote, Label: label})
}

// Draft implements capture.Log.
func (w *writer) Draft(a *capture.Area, seen time.Time, merged bool) record.Record {
	_ = w.prepare() // Append reports a failure
	begin := record.Record{Type: record.TypeBegin, Serial: w.tail.serial + 1, Time: w.now(seen), Area: a.Name, Kind: a.Kind, Merged: merged}
	w.label(a, &begin)
	if begin.Merged {
		if begin.Since = a.Checked; begin.Since.After(begin.Time) {
			begin.Since = begin.Time
		}
	}
	return begin
}

// Append implements capture.Log.
func (w *writer) Append(begin *record.Record, changes func(func([]byte) error) error, after record.State) error {
	if w.broken != nil {
		return w.broken
	}
	err := w.tail.write(begin)
	if err == nil {
		err = changes(w.tail.blocks.WriteChanges)
	}
	if err == nil {
		err = w.tail.write(&record.Record{Type: record.TypeCommit, Serial: begin.Serial, New: &after})
	}
	delete(w.claims, begin.Area)
	return w.fail(err)
}

// Breathe implements capture.Log.
func (w *writer) Breathe(busy *capture.Area) error {
	now := time.Now()
	if !w.breathing && now.Sub(w.breathed) > w.control.Settings.SyncInterval/2 {
		w.breathing, w.breathed = true, now
		for _, a := range w.areas {
			if a != busy && a.Tapped() && w.capturing(a) {
				w.complain(a, a.Drain())
			}
		}
		w.breathing = false
	}
	var unmoved int64
	for _, a := range w.areas {
		unmoved += a.Unmoved()
	}
	full := unmoved > overlay.MemoryLimit*3/4 && !w.pinned
	if !w.waiting.IsZero() && (full || now.Sub(w.waiting) >= w.control.Settings.SyncInterval) {
		return w.save(now.Sub(w.settled) > settleEvery, false)
	}
	return w.broken
}

// Yield implements capture.Log.
func (w *writer) Yield(busy *capture.Area) error { return w.Breathe(busy) }

// Changed implements capture.Log.
func (w *writer) Changed() error { return w.changed() }

// Flush implements capture.Log.
func (w *writer) Flush() error { return w.save(false, false) }

// rest makes things durable once they have waited long enough, and settles the shadows when the work pauses.
func (w *writer) rest() error {
	if time.Since(w.wrote) < w.control.Settings.SyncInterval/2 {
		w.breathed = time.Now() // the loop has just been to every area
		return w.Breathe(nil)
	}
	return w.save(true, false)
}

// save makes the trail durable, then moves the shadows, then replaces the
// control file. A dump's hold on the shadows is respected unless that dump is the one asking.
func (w *writer) save(settle, forDump bool) error {
	unsettled := slices.ContainsFunc(w.areas, func(a *capture.Area) bool { return !a.Settled() })
	due := !w.waiting.IsZero() || w.unsaved || settle && unsettled || forDump
	if w.broken != nil || !due {
		return w.broken
	}
	if err := w.checkHome(); err != nil {
		return err
	}
	if w.control.Store != "" {
		if err := w.db.CheckOwner(w.control); err != nil {
			return w.fail(err)
		}
	}
	if err := w.fail(w.tail.sync()); err != nil {
		return err
	}
	moved, err := w.moveShadows(settle, forDump)
	if err != nil {
		return w.fail(err)
	}
	head := w.tail.blocks.Position()
	grew := head != w.control.Head
	w.waiting = time.Time{}
	if !grew && !moved && !w.unsaved {
		return nil
	}
	w.control.Head, w.control.Tail = head, w.tail.size
	if err := w.fail(saveControl(w.db, w.controlNow())); err != nil {
		return err
	}
	w.unsaved = false
	if grew && w.flushed != nil {
		w.flushed()
	}
	return nil
}

func (w *writer) moveShadows(settle, forDump bool) (moved bool, err error) {
	if !forDump {
		lock, err := disk.TakeLock(w.db.Path(store.ShadowLock), disk.Shared, 0)
		if w.pinned = errors.Is(err, disk.ErrLocked); w.pinned {
			return false, nil
		} else if err != nil {
			return false, err
		}
		defer lock.Release()
	}
	for _, a := range w.areas {
		was := a.Shadow
		if err := a.MoveShadow(settle); err != nil {
			return false, fmt.Errorf("the shadow of %s: %w", a.Name, err)
		}
		moved = moved || a.Shadow != was
	}
	if settle {
		w.settled = time.Now()
	}
	return moved, nil
}

func saveControl(db *store.DB, c *control.Control) error {
	data, err := c.Encode()
	if err != nil {
		return err
	}
	return disk.WriteFile(db.Path("control"), data)
}

// close logs what the taps still hold, and gives up the role.
func (w *writer) close() error {
	defer w.drop()
	var errs []error
	for _, a := range w.areas {
		if a.Tapped() && w.capturing(a) && w.broken == nil {
			errs = append(errs, a.Finish())
			w.unsaved = true
		}
	}
	if err := w.save(true, false); err != nil {
		return err
	}
	return errors.Join(errs...)
}

// drop gives up the role without writing anything more.
func (w *writer) drop() {
	for _, a := range w.areas {
		a.Close()
	}
	if w.tail != nil {
		w.tail.close()
	}
	w.lock.Release()
}
