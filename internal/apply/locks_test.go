package apply

import (
	"strings"
	"sync"
	"testing"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
)

// lockStory records what a job does with locks. Each event in refuse fails once.
type lockStory struct {
	mu       sync.Mutex
	events   []string
	refuse   map[string]bool
	unlocked chan struct{}
}

func (s *lockStory) note(event string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	refused := s.refuse[event]
	delete(s.refuse, event)
	if refused {
		s.events = append(s.events, event+" refused")
		return fault.Busyf("locked")
	}
	s.events = append(s.events, event)
	return nil
}

type storyEditor struct {
	editor
	story    *lockStory
	name     string
	patience time.Duration
	locked   bool
}

func (e *storyEditor) hasLock() bool { return true }

func (e *storyEditor) wait(patience time.Duration) error {
	e.patience = patience
	return nil
}

func (e *storyEditor) lock() error {
	verb := "try "
	if e.patience > 0 {
		verb = "await "
	}
	err := e.story.note(verb + e.name)
	e.locked = err == nil
	return err
}

func (e *storyEditor) flush(time.Duration) error { return e.story.note("flush " + e.name) }

func (e *storyEditor) unlock() {
	if e.locked {
		e.locked = false
		_ = e.story.note("free " + e.name)
		e.story.unlocked <- struct{}{}
	}
}

type storyTarget struct {
	copyTarget
	story *lockStory
	slow  bool // the first expect ends only once both locks are free
}

func (t *storyTarget) expect(record.Label, []string) error {
	if t.slow {
		t.slow = false
		<-t.story.unlocked
		<-t.story.unlocked
	}
	return t.story.note("pause")
}

func TestNoLockIsHeldThroughAWait(t *testing.T) {
	const whole = "await a, try b, pause, change, flush a, flush b"
	for name, c := range map[string]struct {
		refuse string
		slow   bool
		want   string
	}{
		"another area": {"try b", false, "await a, try b refused, free a, await b, try a, pause, change, flush b, flush a"},
		"a reader":     {"flush a", false, "await a, try b, pause, change, flush a refused, free a, free b, " + whole},
		"capture":      {"", true, "await a, try b, free a, free b, pause, " + whole},
	} {
		story := &lockStory{refuse: map[string]bool{c.refuse: true}, unlocked: make(chan struct{}, 100)}
		j := newJob(&storyTarget{story: story, slow: c.slow}, Options{})
		for _, area := range []string{"a", "b"} {
			j.areas = append(j.areas, &areaJob{live: true, editor: &storyEditor{story: story, name: area}})
		}
		err := j.withLocks(func() error { return story.note("change") })
		if got := strings.Join(story.events, ", "); err != nil || got != c.want {
			t.Errorf("waiting for %s: %v\n got %s\nwant %s", name, err, got, c.want)
		}
	}
}
