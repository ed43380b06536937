package capture

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/journal"
	"afterlook/internal/store"
)

// rig is an application, its area, and a Log that keeps only each transaction's begin.
// Its Yield is a failpoint: capture calls it after each chunk of a long read.
type rig struct {
	*testing.T
	app      *sqlite3.Conn
	area     *Area
	settings control.Settings
	begins   []record.Record
	warnings []string
	yields   int
	onYield  func()
}

func (r *rig) Draft(a *Area, seen time.Time, merged bool) record.Record {
	return record.Record{Type: record.TypeBegin, Serial: uint64(len(r.begins) + 1), Time: seen, Area: a.Name, Merged: merged}
}

func (r *rig) AppendTransaction(begin *record.Record, _ func(*trail.Writer) error, _ record.State) error {
	r.begins = append(r.begins, *begin)
	return nil
}

func (r *rig) Yield(*Area) error {
	r.yields++
	if r.onYield != nil {
		r.onYield()
	}
	return nil
}

func (r *rig) Warn(format string, args ...any) {
	r.warnings = append(r.warnings, fmt.Sprintf(format, args...))
}
func (r *rig) Settings() *control.Settings { return &r.settings }
func (*rig) Note(record.Label) error       { return nil }
func (*rig) Flush() error                  { return nil }
func (*rig) Changed() error                { return nil }
func (*rig) Labelled(*Area, uint64, bool)  {}

func newRig(t *testing.T, setup string) *rig {
	root, err := store.Resolve(t.TempDir())
	r := &rig{T: t, settings: control.DefaultSettings()}
	r.check(err)
	r.settings.PollInterval = 0 // so that a tap looks only when the test does
	db := &store.DB{Root: root, Say: say.Discard()}
	db.Store = db.Path()
	r.app, err = sqlite3.OpenFlags(root+"/app.db", sqlite3.OPEN_READWRITE|sqlite3.OPEN_CREATE)
	r.check(err)
	t.Cleanup(func() { _ = r.app.Close() })
	r.exec(setup + "; PRAGMA cache_size=-100; CREATE TABLE t(id INTEGER PRIMARY KEY, v);" + fill(300, 2000))
	r.area = New(db, r, control.Area{Spec: control.Spec{Name: "app.db", Kind: record.SQLite}, Status: control.Up})
	t.Cleanup(r.area.Close)
	r.check(r.area.Seed(false))
	r.check(r.area.Catch(Mode{Follow: true}))
	return r
}

func fill(rows, size int) string {
	return fmt.Sprintf("WITH n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n WHERE i<%d) INSERT INTO t(v) SELECT printf('%%.*c', %d, char(65 + i%%26)) FROM n;", rows, size)
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) exec(sql string) {
	r.Helper()
	r.check(r.app.Exec(sql))
}

// seen runs a transaction whose journal the area is told of in time.
func (r *rig) seen(sql, end string) {
	r.Helper()
	r.exec("BEGIN;" + sql)
	r.area.Wake()
	r.exec(end)
}

// catch logs what is new, and wants so many more transactions, each "single" or "merged".
func (r *rig) catch(want string) {
	r.Helper()
	from := len(r.begins)
	r.yields = 0
	r.check(r.area.Catch(Mode{Follow: true}))
	var got []string
	for _, begin := range r.begins[from:] {
		got = append(got, map[bool]string{true: "merged", false: "single"}[begin.Merged])
	}
	if strings.Join(got, " ") != want {
		r.Fatalf("logged %q, want %q", got, want)
	}
}

func (r *rig) file() []byte {
	file, err := os.ReadFile(r.area.path)
	r.check(err)
	return file
}

func (r *rig) logged(want []byte) {
	r.Helper()
	r.check(r.area.OpenShadow())
	got, err := io.ReadAll(r.area.shadow.Reader())
	r.check(err)
	if !bytes.Equal(got, want) {
		r.Fatalf("the logged state, of %d bytes, is not the file, of %d", len(got), len(want))
	}
}

