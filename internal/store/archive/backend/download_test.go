package backend

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"afterlook/internal/store/archive/s3test"
)

func TestLargeObjectComesInRangesAtOnce(t *testing.T) {
	server := s3test.Start(t)
	b, data := open(t, "s3://backups"), noise(3*rangeSize+12345)
	check(t, create(t, b, "dumps/a", data))

	// The second range is answered only once the third has been asked for.
	third := make(chan struct{})
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		var from int
		_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &from)
		switch from / rangeSize {
		case 1:
			<-third
		case 2:
			close(third)
		}
		next.ServeHTTP(w, r)
	})
	wantObject(t, b, "dumps/a", data)

	server.Meddle(cutAfter(700_000))
	wantObject(t, b, "dumps/a", data)

	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Header.Del("Range")
		next.ServeHTTP(w, r)
	})
	wantObject(t, b, "dumps/a", data)
	if len(rangedDownloads) > 0 {
		t.Error("a closed download keeps its share of memory")
	}
}

func TestFailedRangeIsNotAnEnd(t *testing.T) {
	server := s3test.Start(t)
	b := open(t, "s3://backups")
	check(t, create(t, b, "dumps/a", noise(2*rangeSize)))
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.HasSuffix(r.Header.Get("Range"), fmt.Sprint(2*rangeSize-1)) {
			s3test.Refuse(w, r, http.StatusNotFound, "NoSuchKey")
			return
		}
		next.ServeHTTP(w, r)
	})
	in, err := b.Open(t.Context(), "dumps/a")
	check(t, err)
	defer in.Close()
	if _, err := io.Copy(io.Discard, in); err == nil || errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatalf("got %v", err)
	}
}

// deadlined takes all that is written at once, as a socket's buffer does.
type deadlined struct {
	net.Conn
	deadline time.Time
}

func (c *deadlined) SetDeadline(t time.Time) error { c.deadline = t; return nil }
func (c *deadlined) Write(p []byte) (int, error)   { return len(p), nil }
func (c *deadlined) Read(p []byte) (int, error)    { return len(p), nil }

func TestBufferedUploadIsGivenTimeToDrain(t *testing.T) {
	socket := &deadlined{}
	conn, start := &watchedConn{Conn: socket, silence: silence}, time.Now()
	for range minPartSize >> 15 {
		_, _ = conn.Write(make([]byte, 1<<15))
	}
	const megabit = 125_000
	if needs := partsInFlight * minPartSize / megabit * time.Second; socket.deadline.Before(start.Add(needs)) {
		t.Errorf("a part gets %v, and takes %v", socket.deadline.Sub(start), needs)
	}
	_, _ = conn.Read(make([]byte, 1))
	_, _ = conn.Read(make([]byte, 1))
	if socket.deadline.After(time.Now().Add(silence)) {
		t.Error("the allowance outlasts the answer")
	}
}
