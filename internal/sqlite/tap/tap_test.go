package tap

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/wal"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/conn"
)

// rig is a database, and a tap that looks only when the test polls it, so that the test chooses the order of events.
type rig struct {
	*testing.T
	path  string
	tap   *Tap
	image *overlay.Image // the file as it was when the tap opened, with the commits taken so far
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, path: filepath.Join(t.TempDir(), "app.db")}
	r.session("PRAGMA journal_mode=WAL; CREATE TABLE t(v)")
	return r
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// connect opens a connection that has no busy timeout, so that any wait fails.
func (r *rig) connect(script string) *sqlite3.Conn {
	r.Helper()
	db, err := sqlite3.OpenFlags(r.path, sqlite3.OPEN_READWRITE|sqlite3.OPEN_CREATE)
	r.check(err)
	r.Cleanup(func() { _ = db.Close() })
	r.check(db.Exec("PRAGMA synchronous=OFF;" + script))
	return db
}

func (r *rig) session(script string) {
	r.Helper()
	r.check(r.connect(script).Close())
}

func (r *rig) open(locking Locking) {
	r.Helper()
	tap, err := Open(r.path, Options{Locking: locking, ScratchDir: r.TempDir()})
	r.check(err)
	r.Cleanup(func() { tap.Close() })
	file, err := os.ReadFile(r.path)
	r.check(err)
	r.tap, r.image = tap, overlay.New(bytes.NewReader(file), int64(len(file)), r.TempDir())
	r.Cleanup(func() { r.image.Reset(0) })
}

func (r *rig) poll() {
	r.Helper()
	r.check(r.tap.Poll())
}

// take wants so many commits in the queue, and lays them over the image.
func (r *rig) take(want int) {
	r.Helper()
	if got := r.tap.Backlog().Commits; got != want {
		r.Fatalf("the queue holds %d commits, want %d", got, want)
	}
	for range want {
		_, err := r.tap.Next(r.image)
		r.check(err)
	}
}

// matchesFile wants the image to be the file, which must have been checkpointed.
func (r *rig) matchesFile() {
	r.Helper()
	file, err := os.ReadFile(r.path)
	r.check(err)
	image, err := io.ReadAll(r.image.Reader())
	r.check(err)
	if !bytes.Equal(image, file) {
		r.Fatalf("the commits give %d bytes that are not the file's %d", len(image), len(file))
	}
}

func (r *rig) checkpoint(db *sqlite3.Conn) {
	r.Helper()
	frames, copied, err := db.WALCheckpoint("main", sqlite3.CHECKPOINT_PASSIVE)
	if err != nil || copied != frames {
		r.Fatalf("the checkpoint copied %d of %d frames: %v", copied, frames, err)
	}
}

func (r *rig) lost(want error) {
	r.Helper()
	if err := r.tap.Poll(); !errors.Is(err, want) {
		r.Fatalf("got %v, want %v", err, want)
	}
}

func (r *rig) exists(suffix string) bool {
	_, err := os.Stat(r.path + suffix)
	return err == nil
}

const insert = "INSERT INTO t VALUES(randomblob(3000));"

func TestEmptyIndexIsTheOneThatSQLiteMakes(t *testing.T) {
	r := newRig(t)
	r.connect("SELECT * FROM t")
	made, err := os.ReadFile(r.path + "-shm")
	r.check(err)
	if ours := wal.EmptyIndex(); !bytes.Equal(made[:len(ours)], ours) {
		t.Errorf("got  %x\nwant %x", ours, made[:len(ours)])
	}
}

func TestNothingIsLostHoweverLateTheTapLooks(t *testing.T) {
	r := newRig(t)
	r.open(Always)
	for range 3 {
		r.session(insert + "PRAGMA wal_checkpoint(TRUNCATE);" + insert)
	}
	r.poll()
	r.take(6)
	r.tap.Close()
	r.matchesFile()
	if r.exists("-wal") || r.exists("-shm") {
		t.Error("the sidecars were left behind")
	}
}

