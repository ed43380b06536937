package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/sqlite/rowdiff"
	"afterlook/internal/sqlite/tap"
)

var errNoHeader = fault.Damagedf("it does not start as a SQLite database does")

// database is the kind of a SQLite database.
type database struct {
	rollbackReader
	differ *rowdiff.Differ // of a large file; a small one's is in differs
	inWAL  bool            // when it was last asked
	asked  string          // the file's stamp then
}

func (*database) pacing() pacing { return pacing{overdue: hurryAfter} }

func (k *database) hasWAL() bool {
	k.inWAL = conn.Mode(k.area.path) == conn.WAL
	return k.inWAL
}

func (k *database) current(info fs.FileInfo, mode Mode) bool {
	a := k.area
	if stamp := disk.Stamp(info); !mode.paced || stamp != k.asked { // a change of mode writes to the file
		k.hasWAL()
		k.asked = stamp
	}
	if !k.inWAL && conn.HasWAL(a.path) { // it is encrypted now, and its stamp says nothing of its commits
		return false
	}
	if k.inWAL {
		wanted := a.locking(mode, false) == tap.Always || mode.Follow && !mode.paced && (a.unlocked() || tap.Connected(a.path))
		return !wanted && tap.Unchanged(a.path, a.Stamp)
	}
	return k.rollbackReader.current(info)
}

func (k *database) caught(got *reading, followed bool) {
	if got != nil {
		k.unproved = got.unproved
	}
	if k.inWAL || !followed {
		k.close()
	} else {
		k.collector()
	}
}

func (k *database) wake() {
	if c := k.journals.Load(); c != nil {
		c.Notice()
	}
}

func (k *database) forget() {
	k.differ = nil
	differs.take(k)
}

func (k *database) health() (merged, advice string) {
	a := k.area
	switch {
	case a.Exclusive:
		advice = "its application uses locking_mode=EXCLUSIVE, so it is read without locks, and commits can be merged\n" +
			"if that is no longer so, run: ctlfile up " + say.Path(a.Name)
	case a.unlocked():
		advice = "the setting exclusive names it, so it is read without locks, and commits can be merged"
	case k.inWAL && a.tap == nil && tap.Running() >= maxTaps():
		advice = "there are too few file descriptors to keep it tapped, so the first commits after a pause are merged\nraise the limit with ulimit -n"
	}
	if !k.overtaken.IsZero() && time.Since(k.overtaken) > time.Second {
		return tooFast, advice
	}
	return a.merged.recent(), advice
}

func (*database) paging(before, after io.ReaderAt) paging {
	return paging{size: cmp.Or(conn.PageSize(after), conn.PageSize(before), flatPageSize)}
}

// rows refuses a database that has become unsound, unless t accepts it, which keeps its last good state at the head.
func (k *database) rows(t *transaction) error {
	a := k.area
	differ := cmp.Or(k.differ, differs.take(k))
	if differ == nil {
		differ = rowdiff.New(a.db.Path())
	}
	change := rowdiff.Change{Before: a.shadow.Reader(), After: a.after.Reader(), Pages: t.changed, Check: !t.accept}
	err := differ.Diff(change, rowdiff.Sink{Emit: t.keepRow, Label: t.claim})
	k.differ = nil
	switch size := a.after.Size(); {
	case int64(len(t.changed))*int64(t.pager.size) > max(size/4, 1<<20): // its buffers have grown, and a new map costs little beside such a change
	case size > smallFile:
		k.differ = differ
	default:
		differs.keep(k, differ)
	}
	t.unsound = !t.accept && errors.Is(err, record.ErrDamaged)
	return err
}

func (k *database) suspicion(t *transaction) (what, cause string) {
	var before, after [sqlitefile.HeaderSize]byte
	err := errors.Join(overlay.ReadPadded(k.area.shadow, before[:], 0), overlay.ReadPadded(k.area.after, after[:], 0))
	was, _ := sqlitefile.ParseHeader(before[:]) // an empty file counts as zero
	now, unsound := sqlitefile.ParseHeader(after[:])
	// SQLite only raises the counters. Lower ones are what a lost file looks like once the application has made a new one.
	wentBack := now.SchemaCookie < was.SchemaCookie || !was.WAL && now.ChangeCounter < was.ChangeCounter
	// Without a WAL, each commit alters the header. A rollback may leave free pages changed, but never rows.
	// The exception is a connection that keeps its lock, as that of an open transaction may have done.
	noCommit := !t.rows.empty() && unsound == nil && !now.WAL && before == after && !k.area.Exclusive && !k.wasOpen
	switch {
	case err == nil && wentBack && !t.accept && t.begin.Attribution == record.Unknown:
		return "was emptied, or replaced by a new or older database", "the real one was lost"
	case err == nil && noCommit || k.area.overwritten:
		return "was changed by something other than SQLite", "it is damage"
	}
	return "", ""
}

func (k *database) read(dst *mirror, f *os.File, mode Mode, waited time.Duration) (reading, error) {
	got, err := k.rollbackReader.read(dst, f, mode, waited)
	switch {
	case err != nil:
	case k.hasWAL():
		err = errChanging
	case mode.Accept || dst.size == 0 || conn.IsDatabase(dst):
	case conn.LooksEncrypted(k.area.path):
		err = fmt.Errorf("%w\nif it is encrypted now, keep it by pages instead: ctlfile remove %s && ctlfile add %[2]s",
			k.area.unreadable(errNoHeader), say.Path(k.area.Name))
	default:
		err = k.area.unreadable(errNoHeader)
	}
	return got, err
}
