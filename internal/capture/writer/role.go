package writer

import (
	"errors"

	"afterlook/internal/base/disk"
	"afterlook/internal/store"
)

// role is a writer at work in this process, on a goroutine of its own.
type role struct {
	calls chan func(*writer)
	stop  chan struct{}
	done  chan struct{}
	err   error // why it ended; read after done
}

// takeRole starts a writer, or returns nil if another process is the writer.
func takeRole(db *store.DB, f follower) (*role, error) {
	lock, err := disk.TakeLock(db.Path(store.WriterLock), disk.Exclusive, 0)
	if errors.Is(err, disk.ErrLocked) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	f.writer, err = openWriter(db, lock)
	if err != nil {
		return nil, err
	}
	r := &role{calls: make(chan func(*writer)), stop: make(chan struct{}), done: make(chan struct{})}
	go func() {
		defer close(r.done)
		f.loop(r)
		r.err = errors.Join(f.close(), f.lasting)
	}()
	return r, nil
}

// serve passes a request to the writer, and reports false if that has ended.
func (r *role) serve(q *request) (answer, bool) {
	answered := make(chan answer, 1)
	select {
	case r.calls <- func(w *writer) { answered <- w.serve(q) }:
		return <-answered, true
	case <-r.done:
		return answer{}, false
	}
}

func (r *role) end() error {
	close(r.stop)
	<-r.done
	return r.err
}
