package pages

import (
	"errors"
	"io"
	"sync"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/scratch"
	"afterlook/internal/stream"
)

// batchInterval is how long a standby gathers transactions before it makes them durable.
const batchInterval = 200 * time.Millisecond

// standby lets a reader, which may block for hours, and a timer take turns at a session.
type standby struct {
	mu      sync.Mutex
	session *session
	stopped bool // one of them failed, and the batch is not to be trusted
	waiting bool // for someone to close the copy
}

// follow plays a stream as it arrives, and commits between transactions.
func (s *session) follow(r *record.Reader) error {
	b, done := &standby{session: s}, make(chan error, 1)
	go func() { done <- b.read(r) }()
	for {
		select {
		case err := <-done:
			if err != nil { // what arrived whole before the break is worth keeping
				err = errors.Join(err, b.commit())
			}
			return err
		case <-time.After(batchInterval):
			if err := b.commit(); err != nil {
				return err
			}
		}
	}
}

// read plays a transaction only once all of it is here, so that a stall inside one holds back none before it.
func (b *standby) read(r *record.Reader) error {
	saved := scratch.NewUnits(b.session.Dir)
	defer saved.Reset()
	return stream.Each(r, func(raw record.Raw) error {
		if err := saved.Add(0, raw); err != nil || raw.Type() != record.TypeCommit {
			return err
		}
		defer saved.Reset()
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.stopped {
			return io.ErrClosedPipe
		}
		err := saved.Records(0, saved.Len(), false, b.session.play)
		b.stopped = err != nil
		return err
	})
}

func (b *standby) commit() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stopped {
		return nil
	}
	err := b.session.commit()
	busy := fault.StatusOf(err) == fault.Busy
	if busy && !b.waiting {
		b.session.Say.Info("%s is in use; the standby goes on once it is closed", b.session.Dir)
	}
	b.waiting = busy
	if busy {
		return nil
	}
	b.stopped = err != nil
	return err
}
