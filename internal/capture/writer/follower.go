package writer

import (
	"cmp"
	"context"
	"errors"
	"time"

	"afterlook/internal/base/disk"
	"afterlook/internal/capture/discover"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

// follower is the writer's loop. It watches every area for as long as there is a run, or always.
type follower struct {
	*writer
	always      bool
	onFollowing func()
	polled      time.Time
	following   *disk.Lock
	stopShip    func()
}

func (f *follower) loop(r *role) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var changed <-chan struct{} // only while all areas are quiet
	for f.broken == nil {
		select {
		case <-r.stop:
			return
		case call := <-r.calls:
			call(f.writer)
			if changed == nil {
				continue
			}
		case <-changed:
			time.Sleep(time.Until(f.polled.Add(f.control.Settings.PollInterval))) // the events may be a stranger's, and many
		case <-timer.C:
		}
		f.polled, changed = time.Now(), nil
		f.poll()
		pause := f.control.Settings.PollInterval
		if f.standingBy() {
			pause = time.Millisecond
		} else if f.monitor != nil && f.monitor.schedule.isQuiet(f.areas) && f.waiting.IsZero() && !f.watches.prompted.Load() {
			pause, changed = max(pause, quietInterval), f.monitor.schedule.changed
		}
		timer.Reset(pause - time.Since(f.polled))
	}
}

// poll is one round of the writer's work. A failure breaks the writer.
func (f *follower) poll() {
	if f.checkHome() != nil {
		return
	}
	f.reviewClients()
	if f.standingBy() {
		f.answer(f.standby.client)
		return
	}
	f.look()
	f.answerAll()
	if f.strayShadows {
		_ = f.fail(f.dropShadows())
	}
	if !f.standingBy() {
		_ = f.saveAtPause()
	}
}

func (f *follower) answerAll() {
	for _, client := range f.mail.clients(asked) {
		if f.broken == nil && !f.standingBy() {
			f.answer(client)
		}
	}
}

// answer breaks the writer if it cannot, so that the next writer tells the client.
func (f *follower) answer(client string) { _ = f.fail(f.mail.answer(client, f.serve)) }

func (f *follower) look() {
	if !f.always && len(f.runs) == 0 || f.exclusive() {
		f.stopMonitor()
		for _, a := range f.areas {
			if a.Tapped() && f.capturing(a) && f.broken == nil {
				f.noteFailure(a, a.Drain())
			}
		}
		return
	}
	if f.monitor == nil {
		var err error
		if f.monitor, err = startMonitor(f.writer); f.fail(err) != nil {
			return
		}
	}
	if len(f.control.Watches) > 0 && f.watches.due() {
		if err := f.searchWatches(paced); err != nil && f.broken == nil {
			f.log.Warn("%v", err)
		}
	}
	f.monitor.poll()
	if f.following == nil && f.flush() == nil {
		f.monitor.poll() // the first could not probe files that it had yet to find
		f.monitor.publish()
		f.announce()
	}
}

// announce shows other processes that commits are being captured, and starts shipping them.
func (f *follower) announce() {
	var err error
	if f.following, err = disk.TakeLock(f.db.Path(store.FollowingLock), disk.Exclusive, time.Second); err != nil {
		_ = f.fail(err)
		return
	}
	if advice := discover.JournalAdvice(f.db, f.controlNow().Specs()); advice != "" && f.always {
		f.db.Say.WarnOnce("%s", advice)
	}
	ctx, cancel := context.WithCancel(context.Background())
	wake, done := make(chan struct{}, 1), make(chan struct{})
	f.flushed = func() {
		select {
		case wake <- struct{}{}:
		default:
		}
	}
	go func() {
		defer close(done)
		archive.Follow(ctx, f.db, wake)
	}()
	f.stopShip = func() {
		cancel()
		<-done
	}
	if f.onFollowing != nil {
		f.onFollowing()
	}
}

func (f *follower) close() error {
	var err error
	if f.always && f.checkHome() == nil {
		err = errors.Join(f.searchWatches(atOnce), f.catch(f.present(), false))
	}
	f.following.Release()
	err = cmp.Or(f.writer.close(), err)
	if f.stopShip != nil {
		f.stopShip()
	}
	return err
}
