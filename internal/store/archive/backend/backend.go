// Package backend keeps create-only objects in a directory or an S3 bucket.
package backend

import (
	"context"
	"errors"
	"io"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/s3utils"

	"afterlook/formats/control"
	"afterlook/internal/base/fault"
)

// Backend is a place for objects. Each is named FOLDER/NAME, and appears whole or not at all.
type Backend interface {
	// List returns the objects directly in a folder whose names sort after a string, in order of name.
	// A place that is not there is an error; a folder is not.
	List(ctx context.Context, folder, after string) ([]Object, error)
	// Open reads an object, or fails with fs.ErrNotExist. A failed transfer never looks like its end.
	Open(ctx context.Context, name string) (io.ReadCloser, error)
	// Create stores an object durably, or fails with fs.ErrExist or [ErrUnsettled]. The size is an estimate, and not a low one.
	Create(ctx context.Context, name string, data io.Reader, size int64) error
	// Remove durably deletes objects of one folder, in order, once the others in it are durable. One that is not there is no error.
	Remove(ctx context.Context, names ...string) error
}

// ErrUnsettled is matched when a write met another, or its own lost answer. Look whether the object is there, and if not, send it again.
var ErrUnsettled = errors.New("another request for the same object got in the way")

// Object is an entry of a listing.
type Object struct {
	Name     string // without its folder
	Size     int64
	Modified time.Time // by the clock of the place that keeps it
}

const s3Scheme = "s3://"

// IsBucket reports whether a location that has been through Normalize is on S3.
func IsBucket(location string) bool { return strings.HasPrefix(location, s3Scheme) }

// New returns the backend for an archive that has been through Normalize. It touches nothing yet.
func New(conf control.Archive) (Backend, error) {
	if IsBucket(conf.Location) {
		b, err := newBucket(conf)
		if err != nil {
			return nil, err
		}
		return b, nil
	}
	return directory(conf.Location), nil
}

// Normalize spells a location and its endpoint in the one way in which they are stored.
// An endpoint from the environment is filled in, so that a job without it goes to the same place.
func Normalize(conf control.Archive) (control.Archive, error) {
	var err error
	if conf.Location, err = NormalizeLocation(conf.Location); err != nil {
		return conf, err
	}
	if !IsBucket(conf.Location) {
		if conf.Endpoint != "" || conf.InstanceCredentials {
			return conf, fault.Usagef("--endpoint and --instance-credentials are for s3://BUCKET/PREFIX, and %s is a directory", conf.Location)
		}
		return conf, nil
	}
	if conf.Endpoint == "" {
		conf.Endpoint = getenv("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
	}
	if conf.Endpoint != "" {
		conf.Endpoint, err = normalizeEndpoint(conf.Endpoint)
	}
	return conf, err
}

// NormalizeLocation returns an absolute path, or s3://BUCKET/PREFIX with no spare slashes.
func NormalizeLocation(typed string) (string, error) {
	scheme, rest, isURL := strings.Cut(typed, "://")
	switch scheme = strings.ToLower(scheme); {
	case typed == "":
		return "", fault.Usagef("the location is empty; name a directory or s3://BUCKET/PREFIX")
	case !isURL && !strings.HasPrefix(scheme, "s3:"):
		return normalizePath(typed)
	case scheme == "file" && filepath.IsAbs(rest):
		return filepath.Clean(rest), nil
	case scheme != "s3":
		return "", fault.Usagef("%s is neither a directory nor s3://BUCKET/PREFIX; a server's address goes in --endpoint", typed)
	}
	name, prefix, _ := strings.Cut(rest, "/")
	if strings.ContainsAny(name, ":@") || strings.Contains(prefix, "?") {
		return "", fault.Usagef("an S3 location is only s3://BUCKET/PREFIX; the server goes in --endpoint, and keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return "", fault.Usagef("%s: %w", typed, err)
	}
	return s3Scheme + name + strings.TrimSuffix(path.Clean("/"+prefix), "/"), nil
}

// normalizePath refuses what was not meant as a relative path, or the copy would sit beside the database, unnoticed.
func normalizePath(typed string) (string, error) {
	switch first, _, _ := strings.Cut(typed, "/"); {
	case strings.HasPrefix(first, "~"):
		return "", fault.Usagef("the shell did not expand the ~ in %s; give the full path", typed)
	case strings.Contains(first, ":"):
		return "", fault.Usagef("%s looks like a place on another machine; mount it and name the directory, or use s3://BUCKET/PREFIX; for a directory of that name, write ./%[1]s", typed)
	}
	return filepath.Abs(typed)
}

func normalizeEndpoint(typed string) (string, error) {
	if !strings.Contains(typed, "://") {
		typed = "https://" + typed
	}
	u, err := url.Parse(typed)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || u.RawQuery != "" || strings.Trim(u.Path, "/") != "" {
		return "", fault.Usagef("an endpoint is https://HOST[:PORT] or http://HOST[:PORT], with no path or password")
	}
	return u.Scheme + "://" + u.Host, nil
}

// getenv returns the first of the variables that is set.
func getenv(names ...string) string {
	for _, name := range names {
		if value := os.Getenv(name); value != "" {
			return value
		}
	}
	return ""
}
