package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"afterlook/formats/trail"
)

// bucket is an S3 server on loopback that counts requests, and can limit each connection's rate.
type bucket struct {
	*httptest.Server
	next                      http.Handler
	listings, uploads, merges atomic.Int64
	others                    atomic.Int64 // but for deletions, which S3 does not bill
	shipped                   atomic.Uint64
	downRate, upRate          atomic.Int64 // bytes a second, or 0
}

func newBucket() *bucket {
	objects := s3mem.New()
	check(objects.CreateBucket("backups"))
	b := &bucket{next: gofakes3.New(objects).Server()}
	b.Server = httptest.NewServer(b)
	return b
}

func (b *bucket) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	first, last, isTrail := trail.ParseSegmentName(path.Base(r.URL.Path))
	switch {
	case r.URL.Query().Has("list-type"):
		b.listings.Add(1)
	case r.Method == http.MethodPut && isTrail && first <= b.shipped.Load():
		b.merges.Add(1)
	case r.Method == http.MethodPut && isTrail:
		b.uploads.Add(1)
		b.shipped.Store(last)
	case r.Method != http.MethodDelete:
		b.others.Add(1)
	}
	r.Body = slowBody{r.Body, b.upRate.Load()}
	b.next.ServeHTTP(slowAnswer{w, b.downRate.Load()}, r)
}

// take returns the counts since it was last called.
func (b *bucket) take() (shipments, merges, all float64) {
	shipments, merges = float64(b.uploads.Swap(0)), float64(b.merges.Swap(0))
	return shipments, merges, shipments + merges + float64(b.listings.Swap(0)+b.others.Swap(0))
}

func pace(bytes int, rate int64) {
	if rate > 0 {
		time.Sleep(time.Duration(bytes) * time.Second / time.Duration(rate))
	}
}

type slowBody struct {
	io.ReadCloser
	rate int64
}

func (s slowBody) Read(p []byte) (int, error) {
	n, err := s.ReadCloser.Read(p[:min(len(p), 32<<10)])
	pace(n, s.rate)
	return n, err
}

type slowAnswer struct {
	http.ResponseWriter
	rate int64
}

func (s slowAnswer) Write(p []byte) (written int, err error) {
	for chunk := range slices.Chunk(p, 32<<10) {
		pace(len(chunk), s.rate)
		n, err := s.ResponseWriter.Write(chunk)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// archived returns a site of its own, whose database holds so many random bytes, with the bucket as its archive.
func (b *bench) archived(server *bucket, name string, bytes int) *site {
	s := &site{bench: b, dir: filepath.Join(b.dir, name)}
	check(os.Mkdir(s.dir, 0o700))
	s.run("shop make shop.db 100")
	s.run("shop sql shop.db 'CREATE TABLE noise AS SELECT randomblob(%d)'", bytes)
	s.run("ctlfile init -q shop.db")
	s.run("ctlfile archive add -q s3://backups/%s --endpoint %s", name, server.URL)
	return s
}

// archive comes last, and leaves out its peaks: the bucket is in this process's memory, which counts for its children.
func (b *bench) archive() {
	defer func(peaks map[string]peak) { b.peaks = peaks }(b.peaks)
	b.peaks = map[string]peak{}
	server := newBucket()
	defer server.Close()
	b.requests(server)

	const size, perConnection, megabit = 60e6, 5e6, 125e3
	s := b.archived(server, "large-dump", size)
	s.run("dumpw -q")
	server.downRate.Store(perConnection)
	seconds := s.fresh("dumpr -q --from s3://backups/large-dump --to copy")
	b.atLeast("download, against one connection's limit", size/perConnection/seconds, 3, "x")

	s = b.archived(server, "slow-link", 6e6)
	server.upRate.Store(megabit)
	note("a 6 MB dump at 1 Mbit/s", "shipped in %.0f s", s.timed("", "dumpw -q"))
}

func (b *bench) requests(server *bucket) {
	const busy, idle = 65 * time.Second, 65 * time.Second
	s := b.archived(server, "requests", 0)
	s.beside("auditw -q --follow", func() bool { return s.status().Following }, func() {
		load := func(d time.Duration) {
			for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
				s.load("", "shop.db", 1)
			}
		}
		load(3 * time.Second)
		server.take()
		load(busy)
		shipments, merges, all := server.take()
		note("a busy follower's billed requests", "%.0f for %.0f shipments and %.0f merges; %.0f a day", all, shipments, merges, all*float64(24*time.Hour/busy))
		b.atMost("requests for each shipment, besides merged uploads", (all-merges)/shipments, 1.1, "")
		time.Sleep(5 * time.Second)
		server.take()
		time.Sleep(idle)
		_, _, all = server.take()
		b.atMost("requests while idle", all, 0, "")
	})
}
