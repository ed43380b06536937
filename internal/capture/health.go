package capture

import (
	"fmt"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/conn"
)

// Health says how well a followed area is being captured.
type Health struct {
	// Merged says why commits are not logged singly, and what would change that. It is empty if they are.
	Merged string
	// Advice names a cost that is worth knowing even if commits are logged singly.
	Advice string
	// Behind is when the oldest change that is not logged yet was seen, or zero if there is none.
	Behind time.Time
	// Queued is how many bytes of commits wait to be logged.
	Queued int64
}

// Health reports on the area as of the last Look.
func (a *Area) Health() Health {
	switch {
	case a.tap != nil:
		backlog := a.tap.Backlog()
		return Health{Behind: backlog.Oldest, Queued: backlog.Bytes}
	case a.Kind == record.SQLite:
		return Health{Merged: "it has no WAL", Advice: JournalAdvice(a.Name, a.path), Behind: a.pace.pending}
	}
	return Health{Merged: "a file has no commits, so each state in which it rests is logged", Behind: a.pace.pending}
}

// JournalAdvice says what a rollback journal costs, and how to switch to a WAL. It is empty for any other file.
func JournalAdvice(name, path string) string {
	if conn.Mode(path) != conn.Rollback {
		return ""
	}
	return fmt.Sprintf("%s uses a rollback journal, so commits in quick succession are merged, and a change can cost a read of the whole file\n"+
		"to switch it to a WAL, run: sqlite3 %s 'PRAGMA journal_mode=WAL'", name, say.Path(name))
}

// HasWAL reports whether a file has a SQLite WAL beside it that holds frames, as an encrypted database can.
func HasWAL(path string) bool { return conn.HasWAL(path) }

// LooksEncrypted reports whether a file may be an encrypted database.
func LooksEncrypted(path string) bool { return conn.LooksEncrypted(path) }

// Rest frees what an idle area holds for logging. It does nothing while changes wait for MoveShadow.
func (a *Area) Rest() {
	if a.Settled() {
		a.closeShadow()
	}
}
