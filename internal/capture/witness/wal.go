package witness

import (
	"bytes"
	"cmp"
	"math"
	"os"
	"slices"
	"time"

	"afterlook/formats/wal"
	"afterlook/internal/base/inuse"
)

// maxEntries bounds the evidence that waits for an area's commits to be logged.
const maxEntries = 50_000

// Position is the frame that ends a commit.
type Position struct {
	Salt     wal.Salt
	Frame    uint32
	Checksum wal.Checksum
}

// entry is the evidence for every commit since the entry before it, up to a frame;
// or, if single, for just the commit that ends with that frame and checksum.
type entry struct {
	Position
	single bool
	observation
}

// walState is how far a WAL has been looked at.
type walState struct {
	entries   []entry
	log       wal.Header
	published Position
	// first and last are the frames found so far of the transaction that is being written.
	first, last Position
	named       Position  // the last commit whose maker was caught with the lock
	awaited     time.Time // since when a commit is known to be coming
}

func positionOf(x wal.Index) Position { return Position{x.Salt, x.Frames, x.Checksum} }

func (w *Witness) startWAL(a *area) {
	// What is in the WAL, or on its way there, was written before we watched.
	a.window.unnamed = true
	w.lookAtWAL(a)
}

// lookAtWAL files the evidence for the commits that have been published, and tries to catch the maker of the next one.
//
// A writer keeps the write lock from its first frame until it has published its commit in the
// wal-index. So a commit's events all come after the previous commit is published, and before it is itself.
func (w *Witness) lookAtWAL(a *area) {
	x, ok := w.index(a)
	if !ok && a.shm == nil { // under locking_mode=EXCLUSIVE there is none, and only the time of a write is known
		w.addChange(a)
		return
	}
	if !ok {
		a.await()
		return
	}
	if now := positionOf(x); now != a.published {
		w.drain() // the last events of those commits
		w.filePublished(a, now)
	}
	commit, proof := w.findCommit(a, x)
	switch {
	case commit == Position{} && proof:
		a.window, a.awaited = window{}, time.Time{} // whoever makes the next commit has more to write
	case commit == Position{}:
		a.awaited = time.Time{}
	case commit != a.named:
		w.catchWriter(a, x, commit)
	}
	a.recent = window{}
}

func (a *area) await() {
	if a.awaited.IsZero() {
		a.awaited = time.Now()
	}
}

func (w *Witness) filePublished(a *area, now Position) {
	was := a.published
	a.countFrames(was, now)
	a.published, a.first, a.awaited = now, Position{}, time.Time{}
	if now != a.named || len(a.entries) == 0 {
		o := w.observe(a, a.window)
		if was.Salt != now.Salt { // there may have been more before the WAL restarted
			a.file(entry{Position: Position{Salt: was.Salt, Frame: math.MaxUint32}, observation: o})
		}
		a.file(entry{Position: now, observation: o})
	}
	a.window = a.recent // the next transaction may have begun
}

func (a *area) file(e entry) {
	n := len(a.entries)
	if n < maxEntries || a.entries[n-1].Salt != e.Salt {
		a.entries = append(a.entries, e)
		return
	}
	last := &a.entries[n-1]
	last.Frame, last.single = max(last.Frame, e.Frame), false
	last.absorb(e.observation)
}

// catchWriter asks who holds the write lock. If the commit is still unpublished after that, the answer is its maker.
func (w *Witness) catchWriter(a *area, before wal.Index, commit Position) {
	pid, held := lockHolder(a.shm, inuse.Byte(wal.WriteLock))
	if pid < 0 && !a.withPIDs {
		pid = a.fileLockHolder()
	}
	after, ok := w.index(a)
	switch {
	case !ok || positionOf(after) != positionOf(before):
		w.due[a] = true
	case pid > 0 && CanDescribe():
		a.file(entry{Position: commit, single: true, observation: w.proved(a, pid)})
		a.named, a.window, a.awaited = commit, window{}, time.Time{}
	case held:
		w.sawHidden(a, pid)
		a.await()
	}
}

