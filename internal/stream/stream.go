// Package stream holds the stages that auditcat and auditfilter put between a
// stream's source and its output: cutting at points, and turning it round.
package stream

import (
	"errors"
	"io"

	"afterlook/formats/record"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

// errReachedUntil is returned by a stage that has ended its output while its input, which follows, would go on.
var errReachedUntil = errors.New("the stream has reached --until")

// HeaderOf returns a stream's header. It makes one up for a hand-written
// stream, so that what is passed on has an end to prove it whole.
func HeaderOf(r *record.Reader) record.Header {
	if r.Header == nil {
		return record.Header{Rows: true}
	}
	return *r.Header
}

// Copy passes a stream's records to sink, flushing it whenever the input
// pauses, and returns where the stream ended. It leaves sink open.
func Copy(sink render.Sink, r *record.Reader) (end point.At, err error) {
	r.OnIdle(sink.Flush)
	for {
		raw, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return end, err
		}
		if r.Header == nil {
			if raw.Type() == record.TypeState { // a segment that zstd unpacked
				continue
			}
			end.Serial = max(end.Serial, raw.Serial())
		}
		if err := sink.WriteRaw(raw); err != nil {
			return end, err
		}
	}
	if r.End != nil {
		end = point.At{Serial: r.End.Serial, Time: r.End.Time}
	}
	return end, nil
}

// Finish ends sink, unless its producer failed with err. Then it passes on
// what it has, without an end, and returns err.
func Finish(sink render.Sink, end point.At, err error) error {
	switch {
	case errors.Is(err, errReachedUntil):
		return nil
	case err != nil:
		_ = sink.Break() // err is the cause, and the one to report
		return err
	}
	return sink.End(end.Serial, end.Time)
}

// FollowsBegin reports whether records of a type follow a begin, and share its fate.
func FollowsBegin(t record.Type) bool { return t.IsChange() || t == record.TypeCommit }
