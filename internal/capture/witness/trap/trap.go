// Package trap has each commit that a command makes to a WAL reported before it is written.
//
// SQLite writes each frame's header with one call, of 24 bytes. A seccomp filter, which the
// command and all that it starts inherit, holds such a call until a listener has seen it.
// Without a listener those calls would fail, so the listener is a process of its own. It ignores
// signals, outlives auditw if need be, and ends with the last process that has the filter.
package trap

import "os"

// listenerName is the listener's first argument, and what ps shows.
const listenerName = "afterlook-trap"

// ListenIfAsked never returns in a process that was started as the listener. Call it first in main.
func ListenIfAsked() {
	if len(os.Args) == 2 && os.Args[0] == listenerName {
		os.Exit(listen(os.Args[1]))
	}
}
