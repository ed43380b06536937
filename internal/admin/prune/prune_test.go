package prune

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/internal/admin/verify"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/dump/backup"
	"afterlook/internal/store"
	"afterlook/internal/store/materialize"
	"afterlook/internal/store/point"
)

// life is what the test knows, without asking the tools, about one spell of a name as an area.
type life struct {
	name           string
	added, removed uint64
	live           bool
	bytes          map[uint64][]byte // by the serial that made them
	fulls          []uint64          // the serials of its full dumps
}

func (l *life) at(serial uint64) []byte {
	for l.bytes[serial] == nil {
		serial--
	}
	return l.bytes[serial]
}

// world is a real database with a random history.
type world struct {
	*testing.T
	rng     *rand.Rand
	db      *store.DB
	head    uint64
	lives   []*life
	moments []time.Time
	scratch *os.File
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) session(work func(*writer.Session) error) {
	w.Helper()
	w.must(writer.With(w.db, work))
}

func (w *world) write(name string) []byte {
	data := fmt.Appendf(bytes.Repeat([]byte(name), w.rng.IntN(6000)), "%d", w.rng.Uint64())
	w.must(os.WriteFile(filepath.Join(w.db.Root, name), data, 0o600))
	return data
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{T: t, rng: rand.New(rand.NewPCG(seed, 0))}
	var err error
	w.db, err = writer.Locate(say.Discard(), t.TempDir(), "")
	w.must(err)
	w.scratch, err = os.Create(filepath.Join(t.TempDir(), "rebuilt"))
	w.must(err)
	t.Cleanup(func() { _ = w.scratch.Close() })
	w.lives = []*life{{name: "a", live: true, bytes: map[uint64][]byte{0: w.write("a")}}}
	w.must(writer.Init(w.db, []control.Spec{{Name: "a", Kind: record.File}}))
	settings := control.DefaultSettings()
	if seed%2 == 0 {
		settings.SegmentSize = 1 // whole segments go; otherwise the one segment is cut
	}
	w.session(func(s *writer.Session) error { return s.Edit(writer.Edit{Settings: &settings}) })
	return w
}

func (w *world) live(name string) *life {
	if i := slices.IndexFunc(w.lives, func(l *life) bool { return l.live && l.name == name }); i >= 0 {
		return w.lives[i]
	}
	return nil
}

// step does one random thing to one area.
func (w *world) step() {
	name := string("abc"[w.rng.IntN(3)])
	switch l, roll := w.live(name), w.rng.IntN(10); {
	case l == nil:
		w.head++
		w.lives = append(w.lives, &life{name: name, added: w.head, live: true, bytes: map[uint64][]byte{w.head: w.write(name)}})
		w.session(func(s *writer.Session) error {
			_, err := s.Add([]control.Spec{{Name: name, Kind: record.File}})
			return err
		})
	case roll < 4:
		w.head++
		l.bytes[w.head] = w.write(name)
		w.session(func(s *writer.Session) error {
			_, err := s.Mark(fmt.Sprint("m", w.head), record.Label{})
			return err
		})
	case roll < 6 && name != "a":
		l.live, l.removed = false, w.head
		w.session(func(s *writer.Session) error { return s.Remove(name) })
	case roll < 8:
		w.dump([]dump.Kind{dump.Full, dump.Full, dump.Incremental}[w.rng.IntN(3)], name)
	default:
		w.dump([]dump.Kind{dump.Full, dump.Incremental, dump.Accumulated}[w.rng.IntN(3)])
	}
	w.Logf("serial %d, after a step on %s", w.head, name)
	w.moments = append(w.moments, time.Now())
}

func (w *world) dump(kind dump.Kind, names ...string) {
	w.must(backup.Run(w.db, backup.Options{Kind: kind, Areas: names}))
	for _, l := range w.lives {
		if l.live && (names == nil || names[0] == l.name) && (kind == dump.Full || l.fulls == nil) {
			l.fulls = append(l.fulls, w.head)
		}
	}
}

// spot is an area at a serial.
type spot struct {
	*life
	serial uint64
}

// find looks a point up as --until does.
func (w *world) find(text string) error {
	p, err := point.Parse(text, point.Until, time.Now())
	if err == nil {
		_, err = p.In(say.Discard(), w.db)
	}
	return err
}

