package pages

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

func TestCopyWandersThroughItsHistory(t *testing.T) {
	const last = 30
	for seed := range uint64(6) {
		h, rng := newHistory(seed, last), rand.New(rand.NewPCG(seed, 1))
		dir, at := h.restore(t, 0), uint64(0)
		for range 8 {
			to := rng.Uint64N(last + 1)
			head, end, undo := header(rng.Uint64N(at+1)), to, to < at
			if undo {
				head.Since, head.Reverse, end = to, rng.IntN(2) == 0, at+rng.Uint64N(last+1-at)
			}
			result, err := run(h.stream(t, head, end, nil), Options{Say: say.Discard(), Dir: dir, Undo: undo})
			check(t, err)
			h.want(t, dir, to)
			want := tally.Counts{Inserts: int64(to - at)}
			if undo {
				want = tally.Counts{Deletes: int64(at - to)}
			}
			if result.Applied != want || result.Serial != to || !undo && result.Skipped.Inserts != int64(at-head.Since) {
				t.Fatalf("seed %d, from serial %d to %d: %+v", seed, at, to, result)
			}
			at = to
		}
	}
}

func TestRefusalsChangeNothing(t *testing.T) {
	h := newHistory(1, 12)
	with := func(since uint64, edit func(*record.Header)) *record.Header {
		head := header(since)
		edit(head)
		return head
	}
	whole := h.stream(t, header(0), 12, nil)
	write := func(name, data string) func(*testing.T, string) {
		return func(t *testing.T, dir string) { check(t, os.WriteFile(filepath.Join(dir, name), []byte(data), 0o600)) }
	}
	lacking := func(serial uint64) func(*record.Record) bool {
		return func(r *record.Record) bool { return r.Serial == serial }
	}
	for _, c := range []struct {
		name   string
		stream []byte
		undo   bool
		before func(*testing.T, string)
		status fault.Status
		says   string
	}{
		{name: "late start", stream: h.stream(t, header(4), 12, nil), status: fault.Damaged, says: "lacks serial 4;"},
		{name: "hole", stream: h.stream(t, header(0), 12, lacking(7)), status: fault.Damaged, says: "lacks serial 7;"},
		{name: "hole at the end", stream: h.stream(t, header(0), 12, lacking(12)), status: fault.Damaged, says: "lacks serial 12;"},
		{name: "undo that starts too early", stream: h.stream(t, header(0), 2, nil), undo: true, status: fault.Damaged, says: "lacks serial 3;"},
		{name: "undo that ends too late", stream: h.stream(t, header(5), 12, nil), undo: true, status: fault.Damaged, says: "already before"},
		{name: "past the end", stream: h.stream(t, with(0, func(h *record.Header) { h.Until = new(uint64(2)) }), 2, nil), status: fault.Damaged, says: "already past"},
		{name: "another database", stream: h.stream(t, with(0, func(h *record.Header) { h.Database = "02" }), 12, nil), status: fault.Damaged, says: "from database 02"},
		{name: "another history", stream: newHistory(2, 12).stream(t, header(3), 12, nil), status: fault.Damaged, says: "another history"},
		{name: "another history, all skipped", stream: newHistory(2, 3).stream(t, header(0), 3, nil), status: fault.Damaged, says: "another history"},
		{name: "pages left out", stream: h.stream(t, header(0), 4, func(r *record.Record) bool { return r.Page == 1 }), status: fault.Damaged, says: "would have checksum"},
		{name: "cut", stream: whole[:len(whole)-1], status: fault.Damaged, says: "cut short"},
		{name: "filtered", stream: h.stream(t, with(0, func(h *record.Header) { h.Selective = true }), 12, nil), status: fault.Usage, says: "--rows"},
		{name: "reversed", stream: h.stream(t, with(0, func(h *record.Header) { h.Reverse = true }), 12, nil), status: fault.Usage, says: "--undo"},
		{name: "written to", stream: whole, before: write("list.txt", "mine"), status: fault.Conflict, says: "was written to"},
		{name: "live WAL", stream: whole, before: write("app.db-wal", "\x37\x7f"), status: fault.Conflict, says: "-wal holds changes"},
		{name: "file in the way", stream: whole, status: fault.Conflict, says: "in the way", before: func(t *testing.T, dir string) {
			check(t, os.Mkdir(filepath.Join(dir, "new"), 0o700))
			write("new/late.bin", "mine")(t, dir)
		}},
		{name: "link out of the copy", stream: whole, status: fault.Damaged, says: "symbolic link", before: func(t *testing.T, dir string) {
			check(t, os.Symlink(filepath.Join(t.TempDir(), "list.txt"), filepath.Join(dir, "link")))
			check(t, os.Rename(filepath.Join(dir, "list.txt"), must(os.Readlink(filepath.Join(dir, "link")))))
			check(t, os.Rename(filepath.Join(dir, "link"), filepath.Join(dir, "list.txt")))
		}},
		{name: "locked by SQLite", stream: whole, status: fault.Busy, says: "in use", before: func(t *testing.T, dir string) { connect(t, dir) }},
		{name: "another applylog", stream: whole, status: fault.Busy, says: "another applylog", before: func(t *testing.T, dir string) {
			t.Cleanup(must(position.Lock(dir)).Release)
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			dir := h.restore(t, 3)
			if c.before != nil {
				c.before(t, dir)
			}
			before := contents(t, dir)
			_, err := run(c.stream, Options{Say: say.Discard(), Dir: dir, Undo: c.undo})
			if fault.StatusOf(err) != c.status || !strings.Contains(err.Error(), c.says) {
				t.Errorf("got status %d, %v; want status %d and %q", fault.StatusOf(err), err, c.status, c.says)
			}
			if !maps.EqualFunc(contents(t, dir), before, bytes.Equal) {
				t.Error("the copy changed")
			}
		})
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// connect takes the lock that a SQLite connection would.
func connect(t *testing.T, dir string) *os.File {
	f := must(os.Open(filepath.Join(dir, "app.db")))
	t.Cleanup(func() { _ = f.Close() })
	check(t, inuse.WaitLock(f, inuse.Shared, inuse.Connection))
	return f
}

func TestDryRunCountsAndChangesNothing(t *testing.T) {
	h := newHistory(3, 12)
	dir := h.restore(t, 2)
	before := contents(t, dir)
	result, err := run(h.stream(t, header(0), 12, nil), Options{Say: say.Discard(), Dir: dir, DryRun: true})
	check(t, err)
	if result.Transactions != 10 || result.SkippedTransactions != 2 || !maps.EqualFunc(contents(t, dir), before, bytes.Equal) {
		t.Fatalf("%+v", result)
	}
}

func TestAreasMoveApartAndTogether(t *testing.T) {
	h := newHistory(4, 20)
	dir, head := h.restore(t, 0), header(0)
	head.Areas = []string{"app.db"}
	must(run(h.stream(t, head, 15, nil), Options{Say: say.Discard(), Dir: dir}))
	must(run(h.stream(t, header(0), 9, nil), Options{Say: say.Discard(), Dir: dir, Areas: []string{"list.txt"}}))
	got := contents(t, dir)
	if !bytes.Equal(got["app.db"], h.files[15]["app.db"]) || !bytes.Equal(got["list.txt"], h.files[9]["list.txt"]) || got["new/late.bin"] != nil {
		t.Fatal("the areas are not at serials 15 and 9")
	}
	must(run(h.stream(t, header(0), 20, nil), Options{Say: say.Discard(), Dir: dir}))
	h.want(t, dir, 20)
}

func TestLargeFileIsReadOnlyIfItsStampChanged(t *testing.T) {
	h := newHistory(5, 0)
	h.files[0]["app.db"] = make([]byte, alwaysRead+1)
	dir := h.restore(t, 0)
	s := must(open(header(0), Options{Say: say.Discard(), Dir: dir}))
	// A wrong checksum goes unseen for just as long as the file is not read.
	entry := s.areas["app.db"].Area
	entry.Sum++
	s.position.Put(entry)
	check(t, s.position.Save(dir))
	must(open(header(0), Options{Say: say.Discard(), Dir: dir}))
	check(t, os.Chtimes(filepath.Join(dir, "app.db"), time.Now(), time.Now()))
	if _, err := open(header(0), Options{Say: say.Discard(), Dir: dir}); fault.StatusOf(err) != fault.Conflict {
		t.Fatal(err)
	}
}

func TestStandbyIsDurableAsItGoes(t *testing.T) {
	h := newHistory(6, 20)
	dir, head := h.restore(t, 0), header(0)
	head.Follow = true
	stream := h.stream(t, head, 20, nil)
	inside := func(serial uint64) int { return len(h.stream(t, head, serial-1, nil)) + 100 }
	in, out := io.Pipe()
	done := make(chan error)
	go func() {
		_, err := Run(must(record.NewReader(in)), Options{Say: say.Discard(), Dir: dir})
		done <- err
	}()
	await := func(serial uint64) {
		for ; ; time.Sleep(5 * time.Millisecond) {
			if f := must(position.Load(dir)); f.Since() == serial && f.Areas[0].Pending+f.Areas[1].Pending == "" {
				return
			}
		}
	}
	must(out.Write(stream[:inside(4)]))
	await(3)
	must(out.Write(stream[inside(4):inside(16)]))
	check(t, out.Close())
	if err := <-done; !errors.Is(err, record.ErrDamaged) {
		t.Fatal(err)
	}
	h.want(t, dir, 15)
}

func TestStandbyWaitsForItsReader(t *testing.T) {
	h := newHistory(6, 20)
	dir := h.restore(t, 0)
	b := &standby{session: must(open(header(0), Options{Say: say.Discard(), Dir: dir}))}
	defer b.session.discard()
	reader := connect(t, dir)
	check(t, errors.Join(b.read(must(record.NewReader(bytes.NewReader(h.stream(t, header(0), 20, nil))))), b.commit()))
	h.want(t, dir, 0)
	check(t, errors.Join(reader.Close(), b.commit()))
	h.want(t, dir, 20)
}

func FuzzRun(f *testing.F) {
	h := newHistory(7, 6)
	f.Add(h.stream(f, header(0), 6, nil), false)
	f.Add(h.stream(f, header(1), 3, nil), true)
	dir := h.restore(f, 2)
	f.Fuzz(func(t *testing.T, stream []byte, undo bool) {
		_, _ = run(stream, Options{Say: say.Discard(), Dir: dir, Undo: undo, DryRun: true})
		h.want(t, dir, 2)
	})
}
