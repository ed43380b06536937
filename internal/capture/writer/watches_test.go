package writer

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/health"
	"afterlook/internal/store"
)

// stepped returns a follower with no goroutine, whose rounds the test takes one by one.
func stepped(t *testing.T, db *store.DB, patterns ...string) *follower {
	t.Helper()
	lock, err := disk.TakeLock(db.Path(store.WriterLock), disk.Exclusive, 0)
	must(t, err)
	must(t, disk.MkdirAll(db.Path("requests")))
	w, err := openWriter(db, lock)
	must(t, err)
	for _, pattern := range patterns {
		w.control.Watches = append(w.control.Watches, control.Spec{Name: pattern})
	}
	f := &follower{writer: w, always: true}
	t.Cleanup(func() { _ = f.close() })
	return f
}

func remove(t *testing.T, db *store.DB, names ...string) {
	t.Helper()
	for _, name := range names {
		must(t, os.RemoveAll(filepath.Join(db.Root, name)))
	}
}

func (w *writer) wantAreas(t *testing.T, want ...string) {
	t.Helper()
	if got := w.controlNow().AreaNames(); !slices.Equal(got, want) {
		t.Errorf("the areas are %q, and should be %q", got, want)
	}
}

func TestAFollowerWaitsBeforeItRetires(t *testing.T) {
	db := newDB(t, "t/a", "t/b", "t/c")
	f := stepped(t, db, "t/*")
	search := func(waited time.Duration) {
		f.watches.goneSince = time.Now().Add(-waited)
		must(t, f.searchWatches(paced))
	}
	remove(t, db, "t/a")
	search(retireAfter) // the wait starts with what this search finds
	write(t, db, "t/a", "replaced")
	search(retireAfter)
	f.wantAreas(t, "t/a", "t/b", "t/c")

	remove(t, db, "t/a")
	search(0)
	search(retireAfter)
	f.wantAreas(t, "t/b", "t/c")
}

func TestADirectoryThatEmptiesFileByFileRetiresNothing(t *testing.T) {
	for _, names := range [][]string{{"t/a", "t/b", "t/c"}, {"t/a/x", "t/b/x"}} {
		var said strings.Builder
		db := newDB(t, append(names, "other")...)
		db.Say = say.To(&said)
		f := stepped(t, db, "t/*", "t/*/x")
		for _, name := range names {
			remove(t, db, name)
			must(t, f.searchWatches(paced))
		}
		a := f.serve(&request{Verb: "sync"})
		f.wantAreas(t, append(names, "other")...)
		if a.err == nil || !strings.Contains(said.String(), "have gone at once") {
			t.Errorf("got %v, saying %q", a.err, &said)
		}
	}
}

func TestWhatAFailedRunDeletedStaysForItsRollback(t *testing.T) {
	db := newDB(t, "t/a", "t/b")
	f, client := stepped(t, db, "t/*"), open(t, db)
	must(t, f.serve(&request{Verb: "start-run", Client: client.client, PID: os.Getpid(), Label: record.Label{User: "ann"}}).err)
	remove(t, db, "t/a")
	f.serve(&request{Verb: "finish-run", Client: client.client, Label: record.Label{Run: 1}, runRequest: runRequest{Exit: 1}})
	f.serve(&request{Verb: "pin", Client: client.client})
	f.wantAreas(t, "t/a", "t/b")
	must(t, client.Close())
	must(t, f.serve(&request{Verb: "sync"}).err)
	f.wantAreas(t, "t/b")
}

func TestARetiredShadowOutlastsTheDumpThatReadsIt(t *testing.T) {
	db := newDB(t, "t/a", "t/b")
	f := stepped(t, db, "t/*")
	dump, err := disk.TakeLock(db.Path(store.ShadowLock), disk.Exclusive, 0)
	must(t, err)
	remove(t, db, "t/a")
	must(t, f.searchWatches(atOnce))
	_, err = os.Stat(db.ShadowPath("t/a"))
	must(t, err)
	dump.Release()
	f.poll()
	if _, err := os.Stat(db.ShadowPath("t/a")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after the dump: %v", err)
	}
}

func TestOnlyRealNewFilesAreAdopted(t *testing.T) {
	db := newDB(t, "t/old")
	f := stepped(t, db, "t/*")
	for name, text := range map[string]string{"t/new": "x", "t/empty": "", "t/empty.db": "", "t/.partial": "x", "t/old-wal": "x", "t/deep/er": "x",
		"t/x.replaced-20260101T000000Z": "x"} {
		write(t, db, name, text)
	}
	must(t, f.serve(&request{Verb: "sync"}).err)
	f.wantAreas(t, "t/old", "t/empty.db", "t/new")
}

func TestTheAccountShowsAnAreaThatWaitsForALongLook(t *testing.T) {
	db := newDB(t, "a", "b")
	f := stepped(t, db)
	f.poll()
	probe := func(name string) string { return health.Probe(filepath.Join(db.Root, name)) }
	if r := health.Read(db); r.Heartbeat.IsZero() || r.Areas["a"].Probe != probe("a") || !r.Areas["a"].Behind.IsZero() {
		t.Fatalf("at rest: %+v", r)
	}
	write(t, db, "a", "changed")
	f.monitor.publish() // as Yield does, with no look in between
	first := health.Read(db).Areas["a"].Behind
	f.monitor.publish()
	if r := health.Read(db); first.IsZero() || !r.Areas["a"].Behind.Equal(first) || !r.Areas["b"].Behind.IsZero() {
		t.Errorf("a has waited since %v; got %+v", first, r)
	}
	must(t, f.serve(&request{Verb: "sync"}).err)
	f.monitor.reported = time.Time{}
	f.poll()
	if r := health.Read(db); r.Areas["a"].Probe != probe("a") || !r.Areas["a"].Behind.IsZero() {
		t.Errorf("once it is logged: %+v", r)
	}
	f.stopMonitor()
	if r := health.Read(db); !r.Heartbeat.IsZero() {
		t.Errorf("the heartbeat outlives the follower: %+v", r)
	}
}
