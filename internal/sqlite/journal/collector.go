package journal

import (
	"errors"
	"io"
	"maps"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"afterlook/internal/sqlite/conn"
)

const (
	maxOpen = 64 // journals that wait to be read
	// maxPages is how many page numbers a collector keeps. Beyond that, reading the whole file costs little more.
	maxPages  = 1 << 20
	counterAt = 24
)

// Counter reads the number in a database's header that each commit raises, unless its connection keeps the file locked.
func Counter(database io.ReaderAt) uint32 {
	var b [4]byte
	_, _ = database.ReadAt(b[:], counterAt) // an empty database has had none
	return be.Uint32(b[:])
}

// Changes says where some commits may have changed a database.
type Changes struct {
	PageSize int64
	Pages    []uint32 // counted from 1, in no order
	Kept     uint32   // and every page after this many, which growth does not put in the journal
}

// Collector catches the journals of a database's commits before they are gone. Any goroutine may use it.
//
// In DELETE mode, a descriptor opened during the transaction still reads the journal after the commit.
// In PERSIST mode it stays until the next transaction, with its first header wiped.
type Collector struct {
	path string

	reading sync.Mutex // held by collect
	mu      sync.Mutex // guards the rest, and is never held for long
	open    []*os.File
	commits map[uint32]Changes // by the change counter before each
	pages   int
	wiped   bool
}

// NewCollector returns a collector for the database at path.
func NewCollector(path string) *Collector {
	return &Collector{path: path, commits: map[uint32]Changes{}}
}

// Notice opens the journal if there is a new one. It is quick, and should be called as soon as one may have been made.
func (c *Collector) Notice() {
	f, _ := open(c.path) // one that is missed only costs a longer read
	if f == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := len(c.open); c.commits == nil || n == maxOpen || n > 0 && sameFile(c.open[n-1], f) {
		_ = f.Close()
		return
	}
	c.open = append(c.open, f)
}

func sameFile(a, b *os.File) bool {
	first, _ := a.Stat()
	second, _ := b.Stat()
	return os.SameFile(first, second)
}

// collect reads the journals whose transactions have ended.
func (c *Collector) collect(database io.ReaderAt) {
	c.Notice()
	c.reading.Lock()
	defer c.reading.Unlock()
	c.mu.Lock()
	waiting := slices.Clone(c.open)
	c.mu.Unlock()
	for _, f := range waiting {
		info, err := f.Stat()
		if err == nil && info.Sys().(*syscall.Stat_t).Nlink > 0 {
			c.readKept(f, database)
			continue
		} else if err == nil {
			c.readRemoved(f, info.Size())
		}
		c.mu.Lock()
		c.open = slices.DeleteFunc(c.open, func(other *os.File) bool { return other == f })
		c.mu.Unlock()
		_ = f.Close()
	}
}

// readRemoved accepts only the journal of a commit. That of a rollback ends with a header that was never
// completed, unless its writer does not sync, in which case the two cannot be told apart.
func (c *Collector) readRemoved(f *os.File, size int64) {
	raw := readHeader(f, 0)
	h, ok := raw.parse()
	if raw == (rawHeader{}) && size > 0 {
		c.mu.Lock()
		c.wiped = true
		c.mu.Unlock()
	}
	if !ok || h.records == uncounted {
		return
	}
	if before, changes, end := list(f, h); end == size {
		c.add(before, changes)
	}
}

// readKept reads a journal whose header was wiped, which must be that of the database's last commit.
func (c *Collector) readKept(f *os.File, database io.ReaderAt) {
	counter := Counter(database)
	h := header{records: uncounted, pages: math.MaxUint32, pageSize: int64(conn.PageSize(database))}
	c.mu.Lock()
	_, known := c.commits[counter-1]
	c.mu.Unlock()
	if known || h.pageSize == 0 || readHeader(f, 0) != (rawHeader{}) {
		return
	}
	first := make(pageRecord, h.pageSize+8)
	for _, h.sector = range []int64{512, 4096} {
		if _, err := f.ReadAt(first, h.sector); err != nil || first.page() != 0 {
			break
		}
	}
	h.nonce = first.nonce() // the records of earlier transactions, which may follow, have another
	before, changes, end := list(f, h)
	info, err := f.Stat()
	// journal_size_limit may have cut it short.
	cut := err != nil || info.Size() < end+int64(len(first)) && (info.Size() != end || end%1024 == 0)
	if end > 0 && !cut && before == counter-1 && readHeader(f, 0) == (rawHeader{}) && Counter(database) == counter {
		c.add(before, changes)
	}
}

