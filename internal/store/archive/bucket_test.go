package archive

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"afterlook/internal/store/archive/s3test"
)

func TestUnsettledUploadIsPutRight(t *testing.T) {
	for name, first := range map[string]s3test.Meddler{
		"the answer is lost": func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			next.ServeHTTP(httptest.NewRecorder(), r)
			w.WriteHeader(http.StatusInternalServerError)
		},
		"it meets another write": func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			s3test.Refuse(w, r, http.StatusConflict, "ConditionalRequestConflict")
		},
	} {
		t.Run(name, func(t *testing.T) {
			server := s3test.Start(t)
			s := newSite(t, "s3://backups", true)
			s.dump()
			var seen sync.Map
			server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				if _, again := seen.LoadOrStore(r.Method+r.URL.Path, true); r.Method == http.MethodPut && !again {
					first(w, r, next)
				} else {
					next.ServeHTTP(w, r)
				}
			})
			s.ship(1)
			s.wantWhole()
		})
	}
}

func TestArchiveThatForbidsDeletion(t *testing.T) {
	server := s3test.Start(t)
	s := newSite(t, "s3://backups", false)
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodDelete {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
	s.ship(mergeCount + 2)
	s.wantWhole()
}

func TestFollowerRidesOutAnOutage(t *testing.T) {
	server := s3test.Start(t)
	s := newSite(t, "s3://backups", true)
	wake := s.follow()
	caughtUp := func() bool { return !s.lag().Behind() && s.lag().Error == "" }
	s.await("the first upload", caughtUp)

	server.Meddle(s3test.Down)
	s.commit("alice")
	s.dump()
	wake <- struct{}{}
	s.await("the outage to show", func() bool { return s.lag().Error != "" })

	// The dump hangs until the end, and commits must pass it.
	release := make(chan struct{})
	unblock := sync.OnceFunc(func() { close(release) })
	defer unblock()
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, dumpFolder) {
			<-release
		}
		next.ServeHTTP(w, r)
	})
	for range 3 {
		s.commit("alice")
		wake <- struct{}{}
		s.await("a commit", func() bool { return s.lag().Blocks == 0 })
	}
	unblock()
	s.await("the dump", caughtUp)
	s.wantWhole()
}

func TestRenewedCredentialsAreRead(t *testing.T) {
	server := s3test.Start(t)
	s := newSite(t, "s3://backups", false)
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if !strings.Contains(r.Header.Get("Authorization"), "=NEW/") {
			s3test.Refuse(w, r, http.StatusForbidden, "InvalidAccessKeyId")
			return
		}
		next.ServeHTTP(w, r)
	})
	follower := newShipper(s.db, s.conf)
	shipAs := func(key string) error {
		check(t, os.WriteFile(os.Getenv("AWS_SHARED_CREDENTIALS_FILE"), []byte("[default]\naws_secret_access_key=s\naws_access_key_id="+key), 0o600))
		return follower.shipCommits(t.Context())
	}
	wantError(t, shipAs("OLD"), "InvalidAccessKeyId")
	check(t, shipAs("NEW"))
}

func TestFollowerListsOnlyTheEnd(t *testing.T) {
	server := s3test.Start(t)
	s := newSite(t, "s3://backups/shop", true)
	follower := newShipper(s.db, s.conf)
	check(t, follower.shipCommits(t.Context()))
	var whole atomic.Int32
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if query := r.URL.Query(); query.Get("prefix") == "shop/trail/" && !query.Has("start-after") {
			whole.Add(1)
		}
		next.ServeHTTP(w, r)
	})
	for i := range 2 * mergeCount {
		s.commit("alice")
		if i == mergeCount+3 {
			s.rotate()
		}
		whole.Store(0)
		check(t, follower.shipCommits(t.Context()))
		if whole.Load() > 0 {
			t.Fatalf("commit %d took a whole listing", i)
		}
		newShipper(s.db, s.conf).tidy(t.Context())
	}
	s.wantWhole()

	// It still sees that the end was deleted, and that a twin has written there.
	s.remove(follower.newest.name)
	check(t, follower.shipCommits(t.Context()))
	s.wantWhole()
	s.clone().ship(1)
	s.commit("bobby")
	if err := follower.shipCommits(t.Context()); !errors.Is(err, ErrAhead) {
		t.Fatalf("after a twin's commit: %v", err)
	}
}

func TestSlowMergeHoldsUpNoCommit(t *testing.T) {
	server := s3test.Start(t)
	s := newSite(t, "s3://backups", false)
	check(t, s.tryShip())
	var merging atomic.Bool
	release := make(chan struct{})
	unblock := sync.OnceFunc(func() { close(release) })
	defer unblock()
	server.Meddle(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/000000000001-") {
			merging.Store(true)
			<-release
		}
		next.ServeHTTP(w, r)
	})
	wake := s.follow()
	commit := func() {
		s.commit("alice")
		wake <- struct{}{}
		s.await("a commit", func() bool { return s.lag().Blocks == 0 })
	}
	s.await("a merge", func() bool { commit(); return merging.Load() })
	for range 3 {
		commit()
	}
	unblock()
	s.await("the merge's end", func() bool {
		pieces, _ := arrange(s.pieces())
		return pieces[0].last > 1
	})
	s.wantWhole()
}

// follow ships in the background until the test ends.
func (s *site) follow() chan<- struct{} {
	wake := make(chan struct{})
	var group sync.WaitGroup
	group.Go(func() { Follow(s.Context(), s.db, wake) })
	s.Cleanup(group.Wait)
	return wake
}
