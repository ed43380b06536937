// Package cat is auditcat: it makes one stream of a trail, or of files.
package cat

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/point"
	"afterlook/internal/stream"
	"afterlook/internal/stream/render"
)

// Request says which records to emit, and where.
type Request struct {
	stream.Window
	For     string // a copy's directory or position file, or - for a position file on standard input
	Last    uint64 // 0 for all
	Reverse bool
	Follow  bool
	Salvage bool
	Piped   bool // the output is a stream for another tool
	Open    render.Opener
	Say     *say.Reporter
}

// Trail emits records from a store or an archive.
func Trail(report *say.Reporter, src store.Source, r Request) error {
	ctx := context.Background()
	if r.Follow {
		var stop context.CancelFunc
		ctx, stop = signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		defer stop()
		context.AfterFunc(ctx, stop) // a second signal does not wait for a stalled reader
	}
	lock, err := keepHistory(src)
	if err != nil {
		return err
	}
	defer lock.Release()
	t, header, err := r.plan(src)
	if err != nil {
		return err
	}
	until := lastSerial(t, header)
	if r.Salvage {
		return r.salvageTrail(t, header, until)
	}
	t.Lenient = r.IsSet() || r.For != "" // damage that holds none of the transactions asked for is no obstacle
	r.warnOfShortfall(src, t, header)
	sink, err := r.Open(header)
	if err != nil {
		return err
	}
	switch {
	case r.Follow:
		f := follower{src: src, sink: sink, since: header.Since}
		err = f.follow(ctx, t, lock)
		return stream.Finish(sink, f.at, advise(err))
	case r.Reverse:
		err = backward(sink, t, header.Since, until)
	default:
		err = forward(sink, t, header.Since, until)
	}
	end := point.At{Serial: until, Time: point.TimeOf(t, until)}
	if err = stream.Finish(sink, end, advise(err)); err == nil && r.Until != nil {
		report.Info("stopped at %v", end)
	}
	return err
}

// warnOfShortfall says where the stream will hold less than its reader would think.
func (r Request) warnOfShortfall(src store.Source, t *trail.Trail, h *record.Header) {
	c, err := src.Control()
	if err != nil || r.Follow {
		return
	}
	if c.LastRun > 0 && r.Until != nil {
		point.WarnInsideRun(r.Say, t, point.At{Serial: *h.Until})
	}
	if c.LastRun > 0 && r.Since != nil && r.Since.Kind != point.Cursor && r.Piped { // it may be on its way to an undo
		point.WarnInsideRun(r.Say, t, point.At{Serial: h.Since})
	}
	db, local := src.(*store.DB)
	if !local || r.Until != nil && (r.Until.Kind != point.Time || *h.Until < t.Head.Serial) {
		return
	}
	if names := db.Unlogged(c); len(names) > 0 {
		r.Say.Warn("%s may have changes that are not logged yet, and so not in this stream; run auditw to log them", say.Some(names))
	}
}

func lastSerial(t *trail.Trail, h *record.Header) uint64 { return *cmp.Or(h.Until, &t.Head.Serial) }

// keepHistory stops prune from removing segments of a local trail. The lock may be nil.
func keepHistory(src store.Source) (*disk.Lock, error) {
	db, local := src.(*store.DB)
	if !local {
		return nil, nil
	}
	lock, err := disk.TakeLock(db.Path(store.HistoryLock), disk.Shared, 10*time.Minute)
	if errors.Is(err, disk.ErrLocked) {
		return nil, fault.Busyf("ctlfile prune is at work on the trail; try again when it is done")
	}
	// Any other failure, as on a read-only disk, is no reason not to read: a segment that went would be reported.
	return lock, nil
}

