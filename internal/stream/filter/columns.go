package filter

import (
	"slices"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/stream/render"
)

// columnCutter is the stage for --only-column: it passes on updates alone, cut down to some columns.
type columnCutter struct {
	render.Sink
	columns *names
	say     *say.Reporter

	begin         record.Raw // held until a change is passed on
	begun         bool
	given, passed int64
	rec           record.Record
	enc           record.Encoder
}

func (c *columnCutter) WriteRaw(raw record.Raw) (err error) {
	switch raw.Type() {
	case record.TypeBegin:
		c.begin, c.begun = append(c.begin[:0], raw...), false
		c.given++
		return nil
	case record.TypeCommit:
		if !c.begun {
			return nil
		}
	case record.TypeGap: // the rows that it stands for may have such updates
	case record.TypeRow:
		if raw, err = c.cut(raw); raw == nil || err != nil {
			return err
		}
	default:
		return nil
	}
	if !c.begun {
		c.begun = true
		c.passed++
		if err := c.Sink.WriteRaw(c.begin); err != nil {
			return err
		}
	}
	return c.Sink.WriteRaw(raw)
}

// cut returns nil for a row that changes none of the columns.
func (c *columnCutter) cut(raw record.Raw) (record.Raw, error) {
	rec := &c.rec
	if err := raw.Decode(rec); err != nil || rec.Op != record.Update {
		return nil, err
	}
	unwanted := func(name string) bool { return !c.columns.allow(qualified(rec, name)) }
	changed := rec.Changed()
	others := slices.DeleteFunc(slices.Clone(changed), func(name string) bool { return !unwanted(name) })
	if rec.Omitted = slices.DeleteFunc(rec.Omitted, unwanted); len(rec.Omitted) == 0 {
		rec.Omitted = nil
	}
	if len(others) == len(changed) && rec.Omitted == nil {
		return nil, nil
	}
	drop := func(column record.Column) bool { return unwanted(column.Name) }
	if keyedByRowid(rec) { // the values that stayed the same are all that proves it to be the same row
		drop = func(column record.Column) bool { return slices.Contains(others, column.Name) }
	}
	rec.Before, rec.After = slices.DeleteFunc(rec.Before, drop), slices.DeleteFunc(rec.After, drop)
	rec.Place, rec.OldRowid = nil, nil // they would bring back the whole row
	return c.enc.Encode(rec)
}

// keyedByRowid reports whether a row's key is a number that VACUUM or a delete may give to another.
func keyedByRowid(rec *record.Record) bool {
	return len(rec.Key) == 1 && slices.Contains([]string{"rowid", "_rowid_", "oid"}, rec.Key[0].Name)
}

func (c *columnCutter) End(serial uint64, at time.Time) error {
	if c.given > 0 && c.passed == 0 {
		c.say.Info("nothing matches; no update in the %s selected changed such a column", say.Count(c.given, "transaction"))
	}
	return c.Sink.End(serial, at)
}
