package backend

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"afterlook/formats/control"
)

// bucket keeps objects under a prefix of an S3 bucket.
type bucket struct {
	client, patient *minio.Core
	name, prefix    string
	anonymous       error // why requests go unsigned, if they do
	// unconditional is set once the server has said that it does not know If-None-Match.
	unconditional atomic.Bool
}

func newBucket(conf control.Archive) (b *bucket, err error) {
	b = &bucket{}
	b.name, b.prefix, _ = strings.Cut(strings.TrimPrefix(conf.Location, s3Scheme), "/")
	creds, err := findCredentials(conf)
	// A server of the user's own may need no credentials. Amazon's always does.
	if errors.Is(err, errNoCredentials) && conf.Endpoint != "" {
		creds, b.anonymous = credentials.NewStatic("", "", "", credentials.SignatureAnonymous), err
	} else if err != nil {
		return nil, err
	}
	if b.client, err = connect(conf, creds, silence); err != nil {
		return nil, err
	}
	b.patient, err = connect(conf, creds, joinSilence)
	return b, err
}

func (b *bucket) key(name string) string { return path.Join(b.prefix, name) }

func (b *bucket) List(ctx context.Context, folder, after string) ([]Object, error) {
	var objects []Object
	opts := minio.ListObjectsOptions{Prefix: b.key(folder) + "/", FetchOwner: new(false)}
	if after != "" && !s3utils.IsS3ExpressBucket(b.name) { // directory buckets do not take it
		opts.StartAfter = opts.Prefix + after
	}
	for info := range b.client.ListObjectsIter(ctx, b.name, opts) {
		if info.Err != nil {
			return nil, b.explain(folder, info.Err)
		}
		if name := strings.TrimPrefix(info.Key, opts.Prefix); name > after && !strings.Contains(name, "/") {
			objects = append(objects, Object{Name: name, Size: info.Size})
		}
	}
	// Directory buckets list in no order. An object that was listed twice would be taken for its own spare copy.
	slices.SortFunc(objects, func(a, b Object) int { return strings.Compare(a.Name, b.Name) })
	objects = slices.CompactFunc(objects, func(a, b Object) bool { return a.Name == b.Name })
	return objects, ctx.Err() // a cancelled listing just stops, and would pass for a short one
}

func (b *bucket) Remove(ctx context.Context, names ...string) error {
	for _, name := range names {
		err := b.explain(name, b.client.RemoveObject(ctx, b.name, b.key(name), minio.RemoveObjectOptions{}))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (b *bucket) Open(ctx context.Context, name string) (io.ReadCloser, error) {
	body, info, _, err := b.client.GetObject(ctx, b.name, b.key(name), minio.GetObjectOptions{})
	if err != nil {
		return nil, b.explain(name, err)
	}
	return &download{ReadCloser: body, ctx: ctx, bucket: b, name: name, etag: info.ETag}, nil
}

// download goes on from where it was when a connection breaks, as one does while a slow pipe keeps it idle.
type download struct {
	io.ReadCloser
	ctx        context.Context
	bucket     *bucket
	name, etag string
	offset     int64
}

func (d *download) Read(p []byte) (int, error) {
	for try := 1; ; try++ {
		n, err := d.ReadCloser.Read(p)
		d.offset += int64(n)
		if err == nil || err == io.EOF { //nolint:errorlint // only a bare one is the end
			return n, err
		} else if n > 0 {
			return n, nil // the next read meets the error again
		}
		if try == attempts || !d.resume() {
			// Not wrapped: a decoder that met io.ErrUnexpectedEOF would call the object damaged.
			return 0, fmt.Errorf("the download of %s broke off: %s; try again", d.name, err.Error())
		}
	}
}

func (d *download) resume() bool {
	var opts minio.GetObjectOptions
	opts.Set("Range", fmt.Sprintf("bytes=%d-", d.offset))
	body, info, header, err := d.bucket.client.GetObject(d.ctx, d.bucket.name, d.bucket.key(d.name), opts)
	if err != nil {
		return false
	}
	if info.ETag != d.etag || d.offset > 0 && !strings.HasPrefix(header.Get("Content-Range"), fmt.Sprintf("bytes %d-", d.offset)) {
		_ = body.Close()
		return false
	}
	_ = d.Close()
	d.ReadCloser = body
	return true
}
