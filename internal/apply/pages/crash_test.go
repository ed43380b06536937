package pages

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/position"
)

var errCut = errors.New("the power is off")

// outage fails every change after the first few, and remembers how to lose those that were never synced.
type outage struct {
	left     int
	unsynced []loss
}

// loss takes back a change that syncing a file or directory would have made safe.
type loss struct {
	syncs string
	undo  func()
}

func (o *outage) hook(op disk.Op) error {
	if o.left--; o.left < 0 {
		return errCut
	}
	switch op.Verb {
	case disk.OpSync, disk.OpSyncDir:
		o.unsynced = slices.DeleteFunc(o.unsynced, func(l loss) bool { return l.syncs == op.Path })
	case disk.OpWrite:
		old := make([]byte, len(op.Data)/2) // torn
		_, _ = op.File.ReadAt(old, op.Offset)
		o.unsynced = append(o.unsynced, loss{op.Path, func() {
			if f, err := os.OpenFile(op.Path, os.O_WRONLY, 0); err == nil {
				_, _ = f.WriteAt(old, op.Offset)
				_ = f.Close()
			}
		}})
	case disk.OpCreate:
		o.unsynced = append(o.unsynced, loss{filepath.Dir(op.Path), func() { _ = os.Remove(op.Path) }})
	case disk.OpTruncate:
		o.restore(op.Path, op.Path)
	case disk.OpRemove:
		o.restore(op.Path, filepath.Dir(op.Path))
	case disk.OpRename:
		o.restore(op.To, filepath.Dir(op.To))
	}
	return nil
}

func (o *outage) restore(path, syncs string) {
	if old, err := os.ReadFile(path); err == nil {
		o.unsynced = append(o.unsynced, loss{syncs, func() { _ = os.WriteFile(path, old, 0o600) }})
	}
}

// cut runs a stream with the power failing after some changes, and reports whether it got to the end first.
func cut(t *testing.T, stream []byte, o Options, changes int, rng *rand.Rand) bool {
	power := &outage{left: changes}
	disk.Hook = power.hook
	_, err := run(stream, o)
	disk.Hook = nil
	if err != nil && !errors.Is(err, errCut) {
		t.Fatalf("cut after %d changes: %v", changes, err)
	}
	for _, l := range slices.Backward(power.unsynced) {
		if rng.IntN(2) == 0 {
			l.undo()
		}
	}
	return err == nil
}

func TestRunsAgainAfterAPowerCutAnywhere(t *testing.T) {
	h, rng := newHistory(8, 20), rand.New(rand.NewPCG(1, 1))
	stream := h.stream(t, header(1), 20, nil)
	for _, undo := range []bool{false, true} {
		from, to := uint64(1), uint64(20)
		if undo {
			from, to = to, from
		}
		for changes, done := 0, false; !done; changes++ {
			o := Options{Say: say.Discard(), Dir: h.restore(t, from), Undo: undo}
			if done = cut(t, stream, o, changes, rng); done {
				h.want(t, o.Dir, to)
			}
			cut(t, stream, o, rng.IntN(15), rng) // and again, while it recovers
			must(run(stream, o))
			h.want(t, o.Dir, to)
		}
	}
}

// interrupted returns a copy whose move from serial 1 to 20 was promised and not carried out.
func interrupted(t *testing.T, h *history) string {
	dir := h.restore(t, 1)
	disk.Hook = func(op disk.Op) error {
		if op.Verb == disk.OpSync && filepath.Base(op.Path) == "app.db" {
			return errCut
		}
		return nil
	}
	defer func() { disk.Hook = nil }()
	if _, err := run(h.stream(t, header(1), 20, nil), Options{Say: say.Discard(), Dir: dir}); !errors.Is(err, errCut) {
		t.Fatal(err)
	}
	return dir
}

func TestInterruptedWorkNeedsNoStream(t *testing.T) {
	h := newHistory(8, 20)
	dir := interrupted(t, h)
	check(t, Finish(say.Discard(), must(position.Load(dir)), dir))
	h.want(t, dir, 20)
}

func TestDamagedRedoLogIsRefused(t *testing.T) {
	h := newHistory(8, 20)
	dir := interrupted(t, h)
	log := must(os.ReadFile(logPath(dir)))
	check(t, os.WriteFile(logPath(dir), log[:len(log)/2], 0o600))
	if err := Finish(say.Discard(), must(position.Load(dir)), dir); fault.StatusOf(err) != fault.Damaged {
		t.Fatal(err)
	}
}
