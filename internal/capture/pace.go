package capture

import (
	"errors"
	"time"

	"afterlook/internal/base/disk"
)

const (
	// quiet is how long a file without a WAL must rest before a follower reads it, so that a save is seen whole.
	quiet = 150 * time.Millisecond
	// overdue is when a follower reads it even so.
	overdue = 600 * time.Millisecond
	// retryAfter is the pause after a failure.
	retryAfter = time.Second
)

// errMidSave says that a paced read met a save which is not finished. Nothing was logged.
var errMidSave = errors.New("the file is being saved")

// pace decides when a follower looks at a file that it has not tapped.
type pace struct {
	stamp   string
	changed time.Time     // when the stamp was last seen to change
	pending time.Time     // since when it has differed from the logged one
	next    time.Time     // no read before this
	read    time.Duration // how long the last one took
	inWAL   bool          // at the last Catch
}

// Look is Catch for a follower: it drains a tap, and reads any other file once that has changed and come to rest.
// A file that has not been looked for yet has no stamp to watch, and is read at once.
func (a *Area) Look() error {
	now, p := time.Now(), &a.pace
	if a.tap != nil {
		return a.Catch(Mode{Follow: true})
	}
	if now.Before(p.next) {
		return nil
	}
	seen := disk.StampAt(a.path)
	changed := seen != p.stamp
	if changed {
		p.stamp, p.changed = seen, now
	}
	if seen != "" && seen == a.Stamp && !p.inWAL {
		p.pending, a.Checked = time.Time{}, now
		return nil
	}
	if p.pending.IsZero() {
		p.pending = now
	}
	// Commits to a WAL leave the stamp alone, so there is no rest to wait for.
	if now.Sub(p.changed) < quiet && now.Sub(p.pending) < overdue && (!changed || !a.kind.hasWAL()) {
		return nil
	}
	err := a.Catch(Mode{Follow: true, paced: true})
	if errors.Is(err, errMidSave) {
		p.next = time.Now().Add(max(quiet, 4*p.read))
		return nil
	}
	// A large file that never rests gets a fifth of the time at most.
	p.pending, p.next = time.Time{}, time.Now().Add(4*p.read)
	if err != nil {
		p.next = time.Now().Add(max(retryAfter, 4*time.Since(now)))
	}
	return err
}
