package writer

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
)

const (
	// standbyInterval is how often a process that wants the writer's role tries for it.
	standbyInterval = 10 * time.Millisecond
	// retryInterval is the pause after a writer has failed, as it does on a full disk.
	retryInterval = time.Second
)

// Follow logs each commit until ctx ends.
func (s *Session) Follow(ctx context.Context) error {
	lock, err := disk.TakeLock(s.db.Path(store.FollowerLock), disk.Exclusive, 100*time.Millisecond)
	if err != nil {
		return fault.IfLocked(err, "another auditw --follow is running for %s; one is enough", s.db.Root)
	}
	defer lock.Release()
	s.follow, s.used = true, true
	_ = os.Chtimes(s.db.Path(store.FollowerLock), time.Time{}, time.Now()) // status counts lag from here, or else from earlier
	if err := s.tryRole(); err != nil {
		return err
	}
	s.attend(ctx, lock.Orphaned)
	if lock.Orphaned() {
		s.resign()
		s.err, s.used = nil, false // nothing more can be done at this path
		return errMoved(s.db)
	}
	if s.role == nil {
		_, err = s.Sync()
	}
	s.resign()
	return err
}

// Attend makes sure, until ctx ends, that some process is the writer. When ours
// fails it has let go of the application's files, and it is started again until it works.
func (s *Session) Attend(ctx context.Context) { s.attend(ctx, func() bool { return false }) }

// attend also ends as soon as giveUp says so.
func (s *Session) attend(ctx context.Context, giveUp func() bool) {
	said := ""
	for !giveUp() {
		pause, err := standbyInterval, s.tryRole()
		if s.role != nil {
			began := time.Now()
			select {
			case <-ctx.Done():
				return
			case <-s.role.done:
				err = s.endRole()
				if time.Since(began) > time.Minute {
					said = ""
				}
			}
		}
		if err != nil && !giveUp() {
			pause = retryInterval
			if cause(err) != said {
				s.db.Say.Warn("%v\ncapture has paused, and resumes by itself once that is put right; commits until then are logged as one", err)
			}
			said = cause(err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// cause is an error without the name of the file, which differs with each try.
func cause(err error) string {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno.Error()
	}
	return err.Error()
}
