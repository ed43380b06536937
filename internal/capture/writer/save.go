package writer

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/overlay"
	"afterlook/internal/capture"
	"afterlook/internal/store"
)

// settleEvery bounds how much trail a crash leaves to be replayed onto the shadows.
const settleEvery = 30 * time.Second

// backlog is what the writer has yet to make durable, and when it last caught up.
type backlog struct {
	unsaved      bool      // the control file is behind
	pinned       bool      // a dump was reading the shadows at the last try
	strayShadows bool      // of former areas, which a dump kept from being removed
	waiting      time.Time // since when something written has not been durable
	wrote        time.Time
	settled      time.Time
	yielding     bool
	yielded      time.Time
	flushed      func() // called after the head has moved
}

func (w *writer) flush() error { return w.save(false, false) }

// saveIfDue saves once something has waited a sync interval, or takes too much memory.
func (w *writer) saveIfDue() error {
	now := time.Now()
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

// saveAtPause makes things durable once they have waited long enough, and settles the shadows when the work pauses.
func (w *writer) saveAtPause() error {
	if time.Since(w.wrote) < w.control.Settings.SyncInterval/2 {
		w.yielded = time.Now() // the loop has just been to every area
		return w.saveIfDue()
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
	// Each settled shadow costs a sync, and a follower's next commit must not wait for a thousand of them.
	deadline := time.Now().Add(w.control.Settings.SyncInterval / 2)
	for _, a := range w.areas {
		if a.Settled() {
			continue
		}
		settle = settle && (w.monitor == nil || forDump || time.Now().Before(deadline))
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
