package witness

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"afterlook/formats/record"
	"afterlook/formats/wal"
	"afterlook/internal/base/disk"
)

// TestMain lets the test's own program stand in for a writer that is stopped with the write lock.
func TestMain(m *testing.M) {
	kind := os.Getenv("WITNESS_TEST_LOCK")
	if kind == "" {
		os.Exit(m.Run())
	}
	f, _ := os.OpenFile(os.Args[1], os.O_RDWR, 0)
	command := map[string]int{"process": unix.F_SETLK, "file": unix.F_OFD_SETLK}[kind]
	fmt.Println(unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: unix.F_WRLCK, Start: wal.WriteLock, Len: 1}))
	_, _ = io.Copy(io.Discard, os.Stdin)
	_ = f.Close()
}

// scene is a witness without its loop, so that a test chooses when it looks.
type scene struct {
	*testing.T
	*Witness
	path string
	idle *shell
}

func newScene(t *testing.T, mode string, privileged bool) *scene {
	s := &scene{T: t, Witness: newWitness(openEvents(privileged)), path: filepath.Join(t.TempDir(), "app.db")}
	t.Cleanup(s.Close)
	if privileged && s.events.fanotify < 0 {
		t.Skip("it needs fanotify")
	}
	s.idle = s.connect()
	s.idle.do("PRAGMA journal_mode=" + mode + "; CREATE TABLE t(v)")
	s.Watch(Target{Name: "app.db", Path: s.path, SQLite: true, Tapped: mode == "WAL", Stamp: disk.StampAt(s.path)})
	return s
}

type shell struct {
	*exec.Cmd
	in  io.WriteCloser
	out *bufio.Scanner
}

func (s *scene) start(cmd *exec.Cmd) *shell {
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		s.Fatal(err)
	}
	sh := &shell{cmd, in, bufio.NewScanner(out)}
	s.Cleanup(sh.end)
	return sh
}

func (s *scene) connect() *shell { return s.start(exec.Command("sqlite3", "-bail", s.path)) }

func (sh *shell) do(sql string) {
	fmt.Fprintln(sh.in, sql+"; SELECT 'done';")
	for sh.out.Scan() && sh.out.Text() != "done" {
	}
}

func (sh *shell) end() { _, _ = sh.in.Close(), sh.Wait() }

func (s *scene) indexBytes() []byte {
	b, err := os.ReadFile(s.path + "-shm")
	if err != nil {
		s.Fatal(err)
	}
	return b[:wal.IndexSize]
}

func (s *scene) setIndex(b []byte) {
	f, err := os.OpenFile(s.path+"-shm", os.O_WRONLY, 0)
	if err == nil {
		defer f.Close()
		_, err = f.Write(b)
	}
	if err != nil {
		s.Fatal(err)
	}
}

func (s *scene) commit(by *shell) Position {
	by.do("INSERT INTO t VALUES(random())")
	x, _ := wal.ParseIndex(s.indexBytes())
	return positionOf(x)
}

// names checks the process of a commit: a shell's, or with nil none.
func (s *scene) names(commit Position, want *shell) {
	s.Helper()
	s.verdictNames(s.Commit("app.db", commit, time.Time{}), want)
}

func (s *scene) verdictNames(v Verdict, want *shell) {
	s.Helper()
	if got := v.Process; (got == nil) != (want == nil) || got != nil && got.PID != want.Process.Pid {
		s.Errorf("it names %q, want %+v", got, want)
	}
}

const spill = "PRAGMA cache_size=10; BEGIN; INSERT INTO t SELECT randomblob(3000) FROM generate_series(1, 40)"

func TestWritersAreNamedOnlyWhenNoOtherWroteMeanwhile(t *testing.T) {
	s := newScene(t, "WAL", true)
	ann, bob := s.connect(), s.connect()
	first := s.commit(ann)
	s.step()
	second, third := s.commit(bob), s.commit(bob)
	s.step()
	fourth, fifth := s.commit(ann), s.commit(bob)
	s.step()
	s.names(first, ann)
	s.names(second, bob)
	s.names(third, bob)
	s.names(fourth, nil)
	s.names(fifth, nil)

	// Frames that were rolled back are not taken for the next commit's, whether or not we saw them.
	ann.do(spill + "; ROLLBACK")
	s.names(s.commit(bob), nil)
	ann.do(spill)
	s.step()
	ann.do("ROLLBACK")
	s.step()
	s.names(s.commit(bob), bob)

	last := s.commit(ann)
	ann.do("PRAGMA wal_checkpoint(RESTART)")
	restarted := s.commit(ann)
	s.names(last, ann)
	s.names(restarted, ann)
}

