package backend

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"afterlook/formats/control"
)

// A transfer may take any time so long as bytes move, so an outage costs at most attempts × silence.
const (
	attempts = 3
	silence  = 10 * time.Second
	// joinSilence is for the request that joins an upload's parts, which some servers take minutes over.
	joinSilence = 5 * time.Minute
	// Buffers on the way take megabytes at once and pass them on unseen. Silence
	// counts only from when they would be empty at this many bytes a second.
	slowestUpload = 32 << 10
	longestDrain  = 5 * time.Minute
)

const amazon = "https://s3.amazonaws.com"

func connect(conf control.Archive, creds *credentials.Credentials, silence time.Duration) (*minio.Core, error) {
	scheme, host, _ := strings.Cut(cmp.Or(conf.Endpoint, amazon), "://")
	transport, err := minio.DefaultTransport(scheme == "https")
	if err != nil {
		return nil, err
	}
	if bundle := os.Getenv("AWS_CA_BUNDLE"); bundle != "" && scheme == "https" {
		if transport.TLSClientConfig.RootCAs, err = readBundle(bundle); err != nil {
			return nil, err
		}
	}
	transport.ResponseHeaderTimeout, transport.IdleConnTimeout = 0, silence/2
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := (&net.Dialer{Timeout: silence}).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &watchedConn{Conn: conn, silence: silence}, nil
	}
	return minio.NewCore(host, &minio.Options{
		Creds:      creds,
		Secure:     scheme == "https",
		Region:     getenv("AWS_REGION", "AWS_DEFAULT_REGION"),
		Transport:  transport,
		MaxRetries: attempts,
	})
}

func readBundle(path string) (*x509.CertPool, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("AWS_CA_BUNDLE: %s", err.Error())
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(data) {
		return nil, fmt.Errorf("AWS_CA_BUNDLE: %s holds no certificate in PEM form", path)
	}
	return pool, nil
}

// watchedConn fails once nothing has moved in either direction for too long.
type watchedConn struct {
	net.Conn
	silence time.Duration

	mu      sync.Mutex
	drained time.Time // when all that was written must have reached the server
}

func (c *watchedConn) Read(p []byte) (int, error) {
	if err := c.extend(0); err != nil {
		return 0, err
	}
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.mu.Lock()
		c.drained = time.Time{} // the server answers, so it has the request
		c.mu.Unlock()
	}
	return n, err
}

func (c *watchedConn) Write(p []byte) (int, error) {
	// This also moves the deadline of the read that waits for the answer.
	if err := c.extend(len(p)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

func (c *watchedConn) extend(written int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	backlog := max(c.drained.Sub(now), 0) + time.Duration(written)*time.Second/slowestUpload
	c.drained = now.Add(min(backlog, longestDrain))
	return c.SetDeadline(c.drained.Add(c.silence))
}
