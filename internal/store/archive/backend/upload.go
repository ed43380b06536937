package backend

import (
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"afterlook/internal/base/scratch"
)

// S3 takes up to 10,000 parts, of at least 5 MiB each but the last.
const (
	minPartSize   = 8 << 20
	plannedParts  = 9000 // leaves room for what encryption adds
	maxParts      = 10000
	partsInFlight = 2
	partMemory    = 512 << 10 // small, for each lane of each archive has parts in hand
)

// part is the body of one request, held so that it can be sent again, with the digests that the server checks.
type part struct {
	scratch.Spool
	md5, sha256 string
}

func readPart(data io.Reader, size int64) (*part, error) {
	p, short, long := &part{Spool: scratch.Spool{Limit: partMemory}}, md5.New(), sha256.New()
	if _, err := io.Copy(io.MultiWriter(p, short, long), io.LimitReader(data, size)); err != nil {
		p.Reset()
		return nil, err
	}
	p.md5, p.sha256 = base64.StdEncoding.EncodeToString(short.Sum(nil)), hex.EncodeToString(long.Sum(nil))
	return p, nil
}

func (b *bucket) Create(ctx context.Context, name string, data io.Reader, size int64) error {
	partSize := max(minPartSize, size/plannedParts)
	first, err := readPart(data, partSize)
	if err != nil {
		return err
	}
	if first.Size() == partSize {
		return b.explain(name, b.createInParts(ctx, name, first, data))
	}
	defer first.Reset()
	return b.explain(name, b.ifAbsent(ctx, name, func(opts minio.PutObjectOptions) error {
		_, err := b.client.PutObject(ctx, b.name, b.key(name), first.Reader(), first.Size(), first.md5, first.sha256, opts)
		return err
	}))
}

// ifAbsent sends a request that creates an object, on condition that there is none.
// On a server without conditional writes, it looks first instead.
func (b *bucket) ifAbsent(ctx context.Context, name string, send func(minio.PutObjectOptions) error) error {
	// Digests are sent with the request, which more servers understand than a signed stream.
	plain := minio.PutObjectOptions{DisableContentSha256: true}
	if !b.unconditional.Load() {
		conditional := plain
		conditional.SetMatchETagExcept("*")
		if err := send(conditional); !notImplemented(err) {
			return err
		}
		b.unconditional.Store(true)
	}
	if err := b.absent(ctx, name); err != nil {
		return err
	}
	return send(plain)
}

func (b *bucket) absent(ctx context.Context, name string) error {
	_, err := b.client.StatObject(ctx, b.name, b.key(name), minio.StatObjectOptions{})
	if err == nil {
		return fmt.Errorf("%s: %w", name, fs.ErrExist)
	} else if minio.ToErrorResponse(err).StatusCode == http.StatusNotFound {
		return nil
	}
	return err
}

func (b *bucket) createInParts(ctx context.Context, name string, first *part, rest io.Reader) error {
	defer first.Reset()
	// The condition comes only with the last request, and not every server looks at it there.
	if err := b.absent(ctx, name); err != nil {
		return err
	}
	key := b.key(name)
	b.abortEarlier(ctx, key)
	id, err := b.client.NewMultipartUpload(ctx, b.name, key, minio.PutObjectOptions{})
	if err != nil {
		return err
	}
	parts, err := b.sendParts(ctx, key, id, first, rest)
	if err == nil {
		err = b.ifAbsent(ctx, name, func(opts minio.PutObjectOptions) error {
			_, err := b.patient.CompleteMultipartUpload(ctx, b.name, key, id, parts, opts)
			return err
		})
	}
	if err != nil {
		brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), silence/2)
		defer cancel()
		_ = b.client.AbortMultipartUpload(brief, b.name, key, id) // the next try aborts what this leaves
	}
	return err
}

// abortEarlier frees the parts that a killed process left, which are billed but appear in no listing.
// It needs permissions that shipping does not, so it may fail.
func (b *bucket) abortEarlier(ctx context.Context, key string) {
	found, _ := b.client.ListMultipartUploads(ctx, b.name, key, "", "", "", 100)
	for _, upload := range found.Uploads {
		if upload.Key == key {
			_ = b.client.AbortMultipartUpload(ctx, b.name, key, upload.UploadID)
		}
	}
}

func (b *bucket) sendParts(ctx context.Context, key, id string, next *part, rest io.Reader) ([]minio.CompletePart, error) {
	group, sending := errgroup.WithContext(ctx)
	group.SetLimit(partsInFlight)
	sent, size, count := make([]minio.CompletePart, maxParts), next.Size(), 0
	var err error
	for ; err == nil && next.Size() > 0; count++ {
		if count == maxParts || sending.Err() != nil {
			next.Reset()
			err = errors.New("the upload was stopped, or is far larger than was expected")
			break
		}
		p, number := next, count+1
		group.Go(func() error {
			defer p.Reset()
			done, err := b.client.PutObjectPart(sending, b.name, key, id, number, p.Reader(), p.Size(),
				minio.PutObjectPartOptions{Md5Base64: p.md5, Sha256Hex: p.sha256, DisableContentSha256: true})
			sent[number-1] = minio.CompletePart{PartNumber: number, ETag: done.ETag}
			return err
		})
		next, err = readPart(rest, size)
	}
	if failed := group.Wait(); failed != nil {
		return nil, failed
	}
	return sent[:count], err
}
