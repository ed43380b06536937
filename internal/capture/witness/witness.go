// Package witness finds out which process made each commit, and whether it belongs to a run.
//
// Logging can fall far behind the application, so a goroutine of its own gathers
// evidence while commits are being made, and files it by their place in the WAL.
// It takes no lock on the application's files. The evidence, strongest first:
//
//  1. A report. A run's processes cannot finish a commit before it is in the
//     run's [Reports], so one that is not there is someone else's.
//  2. The lock. Whoever holds the write lock while a commit is written, but not yet published, made it.
//  3. The writers. fanotify names every process that wrote to the file while the commit was being made.
//  4. The only holder. One process alone had the file open throughout, and it wrote.
//
// Without any of these no process is named. A commit during a run then counts as
// the run's only if nothing suggests that it could be someone else's.
package witness

import (
	"os"
	"runtime"
	"sync"
	"time"
)

const (
	// runInterval is the time between looks during a run, at what raises no event.
	runInterval = 20 * time.Millisecond
	// publishInterval is the time between looks at a commit that is about to be published, which raises no event either.
	publishInterval = 200 * time.Microsecond
	// The times between looks at a busy writer that has no rival, and at a flood of writes.
	aloneInterval, floodInterval = 10 * time.Millisecond, time.Millisecond
	// closeAfter is how long the files of an idle area stay open, and maxOpen how many areas' files may.
	closeAfter = time.Second
	maxOpen    = 32
)

// Witness watches areas. One goroutine at a time may call its methods.
type Witness struct {
	events  *events
	stop    chan struct{}
	stale   chan struct{} // wakes the goroutine that takes the census
	stopped sync.WaitGroup

	mu        sync.Mutex // guards the rest, and all that it leads to
	areas     map[string]*area
	due       map[*area]bool // to be looked at
	open      map[*area]bool // whose files we have open
	muted     []*area
	runs      []*run
	processes processes
	drained   time.Time // when the last reading of events began
	work      int       // looks, or their worth in frames read, that the loop has yet to count
	busy      bool      // with more looks than a lone writer is worth
	census    budget
	frames    []byte
}

// area is one watched file.
type area struct {
	Target
	marks

	window window // the writes that the next observation answers for
	recent window // those since the last look

	wal, shm *os.File
	used     time.Time
	walState
	fileState
	holders
	muting
	fileLocks
}

// Target says what to watch.
type Target struct {
	Name, Path string
	SQLite     bool
	// Encrypted says that the file may be a database whose header cannot be read.
	Encrypted bool
	// Tapped says that each commit is read from the file's WAL.
	Tapped bool
	// Stamp is the file's stamp when it was last logged.
	Stamp string
}

// addProcessor gives the loop one of the scheduler's processors. It holds that while it waits in a system call, which would leave a core idle.
var addProcessor = sync.OnceFunc(func() { runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 1) })

// New starts a witness with the best evidence that the system allows.
func New() *Witness {
	addProcessor()
	w := newWitness(openEvents(true))
	w.stopped.Go(w.loop)
	w.stopped.Go(w.keepCensus)
	return w
}

func newWitness(e *events) *Witness {
	return &Witness{events: e, stop: make(chan struct{}), stale: make(chan struct{}, 1), drained: time.Now(),
		areas: map[string]*area{}, due: map[*area]bool{}, open: map[*area]bool{}, processes: processes{},
		census: budget{share: 0.03, burst: time.Second}}
}

// Close stops the witness.
func (w *Witness) Close() {
	close(w.stop)
	w.events.interrupt()
	w.stopped.Wait()
	for a := range w.open {
		w.closeFiles(a)
	}
	w.SetRuns(nil)
	w.events.close()
}

// Sources says which evidence is in use, and what would improve it, if anything would.
func (w *Witness) Sources() (inUse, improve string) { return w.events.sources() }

// Watch starts to watch an area, and forgets what was known about it.
func (w *Witness) Watch(t Target) {
	w.Unwatch(t.Name)
	w.mu.Lock()
	defer w.mu.Unlock()
	a := &area{Target: t}
	w.areas[t.Name] = a
	w.events.add(a)
	w.opened(a)
	if t.Tapped {
		w.startWAL(a)
	} else {
		w.startFile(a)
	}
	w.closeFiles(a)
}

// watchAgain moves on to a file that has taken the place of the watched one.
func (w *Witness) watchAgain(a *area) {
	w.unmute(a)
	w.events.remove(a)
	w.events.add(a)
	w.opened(a)
	a.window.unnamed, a.recent.unnamed, a.closed = true, true, time.Now()
}

