package cat

import (
	"errors"
	"fmt"
	"io"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/store/point"
	"afterlook/internal/stream"
	"afterlook/internal/stream/render"
)

// wholeOnly is a stage that passes on a transaction only once it has all of it.
type wholeOnly struct {
	render.Sink
	held   scratch.Spool
	serial uint64 // of the last one passed on
	// passing, if it is set, is told of each transaction before it is passed on.
	passing func(serial uint64)
}

func (w *wholeOnly) WriteRaw(raw record.Raw) error {
	t := raw.Type()
	if t == record.TypeBegin {
		w.held.Reset()
	} else if w.held.Size() == 0 && stream.FollowsBegin(t) {
		return nil // its beginning was lost
	} else if w.held.Size() == 0 {
		return w.Sink.WriteRaw(raw)
	}
	if _, err := w.held.Write(raw); err != nil || t != record.TypeCommit {
		return err
	}
	defer w.held.Reset()
	if w.passing != nil {
		w.passing(raw.Serial())
	}
	w.serial = raw.Serial()
	return w.held.Records(w.Sink.WriteRaw)
}

// salvager reads whatever blocks still prove themselves, and emits the transactions that are whole.
type salvager struct {
	wholeOnly
	trail        *trail.Trail
	since, until uint64
	last         trail.Header
	afterDamage  bool // there was damage since the last good block
	damaged      bool // there was damage that may have cost something that was asked for
	cursors      cursors
	lost         uint64
	say          *say.Reporter
}

func (r Request) salvageTrail(t *trail.Trail, header *record.Header, until uint64) error {
	open := r.Open
	if header.Reverse {
		open, header.Reverse = stream.Rearrange(open, 0, true), false
	}
	sink, err := open(header)
	if err != nil {
		return err
	}
	_, err = salvage(r.Say, sink, t, header.Since, until)
	return stream.Finish(sink, point.At{Serial: until, Time: point.TimeOf(t, until)}, err)
}

// noLimit stands for an end that only reading can tell.
const noLimit = 1<<63 - 1

// salvage emits what is left of the transactions after since, up to until, and returns the last serial that it saw.
func salvage(report *say.Reporter, sink render.Sink, t *trail.Trail, since, until uint64) (uint64, error) {
	s := &salvager{say: report, wholeOnly: wholeOnly{Sink: sink, serial: since}, trail: t, since: since, until: until}
	s.passing = func(serial uint64) { s.reportLost(serial - 1) }
	for _, segment := range t.Segments {
		if err := s.segment(segment); errors.Is(err, trail.Stop) {
			break
		} else if err != nil {
			return 0, err
		}
	}
	if until == noLimit {
		until = s.last.Serial
	}
	s.reportLost(until)
	switch {
	case s.lost > 0:
		return until, fault.Damagedf("%s lost, and the stream has no end; ctlfile heal mends a trail from an archive, and --since or --until selects a part that is whole",
			say.Count(s.lost, "transaction"))
	case s.damaged || s.afterDamage:
		return until, fault.Damagedf("every transaction that is known of was read, but the damage may have taken marks, notes or the very end; run ctlfile verify")
	}
	return until, nil
}

// reportLost reports the transactions up to serial that were not emitted.
func (s *salvager) reportLost(serial uint64) {
	if serial <= s.serial {
		return
	}
	what := "serials"
	if serial == s.serial+1 {
		what = "serial"
	}
	s.say.Warn("lost: %s %v", what, record.Span{First: s.serial + 1, Last: serial})
	s.lost += serial - s.serial
}

func (s *salvager) reportDamage(err error) {
	s.say.Warn("%v", err)
	s.afterDamage = true
	s.held.Reset()
}

func (s *salvager) segment(segment trail.Segment) error {
	file, err := segment.Open()
	if err != nil {
		s.reportDamage(err)
		return nil
	}
	defer file.Close()
	for scanner := trail.NewScanner(segment.Name, file); ; {
		records, err := s.block(scanner, segment.Name)
		if _, damage := errors.AsType[*trail.Damage](err); damage {
			s.reportDamage(err)
			err = scanner.Resync()
		}
		switch {
		case err == io.EOF: //nolint:errorlint // a wrapped one is a failed transfer
			return nil
		case errors.Is(err, trail.Stop) || errors.Is(err, record.ErrUnsupported):
			return err
		case err != nil: // a bad sector, or ciphertext that does not open
			s.reportDamage(err)
			return nil
		}
		if err := s.cursors.add(&s.last, records, func(part []byte) error { return record.Each(part, s.emit) }); err != nil {
			return err
		}
	}
}

// block returns the next block's records, or none if they are not wanted.
func (s *salvager) block(scanner *trail.Scanner, name string) ([]byte, error) {
	if head := s.trail.Head; head != nil && s.last.Block >= head.Block || s.last.Serial > s.until {
		return nil, trail.Stop
	}
	h, err := scanner.Next()
	if err != nil {
		return nil, err
	}
	if s.trail.Database != (trail.ID{}) && h.Database != s.trail.Database {
		return nil, fmt.Errorf("%s: it belongs to database %s, not %s", name, h.Database, s.trail.Database)
	}
	records, err := scanner.Records()
	if err != nil || h.Block <= s.last.Block { // an archive's segments may overlap
		return nil, err
	}
	if s.last.Block != 0 && h.PrevHash != s.last.Hash && !s.afterDamage {
		s.reportDamage(fmt.Errorf("%s: block %d does not follow from block %d: the hash chain is broken", name, h.Block, s.last.Block))
	}
	s.damaged = s.damaged || s.afterDamage && h.PrevSerial >= s.since
	s.last, s.afterDamage = *h, false
	if h.Flags&trail.HasState != 0 || h.Serial < s.since {
		return nil, nil
	}
	return records, nil
}

func (s *salvager) emit(raw record.Raw) error {
	serial := raw.Serial()
	if serial < s.since || serial > s.until || serial == s.since && raw.Type() == record.TypeBegin {
		return nil
	}
	return s.WriteRaw(raw)
}
