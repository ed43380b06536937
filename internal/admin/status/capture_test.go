package status

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/health"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func newDB(t *testing.T, areas int) *store.DB {
	db, err := writer.Locate(say.Discard(), t.TempDir(), "")
	must(t, err)
	var specs []control.Spec
	for i := range areas {
		specs = append(specs, control.Spec{Name: fmt.Sprint("f", i), Kind: record.File})
		must(t, os.WriteFile(filepath.Join(db.Root, specs[i].Name), []byte("one"), 0o600))
	}
	must(t, writer.Init(db, specs))
	return db
}

func TestFollowerFromBeforeAnUpgradeStillCounts(t *testing.T) {
	db := newDB(t, 1)
	for _, name := range []string{store.FollowerLock, store.FollowingLock} {
		lock, err := disk.TakeLock(db.Path(name), disk.Exclusive, 0)
		must(t, err)
		defer lock.Release()
	}
	must(t, os.WriteFile(filepath.Join(db.Root, "f0"), []byte("another"), 0o600))
	r, err := Look(db, false, time.Now().Add(time.Hour))
	must(t, err)
	if !r.Following || strings.Contains(strings.Join(r.Problems, "\n"), "max-lag") || !strings.Contains(strings.Join(r.Warnings, "\n"), "restart it") {
		t.Errorf("the follower is %s; problems %q, warnings %q", r.Follower, r.Problems, r.Warnings)
	}
}

func TestLagIsTrueWhateverTheFollowerIsDoing(t *testing.T) {
	start := time.Now().Truncate(time.Second)
	now := start.Add(100 * time.Second)
	for name, c := range map[string]struct {
		beat     time.Time // zero for none
		entry    health.Area
		changed  bool
		follower Follower
		capture  Capture
		lag      float64
		fails    bool
	}{
		"idle":                    {beat: now, follower: Working, capture: EachCommit},
		"a commit this moment":    {beat: now.Add(-time.Second), changed: true, follower: Working, capture: EachCommit, lag: 1},
		"stopped, with no commit": {beat: start, follower: Stalled, capture: Failing},
		"stopped, with a commit":  {beat: start, changed: true, follower: Stalled, capture: Failing, lag: 100, fails: true},
		"stopped, not for long":   {beat: now.Add(-9 * time.Second), changed: true, follower: Stalled, capture: Failing, lag: 9},
		"far behind":              {beat: now, entry: health.Area{Behind: start}, follower: Working, capture: EachCommit, lag: 100, fails: true},
		"never able to read":      {beat: now, entry: health.Area{Behind: start, Failure: "locked"}, follower: Working, capture: Failing, lag: 100, fails: true},
		"merging":                 {beat: now, entry: health.Area{Merged: "too fast"}, follower: Working, capture: Merged},
		"paused by a full disk":   {changed: true, follower: Paused, capture: Failing, lag: 90, fails: true},
	} {
		t.Run(name, func(t *testing.T) {
			db := newDB(t, 1)
			for _, name := range []string{store.FollowerLock, store.FollowingLock} {
				lock, err := disk.TakeLock(db.Path(name), disk.Exclusive, 0)
				must(t, err, os.Chtimes(db.Path(name), start, start.Add(10*time.Second)))
				defer lock.Release()
			}
			file := filepath.Join(db.Root, "f0")
			c.entry.Probe = health.Probe(file)
			p, err := health.NewPublisher(db)
			must(t, err, p.Write(&health.Report{Areas: map[string]health.Area{"f0": c.entry}}))
			defer p.Close()
			if !c.beat.IsZero() {
				p.Beat(c.beat)
			}
			if c.changed {
				must(t, os.WriteFile(file, []byte("another"), 0o600))
			}
			r, err := Look(db, false, now)
			must(t, err)
			a, fails := r.Areas[0], strings.Contains(strings.Join(r.Problems, "\n"), "max-lag")
			if r.Follower != c.follower || r.Following != (c.follower == Working) || a.Capture != c.capture || a.Lag != c.lag || fails != c.fails {
				t.Errorf("the follower is %s, and the area %+v; the problems are %q", r.Follower, a, r.Problems)
			}
			var text strings.Builder
			must(t, r.WriteText(&text, false))
			if claims := strings.Contains(text.String(), "capturing each commit"); claims != (c.follower == Working && c.lag == 0) {
				t.Errorf("got\n%s", &text)
			}
		})
	}
}

func TestManyAreasAreSummedUp(t *testing.T) {
	db := newDB(t, manyAreas+1)
	must(t, os.Remove(filepath.Join(db.Root, "f7")))
	r, err := Look(db, false, time.Now())
	var short, long strings.Builder
	must(t, err, r.WriteText(&short, false), r.WriteText(&long, true))
	if text := short.String(); strings.Count(text, "\narea ") != 1 || !strings.Contains(text, "f7: file") || strings.Count(long.String(), "\narea ") != manyAreas+1 {
		t.Errorf("got\n%s\nand with all\n%s", text, &long)
	}
}

func TestEventsOlderThanTheControlFileComeFromTheTrail(t *testing.T) {
	db := newDB(t, 1)
	const count = 55
	must(t, writer.With(db, func(s *writer.Session) (err error) {
		for i := 0; i < count && err == nil; i++ {
			err = s.LogEvent("set", fmt.Sprint(i))
		}
		return err
	}))
	c, err := db.Control()
	list, listErr := events(db.Say, db)
	must(t, err, listErr)
	if len(c.Events) >= count || len(list) != count {
		t.Fatalf("%d events are listed, and %d are in the control file", len(list), len(c.Events))
	}
	for i, e := range list {
		if e.Detail != fmt.Sprint(i) || e.User == "" {
			t.Errorf("event %d is %+v", i, e)
		}
	}
}
