// Package service is auditw --follow: it makes a root ready, follows it, and runs the application meanwhile.
package service

import (
	"cmp"
	"context"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/admin/config"
	"afterlook/internal/admin/run"
	"afterlook/internal/admin/upkeep"
	"afterlook/internal/base/child"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

const (
	// startPatience is how long the application waits for capture to catch up.
	startPatience = 10 * time.Second
	// matchPatience is how long the application gets to make a file that matches a pattern, before that is doubted.
	matchPatience = time.Minute
)

// Options are the flags and operands of auditw --follow.
type Options struct {
	Root     string
	Command  []string
	Archive  control.Archive // its Location is empty if there is none
	Identity []string
	Watch    []string
	Set      []string
}

func (o Options) check() error {
	for _, setting := range o.Set {
		if !strings.Contains(setting, "=") {
			return fault.Usagef("--set takes NAME=VALUE, as in --set keep-for=30d")
		}
	}
	for _, pattern := range o.Watch {
		if err := config.CheckPattern(pattern); err != nil {
			return err
		}
	}
	if _, err := archive.ParseRecipients(o.Archive.Recipients); err != nil {
		return err
	}
	return config.CheckSet(o.Set)
}

// Run follows until the command has ended, or without one until a signal comes. It returns the command's exit status.
func Run(report *say.Reporter, o Options) (status int, err error) {
	if err := o.check(); err != nil {
		return 0, err
	}
	s := &service{Options: o, say: report}
	if len(o.Command) > 0 {
		if s.command, status = child.Find(report, o.Command); s.command == nil {
			return status, nil
		}
		defer s.command.Close()
	}
	if err = s.prepare(); err == nil {
		status, err = s.serve()
	}
	return run.Outcome(report, s.command != nil && !s.started, status, err)
}

type service struct {
	Options
	say     *say.Reporter
	db      *store.DB
	command *child.Command // nil if there is none
	started bool
}

func untilSignal() (context.Context, context.CancelFunc) {
	return signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
}

// serve follows, and then logs and ships what is left.
func (s *service) serve() (status int, err error) {
	before, err := s.db.Control()
	if err != nil {
		return 0, err
	}
	session, err := writer.Open(s.db)
	if err != nil {
		return 0, err
	}
	defer time.AfterFunc(matchPatience, s.warnIfUnmatched).Stop()
	if s.command == nil {
		s.say.Info("following %s from serial %d; stop with Ctrl-C or SIGTERM", say.Count(len(before.Areas), "area"), before.Head.Serial)
		ctx, stop := untilSignal()
		defer stop()
		err = s.follow(ctx, session, nil)
	} else {
		s.say.Info("following %s from serial %d while %s runs", say.Count(len(before.Areas), "area"), before.Head.Serial, s.Command[0])
		status, err = s.followCommand(session)
		s.warnIfUnmatched()
	}
	if err == nil && s.Archive.Location != "" {
		s.ensureDump() // of what the application has only just created
	}
	if after, unread := s.db.Control(); err == nil && unread == nil {
		run.ReportLogged(s.say, before, after)
	}
	ctx, stop := untilSignal() // another one gives up on an archive that does not answer
	defer stop()
	return status, cmp.Or(err, session.Finish(ctx))
}

// follow logs each commit until ctx ends. Once every area is being captured, it closes ready if that is not nil.
func (s *service) follow(ctx context.Context, session *writer.Session, ready chan struct{}) error {
	ctx, stop := context.WithCancel(ctx)
	var background sync.WaitGroup
	defer background.Wait()
	defer stop()
	session.OnFollowing = sync.OnceFunc(func() {
		background.Go(func() { upkeep.Run(ctx, s.db) })
		background.Go(func() { s.attachLater(ctx) })
		if ready != nil {
			close(ready)
		}
	})
	return session.Follow(ctx)
}

// followCommand runs the command once capture has begun. From then on, nothing that happens to capture touches it.
func (s *service) followCommand(session *writer.Session) (status int, err error) {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	ready, followed := make(chan struct{}), make(chan error, 1)
	go func() { followed <- s.follow(ctx, session, ready) }()
	if err := s.awaitCapture(ready, followed); err != nil {
		return 0, err
	}
	s.started = true
	ended := make(chan int)
	go func() { ended <- s.command.Run(s.say) }()
	select {
	case status = <-ended:
		stop()
		return status, <-followed
	case err := <-followed:
		s.say.Warn("%v\ncapture has stopped, and %s goes on without it", err, s.Command[0])
		return <-ended, err
	}
}

// awaitCapture returns once commits are being captured, here or by a run that has the writer's role, or when that takes too long.
func (s *service) awaitCapture(ready <-chan struct{}, failed <-chan error) error {
	for began := time.Now(); time.Since(began) < startPatience; {
		select {
		case err := <-failed:
			return err
		case <-ready:
			return nil
		case <-time.After(time.Second): // by when a second follower has been refused
		}
		if s.db.Following() {
			return nil
		}
	}
	s.say.Info("capture has not caught up yet; commits until it has are logged as one")
	return nil
}