// rebuilds reports whether the tools can give an area at a serial. They must never give other bytes.
func (w *world) rebuilds(s spot) bool {
	if err := w.find(strconv.FormatUint(s.serial, 10)); err != nil {
		return false
	}
	w.must(w.scratch.Truncate(0))
	if _, err := materialize.Area(say.Discard(), w.db, s.name, s.serial, w.scratch); err != nil {
		return false
	}
	got, err := os.ReadFile(w.scratch.Name())
	w.must(err)
	if !bytes.Equal(got, s.at(s.serial)) {
		w.Fatalf("%s has the wrong bytes at serial %d", s.name, s.serial)
	}
	return true
}

// promised lists the spots that a policy keeps. Those from byAge on are kept by its age.
func (w *world) promised(dumps int, byAge uint64) (spots []spot) {
	floor := byAge
	for _, l := range w.lives {
		first := byAge
		if l.live && l.fulls == nil {
			first = min(first, l.added)
		} else if l.live && dumps > 0 {
			first = min(first, l.fulls[max(len(l.fulls)-dumps, 0)])
		}
		floor = min(floor, first)
		for serial := max(first, l.added); l.live && serial <= w.head; serial++ {
			spots = append(spots, spot{l, serial})
		}
	}
	for _, l := range w.lives {
		for serial := max(floor, l.added); !l.live && floor < l.removed && serial <= l.removed; serial++ {
			spots = append(spots, spot{l, serial})
		}
	}
	return spots
}

// pointsFrom lists the serials, and their marks, that can be named.
func (w *world) pointsFrom(first uint64) (points []string) {
	for serial := first; serial <= w.head; serial++ {
		for _, text := range []string{fmt.Sprint(serial), fmt.Sprint("m", serial)} {
			if err := w.find(text); err == nil {
				points = append(points, text)
			}
		}
	}
	return points
}

func (w *world) prune() {
	now, policy, byAge := time.Now(), Policy{Dumps: w.rng.IntN(3)}, w.head
	if policy.Dumps == 0 || w.rng.IntN(4) == 0 {
		cutoff := w.moments[w.rng.IntN(len(w.moments))]
		t, err := w.db.Trail()
		w.must(err)
		for policy.For = now.Sub(cutoff); byAge > 0 && point.TimeOf(t, byAge).After(cutoff); {
			byAge--
		}
	}
	spots := slices.DeleteFunc(w.promised(policy.Dumps, byAge), func(s spot) bool { return !w.rebuilds(s) }) // an earlier prune kept less
	first := byAge
	for _, s := range spots {
		first = min(first, s.serial)
	}
	points := w.pointsFrom(first)
	w.Logf("pruning to %d dumps and the age of serial %d", policy.Dumps, byAge)
	w.must(run(w.db, Options{Policy: policy, Out: io.Discard}, now))
	for _, s := range spots {
		if !w.rebuilds(s) {
			w.Fatalf("%s is lost at serial %d", s.name, s.serial)
		}
	}
	if left := w.pointsFrom(first); !slices.Equal(left, points) {
		w.Fatalf("of the points %v, only %v are left", points, left)
	}
	w.must(verify.Run(say.Discard(), w.db, false, io.Discard))
}

// TestKeptPointsSurvive prunes random histories under random policies. SEEDS=n tries more of them.
func TestKeptPointsSurvive(t *testing.T) {
	seeds, _ := strconv.Atoi(os.Getenv("SEEDS"))
	for seed := range uint64(max(seeds, 5)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, seed)
			for range 4 {
				for range 7 {
					w.step()
				}
				w.prune()
			}
			w.dump(dump.Full)
			w.must(Run(w.db, Options{Policy: Policy{Dumps: 1}, Out: io.Discard}))
			h, err := verify.Load(w.db)
			w.must(err)
			start, err := h.Trail.Start()
			w.must(err)
			if len(h.Dumps) != 1 || start.PrevSerial < w.head {
				t.Fatalf("%d dumps, and the trail from serial %d to %d, outlast a prune to one dump", len(h.Dumps), start.PrevSerial, w.head)
			}
		})
	}
}