// findCommit returns the commit frame that follows the published ones, if it is there yet.
// If it is not, proof says that every frame was read afresh to show that.
func (w *Witness) findCommit(a *area, x wal.Index) (commit Position, proof bool) {
	if x.Frames == 0 || a.log.Salt != x.Salt {
		var raw [wal.HeaderSize]byte
		_, _ = a.wal.ReadAt(raw[:], 0) // one that is not there does not parse
		a.log, _ = wal.ParseHeader(raw[:])
	}
	header := a.log
	if header.PageSize == 0 || x.Frames > 0 && header.Salt != x.Salt {
		return Position{}, x.Frames == 0 // an empty WAL has no frame to read
	}
	at := positionOf(x)
	if x.Frames == 0 {
		at = Position{header.Salt, 0, header.Checksum}
	}
	// Going on from the last look spares reading a large transaction again and again.
	first := a.frameAt(at.Frame+1, header)
	if first != a.first {
		a.window = a.recent // it was written since the last look
	}
	proof = first != a.first || a.last.Frame <= at.Frame+1 || a.frameAt(a.last.Frame, header) != a.last
	if !proof {
		at = a.last
	}
	a.first, a.last = first, at
	if first.Salt != header.Salt {
		return Position{}, true
	}
	size := wal.FrameHeaderSize + header.PageSize
	for count := 2; ; count = min(2*count, max(2, 256<<10/size)) {
		w.frames = slices.Grow(w.frames[:0], count*size)[:count*size]
		n, _ := a.wal.ReadAt(w.frames, wal.FrameOffset(a.last.Frame+1, header.PageSize))
		w.work += n >> 15
		for f := range slices.Chunk(w.frames[:n-n%size], size) {
			frame := wal.Frame(f)
			if frame.Salt() != header.Salt || !frame.Follows(a.last.Checksum, header.Order) {
				return Position{}, proof
			}
			next := Position{header.Salt, a.last.Frame + 1, frame.Checksum()}
			if frame.Commit() != 0 {
				return next, false
			}
			a.last = next
		}
		if n < len(w.frames) {
			return Position{}, proof
		}
	}
}

// frameAt returns what a frame's header says.
func (a *area) frameAt(number uint32, h wal.Header) Position {
	var raw [wal.FrameHeaderSize]byte
	if _, err := a.wal.ReadAt(raw[:], wal.FrameOffset(number, h.PageSize)); err != nil {
		return Position{}
	}
	return Position{wal.Frame(raw[:]).Salt(), number, wal.Frame(raw[:]).Checksum()}
}

// index reads the wal-index's header. It reports false while that is being written, and leaves a.shm nil if there is none.
func (w *Witness) index(a *area) (wal.Index, bool) {
	a.used = time.Now()
	if a.shm == nil {
		a.shm, _ = os.Open(a.Path + "-shm")
		a.wal, _ = os.Open(a.Path + "-wal")
		w.open[a] = true
		info, _ := a.wal.Stat()
		if a.info != nil && info != nil && !os.SameFile(a.info, info) {
			w.watchAgain(a)
		}
		a.info = cmp.Or(info, a.info)
	}
	var raw [wal.IndexSize]byte
	_, _ = a.shm.ReadAt(raw[:], 0)
	if a.wal == nil || a.shm == nil || bytes.Count(raw[:], []byte{0}) == len(raw) {
		w.closeFiles(a)
		return wal.Index{}, false
	}
	return wal.ParseIndex(raw[:])
}

// entryFor returns the evidence for a commit, and drops that for earlier ones.
func (a *area) entryFor(commit Position) (observation, bool) {
	i := slices.IndexFunc(a.entries, func(e entry) bool {
		return e.Position == commit || !e.single && e.Salt == commit.Salt && e.Frame >= commit.Frame
	})
	if i < 0 {
		return observation{}, false
	}
	a.entries = a.entries[i:]
	return a.entries[0].observation, true
}
