package capture

import (
	"fmt"
	"time"

	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/conn"
)

// Health says how well a followed area is being captured.
type Health struct {
	// Merged says why commits are not logged singly, and what would change that. It is empty if they are.
	Merged string
	// Advice names a cost that is worth knowing even if commits are logged singly. JournalAdvice is apart from it.
	Advice string
	// Behind is when the oldest change that is not logged yet was seen, or zero if there is none.
	Behind time.Time
	// Queued is how many bytes of commits wait to be logged.
	Queued int64
}

// Health reports on the area as of the last Look.
func (a *Area) Health() Health {
	h := Health{Behind: a.pace.behind}
	h.Merged, h.Advice = a.kind.health()
	if a.tap != nil {
		backlog := a.tap.Backlog()
		h.Behind, h.Queued = backlog.Oldest.Seen, backlog.Bytes
	}
	return h
}

const tooFast = "commits came faster than it could be read"

// merging is the last time that a follower had to log several commits as one.
type merging struct {
	at  time.Time
	why string
}

// recent says why commits were merged, if they were in the last minute.
func (m merging) recent() string {
	if time.Since(m.at) > time.Minute {
		return ""
	}
	return m.why
}

func (a *Area) noteMerge() {
	why := tooFast
	switch {
	case a.full:
		why = fmt.Sprintf("more than max-queue, %s, of its commits were waiting to be logged", say.Bytes(a.log.Settings().MaxQueue))
		a.log.Warn("%s: %s, so those that followed are merged in serial %d", a.Name, why, a.Serial)
	case a.Exclusive:
		why = "its application had it to itself"
	case a.kind.hasWAL():
		why = "it was changed while its WAL could not be followed"
	}
	a.merged = merging{time.Now(), why}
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
