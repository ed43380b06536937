// Package s3test starts an S3 server on loopback for a test.
package s3test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// Bucket is the one bucket that a new server has.
const Bucket = "backups"

// Key is both halves of the key pair that requests are signed with.
const Key = "afterlook-test"

// RealServer names the variable that may hold a loopback address, HOST:PORT, of a server
// that checks signatures. Each test then empties its bucket, so packages must run one at a time.
const RealServer = "AFTERLOOK_TEST_S3"

// RolePath is where a client asks the server for instance credentials. Only a Meddler answers there.
const RolePath = "/role"

// Meddler stands between the client and the server, which is next.
type Meddler func(w http.ResponseWriter, r *http.Request, next http.Handler)

// Server is an S3 server that ends with its test.
type Server struct {
	URL     string
	meddler atomic.Pointer[Meddler]
}

// Start starts a server, and sets the environment so that neither the test
// nor a tool that it runs can pick up real credentials or reach another server.
func Start(t *testing.T) *Server {
	t.Helper()
	s := &Server{}
	fake, err := emptyBucket(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if meddler := s.meddler.Load(); meddler != nil && *meddler != nil {
			(*meddler)(w, r, fake)
		} else {
			fake.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	s.URL = server.URL
	nothing := filepath.Join(t.TempDir(), "nothing")
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": Key, "AWS_SECRET_ACCESS_KEY": Key, "AWS_SESSION_TOKEN": "", "AWS_PROFILE": "",
		"AWS_REGION": "us-east-1", "AWS_ENDPOINT_URL_S3": "", "AWS_ENDPOINT_URL": s.URL,
		"AWS_CONFIG_FILE": nothing, "AWS_SHARED_CREDENTIALS_FILE": nothing,
		"AWS_ACCESS_KEY": "", "AWS_SECRET_KEY": "", "AWS_CA_BUNDLE": "",
		// With these, a request for the machine's role comes to this server too.
		"AWS_CONTAINER_CREDENTIALS_FULL_URI": s.URL + RolePath, "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI": "", "AWS_WEB_IDENTITY_TOKEN_FILE": "",
		"AWS_CONTAINER_AUTHORIZATION_TOKEN": "", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": "",
	} {
		t.Setenv(name, value)
	}
	return s
}

func emptyBucket(ctx context.Context) (http.Handler, error) {
	address := os.Getenv(RealServer)
	if address == "" {
		objects := s3mem.New()
		return gofakes3.New(objects).Server(), objects.CreateBucket(Bucket)
	}
	if at, err := netip.ParseAddrPort(address); err != nil || !at.Addr().IsLoopback() {
		return nil, fmt.Errorf("%s=%s is not a loopback address and port", RealServer, address)
	}
	client, err := minio.New(address, &minio.Options{Creds: credentials.NewStaticV4(Key, Key, "")})
	if err != nil {
		return nil, err
	}
	_ = client.RemoveBucketWithOptions(ctx, Bucket, minio.RemoveBucketOptions{ForceDelete: true}) // the first test finds none
	// The proxy keeps the Host header, which is signed.
	return httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address}), client.MakeBucket(ctx, Bucket, minio.MakeBucketOptions{})
}

// Meddle passes every later request through m, or, if m is nil, straight to the server.
func (s *Server) Meddle(m Meddler) { s.meddler.Store(&m) }

// Refuse answers as S3 does when a request fails.
func Refuse(w http.ResponseWriter, r *http.Request, status int, code string) {
	_, _ = io.Copy(io.Discard, r.Body)
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>Refused.</Message><Region>eu-north-1</Region></Error>", code)
}

// Down is a Meddler for an outage.
func Down(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	w.WriteHeader(http.StatusServiceUnavailable)
}
