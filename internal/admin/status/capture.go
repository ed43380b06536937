package status

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/discover"
	"afterlook/internal/capture/health"
	"afterlook/internal/store"
)

// stalledAfter is how long a follower may go without a heartbeat before it counts as stalled, unless max-lag is less.
const stalledAfter = 3 * time.Second

// Follower says what the process that captures commits is doing.
type Follower string

// The states of the follower. During a run, that run's auditw counts as one.
const (
	NoFollower Follower = "none"
	Starting   Follower = "starting" // it is catching up with each area
	Working    Follower = "running"
	Paused     Follower = "paused"  // it is there, but not capturing, as on a full disk or in an exclusive run
	Stalled    Follower = "stalled" // it is stopped, stuck, or taken up with one large change
)

// Capture says how an area's changes are being logged.
type Capture string

// The ways of capture. Each but the first comes with a reason.
const (
	EachCommit Capture = "each-commit"
	Merged     Capture = "merged"
	Failing    Capture = "failing"
	Off        Capture = "off"
)

// lookAtFollower must come before the areas are looked at.
func (r *Report) lookAtFollower(db *store.DB, c *control.Control) {
	r.account, r.maxLag = health.Read(db), c.Settings.MaxLag
	announced := db.Following()
	if info, err := os.Stat(db.Path(store.FollowerLock)); err == nil && disk.Held(db.Path(store.FollowerLock)) {
		r.followedSince = info.ModTime()
	}
	switch beat := r.account.Heartbeat; {
	case beat.IsZero() && !announced && r.followedSince.IsZero():
		r.Follower = NoFollower
	case announced && !health.EverPublished(db):
		r.Follower, r.Following, r.earlierFollower = Working, true, true
		r.warn("the follower is of an earlier release, which reports no lag and names no process; restart it")
	case beat.IsZero():
		r.Follower = Paused
	case r.now.Sub(beat) > min(stalledAfter, r.maxLag):
		r.Follower = Stalled
		r.warn("the follower has not reported for %s: it is stopped, stuck, or logging one large change", age(r.now.Sub(beat)))
	case !announced:
		r.Follower = Starting
	default:
		r.Follower, r.Following = Working, true
	}
	if !r.account.Heartbeat.IsZero() {
		r.Evidence, r.EvidenceAdvice = r.account.Evidence, r.account.Improve
	}
}

// lookAtCapture says how an area is captured, and how long its oldest change that is not logged has waited at most.
func (r *Report) lookAtCapture(db *store.DB, a *control.Area, area *Area, path string) {
	var waiting time.Time
	entry := r.account.Areas[a.Name]
	switch beating := !r.account.Heartbeat.IsZero(); {
	case a.Status != control.Up:
		area.Capture, area.Why = Off, "it is "+string(a.Status)
		return
	case beating:
		area.Advice, area.Queued, waiting = entry.Advice, entry.Queued, entry.Behind
		if waiting.IsZero() && health.Probe(path) != entry.Probe {
			waiting = r.account.Heartbeat
		}
	case !r.earlierFollower && db.Written(a):
		waiting = slices.MaxFunc([]time.Time{a.Checked, r.followedSince}, time.Time.Compare)
	}
	if !waiting.IsZero() {
		area.Lag = max(r.now.Sub(waiting), 0).Truncate(time.Millisecond).Seconds()
	}
	switch {
	case area.Missing:
		area.Capture, area.Why = Failing, "it is missing"
	case r.Follower == NoFollower:
		area.Capture, area.Why = Merged, "no follower is running"
	case r.Follower == Paused && r.exclusiveRun:
		area.Capture, area.Why = Merged, "an exclusive run is going"
	case r.Follower == Paused || r.Follower == Stalled:
		area.Capture, area.Why = Failing, "the follower is "+string(r.Follower)
	case entry.Failure != "":
		area.Capture, area.Why = Failing, entry.Failure
	case entry.Probe == "" && r.Follower == Starting:
		area.Capture, area.Why = Merged, "the follower is starting"
	case entry.Merged != "":
		area.Capture, area.Why = Merged, entry.Merged
	default:
		area.Capture = EachCommit
	}
}

func (a Area) lag() time.Duration { return time.Duration(a.Lag * float64(time.Second)) }

// checkLag fails the areas whose changes a follower has left for too long.
func (r *Report) checkLag() {
	if r.Follower == NoFollower {
		return
	}
	var late []string
	var worst Area
	for _, a := range r.Areas {
		if a.Missing {
			continue
		}
		if a.lag() > r.maxLag {
			late = append(late, a.Name)
			worst = slices.MaxFunc([]Area{worst, a}, func(a, b Area) int { return cmp.Compare(a.Lag, b.Lag) })
		}
	}
	if late != nil {
		cause := "the follower is not keeping up; see its messages"
		if worst.Capture == Failing || r.exclusiveRun {
			cause = worst.Why
		}
		r.fail(fmt.Errorf("changes to %s have waited up to %s to be logged, which is more than max-lag: %s", say.Some(late), age(worst.lag()), cause))
	}
}

// lookAtWatches finds the files that ought to be areas and are not. It returns the areas that wait to be retired.
func (r *Report) lookAtWatches(db *store.DB, c *control.Control) (gone []string) {
	for _, w := range c.Watches {
		r.Watches = append(r.Watches, w.Name)
	}
	found := discover.Search(db, c)
	r.fail(found.Unreadable)
	r.fail(found.Vanished)
	if found.Gone != nil {
		r.warn("deleted, and to be retired at the next look: %s", say.Some(found.Gone))
	}
	var unseen, refused []string
	for _, file := range found.New {
		r.Unprotected = append(r.Unprotected, file.Name)
		beat := r.account.Heartbeat
		if why := r.account.Refused[file.Name]; why != "" && !beat.IsZero() {
			refused = append(refused, file.Name+" ("+why+")")
		} else if r.now.Sub(beat) > r.maxLag {
			unseen = append(unseen, file.Name)
		}
	}
	if refused != nil {
		r.fail(errors.New("there is no backup of files that match a watched pattern, but cannot be added: " + say.Some(refused)))
	}
	if unseen != nil {
		r.fail(fmt.Errorf("there is no backup yet of files that match a watched pattern: %s; run auditw", say.Some(unseen)))
	}
	r.lookAtDirectories(db, c)
	return found.Gone
}

// lookAtDirectories points out the new files in directories that were added whole. One that was removed by name is not new.
func (r *Report) lookAtDirectories(db *store.DB, c *control.Control) {
	known := map[string]bool{}
	for _, name := range c.AllNames() {
		known[name] = true
	}
	for _, dir := range c.Directories {
		names, _ := discover.Walk(db, c.Archives, dir, func(_, _ string) {}) // if it is gone, so are its areas, and that is reported
		names = slices.DeleteFunc(names, func(name string) bool {
			_, watched := discover.Match(c.Watches, name)
			old := known[name] || watched
			known[name] = true
			return old
		})
		if len(names) > 0 {
			r.Unprotected = append(r.Unprotected, names...)
			r.warn("new files in %s have no backup: %s\nto add them, run: ctlfile add %s\nto have that done for you, run: ctlfile add --watch %[3]s",
				dir, say.Some(names), say.Path(dir))
		}
	}
}
