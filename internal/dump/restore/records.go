package restore

import (
	"errors"
	"fmt"
	"io"
	"time"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/flatfile"
	"afterlook/internal/sqlite/rowdiff"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/materialize"
	"afterlook/internal/stream/render"
)

// Records writes each area's schema and rows as one transaction of creates and inserts.
// The records have no serial, so that applylog does not skip them as already applied.
func (s *Selection) Records(out io.Writer, format render.Options) error {
	var parts []*part
	for _, p := range s.parts() {
		if p.entry.Kind == record.File {
			s.say.Info("%s is a plain file, and has no rows", p.Name)
			continue
		}
		scratch, err := scratch.File(materialize.ScratchDir(s.source))
		if err != nil {
			return err
		}
		defer scratch.Close()
		p.File, parts = scratch, append(parts, p)
	}
	if len(parts) == 0 && len(s.spans) > 0 {
		return errors.New("none of the areas has rows; restore plain files with dumpr --to DIR")
	}
	parts, err := s.fill(parts, "reading")
	if err != nil {
		return err
	}
	s.warnIfOlder(parts)
	return s.writeRecords(out, format, parts)
}

// warnIfOlder says so if the dumps' rows are not those at the point that was asked for.
func (s *Selection) warnIfOlder(parts []*part) {
	if s.request.Until == "" || s.request.Exact {
		return
	}
	for _, p := range parts {
		if s.mayHaveChanged(p) {
			s.say.Warn("these are the rows of %s at serial %d, and it changed again by serial %d; for the rows at that point, use --at %s",
				p.Name, p.Serial, s.until, say.Word(s.request.Until))
		}
	}
}

func (s *Selection) mayHaveChanged(p *part) bool {
	if s.control == nil {
		return p.Serial < s.until
	}
	if a := s.control.Area(p.Name); a != nil && (a.Serial <= p.Serial || a.Serial <= s.until && p.Last == catalogue.Newest) {
		return a.Serial > p.Serial
	}
	changed := false
	t, err := s.source.Trail()
	if err == nil {
		err = materialize.PagesOf(t, p.Name, p.Serial, min(s.until, p.Last), func(*record.Record) error {
			changed = true
			return trail.Stop
		})
	}
	return changed || err != nil
}

func (s *Selection) writeRecords(out io.Writer, format render.Options, parts []*part) error {
	w, err := format.Start(out, &record.Header{Database: s.database.String(), Source: record.FromDump, Rows: true})
	if err != nil {
		return err
	}
	var end record.Record
	for _, p := range parts {
		var at time.Time
		if s.request.Exact {
			at = s.at.Time
		} else if p.Chain != nil {
			at = p.Chain.Tip().Header.Time
		}
		if err := p.writeRecords(w, at); err != nil {
			return errors.Join(err, w.Break())
		}
		if p.entry.Serial >= end.Serial {
			end.Serial, end.Time = p.entry.Serial, at
		}
		s.say.Info("read %s at %s", p.Name, p.origin())
	}
	return w.End(end.Serial, end.Time)
}

func (p *part) writeRecords(w render.Output, at time.Time) error {
	if p.entry.Kind == record.File {
		return nil
	}
	emit := func(rec *record.Record) error {
		rec.Area, rec.Time = p.Name, at
		return w.Write(rec)
	}
	err := emit(&record.Record{Type: record.TypeBegin, Kind: p.entry.Kind, Label: record.Label{Program: "dumpr", Attribution: record.Unknown}})
	if err != nil {
		return err
	}
	file := io.NewSectionReader(p.File, 0, p.entry.Size)
	if p.entry.Kind == record.SQLite {
		err = rowdiff.All(file, emit)
	} else {
		err = flatfile.All(p.entry.Spec, file, emit)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", p.Name, err)
	}
	return w.Write(&record.Record{Type: record.TypeCommit})
}
