package capture

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"time"

	"afterlook/internal/base/disk"
	"afterlook/internal/sqlite/tap"
)

const (
	// freeRead is how long a read may take without a pause after it. One that takes longer gets a fifth of the time.
	freeRead = 25 * time.Millisecond
	// burst is how much pausing may be owed, so that one long read does not merge the commits after it.
	burst = 2 * time.Second
	// retryAfter is the pause after a failure.
	retryAfter = time.Second
	// spareFor is how long a tap outlives its last commit when descriptors are short.
	spareFor = 2 * time.Second
)

// errLater says that a paced read met a change which is not finished. Nothing was logged.
var errLater = errors.New("the file is being written")

// pacing is how a follower waits for a kind of file to be ready for reading.
type pacing struct {
	rest    time.Duration // for which it must not have changed
	overdue time.Duration // after which it is read even so
}

// pace decides when a follower looks at a file that it has not tapped.
type pace struct {
	stamp   string
	changed time.Time // when the stamp was last seen to change
	pending time.Time // since when a read has been put off
	behind  time.Time // the same, whatever has failed meanwhile
	next    time.Time // no read before this
	earned  time.Time // when the reads so far will have had their pauses
	active  time.Time // when the tap last had a commit
}

// Look is Catch for a follower: it drains a tap, and reads any other file once that has changed and come to rest.
// A file that has not been looked for yet has no stamp to watch, and is read at once.
func (a *Area) Look() error {
	now, p := time.Now(), &a.pace
	if a.tap != nil && tap.Running() > maxTaps() && now.Sub(p.active) > spareFor {
		return a.finish()
	}
	mode := Mode{Follow: true, paced: true}
	if done, err := a.catchTap(mode); done {
		return err
	}
	if now.Before(p.next) {
		return nil
	}
	info, err := os.Stat(a.path)
	if err == nil && a.kind.current(info, mode) {
		p.pending, p.behind, a.Checked = time.Time{}, time.Time{}, now
		return nil
	}
	// Commits to a WAL leave the stamp alone, so there is no rest to wait for.
	if !p.ready(info, a.kind.pacing(), now) && a.path != "" && !a.kind.hasWAL() {
		return nil
	}
	err = a.Catch(mode)
	p.active = time.Now()
	if p.earned.Before(p.active) {
		p.earned = p.active
	}
	p.earned = p.earned.Add(4 * max(p.active.Sub(now)-freeRead, 0))
	p.next = slices.MaxFunc([]time.Time{p.active, p.earned.Add(-burst)}, time.Time.Compare)
	switch {
	case errors.Is(err, errLater):
		p.next = p.next.Add(a.kind.pacing().rest)
		return nil
	case err != nil:
		p.next = p.next.Add(retryAfter)
	}
	p.pending = time.Time{}
	return err
}

// ready notes that a file, which may be missing, has something to be logged, and reports whether to read it now.
func (p *pace) ready(info fs.FileInfo, want pacing, now time.Time) bool {
	stamp, settled := "", false
	if info != nil {
		stamp, settled = disk.Stamp(info), disk.Settled(info)
	}
	if stamp != p.stamp {
		p.stamp, p.changed = stamp, now
	}
	if p.pending.IsZero() {
		p.pending = now
	}
	if p.behind.IsZero() {
		p.behind = now
	}
	return settled && now.Sub(p.changed) >= want.rest || now.Sub(p.pending) >= want.overdue
}
