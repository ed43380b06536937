//go:build !linux

package witness

import "time"

// events has none to give here, so areas are looked at from time to time during a run.
type events struct{ wake chan struct{} }

type marks struct{ notified, withPIDs bool }

func openEvents(bool) *events { return &events{make(chan struct{}, 1)} }

func (e *events) sources() (inUse, improve string) {
	return "none", "processes are named only on Linux; the application can label its own transactions"
}

func (e *events) wait(timeout time.Duration, _ bool) {
	var expired <-chan time.Time
	if timeout >= 0 {
		expired = time.After(timeout)
	}
	select {
	case <-e.wake:
	case <-expired:
	}
}

func (e *events) interrupt() {
	select {
	case e.wake <- struct{}{}:
	default:
	}
}

func (e *events) add(*area)                    {}
func (e *events) hearWrites(*area, bool)       {}
func (e *events) remove(*area)                 {}
func (e *events) read(func(*area, event)) bool { return false }
func (e *events) missesSome() bool             { return true }
func (e *events) close()                       {}
func preferThread()                            {}