func TestWALRestartsOnceTheTapHasSeenTheCheckpoint(t *testing.T) {
	r := newRig(t)
	r.open(Always)
	app := r.connect(insert)
	for range 3 {
		r.poll()
		r.take(1)
		r.checkpoint(app)
		r.poll()
		r.matchesFile()
		r.check(app.Exec(insert))
		r.poll()
		if first := r.tap.Backlog().Oldest.First; first != 1 {
			t.Fatalf("the commit after a checkpoint starts at frame %d", first)
		}
	}
}

func TestMarkThatReadersLeftHoldsNoCheckpointBack(t *testing.T) {
	r := newRig(t)
	r.open(Always)
	app := r.connect("")
	var readers []*sqlite3.Conn
	for range 4 { // while the tap is at the front, so that they take every other lock
		r.check(app.Exec(insert))
		readers = append(readers, r.connect("BEGIN; SELECT count(*) FROM t"))
	}
	r.poll()
	for _, reader := range readers {
		r.check(reader.Exec("COMMIT"))
	}
	r.check(app.Exec(insert))
	r.poll()
	r.checkpoint(app)
	r.take(5)
	r.matchesFile()
}

func TestTapThatIsAloneCheckpointsAsTheLastCloseWouldHave(t *testing.T) {
	r := newRig(t)
	r.open(Always)
	r.session(insert + insert + insert + "DELETE FROM t; VACUUM")
	stamp := r.tap.Finish()
	r.take(5)
	r.matchesFile()
	r.tap.Close()
	if !Unchanged(r.path, stamp) {
		t.Errorf("the stamp %q does not vouch for the file", stamp)
	}
}

func TestWALThatSomeoneHasOpenWithoutALockIsLeftAlone(t *testing.T) {
	r := newRig(t)
	r.open(Always)
	r.session(insert)
	before, _ := os.ReadFile(r.path)
	user, err := os.OpenFile(r.path+"-wal", os.O_RDWR, 0)
	r.check(err)
	defer user.Close()
	r.tap.Finish()
	r.tap.Close()
	if after, _ := os.ReadFile(r.path); !bytes.Equal(before, after) || !r.exists("-wal") {
		t.Error("the WAL was checkpointed or removed")
	}
}

func TestNextTapResumesAfterTheLastCommit(t *testing.T) {
	r := newRig(t)
	app := r.connect(insert)
	r.open(Beside)
	stamp := r.tap.Finish()
	r.tap.Close()
	r.check(app.Exec(insert + insert))
	next, err := Open(r.path, Options{Locking: Beside, Since: stamp})
	r.check(err)
	defer next.Close()
	if got := next.Backlog().Commits; !next.Resumed || got != 2 {
		t.Errorf("resumed: %v, with %d commits", next.Resumed, got)
	}
}

func TestTapMakesWayForAnExclusiveApplication(t *testing.T) {
	r := newRig(t)
	r.open(Always)
	app, err := sqlite3.OpenFlags(r.path, sqlite3.OPEN_READWRITE)
	r.check(err)
	defer app.Close()
	if err := app.Exec("PRAGMA locking_mode=EXCLUSIVE;" + insert); !errors.Is(err, sqlite3.BUSY) {
		t.Fatalf("beside a tap, got %v", err)
	}
	for range exclusiveAfter + 1 {
		r.poll()
	}
	if state := r.tap.State(); !state.Exclusive || state.Joined {
		t.Fatalf("the state is %+v", state)
	}
	r.check(app.Exec(insert))
	r.poll()
	r.check(app.Exec(insert))
	r.check(app.Close())
	r.lost(ErrLost) // but only after it has read the removed WAL to its end
	r.take(2)
	r.matchesFile()
}

