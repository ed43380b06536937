package verify

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/rowdiff"
)

// liveDatabase checks a copy of a live database, and compares it with the logged state, if that is at hand.
func (c *checker) liveDatabase(a *control.Area, path string, logged *io.SectionReader, scratch string) error {
	copied := filepath.Join(scratch, "live")
	still, err := snapshot(path, copied)
	if err != nil {
		return err
	}
	found := len(c.problems)
	if err := c.database(a.Name, copied, logged, repairAdvice(a)); err != nil || logged == nil {
		return err
	}
	file, err := os.Open(copied)
	if err != nil {
		return err
	}
	defer file.Close()
	live, err := section(file)
	if err != nil {
		return err
	}
	d, err := compare(live, logged)
	switch {
	case err != nil:
		return err
	case d.pages == 0:
		c.report("live", "%s matches the trail", a.Name)
	case len(c.problems) > found:
		c.say.Warn("%s differs from serial %d in %v", a.Name, a.Serial, d)
	case d.uncommitted(a, still):
		c.problem("%s differs from serial %d in %v, though nothing was committed to it since; %s", a.Name, a.Serial, d, repairAdvice(a))
	case c.db.Following():
		c.report("live", "%s has moved on since serial %d", a.Name, a.Serial)
	default:
		c.report("live", "%s has changes that are not logged yet, in %v", a.Name, d)
	}
	return nil
}

// drift is how a live database differs from the logged one.
type drift struct {
	pages    int
	first    []string // the first few of them, each with its owner
	inUse    bool     // one of them is not a free page
	sameHead bool     // the size and the header, with its count of commits, are the same
	wal      bool
}

func (d drift) String() string {
	text := strings.Join(d.first, ", ")
	if d.pages > len(d.first) {
		text += " and " + say.Count(d.pages-len(d.first), "more page")
	}
	return text
}

// uncommitted reports whether it is certain that no commit explains the difference.
func (d drift) uncommitted(a *control.Area, still fs.FileInfo) bool {
	if still != nil && disk.SameWrite(disk.Stamp(still), a.Stamp) {
		return true
	}
	// Without a WAL each commit counts in the header, and only a rollback can change a free page unannounced.
	return !d.wal && d.sameHead && d.inUse
}

func compare(live, logged *io.SectionReader) (d drift, err error) {
	// An image that has no header is compared in pages of the usual size.
	size := 4096
	if f, err := sqlitefile.Open(logged); err == nil {
		size, d.wal = f.PageSize, f.WAL
	}
	var owners *rowdiff.Ownership
	got, want := make([]byte, size), make([]byte, size)
	in := [2]io.Reader{buffered(live), buffered(logged)}
	for page := uint32(1); int64(page-1)*int64(size) < max(live.Size(), logged.Size()); page++ {
		if err := errors.Join(readPadded(in[0], got), readPadded(in[1], want)); err != nil {
			return d, err
		}
		if page == 1 {
			d.sameHead = live.Size() == logged.Size() && bytes.Equal(got[:sqlitefile.HeaderSize], want[:sqlitefile.HeaderSize])
		}
		if bytes.Equal(got, want) {
			continue
		}
		if owners == nil {
			if owners, err = rowdiff.Owners(logged); err != nil && !errors.Is(err, record.ErrDamaged) {
				return d, err
			}
		}
		d.add(page, owners)
	}
	return d, nil
}

func (d *drift) add(page uint32, owners *rowdiff.Ownership) {
	const named = 8
	owner := owners.Of(page)
	d.pages, d.inUse = d.pages+1, d.inUse || owner.Object != nil
	switch {
	case len(d.first) == named:
	case page > owners.File.Pages:
		d.first = append(d.first, fmt.Sprintf("page %d (new)", page))
	default:
		d.first = append(d.first, fmt.Sprintf("page %d (%s)", page, owner))
	}
}

func buffered(r *io.SectionReader) io.Reader {
	return bufio.NewReaderSize(io.NewSectionReader(r, 0, r.Size()), 256<<10)
}

func readPadded(in io.Reader, page []byte) error {
	n, err := io.ReadFull(in, page)
	clear(page[n:])
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil
	}
	return err
}
