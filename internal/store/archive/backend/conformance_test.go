package backend

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"afterlook/formats/control"
	"afterlook/internal/store/archive/s3test"
)

func open(t *testing.T, location string) Backend {
	t.Helper()
	conf, err := Normalize(control.Archive{Location: location})
	check(t, err)
	b, err := New(conf)
	check(t, err)
	return b
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func create(t *testing.T, b Backend, name string, data []byte) error {
	return b.Create(t.Context(), name, bytes.NewReader(data), int64(len(data)))
}

func wantObject(t *testing.T, b Backend, name string, want []byte) {
	t.Helper()
	in, err := b.Open(t.Context(), name)
	check(t, err)
	defer in.Close()
	got, err := io.ReadAll(in)
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s: read %d bytes, %v; want the %d that were stored", name, len(got), err, len(want))
	}
}

func sameObject(got, want Object) bool {
	return got.Name == want.Name && got.Size == want.Size && !got.Modified.IsZero()
}

func wantListing(t *testing.T, b Backend, folder string, want ...Object) {
	t.Helper()

	if got, err := b.List(t.Context(), folder, ""); err != nil || !slices.EqualFunc(got, want, sameObject) {
		t.Fatalf("listing %s: got %v, %v; want %v", folder, got, err, want)
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// shortPages makes the server cut each listing after three objects.
func shortPages(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if os.Getenv(s3test.RealServer) != "" { // it would find the signature broken
		next.ServeHTTP(w, r)
		return
	}
	if query := r.URL.Query(); query.Has("list-type") {
		query.Set("max-keys", "3")
		r.URL.RawQuery = query.Encode()
	}
	next.ServeHTTP(w, r)
}

func noConditions(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if r.Header.Get("If-None-Match") != "" {
		s3test.Refuse(w, r, http.StatusBadRequest, "NotImplemented")
		return
	}
	shortPages(w, r, next)
}

func TestConformance(t *testing.T) {
	onS3 := func(location string, m s3test.Meddler) func(*testing.T) (string, string) {
		return func(t *testing.T) (string, string) {
			s3test.Start(t).Meddle(m)
			return location, "s3://no-such-bucket/x"
		}
	}
	kinds := map[string]func(*testing.T) (location, absent string){
		"directory":                     func(t *testing.T) (string, string) { return t.TempDir(), t.TempDir() + "/unmounted" },
		"s3":                            onS3("s3://backups/a shop/é+1/", shortPages),
		"s3 without conditional writes": onS3("s3://backups", noConditions),
	}
	for kind, start := range kinds {
		for name, test := range conformance {
			t.Run(kind+"/"+name, func(t *testing.T) {
				location, _ := start(t)
				test(t, open(t, location))
			})
		}
		t.Run(kind+"/an absent place is not an empty one", func(t *testing.T) {
			_, absent := start(t)
			b := open(t, absent)
			if err := create(t, b, "trail/a", nil); err == nil {
				t.Error("an object was created")
			}
			if _, err := b.List(t.Context(), "trail", ""); err == nil {
				t.Error("it was listed")
			}
		})
	}
}

var conformance = map[string]func(*testing.T, Backend){
	"objects of any size are created once": func(t *testing.T, b Backend) {
		for _, size := range []int{0, 1000, minPartSize, minPartSize + 1} {
			name, data := fmt.Sprint("dumps/", size), noise(size)
			check(t, create(t, b, name, data))
			for _, other := range [][]byte{[]byte("other"), make([]byte, size)} {
				if err := create(t, b, name, other); !errors.Is(err, fs.ErrExist) {
					t.Fatalf("creating %s again: %v", name, err)
				}
			}
			wantObject(t, b, name, data)
		}
	},
	"a failed upload leaves no object": func(t *testing.T, b Backend) {
		broken := errors.New("broken")
		for _, size := range []int{10, minPartSize + 10} {
			data := io.MultiReader(bytes.NewReader(make([]byte, size)), iotest.ErrReader(broken))
			if err := b.Create(t.Context(), "dumps/a", data, int64(size)); !errors.Is(err, broken) {
				t.Fatalf("got %v", err)
			}
			wantListing(t, b, "dumps")
		}
	},
	"a cancelled upload leaves no object": func(t *testing.T, b Backend) {
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if err := b.Create(ctx, "dumps/a", strings.NewReader("a"), 1); err == nil {
			t.Fatal("no error")
		}
		wantListing(t, b, "dumps")
	},
	"a listing is whole, in order, and of one folder": func(t *testing.T, b Backend) {
		want := make([]Object, 10)
		for i := range slices.Backward(want) {
			want[i] = Object{Name: fmt.Sprint("object ", i), Size: int64(i)}
			check(t, create(t, b, "trail/"+want[i].Name, noise(i)))
		}
		check(t, create(t, b, "trailer/a", nil))
		check(t, create(t, b, "trail/nested/a", nil))
		wantListing(t, b, "trail", want...)
		if got, err := b.List(t.Context(), "trail", "object 4"); err != nil || !slices.EqualFunc(got, want[5:], sameObject) {
			t.Errorf("the end of the listing: got %v, %v", got, err)
		}
		wantListing(t, b, "dumps")
	},
	"a removed object is gone, and its name free": func(t *testing.T, b Backend) {
		check(t, create(t, b, "trail/a", []byte("old")))
		check(t, b.Remove(t.Context(), "trail/never", "trail/a", "trail/a"))
		if _, err := b.Open(t.Context(), "trail/a"); !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("got %v", err)
		}
		check(t, create(t, b, "trail/a", []byte("new")))
		wantObject(t, b, "trail/a", []byte("new"))
	},
}