func TestJournalsNameEveryPageThatCommitsChange(t *testing.T) {
	for i, setup := range []string{
		"PRAGMA journal_mode=DELETE", "PRAGMA auto_vacuum=FULL", "PRAGMA page_size=512; PRAGMA secure_delete=ON", "PRAGMA journal_mode=PERSIST",
	} {
		t.Run(setup, func(t *testing.T) {
			t.Parallel()
			r, rng := newRig(t, setup), rand.New(rand.NewPCG(uint64(i), 12))
			change := func() string {
				return fill(1, 10) + []string{
					fill(1+rng.IntN(20), 1+rng.IntN(20000)),
					fmt.Sprintf("DELETE FROM t WHERE id %% 9 = %d;", rng.IntN(9)),
					fmt.Sprintf("UPDATE t SET v = v || 'x' WHERE id %% 20 = %d;", rng.IntN(20)),
					fill(3, 30000) + "DELETE FROM t WHERE length(v) > 15000;",
				}[rng.IntN(4)]
			}
			for range 25 {
				want := "single"
				r.seen(change(), "COMMIT")
				if !strings.Contains(setup, "PERSIST") && rng.IntN(3) == 0 {
					r.seen(change()+change(), "COMMIT")
					want = "merged"
				}
				r.catch(want)
				if r.yields > 0 {
					t.Fatal("the whole file was read")
				}
				r.logged(r.file())
			}
		})
	}
}

func TestJournalOfARollbackDoesNotStandForACommitThatWasMissed(t *testing.T) {
	for _, synchronous := range []string{"FULL", "OFF"} {
		r := newRig(t, "PRAGMA synchronous="+synchronous)
		r.seen(fill(100, 3000), "ROLLBACK")
		r.exec("UPDATE t SET v = 'missed' WHERE id = 150")
		r.catch("single")
		r.logged(r.file())
	}
}

func TestCommitsDuringALongReadAreMendedFromTheirJournals(t *testing.T) {
	r := newRig(t, "")
	r.exec("UPDATE t SET v = 'missed' WHERE id = 150")
	r.onYield = func() { // behind the read and ahead of it, so that no pass is ever whole
		r.seen(fmt.Sprintf("UPDATE t SET v = %d WHERE id IN (1, 300)", r.yields), "COMMIT")
	}
	r.catch("merged")
	r.logged(r.file())
}

func TestDatabaseThatNeverRestsIsLockedOnlyAsLongAsTheSettingAllows(t *testing.T) {
	r := newRig(t, "PRAGMA journal_mode=MEMORY")
	r.exec(fill(1, 1))
	r.onYield = func() { r.exec(fill(1, 1)) } // which would fail under our lock
	try := func(mode Mode, overtaken time.Duration) error {
		if k := r.area.kind.(*database); !k.overtaken.IsZero() {
			k.overtaken = time.Now().Add(-overtaken)
		}
		defer r.area.discard()
		r.check(r.area.OpenShadow())
		dst := &mirror{area: r.area, Target: r.area.after, size: r.area.Size, untouched: true}
		_, err := r.area.readOnce(dst, mode, 1, time.Hour)
		return err
	}
	r.settings.MaxReadLock, r.settings.MaxLag = time.Hour, time.Hour
	// A wait for something else is no reason to lock, and a follower has time.
	for _, mode := range []Mode{{}, {paced: true}} {
		if err := try(mode, 29*time.Minute); !errors.Is(err, errOvertaken) {
			t.Fatalf("got %v", err)
		}
	}
	if h := r.area.Health(); h.Merged != tooFast {
		t.Errorf("the health is %+v", h)
	}
	r.settings.MaxReadLock = time.Nanosecond
	for range 2 {
		if err := try(Mode{}, lockAfter); err == nil || !strings.Contains(err.Error(), "max-read-lock") {
			t.Fatalf("got %v", err)
		}
	}
	r.settings.MaxReadLock = time.Hour
	r.check(try(Mode{}, lockAfter))
	r.exec(fill(1, 1))
	if err := try(Mode{}, 0); !errors.Is(err, errOvertaken) {
		t.Fatalf("got %v", err)
	}
	r.check(try(Mode{paced: true}, 30*time.Minute))
}

func TestOpenTransactionIsReadPastUntilItCommits(t *testing.T) {
	r := newRig(t, "")
	r.exec("UPDATE t SET v = 'first' WHERE id = 1")
	committed := r.file()
	r.exec("BEGIN; UPDATE t SET v = 'second';" + fill(400, 3000))
	if !journal.Hot(r.area.path) {
		t.Fatal("the transaction has not reached the file")
	}
	r.catch("merged")
	r.logged(committed)
	r.exec("COMMIT")
	r.catch("single")
	r.logged(r.file())
}

