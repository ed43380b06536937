package backend

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/minio/minio-go/v7"
)

// One connection to S3 is much slower than the link, so a large object comes in several ranges at once.
const (
	rangeSize      = 2 << 20
	rangesInFlight = 8
	// rangesAfter is how much is read first. Most who open a dump want only its header.
	rangesAfter = 256 << 10
)

// rangedDownloads bounds the memory that ranges take. Any further download keeps to one connection.
var rangedDownloads = make(chan struct{}, 2)

func (b *bucket) Open(ctx context.Context, name string) (io.ReadCloser, error) {
	ctx, cancel := context.WithCancel(ctx)
	body, info, _, err := b.client.GetObject(ctx, b.name, b.key(name), minio.GetObjectOptions{})
	if err != nil {
		cancel()
		return nil, b.explain(name, err)
	}
	return &download{single: transfer{body: body, ctx: ctx, bucket: b, name: name, etag: info.ETag, end: info.Size}, cancel: cancel}, nil
}

// download reads an object through one connection, and then, if it is large, by ranges.
type download struct {
	single  transfer
	cancel  context.CancelFunc
	noRange bool // the server does not serve ranges

	ranged bool
	ahead  []*fetched // in order; the first is being read
	next   int64      // where the range after those starts
}

// fetched is a range, once done is closed.
type fetched struct {
	done   chan struct{}
	buffer []byte
	unread []byte
	err    error
}

func (d *download) Read(p []byte) (int, error) {
	if t := &d.single; !d.ranged && !d.noRange && t.offset >= rangesAfter && t.end-t.offset > rangeSize {
		d.startRanges()
	}
	if !d.ranged {
		return d.single.Read(p)
	}
	for len(d.ahead) > 0 {
		first := d.ahead[0]
		<-first.done
		if first.err != nil {
			return 0, first.err
		}
		if len(first.unread) > 0 {
			n := copy(p, first.unread)
			first.unread = first.unread[n:]
			return n, nil
		}
		d.ahead = d.ahead[1:]
		if d.next < d.single.end {
			d.fetch(d.nextRange(), first.buffer)
		}
	}
	return 0, io.EOF
}

// startRanges gives up the single connection only once the server has answered a request for a range.
func (d *download) startRanges() {
	select {
	case rangedDownloads <- struct{}{}:
	default:
		return
	}
	d.next = d.single.offset
	first := d.nextRange()
	if first.connect() != nil {
		d.noRange = true
		<-rangedDownloads
		return
	}
	d.ranged = true
	d.single.close()
	d.fetch(first, make([]byte, rangeSize))
	for len(d.ahead) < rangesInFlight && d.next < d.single.end {
		d.fetch(d.nextRange(), make([]byte, rangeSize))
	}
}

func (d *download) nextRange() *transfer {
	t := d.single
	t.body, t.offset, t.end = nil, d.next, min(d.next+rangeSize, t.end)
	d.next = t.end
	return &t
}

func (d *download) fetch(t *transfer, buffer []byte) {
	f := &fetched{done: make(chan struct{}), buffer: buffer, unread: buffer[:t.end-t.offset]}
	d.ahead = append(d.ahead, f)
	go func() {
		defer close(f.done)
		defer t.close()
		_, f.err = io.ReadFull(t, f.unread)
	}()
}

func (d *download) Close() error {
	d.cancel()
	d.single.close()
	if d.ranged {
		<-rangedDownloads
	}
	d.ranged, d.noRange, d.ahead = false, true, nil
	return nil
}

// transfer reads part of an object. It goes on from where it was when a connection breaks, as one does while a slow pipe keeps it idle.
type transfer struct {
	body        io.ReadCloser // nil while there is no connection
	ctx         context.Context
	bucket      *bucket
	name, etag  string
	offset, end int64
}

func (t *transfer) Read(p []byte) (n int, err error) {
	if t.offset == t.end {
		return 0, io.EOF
	}
	for range attempts {
		if t.body == nil {
			if err = t.connect(); err != nil {
				break
			}
		}
		n, err = t.body.Read(p)
		t.offset += int64(n)
		if err != nil {
			t.close()
		}
		if n > 0 || err == nil {
			return n, nil
		}
	}
	// Not wrapped: a decoder that met io.ErrUnexpectedEOF would call the object damaged.
	return 0, fmt.Errorf("the download of %s broke off: %s; try again", t.name, err.Error())
}

func (t *transfer) connect() error {
	var opts minio.GetObjectOptions
	span := fmt.Sprintf("%d-%d", t.offset, t.end-1)
	opts.Set("Range", "bytes="+span)
	body, info, header, err := t.bucket.client.GetObject(t.ctx, t.bucket.name, t.bucket.key(t.name), opts)
	switch {
	case err != nil:
		return err
	case info.ETag != t.etag:
		err = errors.New("it was replaced meanwhile")
	case !strings.HasPrefix(header.Get("Content-Range"), "bytes "+span+"/") && (t.offset > 0 || info.Size != t.end):
		err = errors.New("the server does not serve a part of it")
	default:
		t.body = body
		return nil
	}
	_ = body.Close()
	return err
}

func (t *transfer) close() {
	if t.body != nil {
		_ = t.body.Close() // it was only read
		t.body = nil
	}
}
