package restore

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/progress"
	"afterlook/internal/base/say"
	"afterlook/internal/store/catalogue"
)

// chained returns the dumps that the user named, or else those that a restore would read.
func (s *Selection) chained(parts []*part) catalogue.Catalogue {
	if s.source == nil {
		return s.dumps
	}
	used := map[*catalogue.Entry]bool{}
	for _, p := range parts {
		for _, e := range s.dumps.Chain(p.AreaSpan, s.until) {
			used[e] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(s.dumps), func(e *catalogue.Entry) bool { return !used[e] })
}

// Copy copies the dumps that were named, or that a restore would read, into a directory.
// Each is read back and checked before it takes its name there.
func (s *Selection) Copy(dir string) error {
	parts := s.parts()
	dumps := s.chained(parts)
	if s.source != nil {
		if doubts := s.doubts(parts); len(doubts) > 0 {
			s.say.Warn("%v", errors.Join(doubts...))
		}
		for _, p := range parts {
			if s.dumps.Chain(p.AreaSpan, s.until) == nil {
				s.say.Warn("there is no dump of %s to copy; write one with dumpw", p.Name)
			}
		}
	}
	if len(dumps) == 0 {
		return errors.New("there are no dumps to copy")
	}
	if err := disk.MkdirAll(dir); err != nil {
		return err
	}
	disk.Sweep(dir)
	for _, e := range dumps {
		if err := copyDump(s.say, e, filepath.Join(dir, catalogue.FileName(e.Header))); err != nil {
			return err
		}
	}
	return nil
}

func copyDump(report *say.Reporter, e *catalogue.Entry, target string) error {
	if info, err := os.Stat(target); err == nil {
		if err := checkCopy(report, e, target, info.Size()); err == nil {
			report.Info("%s is there already, and is sound", target)
			return nil
		} else if !catalogue.IsDamage(err) {
			return err
		}
		report.Warn("%s is damaged; copying it again", target)
	}
	if e.Open == nil {
		return fault.Usagef("--copy reads files, not pipes; save %s to a file, and check that with dumpr --verify FILE", e.Path)
	}
	staged, err := disk.Stage(target)
	if err != nil {
		return err
	}
	defer staged.Discard()
	size, err := transfer(report, e, staged)
	if err != nil {
		return err
	}
	if err := checkCopy(report, e, staged.Name(), size); err != nil {
		if atSource := e.Verify(nil); atSource != nil {
			return adviseOnDamage(atSource)
		}
		return fmt.Errorf("%s is sound, but its copy is not: %w; check the disk that %s is on", e.Path, err, filepath.Dir(target))
	}
	if err := staged.Commit(); err != nil {
		return err
	}
	report.Info("copied and checked %s, %s", target, say.Bytes(size))
	return nil
}

func transfer(report *say.Reporter, e *catalogue.Entry, staged *disk.Staged) (int64, error) {
	in, err := e.Open()
	if err != nil {
		return 0, err
	}
	defer in.Close()
	bar := progress.Start(report, "copying", e.Size)
	defer bar.Done()
	size, err := io.CopyBuffer(&disk.Eager{File: staged.File}, io.TeeReader(in, bar), make([]byte, 1<<20))
	if err != nil {
		return 0, err
	}
	return size, staged.Sync()
}

func checkCopy(report *say.Reporter, e *catalogue.Entry, path string, size int64) error {
	bar := progress.Start(report, "checking", size)
	defer bar.Done()
	copied := catalogue.Load(localFile(path, size))
	if copied.Header != nil && copied.Header.ID != e.Header.ID {
		return fault.Conflictf("%s is another dump than %s; move it away", path, e.Path)
	}
	return copied.Verify(bar)
}
