package witness

import (
	"encoding/binary"
	"io/fs"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/inuse"
)

// maxChanges bounds the observations that wait for a file to be logged.
const maxChanges = 1000

// fileState is how far a file without a tapped WAL has been looked at.
type fileState struct {
	changes []observation
	asked   int         // how many of them have been there at an earlier question
	info    fs.FileInfo // of the file that is written to
	header  sqlitefile.Header
}

func (a *area) mayHaveWAL() bool { return a.header.WAL || a.Encrypted }

func (w *Witness) startFile(a *area) {
	a.info, _ = os.Stat(a.Path)
	if a.info == nil || disk.Stamp(a.info) != a.Stamp {
		w.addChange(a)
	}
	if a.SQLite {
		a.header, _ = w.readHeader(a)
	}
}

// lookAtFile files the evidence for whatever has happened to the file since the last look.
func (w *Witness) lookAtFile(a *area) {
	was := a.info
	info, err := os.Stat(a.Path)
	if err != nil {
		return
	}
	a.info = info
	w.drain()
	delete(w.due, a)
	switch {
	case was == nil || !os.SameFile(was, info): // we did not see it being written
		w.watchAgain(a)
	case a.window.from.IsZero() && disk.SameWrite(disk.Stamp(was), disk.Stamp(info)):
		return
	case a.Encrypted: // the file may be written by whoever checkpoints
		a.window, a.closed = window{unnamed: true}, w.drained
	case a.SQLite && w.lookAtDatabase(a):
		return
	}
	w.addChange(a)
}

// lookAtDatabase reports whether it has dealt with a write to a database's own file.
func (w *Witness) lookAtDatabase(a *area) bool {
	was := a.header
	var pid int
	a.header, pid = w.readHeader(a)
	switch {
	case was.WAL || a.header.WAL: // the file is written by whoever checkpoints
		a.window, a.closed = window{unnamed: true}, w.drained
		return false
	case a.withPIDs:
		return false
	case a.header.ChangeCounter == was.ChangeCounter:
		return true // the rest of a commit that we have seen, or the start of one that we will
	case a.header.ChangeCounter == was.ChangeCounter+1 && pid > 0 && CanDescribe():
		a.window = window{}
		a.keep(w.proved(a, pid))
		return true
	}
	return false
}

func (w *Witness) addChange(a *area) {
	writes := a.window
	a.window, a.recent = window{}, window{}
	a.keep(w.observe(a, writes))
}

func (a *area) keep(o observation) {
	if len(a.changes) > a.asked {
		last := &a.changes[len(a.changes)-1]
		if last.complete() && o.complete() && slices.Equal(last.writers, o.writers) && slices.Equal(last.runs, o.runs) {
			last.at = o.at
			return
		}
		if len(a.changes) >= maxChanges {
			last.absorb(o)
			return
		}
	}
	a.changes = append(a.changes, o)
}

// changesSince returns the evidence for all that has happened since the file was last read, which began at the given time.
func (a *area) changesSince(read time.Time) []observation {
	// One that has not been asked about yet is kept a little longer, should the reader have learnt of it late.
	const slack = time.Second
	old := 0
	for old < len(a.changes) && a.changes[old].at.Before(read) && (old < a.asked || a.changes[old].at.Before(read.Add(-slack))) {
		old++
	}
	a.changes = a.changes[old:]
	a.asked = len(a.changes)
	return slices.Clone(a.changes)
}

// readHeader also returns the process that is in the middle of the commit which gave the header its change counter, or 0.
func (w *Witness) readHeader(a *area) (h sqlitefile.Header, pid int) {
	f, err := os.Open(a.Path)
	if err != nil {
		return h, 0
	}
	defer f.Close()
	read := func() sqlitefile.Header {
		var raw [sqlitefile.HeaderSize]byte
		_, _ = f.ReadAt(raw[:], 0) // an empty database has had no commit
		h, _ := sqlitefile.ParseHeader(raw[:])
		return h
	}
	// One who rolls back a dead writer's journal does not take the reserved lock.
	pid, held := lockHolder(f, inuse.Reserved)
	h = read()
	if !held || a.withPIDs {
		return h, 0
	}
	if pid <= 0 {
		w.sawHidden(a, pid)
		return h, 0
	}
	a.sawWriter(pid)
	before, ok := journalCounter(a.Path + "-journal")
	if again, _ := lockHolder(f, inuse.Reserved); !ok || before+1 != h.ChangeCounter || again != pid || read() != h {
		return h, 0
	}
	return h, pid
}

// journalCounter returns the change counter that a rollback journal would restore.
// Page 1 is journalled as the commit begins, unless it was changed earlier, so the search goes backwards.
func journalCounter(path string) (uint32, bool) {
	const (
		magic      = 0xd9d505f920a163d7
		counterAt  = 4 + 24 // after the record's page number
		maxRecords = 256
	)
	f, err := os.Open(path)
	if err != nil {
		return 0, false
	}
	defer f.Close()
	be := binary.BigEndian
	var raw [counterAt + 4]byte
	info, err := f.Stat()
	if _, readErr := f.ReadAt(raw[:], 0); err != nil || readErr != nil || be.Uint64(raw[:]) != magic {
		return 0, false
	}
	start, size := int64(be.Uint32(raw[20:])), int64(be.Uint32(raw[24:]))+8
	records := min(int64(be.Uint32(raw[8:])), (info.Size()-start)/size)
	for i := records - 1; i >= max(0, records-maxRecords); i-- {
		if _, err := f.ReadAt(raw[:], start+i*size); err == nil && be.Uint32(raw[:]) == 1 {
			return be.Uint32(raw[counterAt:]), true
		}
	}
	return 0, false
}

// lockHolder returns who holds a write lock on a range. The pid is 0 for a process in
// another container, and negative for a lock that belongs to an open file rather than a process.
func lockHolder(f *os.File, r inuse.Range) (pid int, held bool) {
	lock := unix.Flock_t{Type: unix.F_RDLCK, Start: r.Start, Len: r.Len}
	if unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK {
		return 0, false
	}
	return int(lock.Pid), true
}