func TestHolderOfTheLockIsNamedOnlyForAWrittenCommit(t *testing.T) {
	for _, kind := range []string{"process", "file"} {
		s := newScene(t, "WAL", false)
		ann := s.connect()
		lock := func() *shell {
			cmd := exec.Command(os.Args[0], s.path+"-shm")
			cmd.Env = append(os.Environ(), "WITNESS_TEST_LOCK="+kind)
			holder := s.start(cmd)
			holder.out.Scan()
			s.takeCensusNow()
			return holder
		}
		before := s.indexBytes()
		commit := s.commit(ann)
		after := s.indexBytes()
		s.setIndex(before)
		holder := lock()
		s.step()
		s.setIndex(after)
		holder.end()
		s.names(commit, holder)

		// One who holds the lock over someone's rolled-back frames, and then gives up, made nothing.
		ann.do(spill + "; ROLLBACK")
		holder = lock()
		s.step()
		holder.end()
		s.names(s.commit(ann), nil)
	}
}

func (s *scene) takeCensusNow() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drain()
	s.takeCensus(s.areas["app.db"])
}

func TestOnlyHolderIsNamedUnlessAnotherCameAndWent(t *testing.T) {
	s := newScene(t, "WAL", false)
	s.names(s.commit(s.idle), s.idle)
	visitor := s.connect()
	commit := s.commit(visitor)
	s.idle.do("ATTACH '" + s.path + "2' AS other; CREATE TABLE other.t(v)") // so it has written something
	visitor.end()
	s.names(commit, nil)
	s.names(s.commit(s.idle), s.idle)
}

func TestFirstCommitToAnEmptyWALIsNamedHoweverLateWeLook(t *testing.T) {
	s := newScene(t, "WAL", true)
	s.idle.end()
	s.idle = s.connect()
	s.idle.do("SELECT * FROM t")
	s.Watch(s.areas["app.db"].Target)
	s.names(s.commit(s.idle), s.idle)
}

func TestFloodIsMutedOnlyWhileItsWriterIsAlone(t *testing.T) {
	for _, privileged := range []bool{false, true} {
		s := newScene(t, "WAL", privileged)
		if privileged && !seesEveryProcess() {
			t.Skip("it needs the machine's own pid namespace")
		}
		mutes := func() bool {
			s.takeCensusNow()
			s.areas["app.db"].frames.until = time.Now().Add(time.Hour)
			return s.muteFloods()
		}
		s.names(s.commit(s.idle), s.idle)
		if !mutes() {
			t.Fatal("a lone writer's flood is not muted")
		}
		s.events.read(func(*area, event) {})
		commit := s.commit(s.idle)
		s.events.read(func(_ *area, e event) { t.Errorf("an event came: %+v", e) })
		s.names(commit, s.idle)

		// One who comes and commits before we can listen again is not taken for the lone writer.
		visitor := s.connect()
		s.names(s.commit(visitor), nil)
		if mutes() {
			t.Error("a file with two holders is muted")
		}
		s.step()
		if privileged {
			s.names(s.commit(visitor), visitor)
		}
	}
}

// startRun makes a run whose tree is one process.
func (s *scene) startRun(of *shell) *Reports {
	path := s.path + ".run"
	reports, err := CreateReports(path)
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { _ = reports.Close() })
	s.SetRuns([]Run{{ID: 1, PID: of.Process.Pid, Reports: path}})
	return reports
}

func (s *scene) attributes(v Verdict, want record.Attribution) {
	s.Helper()
	if v.Attribution != want || (v.Run == 1) == (want == record.Unknown) {
		s.Errorf("got %s in run %d, want %s", v.Attribution, v.Run, want)
	}
}

