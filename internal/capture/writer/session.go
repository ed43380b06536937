// Package writer is the only writer of the trail and the control file.
//
// One process at a time has the writer's role. A [Session] takes the role if it
// is free, and otherwise asks the process that has it, so every tool works the
// same with or without a follower.
package writer

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

const (
	// askTimeout is how long a request may wait for a sign of life from the writer, which may be reading a large file.
	askTimeout = 2 * time.Minute
	// lockedPickUp and lockedTimeout are for a client that holds the application's write locks meanwhile:
	// how long its request may wait to be taken, and then for each further sign of life.
	lockedPickUp  = 200 * time.Millisecond
	lockedTimeout = 3 * time.Second
)

// ErrBusy means that the writer did not get to a request in time, and never will.
var ErrBusy = fault.Busyf("the process that writes the trail does not answer; see whether auditw is stopped or stuck, then try again")

// Session is one tool's dealings with the trail. It is not safe for concurrent use.
type Session struct {
	// OnFollowing, if set, is called on another goroutine each time that this session starts to capture every commit.
	OnFollowing func()

	db     *store.DB
	mail   mailbox
	client string
	alive  *disk.Lock
	role   *role
	follow bool
	used   bool
	err    error // from a role that has ended, for Close

	expected request
	prepared bool
}

// Open starts a session. Finish or Close it, and check the error.
func Open(db *store.DB) (*Session, error) {
	if err := db.CheckApplied(); err != nil {
		db.Say.WarnOnce("%v", err)
	}
	s := &Session{db: db, mail: mailbox{db}, client: rand.Text()}
	err := disk.MkdirScratch(db.Path("requests"))
	if err == nil || errors.Is(err, fs.ErrExist) {
		s.alive, err = disk.TakeLock(db.ClientLock(s.client), disk.Exclusive, time.Second)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// With runs work in a session, and then brings the archives up to date.
func With(db *store.DB, work func(*Session) error) error {
	return WithContext(context.Background(), db, work)
}

// WithContext is With, where ctx can cancel the shipping.
func WithContext(ctx context.Context, db *store.DB, work func(*Session) error) error {
	s, err := Open(db)
	if err != nil {
		return err
	}
	err = work(s)
	finishErr := s.Finish(ctx)
	if err != nil && finishErr != nil && finishErr.Error() != err.Error() {
		db.Say.Warn("%v", finishErr)
	}
	return cmp.Or(err, finishErr)
}

// Close gives up the writer's role, if the session has it. It ships nothing. It may be called twice.
func (s *Session) Close() error {
	if s.alive == nil {
		return nil
	}
	s.resign()
	s.alive.Release()
	s.alive = nil
	_ = os.Remove(s.db.ClientLock(s.client)) // or the next writer sweeps it
	return s.err
}

// Finish is Close, after which it brings the archives up to date, unless ctx ends first.
func (s *Session) Finish(ctx context.Context) error {
	closeErr := s.Close()
	if !s.used || s.db.ShipLater {
		return closeErr
	}
	s.used = false
	err := archive.Ship(ctx, s.db)
	if err != nil && s.follow {
		// An outage is no failure of a follower while it runs, and so none when it is told to stop.
		s.db.Say.Warn("%v", err)
		err = nil
	}
	return errors.Join(closeErr, err)
}

// resign gives up the role, and keeps for Close the error that it ended with.
func (s *Session) resign() {
	if s.role != nil {
		s.err = s.endRole()
	}
}

func (s *Session) endRole() error {
	err := s.role.end()
	s.role = nil
	return err
}

// do has a request served, by this process or another, and returns the control file after it.
func (s *Session) do(q request) (*control.Control, error) {
	q.Client, q.PID = s.client, os.Getpid()
	a, err := s.route(&q)
	if err != nil {
		return nil, err
	}
	s.used = true
	for _, warning := range a.Warnings {
		s.db.Say.Warn("%s", warning)
	}
	return a.Control, a.failure()
}

// route serves a request here if this session is or can become the writer, and posts it otherwise.
func (s *Session) route(q *request) (answer, error) {
	for {
		if err := s.tryRole(); err != nil {
			return answer{}, err
		}
		if s.role == nil {
			a, err := s.ask(q)
			if !errors.Is(err, errLost) {
				return a, err
			} else if !verbs[q.Verb].repeatable {
				return a, inDoubt(q, "ended")
			}
		} else if a, ok := s.role.serve(q); ok {
			return a, nil
		} else if err := s.endRole(); err != nil {
			return a, err
		}
	}
}

// ask posts a request and waits for its answer. If the writer's role comes free, this session's own writer gives it.
func (s *Session) ask(q *request) (answer, error) {
	defer s.mail.clear(s.client)
	if err := s.mail.post(q); err != nil {
		return answer{}, err
	}
	pickUp, timeout := askTimeout, askTimeout
	if q.Verb == "expect" {
		pickUp, timeout = lockedTimeout, lockedTimeout
		if s.prepared {
			pickUp = lockedPickUp
		}
	}
	var touched time.Time
	for deadline := time.Now().Add(pickUp); ; time.Sleep(2 * time.Millisecond) {
		if a, err := s.mail.collect(s.client); !errors.Is(err, errNoAnswer) {
			return a, err
		}
		if at, isTaken := s.mail.touched(s.client); isTaken && !at.Equal(touched) {
			touched, deadline = at, time.Now().Add(timeout)
		}
		switch {
		case time.Now().Before(deadline):
		case s.mail.remove(s.client, asked):
			return answer{}, ErrBusy
		case !touched.IsZero() && s.mail.remove(s.client, taken):
			return answer{}, fault.With(fault.Busy, inDoubt(q, "was stopped"))
		}
		if err := s.tryRole(); err != nil {
			return answer{}, err
		}
	}
}

func inDoubt(q *request, fate string) error {
	return fmt.Errorf("the process that writes the trail %s while it had our %s request, which may or may not take effect\n"+
		"look at ctlfile status and auditcat, and try again if it is not there", fate, q.Verb)
}

// tryRole becomes the writer if nobody is. A role that has ended is taken afresh.
func (s *Session) tryRole() (err error) {
	if s.role != nil {
		select {
		case <-s.role.done:
			s.db.Say.WarnOnce("%v", s.endRole())
		default:
			return nil
		}
	}
	s.role, err = takeRole(s.db, follower{always: s.follow, onFollowing: s.OnFollowing})
	return err
}
