package backend

import (
	"context"
	"errors"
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
			objects = append(objects, Object{Name: name, Size: info.Size, Modified: info.LastModified})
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