// Unwatch stops watching an area.
func (w *Witness) Unwatch(name string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if a := w.areas[name]; a != nil {
		w.unmute(a)
		w.events.remove(a)
		w.closeFiles(a)
		delete(w.areas, name)
		delete(w.due, a)
	}
}

func (w *Witness) closeFiles(a *area) {
	if a.lone != nil {
		w.unmute(a)
		a.window.unnamed, a.recent.unnamed = true, true
	}
	_, _ = a.wal.Close(), a.shm.Close() // they were only read, and may be nil
	a.wal, a.shm = nil, nil
	delete(w.open, a)
}

// loop looks at an area as soon as it is written to. Each look costs us, and the application,
// some microseconds, so it looks less often at a busy writer that has no rival, and at a flood.
func (w *Witness) loop() {
	runtime.LockOSThread() // the thread ends with the loop, and its priority with it
	preferThread()
	busy, flood := gauge{limit: 250}, gauge{limit: 2000}
	for {
		w.mu.Lock()
		timeout := w.step()
		work := w.work + 1
		w.work, w.busy = 0, busy.exceeded(work)
		pause := time.Duration(0)
		flooded := flood.exceeded(work)
		muted := w.muteFloods()
		if (w.busy || muted) && w.alone() {
			pause = aloneInterval
		} else if flooded {
			pause = floodInterval
		}
		if muted && (timeout < 0 || timeout > aloneInterval-pause) { // no write will wake us
			timeout = aloneInterval - pause
		}
		w.mu.Unlock()
		if pause > 0 {
			w.events.wait(pause, false) // someone who opens the file is worth waking for
		}
		w.events.wait(timeout, true)
		select {
		case <-w.stop:
			return
		default:
		}
	}
}

// gauge tells when there has been more than so much work in a quarter of a second.
type gauge struct {
	limit, work  int
	began, until time.Time
}

// exceeded counts some work, and reports whether the limit was passed within the last second.
func (g *gauge) exceeded(work int) bool {
	now := time.Now()
	if now.Sub(g.began) > time.Second/4 {
		g.began, g.work = now, 0
	}
	g.work += work
	if g.work > g.limit {
		g.until = now.Add(time.Second)
	}
	return now.Before(g.until)
}

func (g *gauge) high() bool { return time.Now().Before(g.until) }

// step looks at what is due, and returns how long the next step can wait for an event; a negative time is for ever.
func (w *Witness) step() (timeout time.Duration) {
	w.drain()
	if w.tickRuns() {
		for _, a := range w.areas {
			if !a.notified {
				w.due[a] = true
			}
		}
	}
	for a := range w.due {
		w.look(a)
	}
	timeout = -1
	for a := range w.open {
		idle := time.Since(a.used)
		if idle >= closeAfter || len(w.open) > maxOpen {
			w.closeFiles(a)
			continue
		}
		next := closeAfter - idle
		if !a.awaited.IsZero() { // less and less often, as its writer may have died
			next = min(next, max(publishInterval, time.Since(a.awaited)/4))
			defer func() { w.due[a] = true }()
		}
		if timeout < 0 || next < timeout {
			timeout = next
		}
	}
	if len(w.runs) > 0 && (timeout < 0 || timeout > runInterval) {
		timeout = runInterval
	}
	if len(w.due) > 0 {
		timeout = 0
	}
	return timeout
}

func (w *Witness) look(a *area) {
	delete(w.due, a)
	if a.Tapped {
		w.lookAtWAL(a)
	} else {
		w.lookAtFile(a)
	}
}

// event is what happened to an area's file.
type event struct {
	wrote, opened, closed bool
	moved                 bool // its name may lead to another file now
	pid                   int  // who did it, or 0
}

// drain takes in every event so far.
func (w *Witness) drain() {
	previous := w.drained
	w.drained = time.Now()
	wrote := func(a *area, p *process) {
		a.window.add(p, previous)
		a.recent.add(p, previous)
		w.due[a] = true
	}
	take := func(a *area, e event) {
		if e.opened {
			w.opened(a)
		}
		var p *process
		if e.pid > 0 && (e.wrote || e.pid != os.Getpid()) {
			p = w.processes.get(e.pid, a.opened) // on opening already, as it may be gone just after its commit
		}
		if e.wrote {
			wrote(a, p)
		}
		if e.moved {
			w.due[a] = true
		}
		if e.closed {
			a.closed = w.drained
		}
	}
	if lost := w.events.read(take); lost {
		for _, a := range w.areas {
			take(a, event{wrote: true, opened: true, closed: true})
		}
	}
	w.countMutedWrites(wrote)
}
