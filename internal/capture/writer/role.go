package writer

import (
	"context"
	"errors"
	"time"

	"afterlook/internal/base/disk"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

// role is a writer at work in this process, on a goroutine of its own.
type role struct {
	calls chan call
	stop  chan struct{}
	done  chan struct{}
	err   error // why it ended; read after done
}

type call struct {
	request *request
	answer  chan answer
}

// takeRole starts a writer, or returns nil if another process is the writer.
func takeRole(db *store.DB, follow bool, client string) (*role, error) {
	lock, err := disk.TakeLock(db.Path(store.WriterLock), disk.Exclusive, 0)
	if errors.Is(err, disk.ErrLocked) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	w, err := openWriter(db, lock)
	if err != nil {
		return nil, err
	}
	r := &role{calls: make(chan call), stop: make(chan struct{}), done: make(chan struct{})}
	go func() {
		defer close(r.done)
		f := follower{writer: w, always: follow, client: client}
		f.loop(r)
		r.err = errors.Join(f.close(), w.lasting)
	}()
	return r, nil
}

// serve passes a request to the writer, and reports false if that has ended.
func (r *role) serve(q *request) (answer, bool) {
	c := call{q, make(chan answer, 1)}
	select {
	case r.calls <- c:
		return <-c.answer, true
	case <-r.done:
		return answer{}, false
	}
}

func (r *role) end() error {
	close(r.stop)
	<-r.done
	return r.err
}

// follower is the writer's loop. It watches every area for as long as there is a run, or always.
type follower struct {
	*writer
	always    bool
	client    string // the session that it runs in, which needs no mail
	following *disk.Lock
	stopShip  func()
}

func (f *follower) loop(r *role) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for f.broken == nil {
		select {
		case <-r.stop:
			return
		case c := <-r.calls:
			c.answer <- f.serve(c.request)
		case <-timer.C:
			if f.checkHome() != nil {
				return
			}
			timer.Reset(f.control.Settings.PollInterval)
			f.reviewClients()
			f.look()
			f.answerMail(f.client)
			_ = f.rest() // a failure breaks the writer
		}
	}
}

func (f *follower) look() {
	watching := (f.always || len(f.runs) > 0) && !f.exclusive()
	for _, a := range f.areas {
		if !f.capturing(a) || f.broken != nil {
			continue
		}
		checked := a.Checked
		switch {
		case watching:
			f.complain(a, a.Look())
		case a.Tapped():
			f.complain(a, a.Drain())
		}
		if a.Checked != checked {
			f.recovered(a)
		}
	}
	f.scan(false)
	if watching && f.following == nil && f.Flush() == nil {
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
}

func (f *follower) close() error {
	var err error
	if f.always && f.checkHome() == nil {
		err = f.catch(f.areas, false)
	}
	f.following.Release()
	if closeErr := f.writer.close(); closeErr != nil {
		err = closeErr
	}
	if f.stopShip != nil {
		f.stopShip()
	}
	return err
}
