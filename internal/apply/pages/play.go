package pages

import (
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/say"
	"afterlook/internal/store/position"
)

// play takes the next record. For an undo, transactions come newest first.
func (s *session) play(raw record.Raw) error {
	switch t := raw.Type(); {
	case t == record.TypeBegin:
		if err := raw.Decode(&s.begin); err != nil {
			return err
		}
		return s.playBegin(&s.begin)
	case t == record.TypeCommit:
		if err := raw.Decode(&s.rec); err != nil {
			return err
		}
		return s.playCommit(&s.rec)
	case s.current == nil:
	case t == record.TypeRow:
		s.count(raw)
	case t == record.TypePage && !s.skipping:
		if err := raw.Decode(&s.rec); err != nil {
			return err
		}
		return s.current.playPage(&s.rec, s.Undo)
	}
	return nil
}

func (s *session) count(row record.Raw) {
	counts := &s.totals.Applied
	if s.skipping {
		counts = &s.totals.Skipped
	}
	switch op := string(row.Text("op")); {
	case op == string(record.Update):
		counts.Updates++
	case (op == string(record.Insert)) != s.Undo:
		counts.Inserts++
	default:
		counts.Deletes++
	}
}

func (s *session) playBegin(begin *record.Record) (err error) {
	if err := s.advance(begin.Serial); err != nil {
		return err
	}
	if !s.Undo {
		s.time = begin.Time
	}
	if s.current, err = s.areaOf(begin); s.current == nil {
		return err
	}
	a := s.current
	if begin.Old == nil {
		return errNoChecksums(begin)
	}
	if s.skipping = (begin.Serial <= a.Serial) != s.Undo; s.skipping {
		return nil
	}
	if err := a.checkSkipped(begin.Serial); err != nil {
		return err
	}
	if err := s.addToBatch(a); err != nil {
		return err
	}
	if !s.Undo && begin.Op != record.Add && a.reached != *begin.Old {
		return a.diverged(begin.Serial - 1)
	}
	return a.playBegin(begin, s.Undo, s.scratch())
}

func errNoChecksums(rec *record.Record) error {
	return fault.Damagedf("serial %d has no usable size and checksum, so it cannot be applied by pages; use --rows", rec.Serial)
}

// areaOf returns the area that a transaction is for, taking in one that it adds, or nil.
func (s *session) areaOf(begin *record.Record) (*area, error) {
	name := begin.Area
	if a := s.areas[name]; a != nil && !a.removed {
		return a, nil
	} else if a != nil || s.Areas != nil || s.Undo || s.position.Area(name) != nil || s.position.Partial && !slices.Contains(s.header.Areas, name) {
		return nil, nil
	}
	if begin.Op != record.Add {
		if !s.absent[name] {
			s.Say.Warn("%s is not in %s, so its changes are left out; to have it, run dumpr --area %s%s", name, s.Dir, say.Word(name), s.to())
		}
		s.absent[name] = true
		return nil, nil
	}
	a, err := newArea(s.Options, position.Area{Spec: control.Spec{Name: name}, Serial: begin.Serial - 1})
	if err != nil {
		return nil, err
	}
	a.fresh, s.areas[name] = true, a
	return a, a.checkFree()
}

func (s *session) playCommit(commit *record.Record) error {
	a := s.current
	s.current = nil
	if a == nil {
		return nil
	}
	const maxFileSize = 16 << 40
	if commit.New == nil || max(commit.New.Size, s.begin.Old.Size) > maxFileSize {
		return errNoChecksums(&s.begin)
	}
	if s.skipping {
		s.totals.SkippedTransactions++
		if !s.Undo {
			a.skippedTo = commit.New
		}
		return nil
	}
	if s.Undo && a.reached != *commit.New {
		return a.diverged(s.begin.Serial)
	}
	s.totals.Transactions++
	a.reached = *commit.New
	if s.Undo {
		a.reached, a.removed = *s.begin.Old, s.begin.Op == record.Add
	}
	if a.player != nil {
		return a.player.Play(commit, s.Undo)
	}
	return nil
}

func (a *area) playBegin(begin *record.Record, undo bool, scratchDir string) error {
	if begin.Splice && a.player == nil {
		// A splice moves bytes, so from here on the file has to be at hand as it would stand.
		a.image = overlay.New(a.base, a.Size, scratchDir)
		if err := a.edits.Apply(a.image, a.reached.Size); err != nil {
			return err
		}
		a.player, a.imagedAt = overlay.NewPlayer(a.image, a.reached), a.reached.Size
	}
	adds := begin.Op == record.Add && !undo
	if adds && a.Kind != begin.Kind {
		a.Spec = control.Spec{Name: a.Name, Kind: begin.Kind}
	}
	switch {
	case a.player != nil:
		return a.player.Play(begin, undo)
	case adds:
		return a.edits.Put(0, a.reached.Size, nil)
	}
	return nil
}

func (a *area) playPage(page *record.Record, undo bool) error {
	if a.player != nil {
		return a.player.Play(page, undo)
	}
	if page.Page == 0 {
		return fault.Damagedf("serial %d holds a page record that does not belong in it; produce the stream again", page.Serial)
	}
	for _, run := range page.Runs {
		data := run.New
		if undo {
			data = run.Old
		}
		if err := a.edits.Put(page.PageOffset()+run.Offset, int64(run.Len()), data); err != nil {
			return err
		}
	}
	return nil
}

// imageToEdits turns what was played on the image into edits.
func (a *area) imageToEdits() error {
	if a.image == nil {
		return nil
	}
	defer a.dropImage()
	return a.image.CopyTo(a.edits.Target(a.imagedAt))
}

func (a *area) dropImage() {
	if a.image != nil {
		a.image.Reset(0)
	}
	a.image, a.player = nil, nil
}
