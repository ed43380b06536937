package backend

import (
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"afterlook/formats/control"
	"afterlook/internal/store/archive/s3test"
)

func listAt(t *testing.T, endpoint string, instance bool) error {
	b, err := New(control.Archive{Location: "s3://backups", Endpoint: endpoint, InstanceCredentials: instance})
	if err == nil {
		_, err = b.List(t.Context(), "trail", "")
	}
	return err
}

func TestWhoseCredentialsAreUsed(t *testing.T) {
	for name, c := range map[string]struct {
		id, secret, profile string
		instance, noRole    bool
		want                string // in the server's refusal, which repeats the key, or in our own
		asksForRole         bool
	}{
		"the environment":               {id: "ENV", secret: "s", profile: "work", instance: true, want: "key-ENV"},
		"a profile":                     {profile: "work", instance: true, want: "key-FILE"},
		"the role, when asked for":      {instance: true, want: "key-ROLE", asksForRole: true},
		"no role unless asked for":      {want: "no S3 credentials were found"},
		"a machine without a role":      {instance: true, noRole: true, want: "role gave no S3 credentials", asksForRole: true},
		"half a key":                    {id: "ENV", instance: true, want: "export both"},
		"a profile that assumes a role": {profile: "admin", instance: true, want: "role_arn"},
		"a profile with no keys":        {profile: "bare", instance: true, want: "AWS_PROFILE=bare yields no keys"},
		"an unknown profile":            {profile: "other", instance: true, want: "AWS_PROFILE=other"},
	} {
		t.Run(name, func(t *testing.T) {
			server := s3test.Start(t)
			var asked atomic.Bool
			server.Meddle(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
				if r.URL.Path != s3test.RolePath {
					_, scope, _ := strings.Cut(r.Header.Get("Authorization"), "Credential=")
					s3test.Refuse(w, r, http.StatusForbidden, "key-"+scope)
					return
				}
				asked.Store(true)
				if c.noRole {
					w.WriteHeader(http.StatusNotFound)
				} else {
					fmt.Fprint(w, `{"AccessKeyId":"ROLE","SecretAccessKey":"s","Token":"t","Expiration":"2999-01-01T00:00:00Z"}`)
				}
			})
			check(t, os.WriteFile(os.Getenv("AWS_SHARED_CREDENTIALS_FILE"), []byte("[work]\naws_access_key_id=FILE\naws_secret_access_key=s\n[admin]\nrole_arn=arn:aws:iam::1:role/a\nsource_profile=work\n[bare]\nregion=eu-north-1\n"), 0o600))
			t.Setenv("AWS_ACCESS_KEY_ID", c.id)
			t.Setenv("AWS_SECRET_ACCESS_KEY", c.secret)
			t.Setenv("AWS_PROFILE", c.profile)
			if err := listAt(t, server.URL, c.instance); err == nil || !strings.Contains(err.Error(), c.want) || asked.Load() != c.asksForRole {
				t.Errorf("got %v, and the role was asked for: %v", err, asked.Load())
			}
		})
	}
}

func TestPrivateCertificate(t *testing.T) {
	s3test.Start(t)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<ListBucketResult/>") }))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	if err := listAt(t, server.URL, false); err == nil || !strings.Contains(err.Error(), "AWS_CA_BUNDLE") {
		t.Errorf("without the certificate: %v", err)
	}
	bundle := filepath.Join(t.TempDir(), "ca.pem")
	check(t, os.WriteFile(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	t.Setenv("AWS_CA_BUNDLE", bundle)
	check(t, listAt(t, server.URL, false))
}
