package writer

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/dirwatch"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
	"afterlook/internal/capture/discover"
)

const (
	// searchEvery is how often a follower searches the watched patterns unprompted, and searchSoon how soon after an event.
	searchEvery = 2 * time.Second
	searchSoon  = 50 * time.Millisecond
	// newFileRest is how long a follower lets a new file rest, so as to see a copy whole; newFileWait, how long it waits for that.
	newFileRest = 100 * time.Millisecond
	newFileWait = time.Second
	// retireAfter is how long a follower waits after a file has gone: it may be being replaced, or the first of a whole directory.
	retireAfter = time.Second
	// refusedRetry is the pause before another try at a file that could not be added.
	refusedRetry = 10 * time.Second
)

// watches is what the writer remembers between searches of the watched patterns.
type watches struct {
	root     string
	patterns atomic.Pointer[[]control.Spec] // as of the last search, for the watcher's goroutine
	prompted atomic.Bool                    // by an event, or by work that the last search left

	searched  time.Time
	cost      time.Duration // of the last search
	gone      []string      // sorted
	goneSince time.Time     // when that list last changed
	failedRun string        // the client of the last run to fail, which may yet bring back what it deleted
	waiting   map[string]newFile
}

// newFile matches a pattern, and is not an area yet.
type newFile struct {
	seen, tried time.Time
	refusal     string
}

// notice may be called on any goroutine.
func (s *watches) notice(e dirwatch.Event) {
	patterns := s.patterns.Load()
	if patterns == nil {
		return
	}
	name, _ := filepath.Rel(s.root, e.Path)
	if _, matches := discover.Match(*patterns, filepath.ToSlash(name)); matches || e.IsDir || e.Path == "" {
		s.prompted.Store(true)
	}
}

// due keeps unprompted searches to a five-hundredth of the time, and others to a tenth.
func (s *watches) due() bool {
	waited := time.Since(s.searched)
	return waited > max(searchEvery, 500*s.cost) || s.prompted.Load() && waited > max(searchSoon, 10*s.cost)
}

func (s *watches) isGone(name string) bool {
	_, found := slices.BinarySearch(s.gone, name)
	return found
}

func (s *watches) refusals() map[string]string {
	refusals := map[string]string{}
	for name, f := range s.waiting {
		if f.refusal != "" {
			refusals[name] = f.refusal
		}
	}
	return refusals
}

// pacing says whether a search leaves the files that have only just come or gone to a later one.
type pacing bool

const paced, atOnce pacing = true, false

// searchWatches makes areas of the new files that match a pattern, and retires the areas whose files were deleted.
// A file that cannot be added gets a warning, and holds up nothing else.
func (w *writer) searchWatches(how pacing) error {
	s := &w.watches
	if len(w.control.Watches) == 0 {
		s.patterns.Store(nil)
		s.gone, s.waiting = nil, nil
		return nil
	}
	s.patterns.Store(new(w.control.Watches))
	s.prompted.Store(false)
	began := time.Now()
	found := discover.Search(w.db, w.controlNow())
	s.searched, s.cost = time.Now(), time.Since(began)
	for _, dir := range found.Dirs {
		if w.monitor != nil {
			w.monitor.schedule.watchDir(dir)
		}
	}
	if problem := errors.Join(found.Unreadable, found.Vanished); problem != nil {
		w.log.Warn("%v", problem)
	}
	if err := w.noteLost(found.Lost); err != nil {
		return err
	}
	if !slices.Equal(found.Gone, s.gone) {
		s.gone, s.goneSince = found.Gone, began
	}
	switch {
	case len(s.gone) == 0:
	// What a run deletes stays an area until it is known not to be rolled back, or someone asks for a look.
	case how == paced && len(w.runs) > 0, s.failedRun != "" && w.mail.alive(s.failedRun):
	case how == paced && time.Since(s.goneSince) < retireAfter:
		s.prompted.Store(true)
	default:
		if err := w.retire(s.gone); err != nil {
			return err
		}
		s.gone = nil
	}
	return w.adopt(found.New, how)
}

// noteLost keeps in the control file which areas went with their whole directory, for later searches by any process.
func (w *writer) noteLost(names []string) error {
	changed := false
	for _, a := range w.areas {
		_, lost := slices.BinarySearch(names, a.Name)
		changed = changed || a.Vanished != lost
		a.Vanished = lost
	}
	if !changed {
		return nil
	}
	return w.changed()
}

func (w *writer) retire(names []string) error {
	var areas []*capture.Area
	var retired []string
	for _, name := range names {
		if a := w.area(name); w.capturing(a) {
			_ = a.Finish() // what its tap had copied; the rest went with the file
			areas, retired = append(areas, a), append(retired, name)
		}
	}
	if len(areas) == 0 {
		return nil
	}
	if err := w.removeAreas(areas); err != nil {
		return err
	}
	tell := w.db.Say.Info
	if len(w.areas) == 0 { // the application's only database, most likely
		tell = w.log.Warn
	}
	tell("retired %s: deleted, and kept until pruned; for the last state, run: dumpr --at now --area %s --to DIR", say.Some(retired), say.Path(retired[0]))
	return nil
}

func (w *writer) adopt(files []discover.File, how pacing) error {
	s, before := &w.watches, w.watches.waiting
	s.waiting = map[string]newFile{}
	for _, file := range files {
		f, known := before[file.Name]
		if !known {
			f.seen = time.Now()
		}
		s.waiting[file.Name] = f
	}
	var added []string
	for _, file := range files {
		f := s.waiting[file.Name]
		if how == paced && time.Since(file.Written) < newFileRest && time.Since(f.seen) < newFileWait {
			s.prompted.Store(true)
			continue
		} else if how == paced && time.Since(f.tried) < refusedRetry || w.broken != nil {
			continue
		}
		err := discover.Examine(w.db, &file.Spec)
		if err == nil {
			err = w.addArea(file.Spec)
		}
		if err == nil {
			added = append(added, file.Name)
			delete(s.waiting, file.Name)
			continue
		}
		refusal, _, _ := strings.Cut(err.Error(), "\n")
		if w.broken == nil && (how == atOnce || refusal != f.refusal) {
			w.log.Warn("%s matches a watched pattern, but has no backup: %s", file.Name, refusal)
		}
		s.waiting[file.Name] = newFile{seen: f.seen, tried: time.Now(), refusal: refusal}
	}
	if len(added) == 0 {
		return w.broken
	}
	w.db.Say.Info("added %s, by a watched pattern", say.Some(added))
	return w.changed()
}

// present returns the areas but for those that wait to be retired.
func (w *writer) present() []*capture.Area {
	return slices.DeleteFunc(slices.Clone(w.areas), func(a *capture.Area) bool { return w.watches.isGone(a.Name) })
}
