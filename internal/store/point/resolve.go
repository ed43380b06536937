package point

import (
	"fmt"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

// In finds the point in a source's trail.
func (p Point) In(report *say.Reporter, src store.Source) (At, error) {
	c, err := src.Control()
	if err != nil {
		return At{}, err
	}
	t, err := src.Trail()
	if err != nil {
		return At{}, err
	}
	p.warn(report)
	// Damage at the trail's start is for those who read that part to report.
	start, _ := t.Start()
	serial := p.Number
	switch p.Kind {
	case Time:
		serial, err = p.findTime(report, c, t, start)
	case Mark, RunStart, RunEnd:
		serial, err = p.findEvent(report, t, start)
		if !p.Time.IsZero() && fault.StatusOf(err) == fault.Usage {
			report.Info("%s is read as that long ago: %s", p.Text, Spell(p.Time))
			serial, err = p.findTime(report, c, t, start)
		}
	case Cursor:
		err = p.proveCursor(t, start)
	}
	switch {
	case err != nil:
		return At{}, err
	case serial > t.Head.Serial:
		return At{}, PastEnd(serial, "trail", At{t.Head.Serial, TimeOf(t, t.Head.Serial)})
	case serial < start.PrevSerial:
		return At{}, p.pruned(start)
	case serial == 0:
		return At{Time: c.Created}, nil
	}
	return At{serial, TimeOf(t, serial)}, nil
}

// Resolved returns the point as the serial that it was found at. A cursor still has to match its commit.
func (p Point) Resolved(at At) Point {
	return Point{Kind: Serial, Text: p.Text, Number: at.Serial, cursor: p.cursor}
}

// CheckKept refuses a serial or time that lies before a stream's start, if that is where the source's trail was pruned.
func (p Point) CheckKept(src store.Source, streamStart uint64) error {
	t, err := src.Trail()
	if err != nil {
		return nil //nolint:nilerr // the stream's producer reports a trail that cannot be read
	}
	start, _ := t.Start()
	if start.PrevSerial == streamStart && (p.Kind == Serial && p.Number < streamStart || p.Kind == Time && p.Time.Before(start.Time)) {
		return p.pruned(start)
	}
	return nil
}

// PastEnd reports a serial beyond the end of a trail or a stream.
func PastEnd(serial uint64, what string, end At) error {
	advice := "name that serial or an earlier one"
	if day, err := time.Parse("20060102", fmt.Sprint(serial)); err == nil {
		advice = "for a date, write " + day.Format(time.DateOnly)
	} else if at, err := time.Parse("20060102150405", fmt.Sprintf("%.14s", fmt.Sprint(serial, "00"))); err == nil {
		advice = "for a time, write '" + at.Format(time.DateTime) + "'"
	} else if serial >= 1e9 && serial < 1e10 {
		advice = fmt.Sprint("for a time in seconds since 1970, write @", serial)
	}
	return fmt.Errorf("serial %d is past the end of the %s, which is %v; %s", serial, what, end, advice)
}

func (p Point) pruned(start trail.Header) error {
	name := p.Text
	if p.Kind == Serial {
		name = fmt.Sprint("serial ", p.Number)
	}
	return fmt.Errorf("the trail at %s was pruned; the earliest point left is %v; name a later point, or read an archive with --from",
		name, At{start.PrevSerial, start.Time})
}

// TimeOf returns the time of a transaction, or zero if that part of the trail cannot be read.
func TimeOf(t *trail.Trail, serial uint64) time.Time {
	var begin record.Record
	if serial == 0 {
		return begin.Time
	}
	_ = t.Read(serial-1, serial, func(raw record.Raw) error { // the time only adorns a message
		if raw.Type() != record.TypeBegin {
			return nil
		}
		_ = raw.Decode(&begin)
		return trail.Stop
	})
	return begin.Time
}

func (p Point) findEvent(report *say.Reporter, t *trail.Trail, start trail.Header) (uint64, error) {
	f := Finder{say: report, point: p}
	err := t.Events(func(rec *record.Record) error {
		f.event(rec)
		if f.Found {
			return trail.Stop
		}
		return nil
	})
	if err != nil || f.Found {
		return f.Serial, err
	}
	err = f.missing("trail")
	if start.Block > 1 && !f.started {
		err = fmt.Errorf("%w\nthe trail up to serial %d was pruned; an archive may still hold it (--from)", err, start.PrevSerial)
	}
	return 0, err
}

// mergedSearch bounds how much of the trail after a time is read for intervals that cover it.
// An interval is long only when nothing was following, and then little was logged during it.
const mergedSearch = 8 << 20

func (p Point) findTime(report *say.Reporter, c *control.Control, t *trail.Trail, start trail.Header) (uint64, error) {
	if p.Time.Before(c.Created.Truncate(time.Millisecond)) {
		return 0, nil
	}
	if start.PrevSerial > 0 && p.Time.Before(start.Time) {
		return 0, p.pruned(start)
	}
	f, searched := Finder{say: report, point: p}, 0
	err := t.Seek(func(h *trail.Header) bool { return h.Time.After(p.Time) }).Each(func(cursor *trail.Cursor, h *trail.Header) error {
		if f.Found && (searched > mergedSearch || len(f.areas) >= len(c.Areas)+len(c.Removed)) {
			return trail.Stop
		}
		searched += h.Records
		records, err := cursor.Records()
		if err != nil {
			return err
		}
		return record.Each(records, f.Observe)
	})
	if f.Found { // damage further on does not move the point
		return f.Serial, nil
	}
	return t.Head.Serial, err
}
