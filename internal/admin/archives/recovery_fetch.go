package archives

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/progress"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
	"afterlook/internal/store/catalogue"
)

// fetch brings the stage level with an archive, and returns the control file as of its head.
func (s *stage) fetch(from *archive.Reader) (*control.Control, error) {
	dumps, err := from.Dumps()
	if err != nil {
		return nil, err
	}
	t, c, err := from.View()
	if err != nil {
		return nil, err
	}
	var size int64
	for _, segment := range t.Segments {
		size += segment.Size
	}
	for _, f := range dumps {
		size += f.Size
	}
	bar := progress.Start(s.Say, "fetching", size)
	defer bar.Done()
	if err := s.fetchTrail(t, bar); err != nil {
		return nil, err
	}
	for _, f := range dumps {
		if err := s.fetchDump(f, bar); catalogue.IsDamage(err) {
			s.Say.WarnOnce("%v; it is left out", err)
		} else if err != nil {
			return nil, err
		}
	}
	c.FirstBlock = s.first
	return c, s.checkAreas(c)
}

func (s *stage) fetchDump(f store.File, bar *progress.Bar) error {
	path := filepath.Join(s.DumpDir(), f.Name)
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	staged, err := disk.Stage(path)
	if err != nil {
		return err
	}
	defer staged.Discard()
	if err := archive.FetchDump(f, staged, bar); err != nil {
		return err
	}
	return staged.Commit()
}

// fetchTrail copies the blocks from s.next on. After damage it starts afresh at a later segment, which a later dump may make enough.
func (s *stage) fetchTrail(t *trail.Trail, bar *progress.Bar) error {
	if s.next == 0 {
		s.first, s.next = t.First, t.First
	}
	for s.next <= t.Head.Block {
		damage := s.copyBlocks(t, bar)
		if !errors.Is(damage, record.ErrDamaged) {
			return damage
		}
		start, err := startAfter(t, s.next)
		if err != nil || start == 0 {
			return errors.Join(damage, err)
		}
		if err := empty(s.TrailDir()); err != nil {
			return err
		}
		s.first, s.next, s.skipped = start, start, damage
	}
	return nil
}

// startAfter returns the first block of the first sound segment after a block, or 0.
func startAfter(t *trail.Trail, block uint64) (uint64, error) {
	for _, segment := range t.Segments {
		if segment.First <= block {
			continue
		}
		if start, err := archive.SegmentStart(t, segment.First); err == nil && start == segment.First {
			return start, nil
		} else if err != nil && !errors.Is(err, record.ErrDamaged) {
			return 0, err
		}
	}
	return 0, nil
}

// copyBlocks cuts the trail into segments where the first machine did: at each object that opens with the control file.
func (s *stage) copyBlocks(t *trail.Trail, bar *progress.Bar) error {
	var file *disk.File
	out := bufio.NewWriterSize(nil, 256<<10)
	finish := func() error {
		if file == nil {
			return nil
		}
		defer file.Close()
		return errors.Join(out.Flush(), file.Sync())
	}
	err := t.At(s.next).Each(func(c *trail.Cursor, h *trail.Header) error {
		if h.Block != s.next {
			return fault.Damagedf("blocks %d to %d of the trail are missing", s.next, h.Block-1)
		}
		block, err := c.Bytes()
		if err != nil {
			return err
		}
		if _, offset := c.Where(); file == nil || offset == 0 && h.Flags&trail.HasState != 0 {
			if err := finish(); err != nil {
				return err
			}
			if file, err = disk.Create(filepath.Join(s.TrailDir(), trail.SegmentName(h.Block, 0))); err != nil {
				return err
			}
			out.Reset(file)
		}
		s.next++
		bar.Add(int64(len(block)))
		_, err = out.Write(block)
		return err
	})
	if failed := errors.Join(finish(), disk.SyncDir(s.TrailDir())); failed != nil {
		return failed
	}
	return err
}

// checkAreas says which areas what was fetched cannot rebuild. That is fatal if it comes of skipping damage.
func (s *stage) checkAreas(c *control.Control) error {
	t, err := s.TrailAt(c)
	if err != nil {
		return err
	}
	start, err := t.Start()
	if err != nil {
		return err
	}
	files, err := s.Dumps()
	if err != nil {
		return err
	}
	var dumps catalogue.Catalogue
	for _, f := range files {
		dumps = append(dumps, catalogue.Load(f))
	}
	dumps.Sort()
	for _, a := range c.Areas {
		span, _ := catalogue.SpanAt(c, a.Name, c.Head.Serial)
		chain := dumps.Chain(span, c.Head.Serial)
		switch {
		case a.Added > start.PrevSerial, chain != nil && chain.Tip().Header.Serial >= min(start.PrevSerial, a.Serial):
		case s.skipped != nil:
			return fmt.Errorf("%w\n%s has no dump from after that; use another archive, or get what comes before the damage with dumpr --from and auditcat --from --until",
				s.skipped, a.Name)
		default:
			s.Say.WarnOnce("no dump that was recovered can rebuild %s; only its logged changes can be read", a.Name)
		}
	}
	if s.skipped != nil {
		s.Say.WarnOnce("%v\nthe recovered trail starts after that, at serial %d; what is sound before it can still be read with --from", s.skipped, start.PrevSerial)
	}
	return nil
}