var errTooMany = errors.New("too many pages")

// list returns the change counter before a journal's transaction, what that changed, and where its records end, or 0 if they will not do.
func list(f io.ReaderAt, h header) (before uint32, changes Changes, end int64) {
	changes.PageSize = h.pageSize
	found := false
	end, whole, err := walk(f, h, func(r pageRecord) error {
		data := r.data()
		if r.page() == 1 {
			before, changes.Kept, found = be.Uint32(data[counterAt:]), min(h.pages, be.Uint32(data[counterAt+4:])), true
		}
		changes.Pages = appendLeaves(append(changes.Pages, r.page()), data)
		if len(changes.Pages) > maxPages {
			return errTooMany
		}
		return nil
	})
	if err != nil || !whole || !found {
		return 0, Changes{}, 0
	}
	return before, changes, end
}

// appendLeaves adds the free pages that a page lists, if it could be a trunk of the free list.
// SQLite reuses those without putting them in the journal, but not without changing their trunk.
func appendLeaves(pages []uint32, data []byte) []uint32 {
	leaves := int64(be.Uint32(data[4:]))
	if leaves > int64(len(data)/4-2) {
		return pages
	}
	for i := range leaves {
		pages = append(pages, be.Uint32(data[8+4*i:]))
	}
	return pages
}

func (c *Collector) add(before uint32, changes Changes) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.commits != nil && c.pages+len(changes.Pages) <= maxPages {
		c.commits[before] = changes
		c.pages += len(changes.Pages)
	}
}

// Between returns what the commits that took the change counter from one value to another changed, if it has all their journals.
func (c *Collector) Between(database io.ReaderAt, from, to uint32) (Changes, bool) {
	c.collect(database)
	c.mu.Lock()
	defer c.mu.Unlock()
	all := Changes{PageSize: int64(conn.PageSize(database)), Kept: math.MaxUint32}
	for ; from != to; from++ {
		changes, ok := c.commits[from]
		if !ok || changes.PageSize != all.PageSize {
			return Changes{}, false
		}
		all.Pages, all.Kept = append(all.Pages, changes.Pages...), min(all.Kept, changes.Kept)
	}
	return all, all.PageSize > 0
}

// Forget drops the journals of the commits up to a value of the change counter. It reports whether one of them was
// wiped and later removed. That is how a connection in locking_mode=EXCLUSIVE ends, which raises the counter only once.
func (c *Collector) Forget(database io.ReaderAt, counter uint32) (exclusive bool) {
	c.collect(database)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pages = 0
	maps.DeleteFunc(c.commits, func(before uint32, changes Changes) bool {
		past := before-counter > maxPages // the counter wraps round
		if !past {
			c.pages += len(changes.Pages)
		}
		return past
	})
	exclusive, c.wiped = c.wiped, false
	return exclusive
}

// Watch catches journals by itself until stop is called, for the length of a read of the database.
func (c *Collector) Watch(database io.ReaderAt) (stop func()) {
	return onWrites(c.path+"-journal", func() { c.collect(database) })
}

// Close lets go of the journals.
func (c *Collector) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range c.open {
		_ = f.Close()
	}
	c.open, c.commits = nil, nil
}

// poll calls notice again and again, until stop is called.
func poll(notice func()) (stop func()) {
	var stopped atomic.Bool
	var running sync.WaitGroup
	running.Go(func() {
		for ; !stopped.Load(); time.Sleep(200 * time.Microsecond) {
			notice()
		}
	})
	return func() {
		stopped.Store(true)
		running.Wait()
	}
}
