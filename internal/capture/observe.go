package capture

import (
	"sync/atomic"

	"afterlook/internal/sqlite/tap"
)

type (
	// Commit is one transaction of a database, as it was seen.
	Commit = tap.Commit
	// Observer learns of commits when they are seen, which can be long before they are logged.
	Observer = tap.Observer
)

// watchers is the part of an area that other goroutines may use.
type watchers struct {
	observer atomic.Pointer[Observer]
	tap      atomic.Pointer[tap.Tap]
}

// Saw passes commits on to the area's observer, if it has one.
func (w *watchers) Saw(commits []Commit) {
	if o := w.observer.Load(); o != nil && *o != nil {
		(*o).Saw(commits)
	}
}

// Observe has o told of each commit from now on; nil stops that. Any goroutine may call it.
func (a *Area) Observe(o Observer) { a.watchers.observer.Store(&o) }

// Commit returns, during Log.Draft, the commit that is being logged. It is zero for a merged transaction.
func (a *Area) Commit() Commit { return a.logging }

// Poll has the observer told of every commit to a tapped WAL so far. Any goroutine may call it.
func (a *Area) Poll() {
	if t := a.watchers.tap.Load(); t != nil {
		_ = t.Poll() // the tap keeps the error for Drain
	}
}

// Wake says that one of the area's files has just changed. Any goroutine may call it.
func (a *Area) Wake() { a.Poll() }