func TestExclusiveConnectionsCommitsAreNotTakenForOne(t *testing.T) {
	r := newRig(t, "")
	r.exec("PRAGMA locking_mode=EXCLUSIVE")
	r.seen("UPDATE t SET v = 'a' WHERE id = 1", "COMMIT")
	r.seen("UPDATE t SET v = 'b' WHERE id = 200", "COMMIT")
	r.check(r.app.Close())
	r.catch("merged")
	r.logged(r.file())
}

func TestExclusiveConnectionsLaterCommitsAreNotTakenForDamage(t *testing.T) {
	for _, open := range []string{"", "BEGIN; UPDATE t SET v = 'b';"} {
		r := newRig(t, "")
		r.exec("PRAGMA locking_mode=EXCLUSIVE; UPDATE t SET v = 'a' WHERE id = 1;" + open)
		r.onYield = func() {
			if r.yields == 1 && open == "" {
				r.exec("UPDATE t SET v = 'c' WHERE id = 2")
			}
		}
		r.catch("merged")
		r.onYield = nil
		r.exec("SAVEPOINT s; UPDATE t SET v = 'd' WHERE id = 3; COMMIT")
		r.check(r.app.Close())
		r.catch("merged")
		if len(r.warnings) > 0 {
			t.Errorf("it warned: %q", r.warnings)
		}
	}
}

func TestEncryptedDatabaseIsNotLoggedInPart(t *testing.T) {
	r := newRig(t, "")
	noise := make([]byte, 8192)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	app, err := os.Create(r.area.db.Root + "/secret.db")
	r.check(err)
	defer app.Close()
	grow := func() {
		_, err := app.Write(noise)
		r.check(err)
	}
	grow()
	a := New(r.area.db, r, control.Area{Spec: control.Spec{Name: "secret.db", Kind: record.File}, Status: control.Up})
	defer a.Close()
	r.check(a.Seed(false))
	try := func(want error) {
		t.Helper()
		defer a.discard()
		if _, err := a.readOnce(&mirror{area: a, Target: a.after, size: a.Size}, Mode{}, 1, 0); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	r.onYield = grow
	try(errChanging)
	r.onYield = nil
	try(nil)
	inuse.TryLock(app, inuse.Exclusive, inuse.Connection)
	try(errNoJournal)
}

func TestFullQueueMergesAndSaysSo(t *testing.T) {
	r := newRig(t, "PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF")
	r.settings.MaxQueue = 1
	for id := range 5 {
		r.exec(fmt.Sprintf("UPDATE t SET v = 'x' WHERE id = %d", id+1))
	}
	r.catch("single single merged")
	if h := r.area.Health(); !strings.Contains(h.Merged, "max-queue") || len(r.warnings) != 1 {
		t.Errorf("the health is %+v, and the warnings %q", h, r.warnings)
	}
	r.exec("PRAGMA wal_checkpoint")
	r.logged(r.file())
}

func TestCheckpointsDuringTheFirstReadOfAWALDoNotTearIt(t *testing.T) {
	r := newRig(t, "PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF")
	r.check(r.area.Finish())
	r.exec("UPDATE t SET v = 'missed' WHERE id = 150; PRAGMA wal_checkpoint")
	r.onYield = func() {
		r.exec(fmt.Sprintf("UPDATE t SET v = %d WHERE id IN (1, 300)", r.yields))
		r.check(r.area.tap.Poll())
		r.exec("PRAGMA wal_checkpoint")
		r.check(r.area.tap.Poll())
	}
	r.catch("merged")
	r.logged(r.file())
}

func TestTouchedFileGoesOnBeingLoggedSingly(t *testing.T) {
	r := newRig(t, "PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF")
	r.exec(fill(1, 1))
	r.check(os.Chtimes(r.area.path, time.Unix(1, 0), time.Unix(1, 0)))
	r.check(r.area.tap.Poll())
	r.exec(fill(1, 1) + fill(1, 1))
	r.catch("single single single")
	if len(r.warnings) > 0 {
		t.Errorf("it warned: %q", r.warnings)
	}
}

func TestUnsoundFileIsRefused(t *testing.T) {
	r := newRig(t, "")
	good := r.file()
	r.check(os.WriteFile(r.area.path, append(bytes.Clone(good[:4096]), make([]byte, len(good)-4096)...), 0))
	if err := r.area.Catch(Mode{}); fault.StatusOf(err) != fault.Damaged {
		t.Errorf("got %v", err)
	}
	r.logged(good)
}