func TestTapWithoutLocksHasEveryCommitOrSaysSo(t *testing.T) {
	const checkpoint, large = "PRAGMA wal_checkpoint;", "INSERT INTO t VALUES(randomblob(90000));"
	for name, c := range map[string]struct {
		unseen  string
		commits int // -1 if it must be lost
	}{
		"commits":                   {insert + insert, 2},
		"a rollback":                {"PRAGMA cache_size=1; BEGIN;" + large + "ROLLBACK;" + insert, 1},
		"a restart":                 {insert + checkpoint + insert, 2},
		"two restarts":              {checkpoint + insert + checkpoint + insert, -1},
		"a restart that overwrites": {insert + checkpoint + large, -1},
		"a truncation":              {insert + "PRAGMA wal_checkpoint(TRUNCATE);" + insert, -1},
		"a size limit":              {"PRAGMA journal_size_limit=65536;" + large + checkpoint + insert, -1},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.open(Never)
			app := r.connect(insert + insert + insert)
			r.poll()
			r.take(3)
			r.check(app.Exec(c.unseen))
			if c.commits < 0 {
				r.lost(ErrLost)
				return
			}
			r.poll()
			r.take(c.commits)
			r.checkpoint(app)
			r.matchesFile()
		})
	}
}

func TestWALThatCameAndWentUnseenIsNoticed(t *testing.T) {
	r := newRig(t)
	r.open(Never)
	reader := r.connect("SELECT * FROM t")
	r.poll()
	r.check(reader.Close())
	r.poll()
	r.session(insert)
	r.lost(ErrLost)
}

func TestTapJoinsWhenAConnectionComes(t *testing.T) {
	r := newRig(t)
	r.open(Beside)
	if r.tap.State().Joined || r.exists("-wal") {
		t.Fatal("it joined nobody")
	}
	app := r.connect(insert)
	r.poll()
	r.check(app.Exec(insert + "PRAGMA wal_checkpoint(TRUNCATE);" + insert))
	r.check(app.Close())
	r.poll()
	r.take(3)
	r.tap.Close()
	r.matchesFile()
}

func TestTouchIsToldFromAWrite(t *testing.T) {
	for _, write := range []bool{false, true} {
		r := newRig(t)
		r.session("CREATE TABLE other(v); INSERT INTO other VALUES(1)")
		r.open(Always)
		r.session(insert)
		if write {
			f, err := os.OpenFile(r.path, os.O_WRONLY, 0)
			r.check(err)
			_, err = f.WriteAt([]byte("junk"), 2*4096+2000)
			r.check(errors.Join(err, f.Close()))
		}
		r.check(os.Chtimes(r.path, time.Unix(1, 0), time.Unix(1, 0)))
		r.poll()
		r.session(insert)
		r.poll()
		r.take(1) // the second is withheld
		r.check(r.tap.Recheck(r.image.Reader(), func() error { return nil }))
		if write {
			r.lost(ErrOverwritten)
			r.take(0)
		} else {
			r.poll()
			r.take(1)
		}
		if leftover := r.tap.Close(); (leftover != nil) != write {
			t.Errorf("written: %v, but the leftover WAL is %v", write, leftover)
		}
	}
}

func TestFullQueueKeepsWholeCommitsAndEnds(t *testing.T) {
	r := newRig(t)
	r.open(Always)
	r.tap.Configure(Always, 100<<10)
	app := r.connect("INSERT INTO t VALUES(randomblob(500000));" + insert) // the oldest does not count
	r.poll()
	for range 50 {
		r.check(app.Exec(insert))
	}
	r.lost(ErrFull)
	backlog := r.tap.Backlog()
	if waiting := backlog.Bytes - backlog.Oldest.size(); waiting < 100<<10 || waiting > 120<<10 {
		t.Errorf("%d bytes wait in %d commits", waiting, backlog.Commits)
	}
	r.take(backlog.Commits)
	r.checkpoint(app)
}

func TestPagesGetTheChecksumsThatACheckpointWouldGive(t *testing.T) {
	r := newRig(t)
	app := r.connect("")
	r.check(errors.Join(app.EnableChecksums("main"), app.Close()))
	r.open(Always)
	if !r.tap.checksummed {
		t.Fatal("the driver wrote no checksums")
	}
	r.session(insert + insert)
	r.tap.Finish()
	r.take(2)
	r.tap.Close()
	r.matchesFile()
	r.session("SELECT sum(length(v)) FROM t; SELECT hex(v) FROM t") // the driver checks each page that it reads

	// Our own connections can write there too.
	db, err := conn.OpenBare(r.path)
	r.check(err)
	r.check(errors.Join(db.Exec(insert+"PRAGMA wal_checkpoint;"+insert), db.Close()))
	r.session("SELECT hex(v) FROM t")
}
