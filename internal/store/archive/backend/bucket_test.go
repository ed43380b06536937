package backend

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"afterlook/formats/control"
	"afterlook/internal/base/fault"
	"afterlook/internal/store/archive/s3test"
)

func TestMultipartKeepsToTheAPI(t *testing.T) {
	server := s3test.Start(t)
	b := open(t, "s3://backups/shop").(*bucket)
	_, err := b.client.NewMultipartUpload(t.Context(), b.name, "shop/dumps/a", minio.PutObjectOptions{})
	check(t, err)
	var mu sync.Mutex
	parts := map[string]int64{}
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		query := r.URL.Query()
		completes := r.Method == http.MethodPost && query.Has("uploadId")
		if got := r.Header.Get("If-None-Match"); completes != (got == "*") {
			t.Errorf("%s %s: If-None-Match is %q", r.Method, r.URL, got)
		}
		if query.Has("partNumber") {
			if r.Header.Get("Content-MD5") == "" || len(r.Header.Get("X-Amz-Content-Sha256")) != 64 {
				t.Errorf("a part went without its digests: %v", r.Header)
			}
			mu.Lock()
			parts[query.Get("partNumber")] = r.ContentLength
			mu.Unlock()
		}
		next.ServeHTTP(w, r)
	})
	check(t, create(t, b, "dumps/a", make([]byte, minPartSize+7)))
	if want := map[string]int64{"1": minPartSize, "2": 7}; !maps.Equal(parts, want) {
		t.Errorf("parts: got %v, want %v", parts, want)
	}
	if left, err := b.client.ListMultipartUploads(t.Context(), b.name, "", "", "", "", 10); err != nil || len(left.Uploads) > 0 {
		t.Errorf("abandoned uploads: %v, %v", left.Uploads, err)
	}
}

// cutAfter breaks each answer off after some bytes.
func cutAfter(size int) s3test.Meddler {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		answer := httptest.NewRecorder()
		next.ServeHTTP(answer, r)
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = w.Write(answer.Body.Next(size))
	}
}

func TestBrokenDownload(t *testing.T) {
	server := s3test.Start(t)
	b, data := open(t, "s3://backups"), noise(100_000)
	check(t, create(t, b, "dumps/a", data))
	server.Meddle(cutAfter(9000))
	wantObject(t, b, "dumps/a", data)

	server.Meddle(cutAfter(0))
	in, err := b.Open(t.Context(), "dumps/a")
	check(t, err)
	defer in.Close()
	if _, err := io.ReadFull(in, data); err == nil || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		t.Fatalf("a download that never moves gave %v", err)
	}
}

func TestCancelledListingIsNotAShortOne(t *testing.T) {
	s3test.Start(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := open(t, "s3://backups").List(ctx, "trail", ""); err == nil {
		t.Fatal("no error")
	}
}

func TestSilentServerIsGivenUpOn(t *testing.T) {
	server := s3test.Start(t)
	server.Meddle(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() })
	client, err := connect(control.Archive{Endpoint: server.URL}, credentials.NewEnvAWS(), 20*time.Millisecond)
	check(t, err)
	b := &bucket{client: client, name: s3test.Bucket}
	if _, err := b.List(t.Context(), "trail", ""); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
}

func TestRefusalsSayWhatToDo(t *testing.T) {
	server := s3test.Start(t)
	b := open(t, "s3://backups")
	for _, c := range []struct {
		status     int
		code, want string
	}{
		{http.StatusMovedPermanently, "PermanentRedirect", "set AWS_REGION=eu-north-1"},
		{http.StatusBadRequest, "AuthorizationHeaderMalformed", "set AWS_REGION=eu-north-1"},
		{http.StatusForbidden, "RequestTimeTooSkewed", "clock"},
		{http.StatusForbidden, "InvalidObjectState", "cold storage"},
		{http.StatusForbidden, "SignatureDoesNotMatch", "SignatureDoesNotMatch: Refused; check the credentials"},
		{http.StatusNotFound, "NoSuchBucket", "has no bucket backups"},
	} {
		server.Meddle(func(w http.ResponseWriter, r *http.Request, _ http.Handler) { s3test.Refuse(w, r, c.status, c.code) })
		if _, err := b.Open(t.Context(), "trail/a"); err == nil || !strings.Contains(err.Error(), c.want) || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: got %v, want %q", c.code, err, c.want)
		}
	}
}

func TestFailedJoinIsNoSuccess(t *testing.T) {
	server := s3test.Start(t)
	b := open(t, "s3://backups").(*bucket)
	for _, c := range []struct {
		status int
		code   string
		want   error
	}{
		{http.StatusOK, "PreconditionFailed", fs.ErrExist},
		{http.StatusConflict, "ConditionalRequestConflict", ErrUnsettled},
		{http.StatusNotFound, "NoSuchUpload", ErrUnsettled},
	} {
		server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Method == http.MethodPost && r.URL.Query().Has("uploadId") {
				s3test.Refuse(w, r, c.status, c.code)
			} else {
				next.ServeHTTP(w, r)
			}
		})
		first, err := readPart(strings.NewReader("small"), minPartSize)
		check(t, err)
		if err := b.explain("dumps/a", b.createInParts(t.Context(), "dumps/a", first, strings.NewReader(""))); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.code, err, c.want)
		}
		if left, err := b.client.ListMultipartUploads(t.Context(), b.name, "", "", "", "", 10); err != nil || len(left.Uploads) > 0 {
			t.Errorf("%s: abandoned uploads: %v, %v", c.code, left.Uploads, err)
		}
	}
}

func TestNormalize(t *testing.T) {
	t.Setenv("AWS_ENDPOINT_URL_S3", "")
	t.Setenv("AWS_ENDPOINT_URL", "")
	for _, c := range []struct{ location, endpoint, wantLocation, wantEndpoint string }{
		{"/mnt//vault/", "", "/mnt/vault", ""},
		{"/mnt/a:b/~", "", "/mnt/a:b/~", ""},
		{"file:///mnt/vault", "", "/mnt/vault", ""},
		{"S3://backups//a/b/", "s3.example:9000/", "s3://backups/a/b", "https://s3.example:9000"},
		{"s3://backups/", "HTTP://s3.example", "s3://backups", "http://s3.example"},
		{location: ""},
		{location: "~/vault"},
		{location: "backup@host:/srv/vault"},
		{location: "s3://"},
		{location: "s3:/backups"},
		{location: "gs://backups"},
		{location: "s3://key:secret@backups/a"},
		{location: "s3://backups", endpoint: "https://key:secret@s3.example"},
		{location: "s3://backups", endpoint: "https://s3.example/backups"},
		{location: "/mnt/vault", endpoint: "https://s3.example"},
	} {
		got, err := Normalize(control.Archive{Location: c.location, Endpoint: c.endpoint})
		if c.wantLocation == "" && fault.StatusOf(err) != fault.Usage ||
			c.wantLocation != "" && (err != nil || got.Location != c.wantLocation || got.Endpoint != c.wantEndpoint) {
			t.Errorf("%+v: got %+v, %v", c, got, err)
		}
	}
}
