// Package pages takes a restored copy forward or backward by pages.
//
// Nothing is written to the copy until a batch of transactions has been read,
// gathered in a redo log and proved against the logged checksum. The position
// file then promises the new state, and whoever comes next keeps that promise
// if this process cannot. A whole stream is one batch, unless it follows the trail.
package pages

import (
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
	"afterlook/internal/stream"
)

// Options say what to replay on, and how.
type Options struct {
	// Dir holds the copy and its position file.
	Dir string
	// Areas, unless it is nil, names the only areas to change. No others are added.
	Areas  []string
	Undo   bool
	DryRun bool
	Say    *say.Reporter
}

// Result says what was done, or in a dry run what would be.
type Result struct {
	// Areas names the areas that the stream covered. They now stand at Serial, unless they were past it already.
	Areas  []string
	Serial uint64
	// Time is that of Serial, or zero if the stream does not tell it.
	Time time.Time
	// Transactions were applied or undone, and SkippedTransactions did not need to be.
	Transactions, SkippedTransactions int64
	Applied, Skipped                  tally.Counts
}

// Fits reports whether a stream with this header can be applied by pages.
func Fits(h *record.Header) bool {
	return h != nil && h.Pages && !h.Selective && h.Source == record.FromTrail
}

// Run applies a stream, or undoes it. It takes [position.Lock]. After an error, a stream that does not follow the trail has changed nothing.
func Run(r *record.Reader, o Options) (Result, error) {
	if err := checkUsage(r.Header, o); err != nil {
		return Result{}, err
	}
	lock, err := position.Lock(o.Dir)
	if err != nil {
		return Result{}, err
	}
	defer lock.Release()
	s, err := open(r.Header, o)
	if err != nil {
		return Result{}, err
	}
	defer s.discard()
	switch {
	case r.Header.Follow && !o.DryRun:
		err = s.follow(r)
	case o.Undo && !r.Header.Reverse:
		err = newestFirst(r, s.scratch(), s.play)
	default:
		err = stream.Each(r, s.play)
	}
	if err == nil {
		err = s.end(r.End)
	}
	if err == nil {
		err = s.commit()
	}
	return s.result(), err
}

func checkUsage(h *record.Header, o Options) error {
	switch {
	case !Fits(h):
		return fault.Usagef("this stream cannot be applied by pages: it is filtered, or holds none; use --rows")
	case h.Reverse && !o.Undo:
		return fault.Usagef("the stream has its newest transaction first; add --undo, or leave out auditcat --reverse")
	case h.Follow && o.Undo:
		return fault.Usagef("a stream that follows the trail has no end to undo from; leave out auditcat --follow")
	}
	return nil
}

// newestFirst reads a whole stream, then visits its transactions from last to first.
func newestFirst(r *record.Reader, scratchDir string, visit func(record.Raw) error) error {
	saved := scratch.NewUnits(scratchDir)
	defer saved.Reset()
	if err := stream.Each(r, func(raw record.Raw) error { return saved.Add(0, raw) }); err != nil {
		return err
	}
	return saved.Records(0, saved.Len(), true, visit)
}