// plan finds the points, and returns the trail with the header of what is to be read from it.
func (r Request) plan(src store.Source) (*trail.Trail, *record.Header, error) {
	h := &record.Header{Source: record.FromTrail, Pages: true, Rows: true, Reverse: r.Reverse, Follow: r.Follow,
		Bounded: r.IsSet() || r.For != "" || r.Last > 0}
	if r.Since != nil {
		at, err := r.Since.In(r.Say, src)
		if err != nil {
			return nil, nil, advise(err)
		}
		h.Since = at.Serial
	}
	if r.Until != nil {
		at, err := r.Until.In(r.Say, src)
		if err != nil {
			return nil, nil, advise(err)
		}
		h.Until = &at.Serial
	}
	t, err := src.Trail() // after the points, so that its head is not before them
	if err != nil {
		return nil, nil, advise(err)
	}
	h.Database = t.Database.String()
	until := lastSerial(t, h)
	start, startErr := t.Start()
	switch {
	case r.For != "":
		if h.Since, err = r.resume(t, start); err != nil {
			return nil, nil, err
		}
		if h.Since > until && r.Until != nil {
			return nil, nil, fault.Damagedf("the copy is at serial %d, already past --until, serial %d; restore an earlier one with dumpr --until", h.Since, until)
		}
	case r.Since == nil && startErr != nil && !r.Salvage && (r.Last == 0 || r.Last >= until):
		return nil, nil, advise(startErr)
	case r.Since == nil:
		if h.Since = start.PrevSerial; h.Since > 0 && (r.Last == 0 || r.Last+h.Since > until) {
			r.Say.Info("the trail starts after serial %d: what came before was pruned", h.Since)
		}
	}
	if r.Last > 0 && r.Last < until {
		h.Since = max(h.Since, until-r.Last)
	}
	if r.Follow {
		return t, h, nil
	}
	return t, h, stream.CheckOrder(h.Since, until)
}

// advise adds the next step to a report of damage in a trail.
func advise(err error) error {
	if _, ok := errors.AsType[*trail.Damage](err); ok {
		return fmt.Errorf("%w\nctlfile heal mends it from an archive; auditcat --salvage reads past it", err)
	}
	return err
}

// forward writes each block while the next is being proved and decompressed.
func forward(sink render.Sink, t *trail.Trail, since, until uint64) error {
	const largestCopy = 4 << 20
	var writing errgroup.Group
	var buf []byte
	var cursors cursors
	err := t.Blocks(since, until, func(h *trail.Header, records []byte) error {
		if err := writing.Wait(); err != nil {
			return err
		}
		if len(records) < 64<<10 || len(records) > largestCopy { // not worth a handover, or a second copy
			return cursors.write(sink, h, records)
		}
		buf = append(buf[:0], records...)
		header := *h
		writing.Go(func() error { return cursors.write(sink, &header, buf) })
		return nil
	})
	return cmp.Or(writing.Wait(), err)
}

// reverseStep is how much of the trail, compressed, is turned round at a time.
const reverseStep = 4 << 20

// backward emits the newest transactions first. It works from the last segment
// down, so the first lines come at once and scratch space stays small.
func backward(sink render.Sink, t *trail.Trail, since, until uint64) error {
	var stack stream.Stack
	var cursors cursors
	for i, size := len(t.Segments)-1, int64(0); ; i-- {
		from := since
		if i > 0 {
			if size += t.Segments[i].Size; size < reverseStep {
				continue
			}
			start, err := (&trail.Trail{Segments: t.Segments[i:]}).Start()
			if err != nil || start.PrevSerial >= until {
				continue // a wider step meets the damage, if it is in the way
			}
			from = max(since, start.PrevSerial)
		}
		push := func(raw record.Raw) error {
			if from > since && !raw.Type().IsChange() && raw.Serial() == from {
				return nil // a mark at the boundary belongs to the next step
			}
			return stack.Push(raw)
		}
		err := t.Blocks(from, until, func(h *trail.Header, records []byte) error {
			return cursors.add(h, records, func(part []byte) error { return record.Each(part, push) })
		})
		if err == nil {
			err = stack.Drain(sink)
		}
		if err != nil || from == since {
			return err
		}
		until, size = from, 0
	}
}
