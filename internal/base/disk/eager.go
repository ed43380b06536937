package disk

import "sync/atomic"

// Eager is a large file that goes to the disk while it is still being written,
// so that the Sync at its end has little left to wait for. It is for one goroutine.
type Eager struct {
	*File
	unsent  int
	sending atomic.Bool
}

// WriteAt implements io.WriterAt.
func (e *Eager) WriteAt(p []byte, off int64) (int, error) {
	defer e.count(len(p))
	return e.File.WriteAt(p, off)
}

// Write implements io.Writer.
func (e *Eager) Write(p []byte) (int, error) {
	defer e.count(len(p))
	return e.File.Write(p)
}

func (e *Eager) count(n int) {
	const batch = 8 << 20
	if e.unsent += n; e.unsent >= batch && e.sending.CompareAndSwap(false, true) {
		e.unsent = 0
		go func() { // it blocks while the device's queue is full
			e.startWriteback()
			e.sending.Store(false)
		}()
	}
}
