package cat

import (
	"context"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

// How long a follower waits between looks at a trail that has not grown.
const (
	localPoll   = 50 * time.Millisecond
	archivePoll = 500 * time.Millisecond
)

// follower emits a trail as it grows.
type follower struct {
	src   store.Source
	sink  render.Sink
	since uint64
	at    point.At // how far it has come

	head    trail.Position
	blocks  *trail.Cursor
	cursors cursors
}

// follow emits t, releases the lock that kept it, and goes on until ctx is done.
func (f *follower) follow(ctx context.Context, t *trail.Trail, lock *disk.Lock) error {
	f.at.Serial = f.since
	if stopped, err := f.backlog(ctx, t); stopped || err != nil {
		return err
	}
	// One reader from here on proves that each new block continues the chain.
	f.blocks = t.At(t.Head.Block + 1)
	defer f.blocks.Close()
	if err := f.advance(t); err != nil {
		return err
	}
	lock.Release()
	for {
		if err := f.sink.Flush(); err != nil {
			return err
		}
		if err := f.wait(); err != nil {
			return err
		}
		stopped := ctx.Err() != nil // before the look, so that all that was logged before the signal is emitted
		if err := f.poll(); stopped || err != nil {
			return err
		}
	}
}

// backlog emits what the trail already holds. That may be long, so it stops at a commit if ctx is done.
func (f *follower) backlog(ctx context.Context, t *trail.Trail) (stopped bool, err error) {
	const finishAnyway = 16 << 20 // so that a short backlog does not depend on when the signal came
	late := 0
	untilCommit := func(raw record.Raw) error {
		if err := f.sink.WriteRaw(raw); err != nil || raw.Type() != record.TypeCommit {
			return err
		}
		stopped, f.at = true, point.At{Serial: raw.Serial(), Time: point.TimeOf(t, raw.Serial())}
		return trail.Stop
	}
	err = t.Blocks(f.since, max(f.since, t.Head.Serial), func(h *trail.Header, records []byte) error {
		if ctx.Err() != nil {
			late += len(records)
		}
		if late < finishAnyway {
			return f.cursors.write(f.sink, h, records)
		}
		return f.cursors.add(h, records, func(part []byte) error { return record.Each(part, untilCommit) })
	})
	return stopped, err
}

// wait sleeps, but notices a reader that has gone, as after a broken ssh connection.
func (f *follower) wait() error {
	interval := archivePoll
	if _, local := f.src.(*store.DB); local {
		interval = localPoll
	}
	stdout := []unix.PollFd{{Fd: int32(os.Stdout.Fd())}}
	if n, _ := unix.Poll(stdout, int(interval.Milliseconds())); n > 0 && stdout[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0 {
		return &os.PathError{Op: "write", Path: os.Stdout.Name(), Err: syscall.EPIPE}
	} else if n > 0 { // it cannot be polled
		time.Sleep(interval)
	}
	return nil
}

func (f *follower) poll() error {
	if db, local := f.src.(*store.DB); local { // cheaper than listing the segments
		if c, err := db.Control(); err != nil || c.Head.Hash == f.head.Hash {
			return err
		}
	}
	lock, err := keepHistory(f.src)
	if err != nil {
		return err
	}
	defer lock.Release()
	t, err := f.src.Trail()
	switch {
	case err != nil || t.Head.Hash == f.head.Hash:
		return err
	case t.Head.Block <= f.head.Block:
		return fault.Damagedf("the trail was replaced: it had reached serial %d, and now ends at serial %d; run ctlfile verify", f.head.Serial, t.Head.Serial)
	}
	f.blocks.Extend(t)
	return f.advance(t)
}

// advance emits the blocks up to t's head.
func (f *follower) advance(t *trail.Trail) error {
	for {
		h, err := f.blocks.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err == nil && h.Flags&trail.HasState == 0 {
			err = f.block(h)
		}
		if err != nil {
			return err
		}
	}
	if f.head = *t.Head; f.head.Serial > f.since {
		f.at = point.At{Serial: f.head.Serial, Time: f.head.Time}
	}
	return nil
}

func (f *follower) block(h *trail.Header) error {
	records, err := f.blocks.Records()
	if err != nil {
		return err
	}
	if h.PrevSerial < f.since { // the copy is ahead of an archive
		return f.cursors.write(&skipper{Sink: f.sink, upTo: f.since}, h, records)
	}
	return f.cursors.write(f.sink, h, records)
}
