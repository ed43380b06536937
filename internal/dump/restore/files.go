package restore

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/term"

	"afterlook/formats/dump"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

// openFiles reads the headers of the dumps that the user named. Nothing stands in for one that is damaged.
func (s *Selection) openFiles() error {
	for i, name := range s.request.Files {
		if slices.Index(s.request.Files, name) < i {
			continue
		}
		entries, err := loadOperand(name)
		if err != nil {
			return err
		}
		s.dumps = append(s.dumps, entries...)
	}
	for _, e := range s.dumps {
		if errors.Is(e.Err, dump.ErrEncrypted) {
			return fmt.Errorf("%w; run age -d -i KEY_FILE %s | dumpr -, or read the whole archive with --from and --identity", e.Err, say.Word(e.Path))
		} else if errors.Is(e.Err, dump.ErrNotDump) {
			return fmt.Errorf("%w\nan operand is a dump file, and an area is named with --area", e.Err)
		} else if e.Err != nil {
			return adviseOnDamage(e.Err)
		}
	}
	s.dumps.Sort()
	return s.findDatabase()
}

func loadOperand(name string) ([]*catalogue.Entry, error) {
	if name == "-" {
		if term.IsTerminal(int(os.Stdin.Fd())) {
			return nil, fault.Usagef("- reads a dump from standard input, which is a terminal; pipe one in, or name a file")
		}
		return []*catalogue.Entry{catalogue.LoadPipe("standard input", os.Stdin)}, nil
	}
	info, err := os.Stat(name)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w; an operand is a dump file, and an area is named with --area", err)
	case info.IsDir():
		return loadDir(name)
	case info.Mode().IsRegular():
		return []*catalogue.Entry{catalogue.Load(localFile(name, info.Size()))}, nil
	}
	pipe, err := os.Open(name) // it is read until the process ends
	if err != nil {
		return nil, err
	}
	return []*catalogue.Entry{catalogue.LoadPipe(name, pipe)}, nil
}

func localFile(path string, size int64) store.File {
	return store.File{Name: filepath.Base(path), Path: path, Size: size, Open: func() (io.ReadCloser, error) { return os.Open(path) }}
}

func loadDir(dir string) (entries []*catalogue.Entry, err error) {
	files, err := store.DumpsIn(dir)
	if err == nil && len(files) == 0 {
		err = fmt.Errorf("%s holds no file named *%s; to read an archive use --from, and to restore into a directory use --to", dir, store.DumpSuffix)
	}
	for _, file := range files {
		entries = append(entries, catalogue.Load(file))
	}
	return entries, err
}

// borrowBases adds from the catalogue, if there is one, the dumps that named ones build on. It leaves any failure for their reader to report.
func (s *Selection) borrowBases() error {
	var all catalogue.Catalogue
	for _, span := range s.spans {
		orphans := s.dumps.Orphans(span, s.until)
		if len(orphans) == 0 {
			continue
		}
		if all == nil {
			all = slices.Concat(s.ownCatalog(), s.dumps)
			all.Sort()
		}
		for _, e := range all.ChainOf(orphans[0], span.Name) {
			if !slices.Contains(s.dumps, e) {
				s.dumps = append(s.dumps, e)
			}
		}
		s.dumps.Sort()
	}
	return nil
}

func (s *Selection) ownCatalog() catalogue.Catalogue {
	src, _, err := s.ownSource()
	if err != nil {
		return nil
	}
	dumps, _ := catalogue.List(src)
	return dumps
}

// checkComplete refuses named files that build on a dump which is not among them.
func (s *Selection) checkComplete(parts []*part) error {
	if doubts := s.doubts(parts); s.source == nil && len(doubts) > 0 {
		return fmt.Errorf("%w\nname every dump of the chain, back to a full one; dumpr --list FILE shows what each builds on", errors.Join(doubts...))
	}
	return nil
}