func TestCommitFromBeforeTheCommandIsNotTheRunsHoweverLateItIsAskedAbout(t *testing.T) {
	s := newScene(t, "WAL", false)
	visit := func() Position {
		visitor := s.connect()
		defer visitor.end()
		return s.commit(visitor)
	}
	pending := visit()
	reports := s.startRun(s.idle)
	early := visit()
	s.step()
	_ = reports.Start(false)
	own := s.commit(s.idle)
	s.attributes(s.Commit("app.db", pending, time.Time{}), record.Unknown)
	s.attributes(s.Commit("app.db", early, time.Time{}), record.Unknown)
	s.attributes(s.Commit("app.db", own, time.Time{}), record.ByRun)

	stranger := s.connect()
	s.attributes(s.Commit("app.db", s.commit(stranger), time.Time{}), record.Shared)
}

func TestAbsenceFromTheReportsProvesNothingOnceOneIsMissed(t *testing.T) {
	s := newScene(t, "WAL", false)
	stranger := s.connect()
	reports := s.startRun(s.idle)
	_ = reports.Start(true)
	s.attributes(s.Commit("app.db", s.commit(stranger), time.Time{}), record.Unknown)
	reports.Missed()
	s.attributes(s.Commit("app.db", s.commit(stranger), time.Time{}), record.Shared)
}

func TestIntervalWithAnOutsidersCommitIsShared(t *testing.T) {
	s := newScene(t, "DELETE", true)
	stranger := s.connect()
	_ = s.startRun(s.idle).Start(false)
	interval := func(writers ...*shell) Verdict {
		since := time.Now()
		for _, w := range writers {
			w.do("INSERT INTO t VALUES(1)")
		}
		return s.Interval("app.db", since)
	}
	s.attributes(interval(s.idle, s.idle), record.ByRun)
	s.attributes(interval(stranger), record.Unknown)
	s.verdictNames(interval(stranger), stranger)
	both := interval(stranger, s.idle)
	s.attributes(both, record.Shared)
	s.verdictNames(both, nil)
}

func TestVisitorsCommitIsNotCreditedToARunThatCannotHaveMadeIt(t *testing.T) {
	for _, connected := range []bool{false, true} {
		s := newScene(t, "WAL", false)
		s.idle.do(".dbconfig no_ckpt_on_close on\n.open :memory:\nSELECT 1") // the WAL stays, as it does beside a tap
		job := s.start(exec.Command("sh", "-c", `sqlite3 "$0"; :`, s.path))
		job.do("SELECT 1")
		if connected {
			job.do(".dbconfig no_ckpt_on_close on\nSELECT * FROM t")
		} else {
			job.do(".open :memory:\nSELECT 1")
		}
		_ = s.startRun(job).Start(false)
		for r := s.runs[0]; !r.hasStarted() || !r.idleSince(s.drained, false); s.step() {
			r.sample()
		}
		visitor := s.connect()
		visitor.do(".dbconfig no_ckpt_on_close on\nSELECT 1")
		commit := s.commit(visitor)
		visitor.end()
		if connected {
			job.do("SELECT 1") // so it has not been idle
		}
		s.attributes(s.Commit("app.db", commit, time.Time{}), record.Shared)
	}
}

func TestVisitorsCommitIsNotCreditedToARunThatWroteNoPage(t *testing.T) {
	s := newScene(t, "WAL", false)
	s.idle.do(".dbconfig no_ckpt_on_close on\n.open :memory:\nSELECT 1")
	job := s.start(exec.Command("sh", "-c", `sqlite3; :`))
	job.do("SELECT 1")
	_ = s.startRun(job).Start(false)
	for r := s.runs[0]; !r.hasStarted() || !r.idleSince(s.drained, true); s.step() {
		r.sample()
	}
	visitor := s.connect()
	visitor.do(".dbconfig no_ckpt_on_close on\nSELECT 1")
	commit := s.commit(visitor)
	visitor.end()
	job.do(".system true\nSELECT 1")
	s.attributes(s.Commit("app.db", commit, time.Time{}), record.Shared)

	job.do(".system sqlite3 " + s.path + ` ".dbconfig no_ckpt_on_close on" "INSERT INTO t VALUES(1)"` + "\nSELECT 1")
	x, _ := wal.ParseIndex(s.indexBytes())
	s.attributes(s.Commit("app.db", positionOf(x), time.Time{}), record.ByRun)
}
