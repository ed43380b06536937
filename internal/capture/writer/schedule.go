package writer

import (
	"errors"
	"io/fs"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"afterlook/internal/base/dirwatch"
	"afterlook/internal/capture"
	"afterlook/internal/store"
)

const (
	// fewAreas is how many areas are each looked at in every poll, and keep their caches.
	fewAreas = 32
	// sweepRate is how many quiet areas are looked at each second, beyond that.
	sweepRate = 400
	// blindSweep is the time for a look at them all, where the system tells of no writes.
	blindSweep = 500 * time.Millisecond
	// quietInterval is the pause between polls while many areas are all quiet. A write or a request ends it at once.
	quietInterval = 200 * time.Millisecond
	// linger is how long an area stays active after a write. The commit that the write is part of makes no event of its own.
	linger = time.Second
	// A flood is floodEvents batches of writes to WALs within floodWindow. It is not listened to for floodPause.
	floodEvents, floodWindow, floodPause = 40, 100 * time.Millisecond, 2 * time.Second
)

// schedule chooses the areas that a follower looks at, so that idle ones cost next to nothing.
// An area is active from a write to its files until it has rested and is logged.
// Active areas are looked at in each poll, and the others in turn.
type schedule struct {
	dirs  *dirwatch.Watcher // nil where the system has none
	blind bool              // some directory is not watched
	swept time.Time
	// changed is signalled by each event.
	changed chan struct{}
	cursor  int // of the sweep

	mu      sync.Mutex // guards the rest against the watcher's goroutine
	paths   map[*capture.Area]string
	byPath  map[string]*capture.Area
	active  map[*capture.Area]activity
	wantAll bool // events were lost
	flood   struct {
		began  time.Time
		events int
	}
}

type activity struct{ since, until time.Time }

// newSchedule also passes to other each event that may mean a file has come or gone.
func newSchedule(other func(dirwatch.Event)) *schedule {
	s := &schedule{paths: map[*capture.Area]string{}, byPath: map[string]*capture.Area{}, active: map[*capture.Area]activity{}, wantAll: true,
		swept: time.Now(), changed: make(chan struct{}, 1)}
	var err error
	s.dirs, err = dirwatch.New(func(e dirwatch.Event) {
		a, isSidecar := s.notice(e)
		if a != nil {
			a.Wake()
		}
		if a == nil || e.Renamed && !isSidecar {
			other(e)
		}
		select {
		case s.changed <- struct{}{}:
		default:
		}
	})
	s.blind = err != nil
	return s
}

// notice activates the area that an event is about, if there is one.
func (s *schedule) notice(e dirwatch.Event) (a *capture.Area, isSidecar bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wantAll = s.wantAll || e.Path == ""
	a = s.byPath[e.Path]
	for _, suffix := range store.Sidecars {
		if database, cut := strings.CutSuffix(e.Path, suffix); cut && a == nil {
			a, isSidecar = s.byPath[database], true
		}
	}
	if a != nil {
		s.activateLocked(a, linger)
		if strings.HasSuffix(e.Path, "-wal") {
			s.avoidFlood(filepath.Dir(e.Path))
		}
	}
	return a, isSidecar
}

// avoidFlood spares an application that commits flat out the cost of an event for each write.
// A busy tap looks by itself, and while areas are few, each poll looks at the others.
func (s *schedule) avoidFlood(dir string) {
	if time.Since(s.flood.began) > floodWindow {
		s.flood.began, s.flood.events = time.Now(), 0
	}
	s.flood.events++
	if s.flood.events >= floodEvents && len(s.paths) <= fewAreas {
		s.flood.events = 0
		s.dirs.TellOfWrites(dir, false)
		time.AfterFunc(floodPause, func() { s.dirs.TellOfWrites(dir, true) })
	}
}

// activate has areas looked at in the next poll, and for so long.
func (s *schedule) activate(length time.Duration, areas ...*capture.Area) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range areas {
		s.activateLocked(a, length)
	}
}

func (s *schedule) activateLocked(a *capture.Area, length time.Duration) {
	now := time.Now()
	span, was := s.active[a]
	if !was {
		span.since = now
	}
	if until := now.Add(length); until.After(span.until) {
		span.until = until
	}
	s.active[a] = span
}

// activeSince returns when an area became active, or zero if it is not.
func (s *schedule) activeSince(a *capture.Area) time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.active[a].since
}

// urgent returns the areas that may have commits waiting, those that were written first coming first.
func (s *schedule) urgent(all []*capture.Area) []*capture.Area {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wantAll {
		s.wantAll = false
		for _, a := range all {
			s.activateLocked(a, 0)
		}
	}
	if len(all) <= fewAreas {
		return slices.Clone(all)
	}
	return slices.SortedFunc(maps.Keys(s.active), func(a, b *capture.Area) int { return s.active[a].since.Compare(s.active[b].since) })
}

// isQuiet reports whether polls may be far apart until the next event. Fewer wake-ups are most of what an idle follower can save.
func (s *schedule) isQuiet(all []*capture.Area) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(all) > fewAreas && !s.blind && len(s.active) == 0
}

// sweep returns the quiet areas whose turn has come since the last.
func (s *schedule) sweep(all []*capture.Area) (turn []*capture.Area) {
	if len(all) <= fewAreas {
		return nil
	}
	rate := float64(sweepRate)
	if s.blind {
		rate = max(rate, float64(len(all))/blindSweep.Seconds())
	}
	// After a long look at something else, the sweep goes on at its pace, and does not catch up.
	elapsed := min(time.Since(s.swept), blindSweep)
	s.swept = time.Now()
	for range min(int(math.Ceil(rate*elapsed.Seconds())), len(all)) {
		s.cursor = (s.cursor + 1) % len(all)
		if a := all[s.cursor]; s.activeSince(a).IsZero() {
			turn = append(turn, a)
		}
	}
	return turn
}

// track has writes to the file at path activate an area. It reports whether that is new.
func (s *schedule) track(a *capture.Area, path string) (changed bool) {
	s.watchDir(filepath.Dir(path))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.paths[a] == path {
		return false
	}
	delete(s.byPath, s.paths[a])
	s.paths[a], s.byPath[path] = path, a
	return true
}

func (s *schedule) watchDir(dir string) {
	if s.dirs == nil {
		return
	}
	if err := s.dirs.Add(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.blind = true
	}
}

// expire ends an area's activity if nothing was written to it since a look began, and reports whether it is quiet now.
func (s *schedule) expire(a *capture.Area, looked time.Time) (quiet bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	quiet = !s.active[a].until.After(looked)
	if quiet {
		delete(s.active, a)
	}
	return quiet
}

func (s *schedule) forget(a *capture.Area) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byPath, s.paths[a])
	delete(s.paths, a)
	delete(s.active, a)
}

func (s *schedule) close() {
	if s.dirs != nil {
		s.dirs.Close()
	}
}
