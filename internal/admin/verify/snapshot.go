package verify

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/ncruces/go-sqlite3"

	"afterlook/internal/base/disk"
	"afterlook/internal/base/overlay"
	"afterlook/internal/sqlite/conn"
)

// snapshot copies a live database, so that the long checks hold no lock on it.
//
// Even a reader's connection would checkpoint a WAL, or roll back a journal, that
// a crash had left. So the files are copied as they are, for SQLite to recover in
// scratch space, and only a database that will not hold still is asked through SQLite.
// If the file alone held the whole database and held still, its description is returned.
func snapshot(live, to string) (fs.FileInfo, error) {
	for range 2 {
		info, still, err := copyStill(live, to)
		if err != nil || still {
			return info, err
		}
	}
	for _, suffix := range copied {
		if err := os.Remove(to + suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	db, err := conn.OpenBare(live)
	if err != nil {
		return nil, err
	}
	defer db.Close()
	if _, err := db.Config(sqlite3.DBCONFIG_NO_CKPT_ON_CLOSE, true); err != nil {
		return nil, err
	}
	return nil, conn.Classify(db.Backup("main", to))
}

// copied is the suffixes of the files that hold a database's contents.
var copied = [...]string{"", "-wal", "-journal"}

func stamps(path string, of func(fs.FileInfo) string) (list [len(copied)]string) {
	for i, suffix := range copied {
		if info, err := os.Stat(path + suffix); err == nil && (i == 0 || info.Size() > 0) {
			list[i] = of(info)
		}
	}
	return list
}

func copyStill(live, to string) (alone fs.FileInfo, still bool, err error) {
	before := stamps(live, disk.SettledStamp)
	info, err := os.Stat(live)
	if err != nil {
		return nil, false, err
	}
	for i, suffix := range copied {
		if stamps(live, disk.Stamp) != before {
			return nil, false, nil
		}
		if err := copyFile(live+suffix, to+suffix); err != nil {
			if stamps(live, disk.Stamp) != before {
				return nil, false, nil
			}
			return nil, false, err
		}
		if i > 0 && before[i] != "" {
			info = nil
		}
	}
	return info, stamps(live, disk.Stamp) == before, nil
}

// copyFile leaves an empty file, which SQLite ignores, for one that is not there.
func copyFile(from, to string) error {
	dst, err := os.Create(to)
	if err != nil {
		return err
	}
	defer dst.Close()
	src, err := os.Open(from)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer src.Close()
	whole, err := section(src)
	if err != nil {
		return err
	}
	return overlay.Copy(dst, whole)
}

func section(f *os.File) (*io.SectionReader, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	return io.NewSectionReader(f, 0, info.Size()), nil
}
