// Package writer is the only writer of the trail and the control file.
//
// One process at a time has the writer's role. A [Session] takes the role if it
// is free, and otherwise asks the process that has it, so every tool works the
// same with or without a follower.
package writer

import (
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
	// askTimeout is how long a request may wait to be picked up. The writer may be reading a large file.
	askTimeout = 2 * time.Minute
	// lockedTimeout is the same for a client that holds the application's write lock meanwhile.
	lockedTimeout = 5 * time.Second
)

// Session is one tool's dealings with the trail. It is not safe for concurrent use.
type Session struct {
	db     *store.DB
	client string
	alive  *disk.Lock
	role   *role
	follow bool
	used   bool
	err    error // from a role that has ended, for Close

	expected request
}

// Open starts a session. Close it, and check the error.
func Open(db *store.DB) (*Session, error) {
	if err := db.CheckApplied(); err != nil {
		db.Say.WarnOnce("%v", err)
	}
	s := &Session{db: db, client: rand.Text()}
	err := disk.MkdirScratch(db.Path("requests"))
	if err == nil || errors.Is(err, fs.ErrExist) {
		s.alive, err = disk.TakeLock(db.ClientLock(s.client), disk.Exclusive, time.Second)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// With runs work in a session.
func With(db *store.DB, work func(*Session) error) error {
	s, err := Open(db)
	if err != nil {
		return err
	}
	if err := work(s); err != nil {
		if closeErr := s.Close(); closeErr != nil && closeErr.Error() != err.Error() {
			db.Say.Warn("%v", closeErr)
		}
		return err
	}
	return s.Close()
}

// Close is Finish with no way to cancel.
func (s *Session) Close() error { return s.Finish(context.Background()) }

// Finish gives up the writer's role, if the session has it, and brings the archives up to date. It may be called twice.
func (s *Session) Finish(ctx context.Context) error {
	if s.alive == nil {
		return nil
	}
	s.resign()
	s.alive.Release()
	s.alive = nil
	_ = os.Remove(s.db.ClientLock(s.client)) // or the next writer sweeps it
	if !s.used {
		return s.err
	}
	err := archive.Ship(ctx, s.db)
	if err != nil && s.follow {
		// An outage is no failure of a follower while it runs, and so none when it is told to stop.
		s.db.Say.Warn("%v", err)
		err = nil
	}
	return errors.Join(s.err, err)
}

func (s *Session) resign() {
	if s.role != nil {
		s.err, s.role = s.role.end(), nil
	}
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

func (s *Session) route(q *request) (answer, error) {
	box := func(suffix string) string { return mailbox{s.db}.path(s.client, suffix) }
	defer func() {
		for _, suffix := range []string{asked, taken, answered} {
			_ = os.Remove(box(suffix))
		}
	}()
	timeout := askTimeout
	if q.Verb == "expect" {
		timeout = lockedTimeout
	}
	for deadline, posted := time.Now().Add(timeout), false; ; time.Sleep(2 * time.Millisecond) {
		if err := s.tryRole(); err != nil {
			return answer{}, err
		}
		var a answer
		if err := collect(box(answered), &a); !errors.Is(err, fs.ErrNotExist) {
			return a, err
		}
		switch {
		case s.role != nil:
			if a, ok := s.role.serve(q); ok {
				return a, nil
			}
			s.resign()
			if err := s.err; err != nil {
				s.err = nil
				return answer{}, err
			}
		case posted && time.Now().After(deadline) && os.Remove(box(asked)) == nil:
			return answer{}, fault.Busyf("the process that writes the trail does not answer; see whether auditw is stopped or stuck, then try again")
		case !posted:
			if err := post(box(asked), q); err != nil {
				return answer{}, fmt.Errorf("asking the running auditw: %w", err)
			}
			posted = true
		}
	}
}

// tryRole becomes the writer if nobody is. A role that has ended is taken afresh.
func (s *Session) tryRole() (err error) {
	if s.role != nil {
		select {
		case <-s.role.done:
			s.db.Say.WarnOnce("%v", s.role.end())
			s.role = nil
		default:
			return nil
		}
	}
	s.role, err = takeRole(s.db, s.follow, s.client)
	return err
}
