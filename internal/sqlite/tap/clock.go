package tap

import (
	"math"
	"sync/atomic"
	"time"

	"afterlook/internal/base/inuse"
)

const (
	shortPause = time.Millisecond       // between looks while the application may be waiting for one
	busyFor    = 100 * time.Millisecond // after the last commit
	// awakeFor is how long after the last sign of life a tap looks by itself, when there are more than fewTaps.
	awakeFor = time.Second
	fewTaps  = 16
	// defaultCheckpoint is the number of frames at which SQLite checkpoints, unless it is told otherwise.
	defaultCheckpoint = 1000
	never             = time.Duration(math.MaxInt64)
)

var (
	running atomic.Int64
	// checkpointing bounds how many taps write and sync at once.
	checkpointing = make(chan struct{}, 2)
)

// clock decides when a tap looks by itself. An idle tap has no goroutine.
type clock struct {
	interval time.Duration
	timer    *time.Timer // nil if the tap looks only when it is polled
	woken    atomic.Bool // since the last look
	alert    atomic.Bool // the next look comes soon enough, whatever happens

	due       time.Time
	stopped   bool
	waiting   bool      // for the application's checkpoint, or for our turn at one
	active    time.Time // the last Wake or commit
	grew      time.Time // the last commit
	restarted time.Time // when the WAL was last seen to start again
	tried     time.Time // our last checkpoint
	last      position
	// checkpointAt is how many frames the WAL had at the application's last checkpoint.
	checkpointAt uint32
}

func (c *clock) start(interval time.Duration, tick func()) {
	c.interval, c.checkpointAt, c.restarted = interval, defaultCheckpoint, time.Now()
	if interval > 0 {
		c.timer = time.AfterFunc(never, tick)
	}
	running.Add(1)
}

func (c *clock) stop() {
	if !c.stopped {
		running.Add(-1)
	}
	c.stopped = true
	c.alert.Store(true)
	if c.timer != nil {
		c.timer.Stop()
	}
}

func (c *clock) busy() bool { return time.Since(c.grew) < busyFor }

func (c *clock) looked(at position, x *index, grew bool) {
	now := time.Now()
	if c.woken.Swap(false) || grew {
		c.active = now
	}
	if grew {
		c.grew = now
	}
	if at.Salt != c.last.Salt {
		c.restarted = now
	}
	c.last = at
	if x != nil && x.header.Backfilled > 0 && c.tried.Before(c.restarted) {
		c.checkpointAt = min(x.header.Backfilled, defaultCheckpoint)
	}
}

// untilCheckpoint is half the time after which the application will checkpoint, if it keeps its pace.
func (c *clock) untilCheckpoint() time.Duration {
	if c.last.Frames >= c.checkpointAt {
		return 0
	}
	return time.Since(c.restarted) / time.Duration(2*c.last.Frames+1) * time.Duration(c.checkpointAt-c.last.Frames)
}

func (c *clock) set(pause time.Duration, alert bool) {
	if c.timer == nil || c.stopped {
		return
	}
	// A look that is due sooner stays so, or frequent polls would put it off for ever.
	if now := time.Now(); pause >= c.interval || c.due.Before(now) || now.Add(pause).Before(c.due) {
		c.timer.Reset(pause)
		c.due = now.Add(min(pause, time.Hour))
	}
	c.alert.Store(alert)
	if !alert && c.woken.Load() {
		c.timer.Reset(0)
	}
}

// Wake says that the database or its WAL has just been written. It does not wait.
func (t *Tap) Wake() {
	c := &t.clock
	c.woken.Store(true)
	if c.timer != nil && c.alert.CompareAndSwap(false, true) {
		c.timer.Reset(0)
	}
}

// Running is the number of taps that are open in this process.
func Running() int { return int(running.Load()) }

// plan sets the time of the next look. Under a harmless pin there is no hurry until a checkpoint is near.
func (t *Tap) plan() {
	c, x := &t.clock, t.locks.index
	awake, pinned := time.Since(c.active) < awakeFor, x != nil && x.harmless()
	pause := c.interval + c.interval/2 // so that polls at that interval make looks of our own needless
	switch {
	case t.err != nil:
		c.set(never, true)
		return
	case t.locks.wanted > 0 || t.checkpointDue():
		pause = shortPause
	case pinned && c.busy():
		pause = min(max(c.untilCheckpoint(), shortPause), pause)
	case pinned && awake:
	case x == nil && time.Since(c.active) < busyFor, x != nil && (c.busy() && !t.locks.alone || awake && x.writing()):
		pause = shortPause
	case x != nil && x.slot != front && !pinned: // we share a reader's mark, and must notice when that reader has gone
	case !awake && Running() > fewTaps:
		pause = never
	}
	c.set(pause, pause == shortPause || pinned && pause != never)
}

// checkpointDue reports whether the application has gone and left frames behind. One that
// connects for each commit and counts on its close to checkpoint is not waited for.
func (t *Tap) checkpointDue() bool {
	c, x := &t.clock, t.locks.index
	return t.locks.alone && !x.spent() && !c.waiting && (!c.busy() || x.header.Frames > 2*defaultCheckpoint) &&
		(c.tried.Before(c.grew) || time.Since(c.tried) > awakeFor)
}

// tick is a look that the tap takes by itself.
func (t *Tap) tick() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended {
		return
	}
	t.look()
	switch x := t.locks.index; {
	case t.err != nil || x == nil || x.spent() || t.clock.waiting:
	case x.header.Attempted == x.header.Frames && inuse.LockHeld(x.file, readLock(front)) == inuse.Exclusive:
		// Queue for the front behind the running checkpoint. The application's next commit
		// follows within microseconds, and restarts the WAL only if the pin has gone by then.
		t.wait(func() { _ = inuse.WaitLock(x.file, inuse.Shared, readLock(front)) })
		if x == t.locks.index && x.slot != front {
			inuse.Unlock(x.file, readLock(front))
		}
	case t.checkpointDue():
		t.wait(func() { checkpointing <- struct{}{} })
		if !t.ended {
			t.checkpoint()
		}
		t.clock.tried = time.Now()
		<-checkpointing
	}
	t.plan()
}

// wait lets others use the tap until something has happened, and then looks.
func (t *Tap) wait(until func()) {
	t.clock.waiting = true
	t.plan()
	t.mu.Unlock()
	until()
	t.mu.Lock()
	t.clock.waiting = false
	if !t.ended {
		t.look()
	}
}
